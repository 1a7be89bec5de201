//! Which segments to merge, and which bitmaps to bring up to date. No I/O.
//!
//! This is size-tiered compaction. A run of adjacent segments is merged once its total is several
//! times its largest member, so a row is rewritten a logarithmic number of times, and a track has a
//! logarithmic number of segments.

use std::ops::Range;

use hashlake_protocol::segment::{NEAR_IDS, TIME};
use hashlake_protocol::track::{Entry, Track};

use crate::write::{OWN_PACK_BYTES, WHOLE_BYTES};

/// The least size that a segment counts as, since a reader pays a request for it however small it
/// is.
const MIN_WEIGHT: u64 = 4 << 10;
/// Past this many segments, merges come sooner.
const CROWDED: usize = 11;
/// Past this many, the track's last writer merges even if another writer swapped the head for it.
/// Otherwise a writer that always rides in others' group commits would never merge.
const OVERDUE: usize = 16;

/// The segments that one write, or one merge, made. They are merged together or not at all.
struct Group {
    segments: Range<usize>,
    weight: u64,
    is_by_time: bool,
}

/// The run of segments to merge, of at most `limit` bytes, if any is due.
///
/// A large merge is left to the writer whose `fresh` segments made it due, so that others do not
/// repeat it meanwhile. With `thorough`, this writer does it anyway, in case that one died.
pub(super) fn due(
    segments: &[Entry],
    fresh: usize,
    limit: u64,
    thorough: bool,
) -> Option<Range<usize>> {
    let groups = groups(segments);
    let run = |groups: &[Group], start: usize| {
        groups[start].segments.start..groups[groups.len() - 1].segments.end
    };
    let Some(start) = due_at_end(&groups, limit) else {
        let mut earlier = (2..groups.len()).rev().filter(|_| thorough);
        return earlier
            .find_map(|end| Some(run(&groups[..end], due_at_end(&groups[..end], limit)?)));
    };
    let is_small = |start: usize| {
        groups[start..].iter().map(|it| it.weight).sum::<u64>() <= WHOLE_BYTES as u64
    };
    let older = groups.partition_point(|group| group.segments.end + fresh <= segments.len());
    match due_at_end(&groups[..older], limit) {
        Some(earlier) if earlier <= start && !thorough && !is_small(start) => {
            Some(run(&groups, older + due_at_end(&groups[older..], limit)?))
        }
        _ => Some(run(&groups, start)),
    }
}

pub(super) fn is_overdue(segments: &[Entry]) -> bool {
    groups(segments).len() > OVERDUE
}

/// The start of the longest run that is due and ends with the last group. A run that is due counts
/// as merged when the next longer one is judged, so one merge replaces a cascade of them.
fn due_at_end(groups: &[Group], limit: u64) -> Option<usize> {
    let (mut start, mut total, mut largest) = (None, 0, 0);
    for (at, group) in groups.iter().enumerate().rev() {
        (total, largest) = (total + group.weight, largest.max(group.weight));
        if total > limit {
            break;
        }
        // The size ratio that makes a run due, in tenths. A higher one rewrites fewer bytes and
        // leaves more segments. So it is highest for tiny runs, where each merge costs requests and
        // saves little, and falls as segments pile up.
        let tenths = match groups.len() {
            count if count > CROWDED + 4 => 15,
            count if count > CROWDED => 20,
            _ if total <= WHOLE_BYTES as u64 => 55,
            // These seldom overlap, so a read of a period gains little from their merging.
            _ if group.is_by_time => 45,
            _ => 27,
        };
        if total * 10 >= largest * tenths {
            (start, largest) = (Some(at), largest.max(total / 2));
        }
    }
    start
}

fn groups(segments: &[Entry]) -> Vec<Group> {
    let mut end = 0;
    let group = |siblings: &[Entry]| {
        end += siblings.len();
        let live = |it: &Entry| match it.rows {
            0 => it.bytes,
            rows => {
                (u128::from(it.bytes) * u128::from(it.unhidden_rows()) / u128::from(rows)) as u64
            }
        };
        Group {
            segments: end - siblings.len()..end,
            weight: siblings.iter().map(live).sum::<u64>().max(MIN_WEIGHT),
            is_by_time: siblings.iter().any(|it| it.order.first().is_some_and(|key| key == TIME)),
        }
    };
    segments.chunk_by(|a, b| a.span == b.span).map(group).collect()
}

