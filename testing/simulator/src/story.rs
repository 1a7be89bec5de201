//! Narrates a run, for working out why it failed.

use std::collections::BTreeMap;

use crate::bucket_log::{BucketLog, HeadState, Landed, Number, Time};
use crate::client_log::{ClientLog, Outcome};
use crate::contents::{Contents, Rows};

/// The most of one event that is shown.
const LINE_CHARS: usize = 400;

/// A line for each call, answer, commit and change of names or bounds, in order of time.
pub fn tell(
    bucket_log: &BucketLog,
    client_log: &ClientLog,
    contents: &BTreeMap<Number, Contents>,
) -> Vec<String> {
    let mut lines: Vec<(Time, String)> = Vec::new();
    for landed in bucket_log.commits.values() {
        let Landed { id, parent, merged, message, .. } = landed;
        let parents = Vec::from_iter(parent.iter().chain(merged));
        let (number, changes) = (id.number(), changes(landed, contents));
        lines.push((landed.time, format!("commit {number} on {parents:?}, {message}:{changes}")));
    }
    for pair in
        bucket_log.head_states.windows(2).filter(|pair| outline(&pair[0]) != outline(&pair[1]))
    {
        let HeadState { time, branches, tags, watermarked, floored } = &pair[1];
        let line = format!(
            "head: {branches:?}, tags {tags:?}, watermarked {watermarked}, floored {floored}"
        );
        lines.push((*time, line));
    }
    for (id, call) in &client_log.calls {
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
fn outline(head_state: &HeadState) -> impl PartialEq {
    let branches = Vec::from_iter(head_state.branches.values().map(|tip| tip.created));
    (branches, &head_state.tags, head_state.watermarked, head_state.floored)
}

/// The value of each row that differs from the first parent's.
fn changes(landed: &Landed, contents: &BTreeMap<Number, Contents>) -> String {
    let [before, after] = [landed.parent, Some(landed.id.number())].map(|it| contents.get(&it?));
    let (Some(before), Some(after)) = (before, after) else { return String::new() };
    let (mut text, none) = (String::new(), Rows::new());
    for dataset in before.keys().filter(|dataset| !after.contains_key(dataset)) {
        text += &format!(" {dataset:?} is removed");
    }
    for (dataset, state) in after.iter().filter(|(dataset, it)| before.get(dataset) != Some(it)) {
        let old = before.get(dataset).map_or(&none, |state| &state.rows);
        text += &format!(" {dataset:?}");
        for id in old.keys().filter(|id| !state.rows.contains_key(id)) {
            text += &format!(" -{id}");
        }
        for (id, row) in state.rows.iter().filter(|(id, row)| old.get(id) != Some(row)) {
            text += &format!(" {id}={}", row.value);
        }
    }
    text
}
