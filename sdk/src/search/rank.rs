//! Scans the codes of planned row groups, then scores the best candidates exactly: two round trips.

use std::sync::Arc;

use hashlake_protocol::codes::{Caution, Scanner, prefetch};
use hashlake_protocol::kernel::Kernel;

use super::plan::Plan;
use super::{Effort, Search, Top};
use crate::Result;
use crate::read::Reader;
use crate::store::{Work, map_each};
use crate::table::{Distinct, Loaded, Located, Opened, RowGroupRef};

/// The recall that the codes are read for when the caller has chosen the probes, so that it is the
/// probes that decide what is found.
const RECALL_OF_CODES: f32 = 0.999;
/// A filter's matches may be far from the query, where estimates are rougher and scores closer
/// together. So the codes are read as if this many times fewer misses were allowed.
const FILTERED_CARE: f32 = 5.0;
/// A scan reads about this share of a block: the top plane and its factors.
const SCANNED_SHARE: usize = 3;
/// About what a row page takes in memory.
const PAGE_BYTES: usize = 16 << 10;

/// A query in progress, and whether its plan was exhaustive.
type Pending<T> = (Top, bool, T);

impl Search {
    /// Each query's best rows, and whether its plan was exhaustive, in any order.
    pub(super) async fn rank(
        self: &Arc<Self>,
        reader: &Reader,
        mut plans: Vec<Plan>,
    ) -> Result<Vec<(Top, bool)>> {
        // Near cells are adjacent, so queries in this order find their blocks in the CPU's cache.
        plans.sort_unstable_by_key(|plan| {
            plan.row_groups.first().map(|it| (it.segment, it.row_group.first))
        });
        let room = reader.shared.budget.bytes() / 4;
        let mut ranked = Vec::with_capacity(plans.len());
        let mut plans = plans.into_iter().peekable();
        while plans.peek().is_some() {
            let (mut row_groups, mut held, mut scanned) =
                (Distinct::<RowGroupRef>::default(), 0, 0);
            let mut queries = Vec::new();
            while let Some(Plan { top, row_groups: own, exhaustive }) =
                plans.next_if(|_| held < room)
            {
                let slots = own.into_iter().map(|it| {
                    scanned += it.row_group.block.len as usize / SCANNED_SHARE;
                    row_groups.slot((it.segment, it.row_group.first), || {
                        held += it.row_group.block.len as usize;
                        it
                    })
                });
                queries.push((top, exhaustive, slots.collect::<Vec<_>>()));
            }
            let opened = self.table.open_row_groups(reader, &row_groups.items).await?;
            let search = self.clone();
            let scan = move || Ok(search.scan(&opened, queries));
            let mut candidates =
                reader.shared.cpu.run(Work(scanned), scan).await?.into_iter().peekable();
            while candidates.peek().is_some() {
                let (mut queries, mut rows) = (Vec::new(), Vec::new());
                while let Some((top, exhaustive, own)) =
                    candidates.next_if(|_| rows.len() * PAGE_BYTES < room)
                {
                    queries.push((top, exhaustive, own.len()));
                    rows.extend(own);
                }
                let (search, rows) = (self.clone(), self.table.load(reader, rows).await?);
                let work = Work(rows.len() * self.table.dim() * 4);
                ranked.extend(
                    reader.shared.cpu.run(work, move || Ok(search.rescore(queries, rows))).await?,
                );
            }
        }
        Ok(ranked)
    }

    pub(super) fn caution(&self) -> Caution {
        Caution::for_recall(match self.effort {
            Effort::Recall(recall) if self.allowed.is_some() => {
                1.0 - (1.0 - recall) / FILTERED_CARE
            }
            Effort::Recall(recall) => recall,
            Effort::Probes(_) | Effort::Exact => RECALL_OF_CODES,
        })
    }

    /// The limit binds only where many rows tie, or the codes can hardly tell them apart.
    pub(super) fn most_candidates(&self) -> usize {
        20 * self.k + 200
    }

    /// Scores each query's candidates that are in memory, and returns the others.
    fn scan(
        &self,
        opened: &[Arc<Opened>],
        queries: Vec<Pending<Vec<usize>>>,
    ) -> Vec<Pending<Vec<Located>>> {
        let caution = self.caution();
        let scanner = || Scanner::new(Kernel::best(), self.metric(), &self.table.rotation, caution);
        map_each(queries, scanner, |scanner, (mut top, exhaustive, slots)| {
            scanner.start(self.vector(top.query), self.k);
            let mut rows = Vec::new();
            for (at, &slot) in slots.iter().enumerate() {
                let home = &opened[slot];
                let next = slots.get(at + 1).and_then(|&next| opened[next].block.codes.as_ref());
                next.inspect(|codes| codes.prefetch());
                match (&home.block.codes, &self.allowed) {
                    (Some(codes), Some(allowed)) => {
                        let it = RowGroupRef { segment: home.segment, row_group: home.row_group };
                        scanner.scan_among(slot as u32, codes, &mut allowed.words(&it));
                    }
                    (Some(codes), None) => {
                        scanner.scan(slot as u32, codes, &mut |row| self.admits(home, row as usize))
                    }
                    (None, _) => rows.extend(home.rows().filter(|it| self.admits(home, it.row))),
                }
            }
            let candidates = scanner.finish(self.most_candidates()).iter();
            rows.extend(candidates.map(|it| Located {
                home: opened[it.row_group as usize].clone(),
                row: it.row as usize,
            }));
            self.offer(&mut top, self.table.take_resident(&mut rows));
            (top, exhaustive, rows)
        })
    }

    fn rescore(&self, queries: Vec<Pending<usize>>, rows: Vec<Loaded>) -> Vec<(Top, bool)> {
        let mut rows = rows.into_iter();
        let own = |(top, exhaustive, count)| (top, exhaustive, rows.by_ref().take(count).collect());
        let queries: Vec<Pending<Vec<Loaded>>> = queries.into_iter().map(own).collect();
        map_each(
            queries,
            || (),
            |(), (mut top, exhaustive, rows)| {
                rows.iter().for_each(|row| prefetch(row.vector()));
                self.offer(&mut top, rows);
                (top, exhaustive)
            },
        )
    }

    fn offer(&self, top: &mut Top, rows: Vec<Loaded>) {
        if rows.is_empty() {
            return;
        }
        let (kernel, query) = (Kernel::best(), self.vector(top.query));
        for row in rows {
            top.offer(&self.table, self.metric().score(kernel, query, row.vector()), || row);
        }
        top.cut(&self.table);
    }
}
