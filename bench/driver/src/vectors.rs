//! Reads a file of vectors whole.

use std::path::Path;

use hashlake::arrow_array::cast::AsArray;
use hashlake::arrow_array::types::Float32Type;
use hashlake_files::{Input, ReadOptions, Reader};

use crate::Result;

pub fn read(path: &Path) -> Result<Vec<Vec<f32>>> {
    let reader = Reader::open(Input::at(path)?, ReadOptions::default())?;
    let column = reader.vector().ok_or("the file has no vectors")?.to_owned();
    let mut vectors = Vec::new();
    for batch in reader {
        let lists = batch?[&column].as_fixed_size_list().clone();
        vectors.extend(
            lists.iter().flatten().map(|it| it.as_primitive::<Float32Type>().values().to_vec()),
        );
    }
    Ok(vectors)
}
