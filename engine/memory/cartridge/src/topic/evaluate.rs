//! Evaluates a bound query. A conjunction starts from its rarest part, and asks each other part
//! only about the documents that are left.

use std::sync::Arc;

use hashlake_protocol::text::Postings;
use roaring::RoaringBitmap;

use super::Query;

/// A document and its score.
pub(crate) type Scored = (u32, f32);

/// A term, a phrase, or two of them near each other.
pub(super) struct Leaf {
    pub label: String,
    /// One for each layer.
    pub lists: Vec<Arc<Postings>>,
    pub document_frequency: u64,
    pub weight: f32,
}

pub(super) enum Clause {
    Leaf(Leaf),
    /// One for each layer.
    Set(Arc<Vec<RoaringBitmap>>),
    All(Vec<Clause>),
    Any(Vec<Clause>),
    Not(Box<Clause>),
}

impl Clause {
    pub fn all(mut parts: Vec<Self>) -> Self {
        parts.sort_by_cached_key(Self::most_matches);
        Self::All(parts)
    }

    fn most_matches(&self) -> u64 {
        match self {
            Self::Leaf(leaf) => leaf.document_frequency,
            Self::Set(sets) => sets.iter().map(RoaringBitmap::len).sum(),
            Self::All(parts) => parts.first().map_or(u64::MAX, Self::most_matches),
            Self::Any(parts) => parts.iter().map(Self::most_matches).fold(0, u64::saturating_add),
            Self::Not(_) => u64::MAX,
        }
    }

    fn collect_terms(&self, layer: usize, doc: u32, terms: &mut Vec<String>) {
        match self {
            Self::Leaf(leaf) if leaf.lists[layer].docs.binary_search(&doc).is_ok() => {
                terms.push(leaf.label.clone());
            }
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().for_each(|part| part.collect_terms(layer, doc, terms));
            }
            _ => {}
        }
    }
}

impl Query {
    /// Every match, or every one `among` some ascending documents. They come in no order.
    pub fn matches(&self, among: Option<&[Scored]>) -> Vec<Scored> {
        let mut all = Vec::new();
        for (layer, hidden) in self.corpus.visibility.hidden.iter().enumerate() {
            let visible = &self.corpus.visibility.visible[layer];
            let here = |among: &[Scored]| -> Vec<_> {
                among.iter().filter(|it| visible.contains(it.0)).copied().collect()
            };
            let mut found = self.evaluate(&self.clause, layer, among.map(here).as_deref());
            if !hidden.is_empty() || !self.expired.is_empty() {
                found.retain(|it| !hidden.contains(it.0) && !self.expired.contains(it.0));
            }
            all.append(&mut found);
        }
        all
    }

    /// The terms and phrases that a match contains, in order.
    pub fn terms_of(&self, doc: u32) -> Vec<String> {
        let mut terms = Vec::new();
        if let Some(layer) = self.corpus.visibility.visible.iter().position(|it| it.contains(doc)) {
            self.clause.collect_terms(layer, doc, &mut terms);
        }
        terms.sort();
        terms.dedup();
        terms
    }

    /// A clause's matches in one layer, ascending, each with the score that the clause gives it.
    fn evaluate(&self, clause: &Clause, layer: usize, among: Option<&[Scored]>) -> Vec<Scored> {
        let unscored = |set: &RoaringBitmap| -> Vec<Scored> {
            match among {
                Some(among) => {
                    among.iter().filter(|it| set.contains(it.0)).map(|it| (it.0, 0.0)).collect()
                }
                None => set.iter().map(|doc| (doc, 0.0)).collect(),
            }
        };
        let everything = || unscored(&self.corpus.visibility.visible[layer]);
        match clause {
            Clause::Leaf(leaf) => self.score(leaf, layer, among),
            Clause::Set(sets) => unscored(&sets[layer]),
            Clause::All(parts) => {
                let Some((first, rest)) = parts.split_first() else { return everything() };
                rest.iter().fold(self.evaluate(first, layer, among), |so_far, part| {
                    let (mut left, mut at) = (self.evaluate(part, layer, Some(&so_far)), 0);
                    for (doc, score) in &mut left {
                        at += seek(&so_far[at..], |it| it.0 < *doc);
                        *score += so_far[at].1;
                    }
                    left
                })
            }
            Clause::Any(parts) => {
                let found = parts.iter().map(|part| self.evaluate(part, layer, among));
                let mut found = found.collect::<Vec<_>>().concat();
                // The stable sort finds the runs, and merges them.
                found.sort_by_key(|it| it.0);
                found.dedup_by(|next, kept| {
                    kept.1 += if next.0 == kept.0 { next.1 } else { 0.0 };
                    next.0 == kept.0
                });
                found
            }
            Clause::Not(part) => {
                let mut left = everything();
                let mut barred = self.evaluate(part, layer, Some(&left)).into_iter().peekable();
                left.retain(|it| barred.next_if(|barred| barred.0 == it.0).is_none());
                left
            }
        }
    }

    fn score(&self, leaf: &Leaf, layer: usize, among: Option<&[Scored]>) -> Vec<Scored> {
        let (list, scorer) = (&leaf.lists[layer], self.corpus.statistics.scorer(leaf.weight));
        let scored = |at: usize| (list.docs[at], scorer(list.frequencies[at], list.lengths[at]));
        let Some(among) = among else { return (0..list.docs.len()).map(scored).collect() };
        let (mut found, mut ours, mut theirs) = (Vec::new(), 0, 0);
        while let Some(&(doc, _)) = among.get(theirs) {
            ours += seek(&list.docs[ours..], |&it| it < doc);
            match list.docs.get(ours) {
                None => break,
                Some(&next) if next > doc => theirs += seek(&among[theirs..], |it| it.0 < next),
                Some(_) => {
                    found.push(scored(ours));
                    theirs += 1;
                }
            }
        }
        found
    }
}

/// How many of the first items are `before`, found in steps that double.
fn seek<T>(items: &[T], before: impl Fn(&T) -> bool) -> usize {
    let mut reach = 1;
    while items.get(reach).is_some_and(&before) {
        reach *= 2;
    }
    reach / 2 + items[reach / 2..reach.min(items.len())].partition_point(before)
}
