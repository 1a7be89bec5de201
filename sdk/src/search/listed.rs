//! Searches the replica lists of segments whose index has several tables, or replicas.
//!
//! It runs beside the search of the home row groups, and takes one round trip more: a replica list gives
//! only a row's position, so the row's own block is read before its page.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_protocol::codes::Scanner;
use hashlake_protocol::kernel::Kernel;
use hashlake_protocol::pack::Extent;
use hashlake_protocol::segment::{ReplicaList, RowGroup, pages_of_cells};

use super::plan::Plan;
use super::{Search, Top};
use crate::Result;
use crate::read::Reader;
use crate::store::{Work, map_each};
use crate::table::{Loaded, Segment, Table};

/// The queries whose replica lists and candidates are held at once.
const QUERIES_AT_ONCE: usize = 64;

/// The rows that each query found in replica lists.
type Listed = BTreeMap<usize, Top>;

impl Search {
    /// Whether replica lists take part. A filter knows its matches by home row group, and does without.
    pub(super) fn uses_replica_lists(&self, segment: &Segment) -> bool {
        self.allowed.is_none() && segment.root.replica_lists.is_some()
    }

    /// As [`rank`](Self::rank), with the rows that the queries find in replica lists.
    pub(super) async fn rank_with_replica_lists(
        self: &Arc<Self>,
        reader: &Reader,
        plans: Vec<Plan>,
        widening: u32,
    ) -> Result<Vec<(Top, bool)>> {
        let queries = plans.iter().map(|plan| plan.top.query).collect();
        let (mut ranked, mut listed) = futures::try_join!(
            self.rank(reader, plans),
            self.search_replica_lists(reader, queries, widening)
        )?;
        ranked.iter_mut().for_each(|(top, _)| self.add_listed(top, &mut listed));
        Ok(ranked)
    }

    async fn search_replica_lists(
        self: &Arc<Self>,
        reader: &Reader,
        queries: Vec<usize>,
        widening: u32,
    ) -> Result<Listed> {
        let mut listed = Listed::new();
        for queries in queries.chunks(QUERIES_AT_ONCE) {
            let extents =
                queries.iter().map(|&query| self.replica_lists_of(reader, query, widening));
            let extents = try_join_all(extents.collect::<Vec<_>>()).await?;
            let mut replica_lists =
                self.table.read_replica_lists(reader, &extents.concat()).await?.into_iter();
            let work = Work(extents.iter().flatten().map(|(_, it)| it.len as usize).sum());
            let own = |(&query, own): (&usize, &Vec<_>)| {
                (query, replica_lists.by_ref().take(own.len()).collect())
            };
            let scans: Vec<(usize, Vec<_>)> = queries.iter().zip(&extents).map(own).collect();
            let search = self.clone();
            let scan = move || {
                Ok(map_each(
                    scans,
                    || (),
                    |(), (query, own)| search.scan_replica_lists(query, &own),
                ))
            };
            let candidates = reader.shared.cpu.run(work, scan).await?;

            let rows = self.table.locate(reader, &candidates.concat()).await?;
            let mut rows = self.table.load(reader, rows).await?.into_iter();
            for (&query, own) in queries.iter().zip(&candidates) {
                listed.insert(query, self.best_of(query, rows.by_ref().take(own.len())));
            }
        }
        Ok(listed)
    }

    /// The segment and extent of each replica list that a query probes.
    async fn replica_lists_of(
        &self,
        reader: &Reader,
        query: usize,
        widening: u32,
    ) -> Result<Vec<(usize, Extent)>> {
        let mut reads = Vec::new();
        for (at, segment) in self.table.segments.iter().enumerate() {
            // A query that reads every home row group has seen every row.
            let probing =
                self.probing(segment, widening).filter(|_| self.uses_replica_lists(segment));
            let Some((tables, levers)) = probing else { continue };
            let probes = tables.probes(self.vector(query), levers);
            for ranges in probes.chunk_by(|a, b| a.table == b.table) {
                let (table, cells) =
                    (ranges[0].table, ranges.iter().map(|it| it.keys.clone()).collect());
                reads.push(async move {
                    let extents = segment.replica_lists_of(reader, table as usize, cells).await?;
                    Ok::<Vec<_>, crate::Error>(extents.into_iter().map(|it| (at, it)).collect())
                });
            }
        }
        Ok(try_join_all(reads).await?.concat())
    }

    /// The segments and positions of the rows that are worth scoring exactly.
    fn scan_replica_lists(
        &self,
        query: usize,
        replica_lists: &[(usize, Arc<ReplicaList>)],
    ) -> Vec<(usize, u32)> {
        let mut scanner =
            Scanner::new(Kernel::best(), self.metric(), &self.table.rotation, self.caution());
        scanner.start(self.vector(query), self.k);
        // A row that counted twice would raise the floor above the true one.
        let mut seen = HashSet::new();
        for (slot, (at, replica_list)) in (0..).zip(replica_lists) {
            scanner.scan(slot, &replica_list.codes, &mut |row| {
                let (position, id) =
                    (replica_list.positions[row as usize], replica_list.ids.get(row as usize));
                self.table.segments[*at].is_live(position, id) && seen.insert((*at, position))
            });
        }
        let candidates = scanner.finish(self.most_candidates()).iter().map(|it| {
            let (at, replica_list) = &replica_lists[it.row_group as usize];
            (*at, replica_list.positions[it.row as usize])
        });
        candidates.collect()
    }

    fn best_of(&self, query: usize, rows: impl Iterator<Item = Loaded>) -> Top {
        let mut top = Top::new(query, self.k);
        for row in rows {
            let score = self.metric().score(Kernel::best(), self.vector(query), row.vector());
            top.offer(&self.table, score, || row);
        }
        top.cut(&self.table);
        top
    }

    /// Adds to `top` the rows that its query found in replica lists alone.
    fn add_listed(&self, top: &mut Top, listed: &mut Listed) {
        let Some(more) = listed.remove(&top.query) else { return };
        let place = |row: &Loaded| (row.at.home.segment, row.at.position());
        let home = std::mem::replace(top, Top::new(top.query, self.k));
        let mut seen = HashSet::new();
        for it in [home, more].into_iter().flat_map(|it| it.into_sorted(&self.table)) {
            if seen.insert(place(&it.row)) {
                top.offer(&self.table, it.score, || it.row);
            }
        }
    }
}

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
    /// Where the replica lists of some cells of one table are.
    pub(crate) async fn replica_lists_of(
        &self,
        reader: &Reader,
        table: usize,
        cells: Vec<Range<u64>>,
    ) -> Result<Vec<Extent>> {
        let fences = self.root.replica_lists.as_ref().and_then(|it| it.tables.get(table));
        let fences = fences.ok_or_else(|| self.damaged("it lacks a table that its index has"))?;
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
