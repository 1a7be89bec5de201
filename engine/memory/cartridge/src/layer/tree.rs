//! Reads many ranges of many B-trees at once, with one round trip for each level.
//!
//! A cartridge compresses each page. It caches a page with its keys expanded, so that a warm read is
//! a binary search at each level.

use std::ops::Range;
use std::sync::Arc;

use hashlake_base::Result;
use hashlake_memory::btree::{BTree, Child, KeyRange, Page};
use hashlake_memory::malformed;
use hashlake_protocol::pack::Extent;

use super::{Pages, Section};

#[derive(Default)]
struct DecodedPage {
    /// Each entry's key and then its value, which in an inner page is the child's first key.
    data: Vec<u8>,
    /// Where each entry's key starts, where its value starts, and where that ends.
    entries: Vec<[u32; 3]>,
    /// Empty in a leaf.
    children: Vec<Extent>,
}

impl DecodedPage {
    fn decode(bytes: Vec<u8>) -> Result<(Self, usize)> {
        let mut page = Self { data: Vec::with_capacity(2 * bytes.len()), ..Self::default() };
        let mut stored = Page::open(bytes.into())?;
        while !stored.is_at_end() {
            let start = page.data.len();
            page.data.extend_from_slice(stored.key());
            let middle = page.data.len();
            if stored.is_leaf() {
                page.data.extend_from_slice(stored.value());
            } else {
                let child = Child::read(&stored)?;
                page.children.push(child.page);
                page.data.extend_from_slice(&child.first);
            }
            let end = u32::try_from(page.data.len());
            let end = end.map_err(|why| malformed("B-tree page", why))?;
            page.entries.push([start as u32, middle as u32, end]);
            stored.advance()?;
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

    /// The entries in `range`, or the children that may have some.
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

/// Adjacent entries of one tree that lie in one range.
pub(crate) struct Run {
    pub range: usize,
    pub tree: usize,
    page: Arc<DecodedPage>,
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
        for (group, page) in groups().zip(pages.load(section, &wanted, DecodedPage::decode)?) {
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
