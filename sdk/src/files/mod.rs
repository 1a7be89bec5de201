//! Rows from files and to files: Parquet, Arrow, JSON, CSV, `.npy`, `.fvecs` and `.bvecs`.
//!
//! `docs/files.md` gives the rules. Everything here blocks, as file decoders do; from async code,
//! call it in `spawn_blocking` on a [`blocking::Store`](crate::blocking::Store) made with `into`.
//!
//! ```no_run
//! use hashlake::blocking::Store;
//! use hashlake::files::{Files, Ingest};
//!
//! let store = Store::create("s3://bucket/notes")?;
//! let mut transaction = store.transaction();
//! transaction.ingest(Ingest::new(Files::find(["export.csv"], &Default::default())?))?;
//! transaction.commit()?;
//! store.export(&hashlake::Scan::new(), "copy.parquet".as_ref(), None)?;
//! # Ok::<(), hashlake::Error>(())
//! ```

mod export;
mod ingest;
mod remote;
mod vectors;

use std::fmt;

use arrow_array::FixedSizeListArray;
use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
pub use hashlake_files::{DateOrder, DecimalMark, Format};
use hashlake_files::{Input, Reader};
pub use ingest::{Ingest, Ingested};

use crate::{ConnectOptions, Result};

/// Files that exist, and how to read them.
#[must_use]
pub struct Files {
    inputs: Vec<Input>,
    options: hashlake_files::ReadOptions,
}

impl Files {
    /// Finds files by path or URL. A folder or a prefix stands for the data files below it, and
    /// `-` for standard input. `connect` says how to reach the URLs.
    pub fn find(
        names: impl IntoIterator<Item: AsRef<str>>,
        connect: &ConnectOptions,
    ) -> Result<Self> {
        let mut inputs = Vec::new();
        for name in names {
            inputs.extend(match name.as_ref() {
                "-" => vec![Input::pipe("standard input", std::io::stdin())],
                url if url.contains("://") => remote::find(url, connect)?,
                path => Input::at(path)?,
            });
        }
        Ok(Self { inputs, options: Default::default() })
    }

    /// The format of every file, in place of what its content and name say.
    pub fn format(mut self, format: Format) -> Self {
        self.options.format = Some(format);
        self
    }

    /// The encoding of text files, such as `windows-1251`, in place of detecting it.
    pub fn encoding(mut self, label: impl Into<String>) -> Self {
        self.options.encoding = Some(label.into());
        self
    }

    /// Sets how to read ambiguous dates such as `01/02/2024`.
    pub fn date_order(mut self, order: DateOrder) -> Self {
        self.options.date_order = Some(order);
        self
    }

    /// Sets how to read ambiguous numbers such as `1.234`.
    pub fn decimal_mark(mut self, mark: DecimalMark) -> Self {
        self.options.decimal_mark = Some(mark);
        self
    }

    /// Keeps these columns of text files as text, whatever they look like.
    pub fn text_columns(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.options.text_columns = names.into_iter().map(Into::into).collect();
        self
    }

    /// For the command, which also reads rows that are not for a track.
    #[doc(hidden)]
    pub fn into_parts(self) -> (Vec<Input>, hashlake_files::ReadOptions) {
        (self.inputs, self.options)
    }

    /// Streams the files' vectors and nothing else, as for queries. `column` is needed only if
    /// more than one holds vectors.
    pub fn vectors(
        mut self,
        column: Option<&str>,
    ) -> Result<impl Iterator<Item = Result<Vectors>> + use<>> {
        (self.options.vectors_only, self.options.vector) = (true, column.map(str::to_owned));
        let reader = Reader::open(self.inputs, self.options)?;
        Ok(reader.map(|batch| Ok(Vectors(batch?.column(0).as_fixed_size_list().clone()))))
    }
}

impl fmt::Debug for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.inputs.iter().map(Input::name)).finish()
    }
}

/// Some of a file's vectors. They are finite, and all of one length.
#[derive(Clone, Debug)]
pub struct Vectors(FixedSizeListArray);

impl Vectors {
    /// Each vector in turn.
    pub fn iter(&self) -> std::slice::ChunksExact<'_, f32> {
        self.0
            .values()
            .as_primitive::<Float32Type>()
            .values()
            .chunks_exact(self.0.value_length() as usize)
    }
}
