//! Brings a track into the caches ahead of its queries.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashlake_base::Result;
use hashlake_protocol::Cost;
use hashlake_protocol::segment::{ColumnDirectory, IdIndex, IdPage, Stripe};

use crate::read::{Reader, Resources};
use crate::table::{RowGroupRef, RowRef, Segment, Table, waves};

const WAVES_AT_ONCE: usize = 4;

/// What `Store::prefetch` did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Prefetched {
    /// Whether the track fits the caches. If not, they hold its codes, and what rows they can.
    pub complete: bool,
    /// What it asked of the store.
    pub cost: Cost,
}

/// Reads as much of a table as the caches can hold: all its codes first, and then its rows.
pub async fn prefetch(table: Option<Arc<Table>>, reader: Reader) -> Result<Prefetched> {
    let complete = match table {
        Some(table) => fill_caches(&table, &reader).await?,
        None => true,
    };
    Ok(Prefetched { complete, cost: reader.cost() })
}

/// Returns whether all of it fits.
async fn fill_caches(table: &Table, reader: &Reader) -> Result<bool> {
    table.indexes(reader).await?;
    let row_groups = table.row_groups(reader, |_| true).await?;
    // Decoded forms are a little larger than stored ones.
    let Resources { cache, range_cache, .. } = &**reader.resources();
    let on_disk = range_cache.as_ref().map_or(0, |it| it.capacity());
    let mut room = cache.capacity().max(on_disk) / 10 * 9;
    let mut fitting = |bytes: fn(&RowGroupRef) -> u32| {
        let fits = |it: &&RowGroupRef| {
            room.checked_sub(bytes(it).into()).inspect(|left| room = *left).is_some()
        };
        row_groups.iter().take_while(fits).count()
    };
    let with_codes = fitting(|it| it.row_group.block.len);
    let with_rows = fitting(|it| it.row_group.bytes).min(with_codes);

    let step = reader.budget().step();
    let reads = (waves(&row_groups[..with_rows], step).map(|wave| (wave, true)))
        .chain(waves(&row_groups[with_rows..with_codes], 8 * step).map(|wave| (wave, false)))
        .map(|(wave, rows)| prefetch_row_groups(table, reader, wave, rows));
    let reads: Vec<_> = reads.collect();
    stream::iter(reads).buffer_unordered(WAVES_AT_ONCE).try_collect::<()>().await?;
    let complete = with_rows == row_groups.len();
    for segment in table.segments.iter().filter(|_| complete) {
        prefetch_indexes(segment, reader).await?;
    }
    if complete {
        table.prefetch_keywords(reader).await?;
        prefetch_replica_lists(table, reader).await?;
    }
    Ok(complete)
}

async fn prefetch_replica_lists(table: &Table, reader: &Reader) -> Result<()> {
    for (at, segment) in table.segments.iter().enumerate() {
        for index_table in 0..segment.root.replica_lists.as_ref().map_or(0, |it| it.tables.len()) {
            let extents = segment
                .replica_lists_of(reader, index_table, std::iter::once(0..u64::MAX).collect())
                .await?;
            let wanted: Vec<_> = extents.into_iter().map(|extent| (at, extent)).collect();
            table.read_replica_lists(reader, &wanted).await?;
        }
    }
    Ok(())
}

async fn prefetch_row_groups(
    table: &Table,
    reader: &Reader,
    wave: &[RowGroupRef],
    rows: bool,
) -> Result<()> {
    let mut firsts = Vec::new();
    for group in table.open_row_groups(reader, wave).await?.iter().filter(|_| rows) {
        let pages = group.block.pages(group.row_group.pages);
        firsts.extend(pages.map(|page| RowRef { group: group.clone(), row: page.rows.start }));
    }
    table.load(reader, firsts).await.map(drop)
}

/// What filters and lookups by id read.
async fn prefetch_indexes(segment: &Segment, reader: &Reader) -> Result<()> {
    let within = |extent| (&segment.bundle, extent);
    let ids = reader.load_one::<IdIndex>(&segment.bundle, segment.root.ids).await?;
    let ids: Vec<_> = ids.pages.iter().copied().map(within).collect();
    let columns: Vec<_> = segment.root.directories.iter().copied().map(within).collect();
    let mut stripes = Vec::new();
    for directory in reader.load::<ColumnDirectory>(&columns).await? {
        stripes.extend(directory.0.iter().filter_map(|entry| entry.values).map(within));
    }
    futures::try_join!(reader.load::<IdPage>(&ids), reader.load::<Stripe>(&stripes))?;
    Ok(())
}
