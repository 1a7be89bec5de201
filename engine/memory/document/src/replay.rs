//! Merging branches: their writes join our log, and each key ends with its three-way value.

use std::iter::Peekable;

use hashlake_base::Result;
use hashlake_memory::btree::KeyRange;
use hashlake_memory::{Contents, Replay, Sides, Sink, Source};
use hashlake_protocol::Address;
use hashlake_protocol::memory::Layer;
use hashlake_protocol::three_way::{Base, Side, Verdict};

use crate::register::Write;
use crate::{Batch, Reader, layer};

/// Keys are judged this many at a time, or fewer if their values are large.
const STEP_KEYS: usize = 4096;
const STEP_BYTES: usize = 16 << 20;

/// Their writes keep their events. Where the winner of the united logs is not the value that the
/// key must end with, one more write, above all events so far, gives it that value.
pub(crate) fn replay(source: &dyn Source, sides: Sides<'_>, sink: &mut dyn Sink) -> Result<Replay> {
    let layers = sides.differing();
    let differing = Reader::open(source, &layers)?;
    let stacks = sides.stacks();
    let readers = stacks.iter().map(|stack| Reader::open(source, stack));
    let readers = readers.collect::<Result<Vec<_>>>()?;
    let has = |stack: &&[Layer]| Vec::from_iter(layers.iter().map(|it| stack.contains(it)));
    let members = Vec::from_iter(stacks.iter().map(has));
    // A write that the base has is not new, even in a merged layer: we have it or have reverted it.
    let writes = || {
        differing.located(KeyRange::default()).map(|entry| {
            let (key, write, found) = entry?;
            let is_in = Vec::from_iter(members.iter().map(|has| found.iter().any(|&at| has[at])));
            let (ancestors, ours, theirs) = sides.split(&is_in);
            Ok((key, write, *theirs && !ours && sides.base.value(ancestors) != Some(&true)))
        })
    };

    let (mut replay, mut corrections, mut has_news) = (Replay::default(), Batch::new(), false);
    let mut unjudged = writes().peekable();
    while unjudged.peek().is_some() {
        let step = next_step(&mut unjudged)?;
        let keys = Vec::from_iter(step.iter().map(|(key, _)| key.as_str()));
        let winners = readers.iter().map(|it| it.winners(&keys)).collect::<Result<Vec<_>>>()?;
        for (at, (key, news)) in step.into_iter().enumerate() {
            let winners = Vec::from_iter(winners.iter().map(|side| side[at].as_ref()));
            let answer = resolve(&sides, &key, &winners, &mut replay);
            has_news |= news.is_some();
            if hash(answer) != hash(news.as_ref().max(*sides.split(&winners).1)) {
                // A copy, since a slice would keep its whole page alive.
                corrections.push(&key, answer.map_or(Vec::new(), |it| it.value.to_vec()).into())?;
            }
        }
    }

    if has_news {
        let new = |entry: Result<(String, Write, bool)>| {
            entry.map(|(key, write, is_new)| is_new.then_some((key, write))).transpose()
        };
        replay.contents = Some(Contents::new(layer::write(sink, || writes().filter_map(new))?, 0));
    }
    if !corrections.is_empty() {
        replay.second_layer = Some(Box::new(move |sink| corrections.write(sink)));
    }
    Ok(replay)
}

/// The next keys, each with the greatest of its writes that are new to us.
fn next_step(
    writes: &mut Peekable<impl Iterator<Item = Result<(String, Write, bool)>>>,
) -> Result<Vec<(String, Option<Write>)>> {
    let (mut step, mut bytes) = (Vec::<(String, Option<Write>)>::new(), 0);
    while let Some(entry) = writes.next_if(|next| {
        let continues = |key| step.last().is_some_and(|(last, _)| last == key);
        let has_room = step.len() < STEP_KEYS && bytes < STEP_BYTES;
        has_room || next.as_ref().map_or(true, |(key, ..)| continues(key))
    }) {
        let (key, write, is_new) = entry?;
        bytes += write.value.len();
        let news = is_new.then_some(write);
        match step.last_mut() {
            Some((last, greatest)) if *last == key => *greatest = news.or(greatest.take()),
            _ => step.push((key, news)),
        }
    }
    Ok(step)
}

/// The write whose value a key must end with, given its winner in each stack.
fn resolve<'w>(
    sides: &Sides<'_>,
    key: &str,
    winners: &[Option<&'w Write>],
    replay: &mut Replay,
) -> Option<&'w Write> {
    let (ancestors, &ours, &theirs) = sides.split(winners);
    match (sides.judge(&Vec::from_iter(winners.iter().copied().map(hash))), sides.prefer) {
        (Verdict::Untouched | Verdict::Agreed, _) => ours,
        (Verdict::Theirs, _) => theirs,
        (Verdict::Conflict, None) => last_writer_wins(at_base(sides.base, ancestors), ours, theirs),
        (Verdict::Conflict, Some(side)) => {
            replay.conflicts.push(key.to_owned());
            if side == Side::Theirs {
                return theirs;
            }
            replay.skipped.push(format!("both branches changed the document {key:?}"));
            ours
        }
    }
}

/// The winner at the base, if it is known. Ancestors that conflict merge by last writer wins, like any
/// others, so a later revert of the write that won still counts as a change.
fn at_base<'w>(base: &Base, winners: &[Option<&'w Write>]) -> Option<Option<&'w Write>> {
    match base {
        Base::Merged(parts) => {
            let [base, left, right] = parts.each_ref().map(|part| at_base(part, winners));
            Some(last_writer_wins(base, left?, right?))
        }
        _ => base.value(winners).copied(),
    }
}

fn last_writer_wins<'w>(
    base: Option<Option<&Write>>,
    left: Option<&'w Write>,
    right: Option<&'w Write>,
) -> Option<&'w Write> {
    match base.map(hash) {
        Some(base) if base == hash(left) && base != hash(right) => right,
        Some(base) if base == hash(right) && base != hash(left) => left,
        _ => left.max(right),
    }
}

/// What stands for a key's value. A deleted key and one that was never written have none.
fn hash(winner: Option<&Write>) -> Option<Address> {
    winner?.hash
}
