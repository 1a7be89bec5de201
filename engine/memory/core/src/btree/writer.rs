//! Builds a tree from rising keys, buffering one page of each level.

use super::MAX_KEY_BYTES;
use super::page::{Child, put_key};
use crate::{Sink, malformed};
use hashlake_base::{Error, Result};
use hashlake_protocol::pack::{Extent, Lane};
use hashlake_protocol::wire;

const LEAF_BYTES: usize = 16 << 10;
/// About 900 children, so that three levels cover over 10 GB.
const INNER_BYTES: usize = 32 << 10;

/// Writes one tree. Finish it before starting the next, so that its leaves lie together.
pub struct BTreeWriter<'a> {
    sink: &'a mut dyn Sink,
    /// The page being filled at each level, leaves first.
    levels: Vec<Draft>,
    started: bool,
}

#[derive(Default)]
struct Draft {
    bytes: Vec<u8>,
    entries: usize,
    first: Vec<u8>,
    last: Vec<u8>,
}

impl<'a> BTreeWriter<'a> {
    /// Starts a tree in the bundle that `sink` is writing.
    pub fn new(sink: &'a mut dyn Sink) -> Self {
        Self { sink, levels: vec![Draft::default()], started: false }
    }

    /// Adds an entry whose key is above all before it.
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if key.len() > MAX_KEY_BYTES {
            return Err(Error::invalid(format!("a key is longer than {MAX_KEY_BYTES} bytes")));
        }
        if self.started && key <= self.levels[0].last.as_slice() {
            return Err(malformed("B-tree", "its keys are out of order"));
        }
        self.started = true;
        self.push_at(0, key, key, value)
    }

    /// Ends the tree, and returns its top page.
    pub fn finish(mut self) -> Result<Extent> {
        // Every reader fetches the top page, so a lone large value must not be in it.
        if self.levels[0].bytes.len() > LEAF_BYTES {
            self.flush(0)?;
        }
        let mut level = 0;
        while level + 1 < self.levels.len() {
            self.flush(level)?;
            level += 1;
        }
        let top = &self.levels[level];
        self.sink.put(Lane::Root, if top.entries == 0 { &[0] } else { &top.bytes })
    }

    fn push_at(&mut self, level: usize, first: &[u8], last: &[u8], value: &[u8]) -> Result<()> {
        if level == self.levels.len() {
            self.levels.push(Draft::default());
        }
        let (limit, fewest) = if level == 0 { (LEAF_BYTES, 1) } else { (INNER_BYTES, 2) };
        let draft = &self.levels[level];
        if draft.entries >= fewest && draft.bytes.len() + last.len() + value.len() > limit {
            self.flush(level)?;
        }
        let draft = &mut self.levels[level];
        if draft.entries == 0 {
            draft.bytes.push(level as u8);
            draft.last.clear();
            first.clone_into(&mut draft.first);
        }
        put_key(&mut draft.bytes, &draft.last, last);
        wire::put_bytes(&mut draft.bytes, value);
        last.clone_into(&mut draft.last);
        draft.entries += 1;
        Ok(())
    }

    fn flush(&mut self, level: usize) -> Result<()> {
        let draft = &mut self.levels[level];
        if draft.entries == 0 {
            return Ok(());
        }
        let page = self.sink.put(Lane::Packs(0), &draft.bytes)?;
        let (child, last) = (Child { page, first: draft.first.clone() }, draft.last.clone());
        draft.bytes.clear();
        draft.entries = 0;
        self.push_at(level + 1, &child.first, &last, &child.encode(&last))
    }
}
