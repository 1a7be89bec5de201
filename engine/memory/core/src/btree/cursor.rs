//! Reads a range of several trees as one, in key order.

use std::collections::VecDeque;

use bytes::Bytes;

use super::BTree;
use super::page::{Child, Page};
use crate::{Source, malformed};
use hashlake_base::Result;
use hashlake_protocol::pack::Extent;

/// A tree's read-ahead starts small, for a short range, and doubles up to the most.
const FIRST_WINDOW: usize = 64 << 10;
const LAST_WINDOW: usize = 4 << 20;

/// The keys from `start` up to, but without, `end`. The default is every key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    /// The lowest key.
    pub start: Vec<u8>,
    /// The lowest key past the range, if there is one.
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    /// The keys that start with `prefix`.
    pub fn prefix(prefix: &[u8]) -> Self {
        let end = prefix.iter().rposition(|&byte| byte < u8::MAX).map(|at| {
            let mut end = prefix[..=at].to_vec();
            end[at] += 1;
            end
        });
        Self { start: prefix.to_vec(), end }
    }

    /// The keys in both ranges.
    pub fn intersect(self, other: Self) -> Self {
        let end = [self.end, other.end].into_iter().flatten().min();
        Self { start: self.start.max(other.start), end }
    }

    fn ends_by(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_some_and(|end| end.as_slice() <= key)
    }
}

/// A key, and its values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The key.
    pub key: Vec<u8>,
    /// The position of each tree that has the key, with its value there, in the trees' order.
    pub values: Vec<(usize, Bytes)>,
}

type Rekey<'a> = Box<dyn Fn(usize, &mut Vec<u8>) -> Result<()> + 'a>;

/// An iterator over [`Row`]s that buffers a bounded part of each tree. It ends at its first error.
pub struct Cursor<'a> {
    source: &'a dyn Source,
    range: KeyRange,
    scans: Vec<Scan>,
    rekey: Option<Rekey<'a>>,
}

struct Scan {
    tree: BTree,
    /// The pages that are left, in key order.
    pages: VecDeque<Node>,
    window: usize,
    /// The entry that the next row may take.
    ready: Option<(Vec<u8>, Bytes)>,
    last_key: Option<Vec<u8>>,
}

enum Node {
    Unread(Extent),
    Leaf(Page),
}

impl<'a> Cursor<'a> {
    /// Starts at the first key of `range`. Nothing is read until a row is asked for.
    pub fn new(source: &'a dyn Source, trees: &[BTree], range: KeyRange) -> Self {
        let scan = |&tree: &BTree| Scan {
            tree,
            pages: [Node::Unread(tree.top)].into(),
            window: FIRST_WINDOW,
            ready: None,
            last_key: None,
        };
        Self { source, range, scans: trees.iter().map(scan).collect(), rekey: None }
    }

    /// Rewrites each key, given its tree's position, before the trees are interleaved. The
    /// rewrite must keep each tree in order. The range applies to the keys as they are stored.
    pub fn rekey(self, rekey: impl Fn(usize, &mut Vec<u8>) -> Result<()> + 'a) -> Self {
        Self { rekey: Some(Box::new(rekey)), ..self }
    }

    /// Gives each unfinished tree a ready entry, with one read for all that need a page.
    fn fill(&mut self) -> Result<()> {
        loop {
            let (mut wanted, mut counts) = (Vec::new(), Vec::new());
            for (at, scan) in self.scans.iter_mut().enumerate().filter(|(_, s)| s.ready.is_none()) {
                scan.step(&self.range)?;
                if let (Some((key, _)), Some(rekey)) = (&mut scan.ready, &self.rekey) {
                    rekey(at, key)?;
                } else if scan.ready.is_none() && !scan.pages.is_empty() {
                    let before = wanted.len();
                    wanted.extend(scan.next_window().map(|page| (scan.tree.stored, page)));
                    counts.push((at, wanted.len() - before));
                }
            }
            if wanted.is_empty() {
                return Ok(());
            }
            let mut pages = self.source.read(&wanted)?.into_iter();
            for (at, count) in counts {
                self.scans[at].expand(pages.by_ref().take(count).collect(), &self.range)?;
            }
        }
    }

    fn take_row(&mut self) -> Option<Row> {
        let ready = self.scans.iter().enumerate();
        let ready = ready.filter_map(|(at, scan)| Some((&scan.ready.as_ref()?.0, at)));
        let (_, first) = ready.min()?;
        let (key, value) = self.scans[first].ready.take()?;
        let mut values = vec![(first, value)];
        for (at, scan) in self.scans.iter_mut().enumerate().skip(first + 1) {
            values.extend(scan.ready.take_if(|(k, _)| *k == key).map(|(_, value)| (at, value)));
        }
        Some(Row { key, values })
    }
}

impl Iterator for Cursor<'_> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        if let Err(error) = self.fill() {
            self.scans.clear();
            return Some(Err(error));
        }
        self.take_row().map(Ok)
    }
}

impl Scan {
    /// Readies the next entry, unless the tree has ended or a page must be read first.
    fn step(&mut self, range: &KeyRange) -> Result<()> {
        while let Some(Node::Leaf(page)) = self.pages.front_mut() {
            if !page.seek(&range.start)? {
                self.pages.pop_front();
            } else if range.ends_by(page.key()) {
                self.pages.clear();
            } else if self.last_key.as_deref().is_some_and(|last| last >= page.key()) {
                return Err(malformed("B-tree", "its keys are out of order"));
            } else {
                page.key().clone_into(self.last_key.get_or_insert_default());
                self.ready = Some((page.key().to_vec(), page.shared_value()));
                return page.advance();
            }
        }
        Ok(())
    }

    fn next_window(&self) -> impl Iterator<Item = Extent> {
        self.pages.iter().scan(0, |taken, node| match node {
            Node::Unread(page) if *taken < self.window => {
                *taken += page.len as usize;
                Some(*page)
            }
            _ => None,
        })
    }

    /// Puts what was read in place of the first pages: a leaf itself, or an inner page's children.
    fn expand(&mut self, read: Vec<Bytes>, range: &KeyRange) -> Result<()> {
        self.pages.drain(..read.len());
        let mut nodes = Vec::new();
        for bytes in read {
            let mut page = Page::open(bytes)?;
            if page.is_leaf() {
                nodes.push(Node::Leaf(page));
                continue;
            }
            while page.seek(&range.start)? {
                let child = Child::read(&page)?;
                if range.ends_by(&child.first) {
                    break;
                }
                nodes.push(Node::Unread(child.page));
                page.advance()?;
            }
        }
        if matches!(nodes.first(), Some(Node::Leaf(_))) {
            self.window = (self.window * 2).min(LAST_WINDOW);
        }
        nodes.into_iter().rev().for_each(|node| self.pages.push_front(node));
        Ok(())
    }
}
