//! One page of a table, and its stored form.

use bytes::Bytes;

use crate::{Error, Result, cbor, wire};

/// The most bytes that a page may decompress to.
pub(super) const MAX_RAW_BYTES: usize = 64 << 20;

/// Entries by ascending name. Each stays encoded, since a reader usually wants only one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    pub(super) entries: Vec<(String, Bytes)>,
}

impl Page {
    /// Reads a page.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let raw = wire::decompress("page", bytes, MAX_RAW_BYTES)?;
        let entries: Vec<(String, Bytes)> = cbor::decode("page", &raw)?;
        if !entries.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(Error::malformed("page", "its names are not in order"));
        }
        Ok(Self { entries })
    }

    /// The stored form.
    pub(super) fn encode(&self) -> Bytes {
        wire::compress(&cbor::encode(&self.entries)).into()
    }

    /// The CBOR of a name's entry.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        let at = self.entries.binary_search_by(|(it, _)| it.as_str().cmp(name)).ok()?;
        Some(&self.entries[at].1)
    }

    /// Every name, with the CBOR of its entry.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.entries.iter().map(|(name, entry)| (name.as_str(), &entry[..]))
    }

    /// About how much memory it holds.
    pub fn size(&self) -> usize {
        self.entries.iter().map(weight).sum()
    }
}

/// About how much memory an entry holds, which is more than it takes in CBOR.
pub(super) fn weight(entry: &(String, Bytes)) -> usize {
    size_of_val(entry) + entry.0.len() + entry.1.len()
}
