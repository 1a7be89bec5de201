//! Checks a cartridge: every page against its checksum, every index against the records that it was
//! built from, and every edge against its ends.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_memory::{Contents, LocalBundles, NoCache, Source, is_damage};
use hashlake_protocol::pack::{Extent, Stored};
use hashlake_protocol::{Checksum, text};
use serde::Serialize;

use crate::Reader;
use crate::edge::Link;
use crate::entity::{self, Record};
use crate::layer::{Decompressed, Log, Pages, Section};

/// A report lists this many problems at most.
const MOST_PROBLEMS: usize = 100;
/// Pages of a text index are read this many at a time.
const PAGES_AT_ONCE: usize = 256;

const SECTIONS: [Section; 13] = {
    use Section::*;
    [
        Records,
        Versions,
        Transactions,
        Schema,
        Names,
        Indexes,
        Touched,
        Live,
        Terms,
        Messages,
        Adjacency,
        EdgeVersions,
        EdgeIndexes,
    ]
};

/// What a check of a whole cartridge found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The last transaction.
    pub txn: u64,
    /// Its layers.
    pub layers: usize,
    /// Its entities, with those whose time to live is over. Not counted if a page is damaged.
    pub entities: u64,
    /// Its relationships, likewise.
    pub relationships: u64,
    /// The stored size of the entity cartridges.
    pub entity_bytes: u64,
    /// The stored size of the topic cartridges.
    pub topic_bytes: u64,
    /// The stored size of the relationship cartridges.
    pub relationship_bytes: u64,
    /// What is wrong, up to 100 things. A sound cartridge has none.
    pub problems: Vec<String>,
}

impl Report {
    fn note(&mut self, problem: String) {
        if self.problems.len() < MOST_PROBLEMS {
            self.problems.push(problem);
        }
    }

    /// Damage goes in the report. Any other failure ends the check.
    fn unless_damaged<T>(&mut self, place: &str, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if is_damage(&error) => self.note(format!("{place}: {error}")),
            outcome => return outcome.map(Some),
        }
        Ok(None)
    }
}

/// A source that counts the stored bytes that are asked of it.
struct Counting<'a>(&'a dyn Source, AtomicU64);

impl Source for Counting<'_> {
    fn roots(&self, bundles: &[Stored]) -> Result<Vec<Bytes>> {
        self.0.roots(bundles)
    }

    fn read(&self, wanted: &[(Stored, Extent)]) -> Result<Vec<Bytes>> {
        self.1.fetch_add(wanted.iter().map(|(_, page)| u64::from(page.len)).sum(), Relaxed);
        self.0.read(wanted)
    }
}

