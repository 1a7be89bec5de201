//! Reads many ranges of many B-trees at once, with one round trip for each level.
//!
//! The trees are the shared ones, with each page compressed. A page is cached with its keys spelled
//! out, so that a warm read is a binary search at each level.

use std::ops::Range;
use std::sync::Arc;

use hashlake_memory::btree::{BTree, KeyRange, MAX_KEY_BYTES};
use hashlake_protocol::Result;
use hashlake_protocol::pack::Extent;
use hashlake_protocol::wire::Reader;

use super::{Pages, Section};

#[derive(Default)]
struct Page {
    /// Each entry's key and then its value, which in an inner page is the child's first key.
    data: Vec<u8>,
    /// Where each entry's key starts, where its value starts, and where that ends.
    entries: Vec<[u32; 3]>,
    /// Empty in a leaf.
    children: Vec<Extent>,
}

impl Page {
    fn decode(bytes: Vec<u8>) -> Result<(Self, usize)> {
        let mut reader = Reader::new("B-tree page", &bytes);
        let (inner, mut page, mut key) = (reader.u8()? > 0, Self::default(), Vec::new());
        page.data.reserve(2 * bytes.len());
        while !reader.is_empty() {
            read_key(&mut reader, &mut key)?;
            let (start, value) = (page.data.len(), reader.bytes()?);
            page.data.extend_from_slice(&key);
            if inner {
                let (mut child, mut first) = (Reader::new("B-tree page", value), key.clone());
                page.children.push(Extent::read(&mut child)?);
                read_key(&mut child, &mut first)?;
                page.data.append(&mut first);
            } else {
                page.data.extend_from_slice(value);
            }
            let end = u32::try_from(page.data.len()).map_err(|why| reader.malformed(why))?;
            page.entries.push([start as u32, (start + key.len()) as u32, end]);
        }
        page.data.shrink_to_fit();
        page.entries.shrink_to_fit();
        let size =
            page.data.len() + size_of_val(&page.entries[..]) + size_of_val(&page.children[..]);
        Ok((page, size))
    }

    fn entry(&self, at: usize) -> (&[u8], &[u8]) {
        let [start, middle, end] = self.entries[at].map(|offset| offset as usize);
        (&self.data[start..middle], &self.data[middle..end])
    }

    /// The entries in `range`, or the children that may hold some.
    fn span(&self, range: &KeyRange) -> Range<usize> {
        let key = |entry: &[u32; 3]| &self.data[entry[0] as usize..entry[1] as usize];
        let start = self.entries.partition_point(|entry| key(entry) < &range.start[..]);
        let within = |&at: &usize| {
            let (key, value) = self.entry(at);
            let lowest = if self.children.is_empty() { key } else { value };
            range.end.as_deref().is_none_or(|end| lowest < end)
        };
        start..start + (start..self.entries.len()).take_while(within).count()
    }
}

fn read_key(reader: &mut Reader<'_>, key: &mut Vec<u8>) -> Result<()> {
    key.truncate(reader.number()?);
    key.extend_from_slice(reader.bytes()?);
    if key.len() > MAX_KEY_BYTES { Err(reader.malformed("a key is too long")) } else { Ok(()) }
}

/// Adjacent entries of one tree that lie in one range.
pub(crate) struct Run {
    pub range: usize,
    pub tree: usize,
    page: Arc<Page>,
    span: Range<usize>,
}

impl Run {
    /// Its keys and values.
    pub fn entries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.span.clone().map(|at| self.page.entry(at))
    }
}

/// All that lies in `ranges`: by range, then by tree, then by key.
pub(crate) fn scan(
    pages: &Pages<'_>,
    section: Section,
    trees: &[BTree],
    ranges: &[KeyRange],
) -> Result<Vec<Run>> {
    // With the ranges in order, the visits to one page are adjacent, and it is loaded once.
    let mut order: Vec<usize> = (0..ranges.len()).collect();
    order.sort_by_key(|&range| &ranges[range].start);
    let mut visits = Vec::with_capacity(trees.len() * ranges.len());
    for (at, tree) in trees.iter().enumerate() {
        visits.extend(order.iter().map(|&range| (at, tree.top, range)));
    }
    let mut runs = Vec::new();
    while !visits.is_empty() {
        let groups = || visits.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1));
        let wanted: Vec<_> = groups().map(|group| (trees[group[0].0].stored, group[0].1)).collect();
        let mut below = Vec::new();
        for (group, page) in groups().zip(pages.load(section, &wanted, Page::decode)?) {
            for &(tree, _, range) in group {
                let span = page.span(&ranges[range]);
                if !page.children.is_empty() {
                    below.extend(page.children[span].iter().map(|&child| (tree, child, range)));
                } else if !span.is_empty() {
                    runs.push(Run { range, tree, page: page.clone(), span });
                }
            }
        }
        visits = below;
    }
    runs.sort_by_key(|run| (run.range, run.tree));
    Ok(runs)
}
