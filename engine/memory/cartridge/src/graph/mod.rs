//! The graph: which edges to follow, and the edges of an entity, of a type, and over time.

mod centrality;
mod walk;

use std::fmt;
use std::ops::RangeBounds;

pub use centrality::Central;
use hashlake_base::Result;
use hashlake_memory::btree::KeyRange;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
pub(crate) use walk::Node;
pub use walk::{Hop, Visit};

use crate::edge::{self, Link};
use crate::layer::index::{Comparison, DECAYING, Key};
use crate::layer::{Log, Section};
use crate::reader::no_entity;
use crate::{Edge, EdgeChange, Reader, Time, entity};

/// The edges of this many entities are read at a time, which bounds the pages in RAM.
const SOURCES: usize = 1 << 14;

/// Which way along edges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// From source to target.
    #[default]
    Out,
    /// From target to source.
    In,
    /// Either way.
    Both,
}

impl Direction {
    pub(crate) fn reversed(self) -> Self {
        match self {
            Self::Out => Self::In,
            Self::In => Self::Out,
            Self::Both => Self::Both,
        }
    }

    /// Whether each of its ways is outgoing.
    fn ways(self) -> &'static [bool] {
        match self {
            Self::Out => &[true],
            Self::In => &[false],
            Self::Both => &[true, false],
        }
    }
}

/// Which edges to follow, and how far. The default is one hop, outwards, along any edge that is
/// valid now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Follow {
    pub(crate) direction: Direction,
    pub(crate) depth: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    types: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    min_weight: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_weight: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    valid_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) since: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) until: Option<Time>,
    #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
    pub(crate) filter: Option<String>,
}

impl Default for Follow {
    fn default() -> Self {
        Self {
            direction: Direction::Out,
            depth: 1,
            types: Vec::new(),
            min_weight: None,
            max_weight: None,
            valid_at: None,
            since: None,
            until: None,
            filter: None,
        }
    }
}

impl Follow {
    /// The default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Goes this way.
    pub fn direction(self, direction: Direction) -> Self {
        Self { direction, ..self }
    }

    /// Takes up to this many hops.
    pub fn depth(self, depth: u32) -> Self {
        Self { depth, ..self }
    }

    /// Takes only edges of these types. With none, it takes all.
    pub fn types(self, types: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { types: types.into_iter().map(Into::into).collect(), ..self }
    }

    /// Takes only edges that weigh at least this, after decay.
    pub fn min_weight(self, weight: f64) -> Self {
        Self { min_weight: Some(weight), ..self }
    }

    /// Takes only edges that weigh at most this, after decay.
    pub fn max_weight(self, weight: f64) -> Self {
        Self { max_weight: Some(weight), ..self }
    }

    /// Judges validity and decay at this time, and not now.
    pub fn valid_at(self, time: impl Into<Time>) -> Self {
        Self { valid_at: Some(time.into()), ..self }
    }

    /// Takes only edges whose time is this or later.
    pub fn since(self, time: impl Into<Time>) -> Self {
        Self { since: Some(time.into()), ..self }
    }

    /// Takes only edges whose time is before this.
    pub fn until(self, time: impl Into<Time>) -> Self {
        Self { until: Some(time.into()), ..self }
    }

    /// Makes a walk, or a step of a plan, give only the entities that match a topic query. It still
    /// passes through the others.
    pub fn filter(self, query: impl Into<String>) -> Self {
        Self { filter: Some(query.into()), ..self }
    }

    /// An edge's weight after decay, if it may be taken.
    fn weigh(&self, link: &Link<'_>, now: Time) -> Result<Option<f64>> {
        let at = self.valid_at.unwrap_or(now);
        let timely = link.header()?.filter(|it| {
            it.is_valid_at(at)
                && self.since.is_none_or(|since| since <= it.time)
                && self.until.is_none_or(|until| it.time < until)
        });
        Ok(timely.map(|it| it.weight_at(at)).filter(|&weight| {
            self.min_weight.is_none_or(|least| least <= weight)
                && self.max_weight.is_none_or(|most| weight <= most)
        }))
    }
}

impl fmt::Display for Follow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let types =
            if self.types.is_empty() { "any edge".to_owned() } else { self.types.join(", ") };
        let way = match self.direction {
            Direction::Out => "forwards",
            Direction::In => "backwards",
            Direction::Both => "either way",
        };
        write!(f, "follow {types} {way}")?;
        let limits = [
            (self.depth != 1).then(|| format!("up to {} hops", self.depth)),
            self.min_weight.map(|it| format!("weighing at least {it}")),
            self.max_weight.map(|it| format!("weighing at most {it}")),
            self.valid_at.map(|it| format!("valid at {it}")),
            self.since.map(|it| format!("since {it}")),
            self.until.map(|it| format!("before {it}")),
            self.filter.as_ref().map(|it| format!("to {it}")),
        ];
        limits.iter().flatten().try_for_each(|limit| write!(f, ", {limit}"))
    }
}

