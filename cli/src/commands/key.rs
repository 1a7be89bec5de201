//! `hashlake key`

use std::path::PathBuf;

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use hashlake_files::{Input, ReadOptions, Reader};
use hashlake_protocol::spatial::{SpatialIndex, key_text};

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::output::print_lines;

/// Print each vector's spatial key (the number of its cell) under an index, in binary
#[derive(clap::Args)]
pub struct Args {
    /// A SpatialIndex object, in CBOR
    index: PathBuf,
    /// A file of vectors in any format that `ingest` reads, or - for standard input
    vectors: PathBuf,
}

impl Args {
    pub fn run(self, _: &Context) -> Result {
        let object =
            std::fs::read(&self.index).map_err(|error| Failure::file(&self.index, error))?;
        let index =
            SpatialIndex::decode(&object).map_err(|error| Failure::file(&self.index, error))?;
        let inputs = match self.vectors.to_str() {
            Some("-") => vec![Input::pipe("standard input", std::io::stdin())],
            _ => Input::at(&self.vectors)?,
        };
        let mut options = ReadOptions::default();
        options.vectors_only = true;
        options.dimension = Some(index.dim());
        options.refuse_zero_vectors = index.metric() == hashlake_protocol::Metric::Cosine;
        for batch in Reader::open(inputs, options)? {
            let vectors = batch?.column(0).as_fixed_size_list().values().clone();
            let keys = index.keys(vectors.as_primitive::<Float32Type>().values());
            print_lines(keys.into_iter().map(|key| key_text(key, index.bits())))?;
        }
        Ok(())
    }
}
