//! One page of a tree.
//!
//! ```text
//! page  = level | entry...
//! entry = bytes shared with the key before | rest of the key | value
//! ```
//!
//! A leaf has level 0. In an inner page, an entry's key is the last key under a child, and its
//! value is the child's extent and first key.

use bytes::Bytes;

use super::MAX_KEY_BYTES;
use hashlake_base::Result;
use hashlake_protocol::pack::Extent;
use hashlake_protocol::wire::{self, Reader};

const WHAT: &str = "B-tree page";

/// Prefix compression: appends the length that `key` shares with `known`, then the rest of it.
pub(super) fn put_key(out: &mut Vec<u8>, known: &[u8], key: &[u8]) {
    let shared = known.iter().zip(key).take_while(|(a, b)| a == b).count();
    wire::put_varint(out, shared as u64);
    wire::put_bytes(out, &key[shared..]);
}

/// Turns `known` into the key that [`put_key`] wrote against it.
fn read_key(reader: &mut Reader<'_>, known: &mut Vec<u8>) -> Result<()> {
    let (shared, rest): (usize, _) = (reader.number()?, reader.bytes()?);
    if shared > known.len() || shared + rest.len() > MAX_KEY_BYTES {
        return Err(reader.malformed("a key has an impossible length").into());
    }
    known.truncate(shared);
    known.extend_from_slice(rest);
    Ok(())
}

/// A page, and a position in it that only moves forward.
#[derive(Debug)]
pub struct Page {
    bytes: Bytes,
    level: u8,
    key: Vec<u8>,
    /// The current value, which the next entry follows. `None` once past the last entry.
    value: Option<std::ops::Range<usize>>,
}

impl Page {
    /// Opens a page at its first entry.
    pub fn open(bytes: Bytes) -> Result<Self> {
        let level = Reader::new(WHAT, &bytes).u8()?;
        let mut page = Self { bytes, level, key: Vec::new(), value: Some(1..1) };
        page.advance()?;
        Ok(page)
    }

    /// Whether its values are the tree's own, and not [children](Child).
    pub fn is_leaf(&self) -> bool {
        self.level == 0
    }

    /// Whether the position is past the last entry.
    pub fn is_at_end(&self) -> bool {
        self.value.is_none()
    }

    /// The current entry's key.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The current entry's value.
    pub fn value(&self) -> &[u8] {
        &self.bytes[self.value.clone().unwrap_or_default()]
    }

    /// The same, as a share of the page that outlives the position.
    pub(super) fn shared_value(&self) -> Bytes {
        self.bytes.slice(self.value.clone().unwrap_or_default())
    }

    /// Moves to the next entry.
    pub fn advance(&mut self) -> Result<()> {
        let Some(last) = self.value.take() else { return Ok(()) };
        let mut reader = Reader::new(WHAT, &self.bytes[last.end..]);
        if !reader.is_empty() {
            read_key(&mut reader, &mut self.key)?;
            let len = reader.bytes()?.len();
            let end = self.bytes.len() - reader.rest().len();
            self.value = Some(end - len..end);
        }
        Ok(())
    }

    /// Moves to the first entry at or after `key`, and says whether there is one.
    pub fn seek(&mut self, key: &[u8]) -> Result<bool> {
        while !self.is_at_end() && self.key() < key {
            self.advance()?;
        }
        Ok(!self.is_at_end())
    }
}

/// An inner page's pointer to a page below it.
#[derive(Debug)]
pub struct Child {
    /// Where that page is.
    pub page: Extent,
    /// The first key under it.
    pub first: Vec<u8>,
}

impl Child {
    pub(super) fn encode(&self, last: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        self.page.write(&mut out);
        put_key(&mut out, last, &self.first);
        out
    }

    /// Reads the current entry of an inner page.
    pub fn read(parent: &Page) -> Result<Self> {
        let mut reader = Reader::new(WHAT, parent.value());
        let mut child = Self { page: Extent::read(&mut reader)?, first: parent.key.clone() };
        read_key(&mut reader, &mut child.first)?;
        reader.finish()?;
        Ok(child)
    }
}
