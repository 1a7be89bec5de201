//! Merging branches: what they did to entities, edges and bookmarks becomes one transaction.

use std::collections::{BTreeMap, BTreeSet};

use hashlake_base::{Result, Threads};
use hashlake_memory::{NoCache, Replay, Sides, Sink, Source};
use hashlake_protocol::memory::Layer;
use hashlake_protocol::three_way::{Side, Verdict};

use crate::draft::{Draft, EdgeKey, EdgesToLoad, Interner};
use crate::edge::Link;
use crate::entity::{self, Record};
use crate::layer::Log;
use crate::{Attribute, Edge, Entity, Reader, Time};

/// An entity or an edge, as the two branches have it.
struct Item {
    verdict: Verdict,
    /// Whether we have it.
    is_ours: bool,
    /// Their body, which is empty if they do not have it.
    theirs: Vec<u8>,
    /// Whether the merge takes their body, or their lack of one.
    takes_theirs: bool,
    conflicts: bool,
}

/// By key. An edge goes by the key under its source.
type Items = BTreeMap<Vec<u8>, Item>;

impl Item {
    /// The side that has it, if just one does.
    fn only_side(&self) -> Option<Side> {
        match (self.is_ours, !self.theirs.is_empty()) {
            (true, false) => Some(Side::Ours),
            (false, true) => Some(Side::Theirs),
            _ => None,
        }
    }

    /// Whether one side deleted it, and the other left it as it was.
    fn is_plainly_deleted(&self) -> bool {
        matches!(
            (self.only_side(), self.verdict),
            (Some(Side::Ours), Verdict::Theirs) | (Some(Side::Theirs), Verdict::Untouched)
        )
    }

    /// Whether one side deleted it, and the other has it still.
    fn is_deleted(&self) -> bool {
        self.is_plainly_deleted() || self.only_side().is_some() && self.verdict == Verdict::Conflict
    }
}

struct ThreeWay<'a> {
    sides: Sides<'a>,
    /// One for each of the stacks.
    readers: Vec<Reader<'a>>,
}

pub(crate) fn replay(
    source: &dyn Source,
    sides: Sides<'_>,
    threads: Threads,
    sink: &mut dyn Sink,
) -> Result<Replay> {
    let open =
        |layers: &[Layer]| Ok(Reader::open(source, &NoCache, layers, Time::default())?.on(threads));
    let mut readers = sides.stacks().into_iter().map(open).collect::<Result<Vec<_>>>()?;
    let tips = &mut readers[sides.ancestors.len()..];
    tips[0].now = tips.iter().filter_map(|it| Some(it.summary()?.time)).max().unwrap_or_default();
    let merge = ThreeWay { sides, readers };

    let differing = open(&sides.differing())?;
    let (mut entity_keys, mut edge_keys) = (BTreeSet::new(), BTreeSet::new());
    differing.each_newest(Log::Entities, |key, _| {
        entity_keys.insert(key.to_vec());
        Ok(())
    })?;
    differing.each_newest(Log::Edges, |key, value| {
        edge_keys.extend(Link::decode(key, value)?.outgoing.then(|| key.to_vec()));
        Ok(())
    })?;
    let mut edges = merge.judge(Log::Edges, edge_keys)?;
    edges.retain(|_, edge| edge.takes_theirs || edge.conflicts);
    for key in edges.keys() {
        entity_keys.extend(ends(key)?);
    }
    let mut entities = merge.judge(Log::Entities, entity_keys)?;
    merge.settle_deletions(&mut entities, &mut edges)?;
    merge.write(entities, edges, sink)
}