/// Whether a segment's bitmap should be updated: its readers have too many later ids to check, or
/// need another round trip to read them, or so many of its rows may have been deleted that a pack can
/// be freed.
pub(super) fn needs_resolving(track: &Track, entry: &Entry) -> bool {
    let counts =
        track.unresolved(entry).map(|(_, later)| later.rows as usize + later.tombstones as usize);
    let (most, all) = counts.fold((0, 0), |(most, all), count| (count.max(most), all + count));
    let deleted: u64 = track.unresolved(entry).map(|(_, later)| u64::from(later.tombstones)).sum();
    let deleted_bytes =
        deleted.min(entry.unhidden_rows().into()) * (entry.bytes / u64::from(entry.rows.max(1)));
    most > NEAR_IDS
        || all > 2 * NEAR_IDS
        || (!entry.order.is_empty() && deleted_bytes >= OWN_PACK_BYTES as u64)
}

#[cfg(test)]
mod tests {
    use hashlake_protocol::pack::Stored;

    use super::*;

    fn entry(span: (u64, u64), bytes: u64) -> Entry {
        Entry { rows: 1, bytes, span, resolved: span.1, ..Entry::new(Stored::plain(b"", 0)) }
    }

    /// The most segments there ever were, the share of commits that merged, and how many times
    /// each byte was rewritten.
    fn grow(sizes: impl Iterator<Item = u64>, order: &[&str]) -> (usize, f64, f64) {
        let order = Vec::from_iter(order.iter().map(|&it| it.to_owned()));
        let entry = |span, bytes| Entry { order: order.clone(), ..entry(span, bytes) };
        let (mut segments, mut most) = (Vec::new(), 0);
        let (mut commits, mut merges, mut written, mut rewritten) = (0, 0, 0, 0);
        for bytes in sizes {
            (commits, written) = (commits + 1, written + bytes);
            segments.push(entry((commits, commits), bytes));
            if let Some(run) = due(&segments, 1, u64::MAX, false) {
                let bytes = segments[run.clone()].iter().map(|it| it.bytes).sum();
                let merged = entry((segments[run.start].span.0, commits), bytes);
                segments.splice(run, [merged]);
                (merges, rewritten) = (merges + 1, rewritten + bytes);
            }
            most = most.max(segments.len());
        }
        (most, f64::from(merges) / commits as f64, rewritten as f64 / written as f64)
    }

    #[test]
    fn segments_stay_few_and_rows_are_seldom_rewritten() {
        let (most, merging, rewrites) = grow(std::iter::repeat_n(600, 50_000), &[]);
        assert!(most <= 16 && merging < 0.4 && rewrites < 12.0, "{most}, {merging}, {rewrites}");
        let (most, _, rewrites) = grow(std::iter::repeat_n(3 << 20, 60), &[]);
        assert!(most <= 8 && rewrites < 4.0, "{most}, {rewrites}");
        let (most, _, rewrites) = grow((0..5000).map(|n| 100 << (n * 7919 % 17)), &[]);
        assert!(most <= 20 && rewrites < 10.0, "{most}, {rewrites}");
    }

    #[test]
    fn rows_in_time_order_are_rewritten_less() {
        for appends in 30..=100 {
            let (most, _, rewrites) = grow(std::iter::repeat_n(3 << 20, appends), &[TIME]);
            assert!(most <= 10 && rewrites < 1.9, "{appends}: {most}, {rewrites}");
        }
    }

    #[test]
    fn a_large_write_is_not_merged_with_a_small_one() {
        assert_eq!(due(&[entry((1, 1), 500), entry((2, 2), 1 << 29)], 1, u64::MAX, true), None);
    }

    #[test]
    fn a_large_merge_falls_to_the_writer_that_made_it_due() {
        let mut segments: Vec<_> = (1..=3).map(|n| entry((n, n), 1 << 25)).collect();
        assert_eq!(due(&segments, 1, u64::MAX, false), Some(0..3));
        assert_eq!(due(&segments, 1, 1 << 26, false), None);
        segments.push(entry((4, 4), 500));
        assert_eq!(due(&segments, 1, u64::MAX, false), None);
        assert_eq!(due(&segments, 1, u64::MAX, true), Some(0..4));
    }
}
