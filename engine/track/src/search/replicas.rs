//! Searches the replica lists of segments whose index has several index tables, or replicas.
//!
//! It runs beside the search of the home row groups, and takes one round trip more: a replica list
//! gives only a row's position, so the row's own block is read before its page.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::{Error, Result};
use hashlake_protocol::pack::Extent;
use hashlake_protocol::segment::ReplicaList;
use tracing::{Instrument, debug_span};

use super::plan::Access;
use super::route::Route;
use super::{TopK, VectorSearch, rank};
use crate::Work;
use crate::read::Reader;

/// The queries whose replica lists and candidates are in RAM at once.
const QUERIES_AT_ONCE: usize = 64;

/// As [`rank::rank`], with the rows that the queries find in replica lists too.
pub(super) async fn rank(
    search: &Arc<VectorSearch>,
    reader: &Reader,
    routes: Vec<Route>,
) -> Result<Vec<TopK>> {
    let queries = routes.iter().map(|route| route.top.query).collect();
    let replicas = search_lists(search, reader, queries).instrument(debug_span!("replicas"));
    let (at_home, mut elsewhere) =
        futures::try_join!(rank::rank(search, reader, routes), replicas)?;
    let unite = |top: TopK| {
        let (mut united, mut seen) = (TopK::new(top.query, search.plan.k), HashSet::new());
        let both = [top].into_iter().chain(elsewhere.remove(&united.query));
        for hit in both.flat_map(|it| it.into_sorted(&search.table)) {
            if seen.insert((hit.row.at.group.segment, hit.row.at.position())) {
                united.offer(&search.table, hit.score, || hit.row);
            }
        }
        united
    };
    Ok(at_home.into_iter().map(unite).collect())
}

/// The best rows that each query finds in replica lists.
async fn search_lists(
    search: &Arc<VectorSearch>,
    reader: &Reader,
    queries: Vec<usize>,
) -> Result<BTreeMap<usize, TopK>> {
    let (table, mut found) = (&search.table, BTreeMap::new());
    for queries in queries.chunks(QUERIES_AT_ONCE) {
        let extents = queries.iter().map(|&query| probe(search, reader, query));
        let extents = try_join_all(extents.collect::<Vec<_>>()).await?;
        let mut lists = table.read_replica_lists(reader, &extents.concat()).await?.into_iter();
        let work = Work(extents.iter().flatten().map(|(_, it)| it.len as usize).sum());
        let own =
            |(&query, own): (&usize, &Vec<_>)| (query, lists.by_ref().take(own.len()).collect());
        let scans: Vec<(usize, Vec<_>)> = queries.iter().zip(&extents).map(own).collect();
        let own = search.clone();
        let scan_all =
            move || Ok(own.cpu.map(scans, || (), |(), (query, lists)| scan(&own, query, &lists)));
        let candidates = search.cpu.run(work, scan_all).await?;

        let rows = table.locate(reader, &candidates.concat()).await?;
        let mut rows = table.load(reader, rows).await?.into_iter();
        for (&query, own) in queries.iter().zip(&candidates) {
            let top = found.entry(query).or_insert(TopK::new(query, search.plan.k));
            search.offer(top, rows.by_ref().take(own.len()));
        }
    }
    Ok(found)
}

/// The segment and extent of each replica list that a query probes.
async fn probe(
    search: &VectorSearch,
    reader: &Reader,
    query: usize,
) -> Result<Vec<(usize, Extent)>> {
    let mut reads = Vec::new();
    for (at, segment) in search.table.segments.iter().enumerate() {
        let (Access::Probe { levers, replicas: true }, Some(index)) =
            (search.plan.access[at], search.table.index_of(segment))
        else {
            continue;
        };
        let probes = index.probes(search.vector(query), levers);
        for ranges in probes.chunk_by(|a, b| a.table == b.table) {
            let (table, cells) =
                (ranges[0].table, ranges.iter().map(|it| it.keys.clone()).collect());
            reads.push(async move {
                let extents = segment.replica_lists_of(reader, table as usize, cells).await?;
                Ok::<Vec<_>, Error>(extents.into_iter().map(|it| (at, it)).collect())
            });
        }
    }
    Ok(try_join_all(reads).await?.concat())
}

/// The segments and positions of the rows that are worth scoring exactly.
fn scan(
    search: &VectorSearch,
    query: usize,
    lists: &[(usize, Arc<ReplicaList>)],
) -> Vec<(usize, u32)> {
    let mut scanner = search.scanner();
    scanner.start(search.vector(query), search.plan.k);
    // A row that counted twice would raise the scanner's threshold above the true k-th best score.
    let mut seen = HashSet::new();
    for (slot, (at, list)) in (0..).zip(lists) {
        scanner.scan(slot, &list.codes, &mut |row| {
            let (position, id) = (list.positions[row as usize], list.ids.get(row as usize));
            search.table.segments[*at].is_live(position, id) && seen.insert((*at, position))
        });
    }
    let candidates = scanner.finish(search.plan.most_candidates()).iter().map(|it| {
        let (at, list) = &lists[it.row_group as usize];
        (*at, list.positions[it.row as usize])
    });
    candidates.collect()
}
