//! Reads replica lists: the codes of rows in cells other than their own.

use std::ops::Range;
use std::sync::Arc;

use hashlake_base::Result;
use hashlake_protocol::pack::Extent;
use hashlake_protocol::segment::{ReplicaList, RowGroup, pages_of_cells};

use super::{Segment, Table};
use crate::read::Reader;

impl Table {
    /// Reads replica lists, given with their segments, in one round trip.
    pub(crate) async fn read_replica_lists(
        &self,
        reader: &Reader,
        wanted: &[(usize, Extent)],
    ) -> Result<Vec<(usize, Arc<ReplicaList>)>> {
        let extents: Vec<_> =
            wanted.iter().map(|&(at, it)| (&self.segments[at].bundle, it)).collect();
        let check = |(&(at, _), replica_list): (&(usize, Extent), Arc<ReplicaList>)| {
            if (replica_list.dim, replica_list.ids.kind()) != (self.dim(), self.track.shape.ids) {
                return Err(self.segments[at].damaged("a replica list does not fit its track"));
            }
            Ok((at, replica_list))
        };
        wanted.iter().zip(reader.load::<ReplicaList>(&extents).await?).map(check).collect()
    }
}

impl Segment {
    /// Where the replica lists of some cells of one index table are.
    pub(crate) async fn replica_lists_of(
        &self,
        reader: &Reader,
        table: usize,
        cells: Vec<Range<u64>>,
    ) -> Result<Vec<Extent>> {
        let fences = self.root.replica_lists.as_ref().and_then(|it| it.tables.get(table));
        let fences =
            fences.ok_or_else(|| self.damaged("it lacks an index table that its index has"))?;
        let pages_of = |cells| pages_of_cells(fences, cells).map(move |page| (cells, page));
        let wanted: Vec<_> = cells.iter().flat_map(pages_of).collect();
        let extents: Vec<_> =
            wanted.iter().map(|&(_, page)| (&self.bundle, fences[page].extent)).collect();
        let pages = reader.load::<Vec<RowGroup>>(&extents).await?;
        let mut replica_lists = Vec::new();
        for ((cells, _), page) in wanted.into_iter().zip(pages) {
            let from = &page[page.partition_point(|it| it.cell < cells.start)..];
            replica_lists
                .extend(from.iter().take_while(|it| it.cell < cells.end).map(|it| it.block));
        }
        Ok(replica_lists)
    }
}
