//! Writes that are committed together.

use bytes::Bytes;
use hashlake_base::{Error, Result};
use hashlake_memory::{Contents, Sink};
use hashlake_protocol::Address;

use crate::register::Write;
use crate::{Value, layer};

/// The longest key, in bytes.
pub const MAX_KEY_BYTES: usize = 4096;

/// Puts and deletes, which take consecutive events in the order that they were added.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    /// Each key with its encoded value, or with no bytes for a delete.
    writes: Vec<(String, Bytes)>,
}

impl Batch {
    /// A batch with no writes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives `key` a value. It fails, adding nothing, if either is past its limit.
    pub fn put(&mut self, key: &str, value: &Value) -> Result<&mut Self> {
        self.push(key, value.encode()?.into())
    }

    /// Takes away the value of `key`, if it has one by the time of the commit.
    pub fn delete(&mut self, key: &str) -> Result<&mut Self> {
        self.push(key, Bytes::new())
    }

    /// How many writes it has.
    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Writes it as a layer.
    pub fn write(&self, sink: &mut dyn Sink) -> Result<Contents> {
        let mut order: Vec<usize> = (0..self.len()).collect();
        order.sort_by_key(|&at| &self.writes[at].0);
        let write = |&at: &usize| {
            let (key, value) = self.writes[at].clone();
            let hash = (!value.is_empty()).then(|| Address::of(&value));
            Ok((key, Write { event: at as u64, branch: String::new(), hash, time: 0, value }))
        };
        let root = layer::write(sink, || order.iter().map(write))?;
        Ok(Contents::new(root, self.len() as u64))
    }

    /// Adds an encoded value, or with no bytes a delete.
    pub(crate) fn push(&mut self, key: &str, value: Bytes) -> Result<&mut Self> {
        if key.is_empty() || key.len() > MAX_KEY_BYTES || key.contains('\0') {
            let start: String = key.chars().take(40).collect();
            return Err(Error::invalid(format!(
                "{start:?} cannot be a key: a key has 1 to {MAX_KEY_BYTES} bytes, and no NUL"
            )));
        }
        self.writes.push((key.to_owned(), value));
        Ok(self)
    }
}
