//! Brings a track into the caches ahead of its queries.

use futures::{StreamExt, TryStreamExt, stream};
use hashlake_protocol::segment::{ColumnDirectory, IdIndex, IdPage, Stripe};

use crate::read::Reader;
use crate::table::{Located, RowGroupRef, Segment, Table, waves};
use crate::{Cost, Result, Store};

const WAVES_AT_ONCE: usize = 4;

/// What [`Store::prefetch`] did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Prefetched {
    /// Whether the track fits the caches. If not, they hold its codes, and what rows they can.
    pub complete: bool,
    /// What it asked of the store.
    pub cost: Cost,
}

impl Store {
    /// Reads the track into the memory cache, and into the disk cache if there is one. If it fits,
    /// queries then make no request, except for values of over 16 KiB.
    pub async fn prefetch(&self) -> Result<Prefetched> {
        self.read(|state, reader| async move {
            let complete = match state.table(&reader, &self.track, true).await? {
                Some(table) => table.prefetch(&reader).await?,
                None => true,
            };
            Ok(Prefetched { complete, cost: reader.cost() })
        })
        .await
    }
}

impl Table {
    async fn prefetch(&self, reader: &Reader) -> Result<bool> {
        self.indexes(reader).await?;
        let row_groups = self.row_groups(reader, |_| true).await?;
        // Decoded forms are a little larger than stored ones.
        let mut room = reader.shared.cache.capacity() / 10 * 9;
        let mut fitting = |bytes: fn(&RowGroupRef) -> u32| {
            let fits = |it: &&RowGroupRef| {
                room.checked_sub(bytes(it).into()).inspect(|left| room = *left).is_some()
            };
            row_groups.iter().take_while(fits).count()
        };
        let with_codes = fitting(|it| it.row_group.block.len);
        let with_rows = fitting(|it| it.row_group.bytes).min(with_codes);

        let step = reader.shared.budget.step();
        let reads = (waves(&row_groups[..with_rows], step).map(|wave| (wave, true)))
            .chain(waves(&row_groups[with_rows..with_codes], 8 * step).map(|wave| (wave, false)))
            .map(|(wave, rows)| self.prefetch_row_groups(reader, wave, rows));
        let reads: Vec<_> = reads.collect();
        stream::iter(reads).buffer_unordered(WAVES_AT_ONCE).try_collect::<()>().await?;
        let complete = with_rows == row_groups.len();
        for segment in self.segments.iter().filter(|_| complete) {
            segment.prefetch_indexes(reader).await?;
        }
        if complete {
            self.prefetch_keywords(reader).await?;
            self.prefetch_replica_lists(reader).await?;
        }
        Ok(complete)
    }

    async fn prefetch_replica_lists(&self, reader: &Reader) -> Result<()> {
        for (at, segment) in self.segments.iter().enumerate() {
            for table in 0..segment.root.replica_lists.as_ref().map_or(0, |it| it.tables.len()) {
                let extents = segment
                    .replica_lists_of(reader, table, std::iter::once(0..u64::MAX).collect())
                    .await?;
                let wanted: Vec<_> = extents.into_iter().map(|extent| (at, extent)).collect();
                self.read_replica_lists(reader, &wanted).await?;
            }
        }
        Ok(())
    }

    async fn prefetch_row_groups(
        &self,
        reader: &Reader,
        wave: &[RowGroupRef],
        rows: bool,
    ) -> Result<()> {
        let mut firsts = Vec::new();
        for home in self.open_row_groups(reader, wave).await?.iter().filter(|_| rows) {
            let pages = home.block.pages(home.row_group.pages);
            firsts.extend(pages.map(|page| Located { home: home.clone(), row: page.rows.start }));
        }
        self.load(reader, firsts).await.map(drop)
    }
}

impl Segment {
    /// What filters and lookups by id read.
    async fn prefetch_indexes(&self, reader: &Reader) -> Result<()> {
        let within = |extent| (&self.bundle, extent);
        let ids = reader.load_one::<IdIndex>(&self.bundle, self.root.ids).await?;
        let ids: Vec<_> = ids.pages.iter().copied().map(within).collect();
        let columns: Vec<_> = self.root.directories.iter().copied().map(within).collect();
        let mut stripes = Vec::new();
        for directory in reader.load::<ColumnDirectory>(&columns).await? {
            stripes.extend(directory.0.iter().filter_map(|entry| entry.values).map(within));
        }
        futures::try_join!(reader.load::<IdPage>(&ids), reader.load::<Stripe>(&stripes))?;
        Ok(())
    }
}
