//! A scan in shares.

use std::ops::Range;
use std::sync::Arc;

use hashlake_base::Result;
use hashlake_protocol::track::Track;
use serde::{Deserialize, Serialize};

use super::JobTarget;
use crate::scan::{Batches, Scan};
use crate::store::Checkout;
use crate::table::Table;

/// Some of the rows of a commit. It names the segments, which upkeep may since have merged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Share {
    target: JobTarget,
    track: Arc<Track>,
    slices: Range<usize>,
}

/// Splits the track's rows into at most `count` shares of about the same size.
pub async fn split_scan(checkout: &Checkout, count: usize) -> Result<Vec<Share>> {
    checkout
        .read(|state, reader| async move {
            let Some(open) = state.open(&reader, &checkout.track).await? else {
                return Ok(Vec::new());
            };
            let table = open.table(&reader).await?;
            let sizes: Vec<u64> =
                table.slices().iter().map(|it| it.positions.len() as u64).collect();
            let (target, track) = (
                JobTarget { branch: None, ..JobTarget::of(checkout, &state.view.snapshot) },
                table.track.clone(),
            );
            let share = |slices| Share { target: target.clone(), track: track.clone(), slices };
            Ok(split(&sizes, count).into_iter().map(share).collect())
        })
        .await
}

/// Streams the rows of one share.
pub async fn scan_share(checkout: &Checkout, scan: &Scan, share: &Share) -> Result<Batches> {
    share.target.check(checkout).await?;
    let reader = checkout.shared.reader(&checkout.snapshot());
    let table = Table::open(&reader, &share.track).await?;
    let slices = table.slices().into_iter().take(share.slices.end).skip(share.slices.start);
    let slices = slices.collect();
    scan.of_slices(table, slices, reader)
}

/// Cuts items into at most `count` runs, none empty, of about the same total size.
pub(super) fn split(sizes: &[u64], count: usize) -> Vec<Range<usize>> {
    let total = u128::from(sizes.iter().sum::<u64>()).max(1);
    let (mut runs, mut before, mut last) = (Vec::<Range<usize>>::new(), 0u128, None);
    for (at, &size) in sizes.iter().enumerate() {
        let middle = (before + u128::from(size) / 2).min(total - 1);
        let run = Some(middle * count as u128 / total);
        match runs.last_mut().filter(|_| run == last) {
            Some(open) => open.end = at + 1,
            None => runs.push(at..at + 1),
        }
        (before, last) = (before + u128::from(size), run);
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn runs_cover_every_item_once_and_are_even() {
        assert_eq!(split(&[5, 5, 5, 5, 5, 5], 3), [0..2, 2..4, 4..6]);
        assert_eq!(split(&[100, 1, 1, 0], 2), [0..1, 1..4]);
        assert_eq!(split(&[1, 1], 9), [0..1, 1..2]);
        assert_eq!(split(&[1, 1], 0).len(), 1);
        assert!(split(&[], 3).is_empty());
    }
}
