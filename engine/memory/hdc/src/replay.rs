//! Merging branches: what one side changed, applied to the other.

use std::collections::{BTreeSet, HashMap};

use hashlake_memory::{Replay, Sides};
use hashlake_protocol::three_way::{Base, Side, Verdict};

use crate::batch::{Writer, with_values};
use crate::change::{Change, Values};
use crate::config::Config;
use crate::error::Result;
use crate::index::{ItemIndex, Row};
use crate::item::Record;

/// A key that differs in more than this share of its bits was replaced, and not just moved by
/// consolidation. Unrelated keys differ in half.
const DRIFT: f64 = 0.25;

/// An item as its writer gave it, whatever recalls and consolidation have done to it since.
struct Content<'a>(Row<'a>);

impl PartialEq for Content<'_> {
    fn eq(&self, other: &Self) -> bool {
        let (a, b) = (self.0.entry, other.0.entry);
        (a.place.digest, &a.record.tags, &a.record.metadata)
            == (b.place.digest, &b.record.tags, &b.record.metadata)
            && self.0.distance(other.0) <= DRIFT
    }
}

/// What becomes of an item.
enum Outcome<'a> {
    Unchanged,
    Deleted,
    /// The value of this row, which is that side's, is stored under this record and key.
    Stored(Side, Row<'a>, Record, &'a [u8]),
}

/// Writes their changes. There is an index for each of the stacks, and values for ours and theirs.
pub(crate) fn replay(
    sides: &Sides<'_>,
    indexes: &[ItemIndex],
    values: [&dyn Values; 2],
    config: &Config,
    writer: &mut Writer,
) -> Result<Replay> {
    let (_, ours, theirs) = sides.split(indexes);
    let ids =
        BTreeSet::from_iter([ours, theirs].into_iter().flat_map(ItemIndex::rows).map(Row::id));
    let (mut replay, mut stored, mut merged) =
        (Replay::default(), [vec![], vec![]], HashMap::new());
    for id in ids {
        let rows = Vec::from_iter(indexes.iter().map(|items| items.get(id)));
        let verdict = sides.judge(&Vec::from_iter(rows.iter().map(|row| row.map(Content))));
        replay.conflicts.extend((verdict == Verdict::Conflict).then(|| id.to_string()));
        let skip = |why: &str| replay.skipped.push(format!("item {id:?}: {why}"));
        match settle(sides, &rows, verdict, config, skip) {
            Outcome::Unchanged => {}
            Outcome::Deleted => writer.change(Change::Delete(id.clone()), &[])?,
            Outcome::Stored(side, row, record, key) => {
                stored[usize::from(side == Side::Theirs)].push(row);
                merged.insert(id, (record, key));
            }
        }
    }
    for (mut rows, values) in stored.into_iter().zip(values) {
        // In this order each block of values is read once.
        rows.sort_by_key(|row| row.entry.place);
        with_values(&rows, values, |row, value| {
            let (record, key) = &merged[row.id()];
            writer.item(Change::Set, record.clone(), key, &value)
        })?;
    }
    Ok(replay)
}

fn settle<'a>(
    sides: &Sides<'_>,
    rows: &[Option<Row<'a>>],
    verdict: Verdict,
    config: &Config,
    mut skip: impl FnMut(&str),
) -> Outcome<'a> {
    let (ancestors, &our, &their) = sides.split(rows);
    let record = |content: Row| with_accesses(sides, rows, &content.entry.record);
    let mut key = our.map(Row::packed_key);
    if verdict.takes_theirs(sides.prefer) {
        let Some(their) = their else { return Outcome::Deleted };
        if their.entry.place.size <= config.value_cap_bytes as usize {
            return Outcome::Stored(Side::Theirs, their, record(their), their.packed_key());
        }
        skip("its value is over this branch's cap");
    } else if verdict == Verdict::Conflict {
        skip(match (our, their) {
            (None, _) => "replaced there, but deleted here",
            (_, None) => "deleted there, but replaced here",
            _ => "replaced both there and here",
        });
    } else if let Some(their) = their {
        let keys = |rows: &[Option<Row<'a>>]| {
            Vec::from_iter(rows.iter().map(|it| it.map(Row::packed_key)))
        };
        let moved = sides.base.judge(&keys(ancestors), &key, &Some(their.packed_key()));
        match our {
            _ if matches!(moved, Verdict::Untouched | Verdict::Agreed) => {}
            None => skip("its key moved there, but it was deleted here"),
            Some(our) if Content(our) != Content(their) => {
                skip("its key moved there, but it was replaced here");
            }
            _ if moved == Verdict::Conflict && sides.prefer == Some(Side::Ours) => {
                skip("its key moved both there and here");
            }
            _ => key = Some(their.packed_key()),
        }
    }

    let Some((our, key)) = our.zip(key) else { return Outcome::Unchanged };
    let (old, new) = (&our.entry.record, record(our));
    let accesses = |it: &Record| (it.access_count, it.last_accessed_at);
    if key == our.packed_key() && accesses(old) == accesses(&new) {
        return Outcome::Unchanged;
    }
    Outcome::Stored(Side::Ours, our, new, key)
}

/// `content`, with the accesses of both sides if both have the item.
fn with_accesses(sides: &Sides<'_>, rows: &[Option<Row>], content: &Record) -> Record {
    let records = Vec::from_iter(rows.iter().map(|row| row.map(|row| &row.entry.record)));
    let (ancestors, &Some(ours), &Some(theirs)) = sides.split(&records) else {
        return content.clone();
    };
    let times = Vec::from_iter(records.iter().map(|it| it.map(|it| it.last_accessed_at)));
    let last_accessed_at = match sides.judge(&times) {
        Verdict::Untouched | Verdict::Agreed => ours.last_accessed_at,
        Verdict::Theirs => theirs.last_accessed_at,
        Verdict::Conflict => ours.last_accessed_at.max(theirs.last_accessed_at),
    };
    let access_count = add(count_at(sides.base, ancestors), ours.access_count, theirs.access_count);
    Record { created_at: ours.created_at, access_count, last_accessed_at, ..content.clone() }
}

/// An item's access count at the base, if that is known. Several ancestors add up, as sides do.
fn count_at(base: &Base, records: &[Option<&Record>]) -> Option<u32> {
    match base {
        Base::Commit(at) => Some(records.get(*at)?.map_or(0, |it| it.access_count)),
        Base::Unknown => None,
        Base::Merged(parts) => {
            let [base, left, right] = parts.each_ref().map(|part| count_at(part, records));
            Some(add(base, left?, right?))
        }
    }
}

/// Both sides' accesses, with those that they share counted once. A count below the base's is a
/// revert, and two reverts take away the same accesses.
fn add(base: Option<u32>, left: u32, right: u32) -> u32 {
    let (least, most) = (left.min(right), left.max(right));
    match base {
        Some(base) if base >= most => least,
        Some(base) => least.saturating_add(most - base),
        None => most,
    }
}