impl Reader<'_> {
    /// An entity's own edges that `follow` takes, heaviest first.
    pub fn edges(&self, id: &str, follow: &Follow) -> Result<Vec<Edge>> {
        self.number(id)?;
        self.heaviest(&[id], follow, usize::MAX)
    }

    /// The `k` heaviest edges of the whole graph that `follow` takes, whichever way. The type and
    /// weight indexes say whose edges to read.
    pub fn relationships(&self, follow: &Follow, k: usize) -> Result<Vec<Edge>> {
        let reader = self.rewound()?;
        let under = |ranges: Vec<KeyRange>| -> Result<RoaringBitmap> {
            ranges.into_iter().try_fold(RoaringBitmap::new(), |all, range| {
                let sets = reader.indexed(Section::EdgeIndexes, range)?;
                Ok(sets.into_iter().fold(all, |all, set| all | set))
            })
        };
        let least = Key::weight(follow.min_weight.unwrap_or(0.0)).range(Comparison::AtLeast);
        let most = Key::weight(follow.max_weight.unwrap_or(f64::MAX)).range(Comparison::AtMost);
        let mut sources = under(vec![least.intersect(most), KeyRange::prefix(DECAYING)])?;
        if !follow.types.is_empty() {
            let of_type = |kind: &String| Key::kind(kind).range(Comparison::Equal);
            sources &= under(follow.types.iter().map(of_type).collect())?;
        }
        let names = reader.names((sources - reader.expired()?).into_iter())?;
        let ids: Vec<_> = names.iter().map(|name| name.id.as_str()).collect();
        reader.heaviest(&ids, &follow.clone().direction(Direction::Out), k)
    }

    /// What some transactions did to an entity's relationships, oldest first.
    pub fn evolution(&self, id: &str, txns: impl RangeBounds<u64>) -> Result<Vec<EdgeChange>> {
        let mut changes = Vec::new();
        self.versions(Log::Edges, entity::key(id), |key, value| {
            let link = Link::decode(key, value)?;
            if txns.contains(&link.txn) && (link.outgoing || link.far != link.near) {
                let (source, target) = link.ends();
                let [source, kind, target] = [source, link.kind, target].map(str::to_owned);
                changes.push(EdgeChange {
                    txn: link.txn,
                    source,
                    kind,
                    target,
                    edge: link.edge()?,
                });
            }
            Ok(())
        })?;
        changes.sort_by_key(|change| change.txn);
        Ok(changes)
    }

    fn heaviest(&self, ids: &[&str], follow: &Follow, k: usize) -> Result<Vec<Edge>> {
        let (expired, mut edges) = (self.expired()?, Vec::new());
        for some in ids.chunks(SOURCES) {
            self.neighbours(some, follow, &expired, |_, link, weight| {
                let twice = follow.direction == Direction::Both && link.far == link.near;
                if link.outgoing || !twice {
                    edges.extend(link.edge()?.map(|edge| (weight, edge)));
                }
                Ok(())
            })?;
            edges.sort_by(|a, b| b.0.total_cmp(&a.0));
            edges.truncate(k);
        }
        Ok(edges.into_iter().map(|(_, edge)| edge).collect())
    }

    /// The number of an entity that must exist.
    pub(crate) fn number(&self, id: &str) -> Result<u32> {
        let mut number = None;
        self.visit_live(&[id], |_, record| {
            number = Some(record.number);
            Ok(())
        })?;
        number.ok_or_else(|| no_entity(id))
    }

    /// Visits each edge of `ids` that may be taken, with its entity's position and its weight.
    pub(crate) fn neighbours(
        &self,
        ids: &[impl AsRef<str>],
        follow: &Follow,
        expired: &RoaringBitmap,
        mut visit: impl FnMut(usize, &Link<'_>, f64) -> Result<()>,
    ) -> Result<()> {
        let mut narrowings: Vec<_> = follow.types.iter().map(|kind| vec![kind.as_str()]).collect();
        narrowings.sort();
        narrowings.dedup();
        narrowings.extend(follow.types.is_empty().then(Vec::new));
        let (ways, mut prefixes) = (follow.direction.ways(), Vec::new());
        for id in ids {
            for &way in ways {
                prefixes.extend(narrowings.iter().map(|kind| edge::prefix(id.as_ref(), way, kind)));
            }
        }
        self.latest(Log::Edges, prefixes, |at, key, value| {
            let link = Link::decode(key, value)?;
            match follow.weigh(&link, self.now)? {
                Some(weight) if !expired.contains(link.far_number) => {
                    visit(at / (ways.len() * narrowings.len()), &link, weight)
                }
                _ => Ok(()),
            }
        })
    }

    /// The time that a cached answer about the graph depends on, if it depends on one.
    fn clock(&self) -> Option<Time> {
        let timed =
            self.layers.iter().any(|layer| layer.root.timed || layer.root.expires.is_some());
        (timed || self.until.is_some()).then_some(self.now)
    }
}
