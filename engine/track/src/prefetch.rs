//! Brings a track into the caches ahead of its queries.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashlake_base::Result;
use hashlake_protocol::Cost;
use hashlake_protocol::segment::{ColumnDirectory, IdIndex, IdPage, ListNumbers, Stripe};

use crate::read::{Reader, Resources};
use crate::table::{BlockRef, OpenTrack, RowRef, Segment, Table};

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
pub(crate) async fn prefetch(track: Option<Arc<OpenTrack>>, reader: Reader) -> Result<Prefetched> {
    let complete = match track {
        Some(track) => fill_caches(&*track.table(&reader).await?, &reader).await?,
        None => true,
    };
    Ok(Prefetched { complete, cost: reader.cost() })
}

/// Reads only what every search needs: the roots of the segments, and what each hides of the others.
/// A small segment is then cached whole.
pub(crate) async fn open(track: Option<Arc<OpenTrack>>, reader: Reader) -> Result<()> {
    let Some(track) = track else { return Ok(()) };
    let first = (!track.columns.vectors.is_empty()).then_some(0);
    let table = track.table_for(&reader, None, first).await?;
    if table.track.shape.keywords.is_some() {
        table.read_terms(&reader, &[]).await?;
    }
    Ok(())
}

/// Returns whether all of it fits.
async fn fill_caches(table: &Table, reader: &Reader) -> Result<bool> {
    for column in 0..table.columns.vectors.len() {
        table.read_indexes(reader, column).await?;
    }
    table.read_directories(reader, |_, _| true).await?;
    let row_groups = table.row_groups(reader, |_| true).await?;
    let mut lists = Vec::new();
    for (at, segment) in table.segments.iter().enumerate() {
        lists.extend(segment.directories[1..].iter().flat_map(|directory| directory.all(at)));
    }
    // Decoded forms are a little larger than stored ones.
    let Resources { cache, range_cache, .. } = &**reader.resources();
    let on_disk = range_cache.as_ref().map_or(0, |it| it.capacity());
    let mut room = cache.capacity().max(on_disk) / 10 * 9;
    let mut fitting = |blocks: &[BlockRef], bytes: fn(&BlockRef) -> u32| {
        let fits = |it: &&BlockRef| {
            room.checked_sub(bytes(it).into()).inspect(|left| room = *left).is_some()
        };
        blocks.iter().take_while(fits).count()
    };
    let with_lists = fitting(&lists, |it| it.row_group.block.len / 2 * 3);
    let with_codes = fitting(&row_groups, |it| it.row_group.block.len);
    let with_rows = fitting(&row_groups, |it| it.row_group.bytes).min(with_codes);
    let complete = (with_lists, with_rows) == (lists.len(), row_groups.len());

    prefetch_blocks(table, reader, &row_groups[..with_rows], true).await?;
    prefetch_blocks(table, reader, &row_groups[with_rows..with_codes], false).await?;
    // Reading a list's pages once more, from RAM, links it to them.
    let is_in_ram = complete && on_disk <= cache.capacity();
    prefetch_blocks(table, reader, &lists[..with_lists], is_in_ram).await?;
    if complete {
        for segment in &table.segments {
            prefetch_indexes(segment, reader).await?;
        }
        table.prefetch_keywords(reader).await?;
    }
    Ok(complete)
}

/// Reads some blocks, and perhaps the pages that they name.
async fn prefetch_blocks(
    table: &Table,
    reader: &Reader,
    mut blocks: &[BlockRef],
    pages: bool,
) -> Result<()> {
    let mut reads = Vec::new();
    while !blocks.is_empty() {
        let mut room = reader.budget().step();
        let fits = |it: &&BlockRef| {
            let bytes =
                it.row_group.block.len.saturating_add(if pages { it.row_group.bytes } else { 0 });
            room.checked_sub(bytes as usize).inspect(|left| room = *left).is_some()
        };
        let count = blocks.iter().take_while(fits).count().max(1);
        reads.extend(
            blocks.split_off(..count).map(|wave| prefetch_wave(table, reader, wave, pages)),
        );
    }
    stream::iter(reads).buffer_unordered(WAVES_AT_ONCE).try_collect().await
}

async fn prefetch_wave(
    table: &Table,
    reader: &Reader,
    wave: &[BlockRef],
    pages: bool,
) -> Result<()> {
    let mut firsts: Vec<RowRef> = Vec::new();
    for group in table.open_blocks(reader, wave).await? {
        if pages && group.block.page_count() > 0 {
            let (hidden, mut latest) = (&table.segments[group.segment].hidden, None);
            let rows = group.rows().filter(|it| !hidden.contains(it.position()));
            firsts.extend(rows.filter(|it| {
                let page = group.block.place_of(it.row).0;
                latest.replace(page) != Some(page)
            }));
        }
    }
    table.load(reader, firsts).await.map(drop)
}

/// What filters and lookups by id read.
async fn prefetch_indexes(segment: &Segment, reader: &Reader) -> Result<()> {
    let within = |extent| (&segment.bundle, extent);
    let ids = reader.load_one::<IdIndex>(&segment.bundle, segment.root.ids).await?;
    let ids: Vec<_> = ids.pages.iter().copied().map(within).collect();
    let stripes_of = async |directories: Vec<_>| {
        let directories = reader.load::<ColumnDirectory>(&directories).await?;
        let entries = directories.iter().flat_map(|directory| &directory.0);
        Result::<Vec<_>>::Ok(entries.filter_map(|entry| entry.values).map(within).collect())
    };
    let stripes =
        stripes_of(segment.root.directories.iter().copied().map(within).collect()).await?;
    let numbers = segment.root.vectors.iter().filter_map(|it| it.numbers);
    let numbers = stripes_of(numbers.map(within).collect()).await?;
    futures::try_join!(
        reader.load::<IdPage>(&ids),
        reader.load::<Stripe>(&stripes),
        reader.load::<ListNumbers>(&numbers)
    )?;
    Ok(())
}
