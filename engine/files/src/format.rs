//! The formats, and telling them apart by content and by name.

use std::str::FromStr;

use crate::{Error, MAX_DIMENSION, Result};

/// A file format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Apache Parquet.
    Parquet,
    /// Arrow IPC: read as a file or a stream, written as a file.
    Arrow,
    /// One JSON value a line.
    JsonLines,
    /// A JSON array of rows.
    Json,
    /// Delimited text. When reading, the delimiter is detected.
    Csv,
    /// Text delimited by tabs.
    Tsv,
    /// A NumPy `.npy` matrix, with one vector in each row.
    Npy,
    /// Vectors of `f32`, each preceded by its length. Input only.
    Fvecs,
    /// Vectors of `u8`, each preceded by its length. Input only.
    Bvecs,
    /// Aligned columns, for reading in a terminal. Output only.
    Table,
}

const EXTENSIONS: [(&str, Format); 15] = [
    ("parquet", Format::Parquet),
    ("pq", Format::Parquet),
    ("arrow", Format::Arrow),
    ("arrows", Format::Arrow),
    ("feather", Format::Arrow),
    ("ipc", Format::Arrow),
    ("jsonl", Format::JsonLines),
    ("ndjson", Format::JsonLines),
    ("json", Format::Json),
    ("csv", Format::Csv),
    ("tsv", Format::Tsv),
    ("tab", Format::Tsv),
    ("npy", Format::Npy),
    ("fvecs", Format::Fvecs),
    ("bvecs", Format::Bvecs),
];

/// The magic numbers of unsupported formats that people try, with a description and a hint.
const FOREIGN: [(&[u8], &str, &str); 8] = [
    (b"PK\x03\x04", "a zip archive, such as .xlsx or .npz", "unpack it, or save it as CSV or .npy"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook", "save the sheet as CSV"),
    (b"\x89HDF", "HDF5", "save the vectors with numpy.save"),
    (b"\x80\x04\x95", "a Python pickle", "save it as Parquet or .npy"),
    (b"\x80\x05\x95", "a Python pickle", "save it as Parquet or .npy"),
    (b"\xfd7zXZ", "compressed with xz", "pipe it through xz -dc, or use gzip or zstd"),
    (b"BZh91AY", "compressed with bzip2", "pipe it through bzip2 -dc, or use gzip or zstd"),
    (b"version https://git-lfs", "a Git LFS pointer, not the data", "run git lfs pull"),
];

/// How a whole file is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    pub fn of_content(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            // The second is a skippable frame, with which pzstd begins.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    pub fn of_name(name: &str) -> Option<Self> {
        match name.rsplit_once('.')?.1.to_ascii_lowercase().as_str() {
            "gz" | "gzip" => Some(Self::Gzip),
            "zst" | "zstd" => Some(Self::Zstd),
            _ => None,
        }
    }
}

impl Format {
    /// The format that a file's extension names, looking past `.gz` and `.zst`.
    pub fn of_name(name: &str) -> Option<Self> {
        let (stem, extension) = name.rsplit_once('.')?;
        match Compression::of_name(name) {
            Some(_) => stem.rsplit_once('.')?.1.parse().ok(),
            None => extension.parse().ok(),
        }
    }

    /// The format of a file that begins with `head`. A magic number outranks the extension, and
    /// [`Format::Csv`] is the fallback, standing for any text.
    pub(crate) fn detect(name: &str, head: &[u8]) -> Result<Self> {
        if let Some((_, what, hint)) = FOREIGN.iter().find(|(magic, ..)| head.starts_with(magic)) {
            return Err(Error::invalid(format!("the file is {what}")).with_hint(hint));
        }
        let signed = match head {
            [b'P', b'A', b'R', b'1', 0x15 | 0x19, ..] => Some(Self::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [255, 255, 255, 255, ..] => {
                Some(Self::Arrow)
            }
            [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => Some(Self::Npy),
            _ => None,
        };
        Ok(signed.or_else(|| Self::of_name(name)).or_else(|| vecs(head)).unwrap_or(Self::Csv))
    }

    pub(crate) fn is_text(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv | Self::Json | Self::JsonLines)
    }
}

/// Detects `.fvecs` and `.bvecs`, which have no magic number but repeat their first four bytes
/// before each vector.
fn vecs(head: &[u8]) -> Option<Format> {
    let prefix = head.first_chunk::<4>()?;
    let dim = u32::from_le_bytes(*prefix) as usize;
    let repeats = |width: usize| {
        head.len() >= 4 + dim * width
            && head.chunks(4 + dim * width).all(|row| row.len() < 4 || row.starts_with(prefix))
    };
    let mut formats = [(1, Format::Bvecs), (4, Format::Fvecs)].into_iter();
    formats.find(|&(width, _)| (1..=MAX_DIMENSION).contains(&dim) && repeats(width)).map(|f| f.1)
}

impl FromStr for Format {
    type Err = Error;

    /// Reads an extension without its dot, in either case.
    fn from_str(name: &str) -> Result<Self> {
        let known = EXTENSIONS.iter().find(|(extension, _)| extension.eq_ignore_ascii_case(name));
        known.map(|(_, format)| *format).ok_or_else(|| {
            Error::invalid(
                "the formats are parquet, arrow, jsonl, json, csv, tsv, npy, fvecs and bvecs",
            )
        })
    }
}
