//! Tells what happened in a run, for working out why it failed.

use std::collections::BTreeMap;

use crate::chronicle::{Chronicle, Landed, Moment, Number, Time};
use crate::contents::{Contents, Rows};
use crate::ledger::{Ledger, Outcome};

/// The most of one event that is shown.
const LINE_CHARS: usize = 400;

/// A line for each call, answer, commit and change of names or bounds, in order of time.
pub fn tell(
    chronicle: &Chronicle,
    ledger: &Ledger,
    contents: &BTreeMap<Number, Contents>,
) -> Vec<String> {
    let mut lines: Vec<(Time, String)> = Vec::new();
    for landed in chronicle.commits.values() {
        let Landed { id, parent, merged, message, .. } = landed;
        let parents = Vec::from_iter(parent.iter().chain(merged));
        let (number, changes) = (id.number(), changes(landed, contents));
        lines.push((landed.time, format!("commit {number} on {parents:?}, {message}:{changes}")));
    }
    for pair in chronicle.moments.windows(2).filter(|pair| outline(&pair[0]) != outline(&pair[1])) {
        let Moment { time, branches, tags, watermarked, floored } = &pair[1];
        let line = format!(
            "head: {branches:?}, tags {tags:?}, watermarked {watermarked}, floored {floored}"
        );
        lines.push((*time, line));
    }
    for (id, call) in &ledger.calls {
        lines.push((call.began, format!("{id} on {}: {:?}", call.branch, call.intent)));
        lines.extend(match &call.outcome {
            Outcome::Crashed(time) => Some((*time, format!("{id} dies"))),
            Outcome::Wrote(it) => call.ended.zip(Some(format!("{id} returns {}", it.commit))),
            outcome => call.ended.zip(Some(format!("{id} returns {outcome:?}"))),
        });
    }
    lines.sort_by_key(|(time, _)| *time);
    let start = lines.first().map_or(0, |(time, _)| *time);
    let show = |(time, line)| format!("{:>8} ms  {line:.LINE_CHARS$}", (time - start) / 1000);
    lines.into_iter().map(show).collect()
}

/// All of a head but its tips.
fn outline(moment: &Moment) -> impl PartialEq {
    let branches = Vec::from_iter(moment.branches.values().map(|tip| tip.created));
    (branches, &moment.tags, moment.watermarked, moment.floored)
}

/// The value of each row that differs from the first parent's.
fn changes(landed: &Landed, contents: &BTreeMap<Number, Contents>) -> String {
    let [before, after] = [landed.parent, Some(landed.id.number())].map(|it| contents.get(&it?));
    let (Some(before), Some(after)) = (before, after) else { return String::new() };
    let (mut text, none) = (String::new(), Rows::new());
    for place in before.keys().filter(|place| !after.contains_key(place)) {
        text += &format!(" {place:?} is removed");
    }
    for (place, table) in after.iter().filter(|(place, it)| before.get(place) != Some(it)) {
        let old = before.get(place).map_or(&none, |table| &table.rows);
        text += &format!(" {place:?}");
        for id in old.keys().filter(|id| !table.rows.contains_key(id)) {
            text += &format!(" -{id}");
        }
        for (id, row) in table.rows.iter().filter(|(id, row)| old.get(id) != Some(row)) {
            text += &format!(" {id}={}", row.value);
        }
    }
    text
}
