//! The formats whose types are written in the file.

mod columnar;
mod element;
mod npy;
mod vecs;

use arrow_array::ArrayRef;

use crate::chunk::{Chunk, Chunks, batch_of};
use crate::{Error, Format, Input, Result, VECTOR};
use element::Element;

pub(crate) fn read(mut input: Input, format: Format) -> Result<Chunks> {
    match format {
        Format::Parquet => columnar::read_parquet(input.seekable()?),
        Format::Arrow => columnar::read_arrow(input),
        Format::Npy => npy::read(input),
        Format::Fvecs => vecs::read(input.open()?, Element::F32),
        Format::Bvecs => vecs::read(input.open()?, Element::U8),
        _ => Err(Error::invalid("this format cannot be read")),
    }
}

/// How many rows a file has, if that is cheap to learn.
pub(crate) fn count_rows(input: &Input, format: Format, head: &[u8]) -> Result<Option<u64>> {
    Ok(match (format, input.local_file()?) {
        (Format::Npy, _) => Some(npy::Header::read(&mut &*head)?.rows),
        (Format::Parquet, Some(file)) => Some(columnar::count_parquet(file)?),
        (Format::Fvecs, Some(file)) => vecs::count(head, file.metadata()?.len(), Element::F32),
        (Format::Bvecs, Some(file)) => vecs::count(head, file.metadata()?.len(), Element::U8),
        _ => None,
    })
}

fn bare(vectors: ArrayRef) -> Result<Chunk> {
    let rows = vectors.len();
    batch_of([(VECTOR, vectors)], rows).map(Chunk::from)
}