impl Reader<'_> {
    /// Reads and checks all of the cartridge.
    pub fn validate(&self) -> Result<Report> {
        let whole = Self { until: None, ..self.clone() };
        let mut report =
            Report { txn: whole.txn(), layers: self.layers.len(), ..Report::default() };
        let mut previous = 0;
        for (layer, number) in self.layers.iter().zip(1..) {
            let (place, summary) = (format!("layer {number}"), &layer.root.summary);
            if summary.first <= std::mem::replace(&mut previous, summary.last) {
                report.note(format!("{place}: its transactions do not follow those before it"));
            }
            let counting = Counting(self.pages.source, 0.into());
            let pages = Pages { source: &counting, cache: &NoCache, rewound: None };
            let alone = Reader { pages, layers: vec![layer.clone()], until: None, ..*self };
            let mut digests = Vec::new();
            for section in SECTIONS {
                digests.push(report.unless_damaged(&place, alone.digest(section))?);
                *match section {
                    _ if section <= Section::Schema => &mut report.entity_bytes,
                    _ if section <= Section::Messages => &mut report.topic_bytes,
                    _ => &mut report.relationship_bytes,
                } += counting.1.swap(0, Relaxed);
            }
            // An older format's records differ from what a rewrite makes of them.
            if !digests.contains(&None) && layer.root.migrations.is_empty() {
                let differing = report.unless_damaged(&place, alone.differing(&digests))?;
                for section in differing.into_iter().flatten() {
                    report.note(format!(
                        "{place}: the {} disagrees with the records",
                        section.name()
                    ));
                }
            }
        }
        if report.problems.is_empty() {
            let checked = whole.check_graph(&mut report);
            report.unless_damaged("the graph", checked)?;
        }
        Ok(report)
    }

    /// The sections of this reader's one layer that a rewrite of it would change.
    fn differing(&self, digests: &[Option<Checksum>]) -> Result<Vec<Section>> {
        let local = LocalBundles::default();
        let (rewritten, _) = local.layer(|sink| Ok(Contents::new(self.rewrite(sink)?, 0)))?;
        let rewritten = Reader::open(&local, &NoCache, &[rewritten], self.now)?;
        let mut differing = Vec::new();
        for (section, digest) in SECTIONS.into_iter().zip(digests) {
            differing.extend((Some(rewritten.digest(section)?) != *digest).then_some(section));
        }
        Ok(differing)
    }

    /// A digest of a section of this reader's one layer that does not depend on where pages lie.
    fn digest(&self, section: Section) -> Result<Checksum> {
        let (stored, top) = self.layers[0].page(section);
        let mut digest = Checksum([0; 16]);
        let mut add = |bytes: &[u8]| digest = Checksum::of(&[&digest.0, bytes].concat());
        match section {
            Section::Touched | Section::Live | Section::Schema => {
                add(&self.pages.read(section, &[(stored, top)])?.concat());
            }
            Section::Terms | Section::Messages => {
                let root =
                    text::Root::decode(&self.pages.read(section, &[(stored, top)])?.concat());
                let root = root.map_err(|why| section.locate(why))?;
                let pages: Vec<_> = root.extents().map(|page| (stored, page)).collect();
                for some in pages.chunks(PAGES_AT_ONCE) {
                    self.pages.read(section, some)?.iter().for_each(|page| add(page));
                }
            }
            _ => {
                for row in self.cursor(&Decompressed(&self.pages, section)) {
                    let row = row.map_err(|why| section.locate(why))?;
                    add(&[&row.key.len().to_le_bytes(), &row.key[..], &row.values[0].1].concat());
                }
            }
        }
        Ok(digest)
    }

    fn check_graph(&self, report: &mut Report) -> Result<()> {
        let (mut numbers, mut taken) = (HashMap::new(), roaring::RoaringBitmap::new());
        let given = self.summary().map_or(0, |it| it.numbers);
        self.each_newest(Log::Entities, |key, value| {
            let (id, record) = (entity::id_of(key)?, Record::decode(value)?);
            if record.number >= given || !taken.insert(record.number) {
                report.note(format!("the entity {id:?} has a number that is not its own"));
            }
            if !record.body.is_empty() {
                numbers.insert(id.to_owned(), record.number);
            }
            Ok(())
        })?;
        report.entities = numbers.len() as u64;

        // The checksums of an edge's two copies cancel under XOR, so a sound graph leaves zero.
        let mut unpaired = 0;
        self.each_newest(Log::Edges, |key, value| {
            let link = Link::decode(key, value)?;
            if link.edge()?.is_none() {
                return Ok(());
            }
            if numbers.get(link.far) != Some(&link.far_number) {
                let Link { near, kind, far, .. } = link;
                report
                    .note(format!("{near:?} has an edge {kind:?} with {far:?}, which is missing"));
            }
            let (near, far) = link.ends();
            let key = Link { near, far, outgoing: true, ..link }.key();
            unpaired ^= u128::from_le_bytes(Checksum::of(&[&key, link.body].concat()).0);
            report.relationships += u64::from(link.outgoing);
            Ok(())
        })?;
        if unpaired != 0 {
            report.note("the outgoing and the incoming edges differ".to_owned());
        }
        Ok(())
    }
}
