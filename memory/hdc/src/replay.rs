//! Merging branches: what one side changed, played again on the other.

use std::collections::HashMap;

use crate::batch::{Writer, with_values};
use crate::change::{Change, Values};
use crate::config::Config;
use crate::error::Result;
use crate::item::Record;
use crate::table::{Row, Table};

/// What becomes of an item that the other branch holds.
enum Verdict<'a> {
    Unchanged,
    Skipped(&'static str),
    /// Their whole item is stored, under this record.
    Theirs(Record),
    /// Our item stays, under this record and key.
    Ours(Record, &'a [u8]),
}

/// Writes what changed from `base` to `theirs`, and returns a line for each change left out.
pub(crate) fn replay(
    base: &Table,
    (ours, our_values): (&Table, &dyn Values),
    (theirs, their_values): (&Table, &dyn Values),
    config: &Config,
    writer: &mut Writer,
) -> Result<Vec<String>> {
    let mut skipped = Vec::new();
    let mut skip = |row: Row, why: &str| skipped.push(format!("item {:?}: {why}", row.id()));
    for old in base.rows().into_iter().filter(|old| theirs.get(old.id()).is_none()) {
        match ours.get(old.id()) {
            Some(our) if is_rewritten(old, our) => skip(old, "deleted there, but replaced here"),
            Some(_) => writer.change(Change::Delete(old.id().clone()), &[])?,
            None => {}
        }
    }

    let (mut from_ours, mut from_theirs, mut merged) = (Vec::new(), Vec::new(), HashMap::new());
    for their in theirs.rows() {
        let (id, our) = (their.id(), ours.get(their.id()));
        match judge(base.get(id), our, their, config) {
            Verdict::Unchanged => {}
            Verdict::Skipped(why) => skip(their, why),
            Verdict::Theirs(record) => {
                from_theirs.push(their);
                merged.insert(id, (record, their.packed_key()));
            }
            Verdict::Ours(record, key) => {
                from_ours.extend(our);
                merged.insert(id, (record, key));
            }
        }
    }
    for (rows, values) in [(from_ours, our_values), (from_theirs, their_values)] {
        with_values(&rows, values, |row, value| {
            let (record, key) = &merged[row.id()];
            writer.item(Change::Set, record.clone(), key, &value)
        })?;
    }
    Ok(skipped)
}

fn judge<'a>(
    old: Option<Row>,
    our: Option<Row<'a>>,
    their: Row<'a>,
    config: &Config,
) -> Verdict<'a> {
    let count = |row: Row| row.entry.record.access_count;
    let their_hits = count(their).saturating_sub(old.map_or(0, count));
    let combined = |content: Row, our: Row| {
        let (ours, theirs) = (&our.entry.record, &their.entry.record);
        Record {
            created_at: ours.created_at,
            access_count: ours.access_count.saturating_add(their_hits),
            last_accessed_at: ours.last_accessed_at.max(theirs.last_accessed_at),
            ..content.entry.record.clone()
        }
    };
    let Some(old) = old.filter(|old| !is_rewritten(*old, their)) else {
        if their.entry.place.size > config.value_cap_bytes as usize {
            return Verdict::Skipped("its value is over this branch's cap");
        }
        return Verdict::Theirs(match our {
            Some(our) => combined(their, our),
            None => their.entry.record.clone(),
        });
    };
    // Their item has at most been recalled, or had its key moved.
    let moved = their.packed_key() != old.packed_key();
    match our {
        None if moved => Verdict::Skipped("its key moved there, but it was deleted here"),
        Some(our) if moved && is_rewritten(old, our) => {
            Verdict::Skipped("its key moved there, but it was replaced here")
        }
        Some(our) if moved => Verdict::Ours(combined(our, our), their.packed_key()),
        Some(our) if their_hits > 0 => Verdict::Ours(combined(our, our), our.packed_key()),
        _ => Verdict::Unchanged,
    }
}

/// Whether something other than a key or an access changed.
fn is_rewritten(old: Row, new: Row) -> bool {
    let (a, b) = (&old.entry.record, &new.entry.record);
    old.entry.place.digest != new.entry.place.digest
        || (a.created_at, &a.tags, &a.metadata) != (b.created_at, &b.tags, &b.metadata)
}
