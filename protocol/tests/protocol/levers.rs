//! The four levers, alone and together.

use std::sync::Arc;

use hashlake_protocol::{Metric, spatial::*};

use crate::data::uniform;

const DIM: usize = 24;

fn hashes(tables: u32, replicate_probes: u32) -> IndexTables {
    let index =
        |seed| train(Kind::Lsh, Metric::Cosine, DIM, &[], 1 << 14, u64::from(seed)).unwrap();
    let tag = Modality { dim: DIM, bits: 14, tables, replicate_probes }.to_string();
    IndexTables::new(&tag, "dreamdb.lsh-cosine", (0..tables).map(index).map(Arc::new).collect())
        .unwrap()
}

/// How often a query about 20° from a row visits a cell that lists it.
fn hit_rate(tables: &IndexTables, levers: Levers) -> f64 {
    let rows = uniform(0, 600 * DIM);
    let queries: Vec<f32> =
        rows.iter().zip(uniform(1, rows.len())).map(|(x, noise)| x + 0.37 * noise).collect();
    let hits = queries.chunks(DIM).zip(tables.cells(&rows)).filter(|(query, cells)| {
        let visits = |range: &CellRange| {
            cells.iter().any(|it| it.table == range.table && range.keys.contains(&it.key))
        };
        tables.probes(query, levers).iter().any(visits)
    });
    hits.count() as f64 / 600.0
}

#[test]
fn each_lever_raises_recall_and_they_combine() {
    let (one, plain) = (Levers::probing(1), hashes(1, 0));
    let base = hit_rate(&plain, one);
    let four_tables = hit_rate(&hashes(4, 0), one);
    assert!((four_tables - (1.0 - (1.0 - base).powi(4))).abs() < 0.08, "{base} {four_tables}");
    let alone = [
        four_tables,
        hit_rate(&plain, Levers { prefix_bits: 8, ..one }),
        hit_rate(&hashes(1, 3), one),
        hit_rate(&plain, Levers { max_hamming: 2, ..Levers::probing(8) }),
    ];
    assert!(alone.iter().all(|&rate| rate > 1.5 * base && rate < 0.9), "{base} {alone:?}");
    let together = Levers { max_hamming: 2, prefix_bits: 12, ..Levers::probing(8) };
    assert!(hit_rate(&hashes(4, 3), together) > 0.99);
}

#[test]
fn a_replicated_row_is_listed_one_bit_from_home_in_each_table() {
    let (tables, rows) = (hashes(4, 2), uniform(0, 5 * DIM));
    for (row, cells) in rows.chunks(DIM).zip(tables.cells(&rows)) {
        assert_eq!(cells.len(), 12);
        for (index, cells) in tables.indexes().iter().zip(cells.chunks(3)) {
            let flips: Vec<_> =
                cells.iter().map(|cell| (cell.key ^ index.key(row)).count_ones()).collect();
            assert_eq!(flips, [0, 1, 1]);
        }
    }
}

#[test]
fn a_cap_by_max_hamming_is_reported() {
    let capped = |probe_count, max_hamming| {
        hashes(1, 0).capped(Levers { max_hamming, ..Levers::probing(probe_count) })
    };
    assert_eq!([capped(64, 1), capped(15, 1), capped(64, 2)], [Some(15), None, None]);
    assert_eq!([capped(107, 2), capped(500, 3), capped(1 << 20, 14)], [Some(106), Some(470), None]);
}

#[test]
fn widening_takes_the_cheapest_lever_first_and_ends_having_seen_everything() {
    let (tables, query) = (hashes(2, 0), uniform(0, DIM));
    let start = Levers { probe_count: 4, max_hamming: 1, prefix_bits: 14, tables: 1 };
    let steps: Vec<_> =
        std::iter::successors(Some(start), |&it| tables.widen(it)).take(100).collect();
    let first = |moved: fn(&Levers) -> bool| steps.iter().position(moved).unwrap();
    let order = [
        first(|it| it.probe_count > 4),
        first(|it| it.max_hamming > 1),
        first(|it| it.prefix_bits < 14),
        first(|it| it.tables > 1),
    ];
    assert!(order.is_sorted_by(|a, b| a < b), "{order:?}");

    let seen = |levers: &Levers| {
        tables.probes(&query, *levers).iter().map(|it| it.keys.end - it.keys.start).sum()
    };
    let seen: Vec<u64> = steps.iter().map(seen).collect();
    assert!(seen.is_sorted() && seen.len() < 100 && seen.last() == Some(&(2 << 14)), "{seen:?}");
}