impl ThreeWay<'_> {
    fn judge(&self, log: Log, keys: BTreeSet<Vec<u8>>) -> Result<Items> {
        let mut bodies = vec![vec![Vec::new(); self.readers.len()]; keys.len()];
        for (side, reader) in self.readers.iter().enumerate() {
            reader.latest(log, keys.iter().cloned(), |at, key, value| {
                bodies[at][side] = match log {
                    Log::Entities => Record::decode(value)?.body.to_vec(),
                    Log::Edges => Link::decode(key, value)?.body.to_vec(),
                };
                Ok(())
            })?;
        }
        let judge = |(key, mut bodies): (Vec<u8>, Vec<Vec<u8>>)| {
            let mut verdict = self.sides.judge(&bodies);
            if verdict == Verdict::Conflict {
                let contents = bodies.iter().map(|body| Content::of(log, &key, body));
                verdict = self.sides.judge(&contents.collect::<Result<Vec<_>>>()?);
            }
            let item = Item {
                verdict,
                is_ours: !self.sides.split(&bodies).1.is_empty(),
                theirs: bodies.pop().unwrap_or_default(),
                takes_theirs: verdict.takes_theirs(self.sides.prefer),
                conflicts: verdict == Verdict::Conflict,
            };
            Ok((key, item))
        };
        keys.into_iter().zip(bodies).map(judge).collect()
    }

    /// Deleting an entity ends its edges, so it conflicts with a change to any of them, too. The
    /// entity and all its edges then go the way of the side that is preferred.
    fn settle_deletions(&self, entities: &mut Items, edges: &mut Items) -> Result<()> {
        let (_, ours, theirs) = self.sides.split(&self.readers);
        let mut attached = BTreeSet::new();
        for (side, reader) in [(Side::Ours, ours), (Side::Theirs, theirs)] {
            let kept =
                entities.iter().filter(|(_, it)| it.is_deleted() && it.only_side() == Some(side));
            reader.latest(Log::Edges, kept.map(|(key, _)| key.clone()), |_, key, value| {
                let link = Link::decode(key, value)?;
                let (near, far) = link.ends();
                let key = Link { near, outgoing: true, far, ..link }.key();
                attached.extend((!link.body.is_empty()).then_some(key));
                Ok(())
            })?;
        }

        let mut attached = self.judge(Log::Edges, attached)?;
        let prefers_theirs = self.sides.prefer == Some(Side::Theirs);
        for (key, edge) in attached.iter_mut().filter(|(_, edge)| !edge.is_plainly_deleted()) {
            edge.conflicts = true;
            for end in ends(key)? {
                if let Some(entity) = entities.get_mut(&end).filter(|it| it.is_deleted()) {
                    entity.takes_theirs = prefers_theirs;
                }
            }
        }
        for (key, edge) in &mut attached {
            let is_gone = |end: &Vec<u8>| {
                let gone =
                    |it: &Item| if it.takes_theirs { it.theirs.is_empty() } else { !it.is_ours };
                entities.get(end).is_some_and(gone)
            };
            let stays = !ends(key)?.iter().any(is_gone);
            edge.takes_theirs = stays != edge.is_ours;
        }
        edges.append(&mut attached);
        Ok(())
    }

    fn write(&self, mut entities: Items, edges: Items, sink: &mut dyn Sink) -> Result<Replay> {
        entities.retain(|_, it| it.takes_theirs || it.conflicts || it.verdict == Verdict::Theirs);
        let (mut ids, mut kinds, mut to_load) =
            (Interner::default(), Interner::default(), EdgesToLoad::default());
        let mut entity_ids = Vec::new();
        for (key, entity) in &entities {
            let id = ids.intern(entity::id_of(key)?);
            to_load.all_edges_of.extend(entity.theirs.is_empty().then_some(id));
            entity_ids.push(id);
        }
        for key in edges.keys() {
            let Link { near, kind, far, .. } = Link::decode(key, &[0, 0])?;
            let (source, target) = (ids.intern(near), ids.intern(far));
            to_load.edges.push(EdgeKey { source, kind: kinds.intern(kind), target });
        }

        let (_, ours, theirs) = self.sides.split(&self.readers);
        let txn = ours.txn().max(theirs.txn()).max(self.sides.events) + 1;
        let (edge_keys, mut replay) = (to_load.edges.clone(), Replay::default());
        let mut draft = Draft::load(ours, txn, ids, kinds, to_load)?;
        for (id, entity) in entity_ids.into_iter().zip(entities.into_values()) {
            replay.conflicts.extend(entity.conflicts.then(|| draft.id(id).to_owned()));
            if !entity.takes_theirs {
                replay.skipped.push(format!("both branches changed the entity {:?}", draft.id(id)));
            } else if entity.theirs.is_empty() {
                draft.delete(id);
            } else if entity.is_ours {
                draft.overwrite(id, entity.theirs)?;
            } else {
                draft.put(id, entity.theirs)?;
            }
        }
        for (key, edge) in edge_keys.into_iter().zip(edges.into_values()) {
            if edge.conflicts {
                let [source, target] = [key.source, key.target].map(|id| draft.id(id));
                replay.conflicts.push(format!("{source} -[{}]-> {target}", draft.kind(key.kind)));
            }
            let is_their_change = edge.verdict != Verdict::Untouched;
            let left_out = match edge.takes_theirs {
                false => edge.conflicts.then(|| "it conflicts with this branch".to_owned()),
                true if edge.theirs.is_empty() => {
                    draft.unlink(key);
                    None
                }
                true => draft.link(key, edge.theirs).err().map(|why| why.to_string()),
            };
            if let Some(why) = left_out.filter(|_| is_their_change) {
                let edge = draft.describe(key);
                replay.skipped.push(format!("their change to the {edge} is left out: {why}"));
            }
        }
        self.move_bookmarks(&mut draft.bookmarks);
        Ok(Replay { contents: draft.write("merge", sink)?.0, ..replay })
    }

    /// A bookmark that both sides moved is no conflict: each has processed only its own branch's rows.
    fn move_bookmarks(&self, bookmarks: &mut BTreeMap<String, String>) {
        let summaries = self.readers.iter().filter_map(Reader::summary);
        for name in summaries.flat_map(|it| it.bookmarks.keys()) {
            let places = Vec::from_iter(self.readers.iter().map(|it| it.bookmark(name)));
            if self.sides.judge(&places).takes_theirs(self.sides.prefer) {
                match *self.sides.split(&places).2 {
                    Some(place) => bookmarks.insert(name.clone(), place.to_owned()),
                    None => bookmarks.remove(name),
                };
            }
        }
    }
}

/// The keys of an edge's source and target.
fn ends(key: &[u8]) -> Result<[Vec<u8>; 2]> {
    let Link { near, far, .. } = Link::decode(key, &[0, 0])?;
    Ok([near, far].map(entity::key))
}

/// What a body says, apart from when it was written and by whom.
#[derive(PartialEq)]
enum Content {
    Entity(Option<Entity>),
    Edge(Option<Edge>),
}

impl Content {
    fn of(log: Log, key: &[u8], body: &[u8]) -> Result<Self> {
        let time = Time::default();
        let bare = |all: Vec<Attribute>| {
            all.into_iter().map(|it| Attribute { source: String::new(), time, ..it }).collect()
        };
        let by = String::new();
        Ok(match log {
            Log::Entities => {
                let entity = Record { body, ..Record::default() }.entity("")?;
                Self::Entity(entity.map(|it| Entity {
                    attributes: bare(it.attributes),
                    by,
                    time,
                    ..it
                }))
            }
            Log::Edges => {
                let edge = Link { body, ..Link::decode(key, &[0, 0])? }.edge()?;
                Self::Edge(edge.map(|it| Edge { attributes: bare(it.attributes), by, time, ..it }))
            }
        })
    }
}
