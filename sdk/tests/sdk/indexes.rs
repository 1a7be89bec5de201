//! The levers, reindexing, and indexes that follow their track.

use hashlake::blocking::Store;
use hashlake::spatial::{self, Algorithm, Kernel, Object, Params, Partition, Probe, Training};
use hashlake::{
    Hits, Id, IndexInfo, IndexKind, Metric, OpenOptions, Query, Reindex, Scan, WriteOptions,
};
use hashlake_protocol::seeded::Rng;

use crate::data::*;

const DIM: usize = 24;

fn filled(base: &[Vec<f32>], options: WriteOptions) -> Store {
    let store = memory();
    write(&store, rows(0, base), options).unwrap();
    store
}

fn indexes(store: &Store) -> Vec<IndexInfo> {
    store.info().unwrap().segments.into_iter().filter_map(|segment| segment.index).collect()
}

/// Rows in one small region, as when a new topic arrives.
fn crowd(count: usize, seed: u64) -> Vec<Vec<f32>> {
    let (centre, mut rng) = (clustered(1, DIM, 99).remove(0), Rng::derive("crowd", seed));
    (0..count).map(|_| centre.iter().map(|x| x + 0.2 * rng.signed()).collect()).collect()
}

fn assert_distinct(hits: &Hits, k: usize) {
    for own in hits.queries() {
        let mut ids = hits.ids()[own].to_vec();
        ids.sort();
        ids.dedup();
        assert_eq!(ids.len(), k);
    }
}

fn stored_ids(store: &Store) -> Vec<i64> {
    let mut ids = integers_of(&scanned(store, Scan::new()), "id");
    ids.sort_unstable();
    ids
}

#[test]
fn every_algorithm_reaches_the_recall_asked_for() {
    let (mut base, queries) = (clustered(3000, DIM, 1), clustered(60, DIM, 2));
    for (at, row) in base.iter_mut().enumerate() {
        row.iter_mut().for_each(|x| *x *= 100f32.powf((at % 101) as f32 / 100.0 - 0.5));
    }
    for kind in [IndexKind::Lsh, IndexKind::Ivf, IndexKind::Imi] {
        for metric in [Metric::Cosine, Metric::L2, Metric::Dot] {
            let store = filled(&base, WriteOptions::new().index(kind).metric(metric));
            assert_eq!(store.info().unwrap().segments[0].algorithm, Some(kind.algorithm(metric)));
            let found = store.recall(&Query::vectors(&queries)).unwrap().recall;
            assert!(found >= 0.95, "{kind} {metric}: {found}");
        }
    }
}

#[test]
fn each_lever_raises_recall() {
    let (base, queries) = (clustered(4000, DIM, 1), clustered(60, DIM, 2));
    let hash = || WriteOptions::new().index(IndexKind::Lsh).cells(256);
    let found = |store: &Store, refine: fn(Query) -> Query| {
        let hits = store.search(&refine(Query::vectors(&queries).nprobe(1))).unwrap();
        assert_distinct(&hits, 10);
        recall(Metric::Cosine, &base, &queries, &hits)
    };
    let (plain, four) = (filled(&base, hash()), filled(&base, hash().tables(4)));
    let base_rate = found(&plain, |it| it);
    let alone = [
        found(&plain, |it| it.prefix_bits(4)),
        found(&plain, |it| it.nprobe(8).max_hamming(2)),
        found(&four, |it| it),
        found(&filled(&base, hash().replicate_probes(3)), |it| it),
    ];
    assert!(alone.iter().all(|&rate| rate > base_rate + 0.1), "{base_rate} {alone:?}");
    assert!(found(&four, |it| it.tables(1)) < alone[2] - 0.1);
    assert_eq!(
        found(&plain, |it| it.nprobe(64).max_hamming(1)),
        found(&plain, |it| it.nprobe(9).max_hamming(1))
    );

    let both = filled(&base, hash().tables(4).replicate_probes(3));
    assert!(found(&both, |it| it.nprobe(4).max_hamming(2).prefix_bits(7)) > 0.99);
    let narrow = Query::vector(queries[0].clone()).nprobe(1).max_hamming(0).tables(1).k(3000);
    assert_distinct(&both.search(&narrow).unwrap(), 3000);
}

#[test]
fn many_tables_store_a_row_once_and_never_show_a_stale_one() {
    let (mut base, queries) = (clustered(3000, 256, 1), clustered(30, 256, 2));
    let options = WriteOptions::new().index(IndexKind::Lsh).cells(16);
    let (one, four) = (filled(&base, options.clone()), filled(&base, options.tables(4)));
    let best = four.search(&Query::vectors(&queries).k(1)).unwrap();
    for id in best.ids() {
        let Id::Integer(id) = *id else { panic!("the ids are integers") };
        base[id as usize] = clustered(1, 256, 100 + id as u64).remove(0);
        four.upsert([rows(id, &base[id as usize..][..1])]).unwrap();
    }
    for _ in 0..2 {
        let hits = four.search(&Query::vectors(&queries)).unwrap();
        assert_distinct(&hits, 10);
        assert!(recall(Metric::Cosine, &base, &queries, &hits) >= 0.95);
        assert!(indexes(&four)[0].modality.ends_with(".tables=4"));
        assert!(four.info().unwrap().bytes < one.info().unwrap().bytes * 3 / 2);
        four.reindex(&Reindex::new()).unwrap();
    }
    four.prefetch().unwrap();
    assert_eq!(four.search(&Query::vectors(clustered(5, 256, 3))).unwrap().cost().requests, 0);
}

#[test]
fn levers_that_cannot_work_are_refused() {
    let store = filled(&clustered(5, 3, 1), WriteOptions::new());
    let query = || Query::vector([1.0, 0.0, 0.0]);
    let errors = [
        (store.search(&query().max_hamming(1)).err(), "need nprobe"),
        (store.search(&query().nprobe(1).tables(0)).err(), "at least 1"),
        (store.search(&query().nprobe(1).prefix_bits(2).filter("id > 1", [])).err(), "filter"),
        (store.reindex(&Reindex::new().tables(65)).err(), "from 1 to 64 tables"),
        (store.reindex(&Reindex::new().index(IndexKind::Imi)).err(), "cannot halve 3"),
        (store.reindex(&Reindex::new().algorithm("com.example.none")).err(), "com.example.none"),
        (store.reindex(&Reindex::step().cells(4)).err(), "keeps the index's settings"),
    ];
    for (error, why) in errors {
        assert!(error.as_ref().is_some_and(|it| it.to_string().contains(why)), "{error:?}");
    }
}

#[test]
fn a_rebuild_names_its_parent_and_its_settings_last_until_forgotten() {
    let store = filled(&clustered(9000, DIM, 1), WriteOptions::new());
    let first = indexes(&store).remove(0);
    let hash = Reindex::new().index(IndexKind::Lsh).cells(64).replicate_probes(1);
    assert_eq!(store.reindex(&hash).unwrap().rows, 9000);
    assert_eq!(indexes(&store)[0].parent, Some(first.address));

    store.upsert([rows(9000, &clustered(10, DIM, 2))]).unwrap();
    store.compact().unwrap();
    assert!(indexes(&store)[0].modality.ends_with("spatial-bits=6.replicate-probes=1"));
    let refused = store.reindex(&Reindex::step()).unwrap_err();
    assert!(refused.to_string().contains("only an ivf index"), "{refused}");

    store.reindex(&Reindex::new().automatic()).unwrap();
    assert_eq!(indexes(&store)[0].modality, first.modality);
    assert_eq!(stored_ids(&store), (0..9010).collect::<Vec<_>>());
}

#[test]
fn a_step_rewrites_only_the_cells_that_deletes_left_heavy_or_light() {
    let base = [clustered(12_000, DIM, 1), crowd(1500, 1)].concat();
    let store = filled(&base, WriteOptions::new());
    // Thinning the rest leaves the crowd's cells heavy.
    let is_kept = |id: &i64| *id >= 12_000 || id % 4 == 0;
    store.delete((0..13_500).filter(|id| !is_kept(id))).unwrap();
    let (before, bytes) = (indexes(&store).remove(0), store.info().unwrap().bytes);
    let queries = Query::vectors([clustered(40, DIM, 2), crowd(40, 2)].concat());
    let found = store.recall(&queries).unwrap().recall;

    let done = store.reindex(&Reindex::step()).unwrap();
    assert!(done.split > 0 && (256..2000).contains(&done.rows), "{done:?}");
    assert!(done.cost.bytes_written < bytes / 3, "{done:?} of {bytes}");
    let [old, new] = &indexes(&store)[..] else { panic!("the step made no sibling") };
    assert_eq!((&old.address, new.parent.as_ref()), (&before.address, Some(&before.address)));
    assert!(old.most_rows.max(new.most_rows) < before.most_rows, "{before:?} {old:?} {new:?}");

    store.upsert([rows(13_499, &base[13_499..])]).unwrap();
    for _ in 0..2 {
        assert_eq!(stored_ids(&store), (0..13_500).filter(is_kept).collect::<Vec<_>>());
        assert_eq!(store.get(12_000..13_500i64).unwrap().num_rows(), 1500);
        assert_distinct(&store.search(&queries).unwrap(), 10);
        assert!(store.recall(&queries).unwrap().recall >= found - 0.01);
        store.compact().unwrap();
    }
}

#[test]
fn a_writer_keeps_steps_or_retrains_by_how_far_its_rows_have_drifted() {
    let parent = |appended: Vec<Vec<f32>>| {
        let store = filled(&clustered(10_000, DIM, 1), WriteOptions::new());
        store.upsert([rows(10_000, &appended)]).unwrap();
        let [old, new] = &indexes(&store)[..] else { panic!("there are two segments") };
        assert!(new.imbalance < 2.0, "{new:?}");
        (
            new.address == old.address,
            new.parent.as_ref() == Some(&old.address),
            new.cells == old.cells,
        )
    };
    assert_eq!(parent(clustered(9000, DIM, 2)), (true, false, true));
    // A step adds the parts of the heavy cells to the old ones, and training starts afresh.
    assert_eq!(parent([clustered(6000, DIM, 2), crowd(3000, 1)].concat()), (false, true, false));
    assert_eq!(parent(crowd(9000, 1)), (false, true, true));
}

#[test]
fn two_writers_that_train_at_once_end_on_one_index() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Store::create(folder.path().to_str().unwrap()).unwrap();
    let mut both = [open().transaction(), open().transaction()];
    for (seed, transaction) in (0..).zip(&mut both) {
        transaction.upsert(rows(seed as i64 * 9000, &clustered(9000, DIM, seed))).unwrap();
    }
    both.into_iter().for_each(|transaction| _ = transaction.commit().unwrap());
    let store = open();
    assert_eq!(store.info().unwrap().rows, 18_000);
    // The next write makes a merge due.
    store.upsert([rows(18_000, &clustered(9000, DIM, 2))]).unwrap();
    assert_eq!((indexes(&store).len(), store.info().unwrap().rows), (1, 27_000));
}

#[test]
fn reindexing_beside_a_writer_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Store::create(folder.path().to_str().unwrap()).unwrap();
    let base = clustered(9020, DIM, 1);
    open().upsert([rows(0, &base[..9000])]).unwrap();
    let reader = open();
    reader.info().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            [Reindex::new().cells(300), Reindex::step()].map(|how| open().reindex(&how).unwrap())
        });
        let writer = open();
        for id in 0..20 {
            writer.upsert([rows(9000 + id, &base[9000 + id as usize..][..1])]).unwrap();
            writer.delete([id]).unwrap();
        }
    });
    assert_eq!(stored_ids(&open()), (20..9020).collect::<Vec<_>>());
    assert_eq!(reader.search(&Query::vector(base[0].clone()).k(1)).unwrap().ids(), [Id::from(0)]);
}

/// Grows a track from ten rows by appends whose centres wander, and checks a cold query.
fn grow(dim: usize, appends: i32, total: usize) {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().to_str().unwrap();
    let store = Store::open_with(url, OpenOptions::new().create(true)).unwrap();
    let (mut rng, mut centres) = (Rng::derive("drift", 0), clustered(40, dim, 0));
    let (mut written, mut queries) = (0, Vec::new());
    for append in 1..=appends {
        let end = 10
            + ((total - 10) as f64 * (f64::from(append - 1) / f64::from(appends - 1)).powi(2))
                as usize;
        centres.iter_mut().flatten().for_each(|x| *x += 0.25 * rng.signed());
        let near =
            |_| centres[rng.below(40) as usize].iter().map(|x| x + 0.6 * rng.signed()).collect();
        let mut fresh: Vec<Vec<f32>> = (written..end + 3).map(near).collect();
        queries.extend(fresh.split_off(end - written));
        store.upsert([rows(written as i64, &fresh)]).unwrap();
        written = end;
    }
    let found = store.recall(&Query::vectors(&queries)).unwrap().recall;
    let (mut trips, mut requests, mut bytes) = (0, 0, 0);
    for query in queries.iter().step_by(9) {
        let cold = Store::open(url).unwrap();
        cold.search(&Query::vector(query.clone())).unwrap();
        let cost = cold.cost();
        (trips, requests, bytes) =
            (cost.round_trips.max(trips), cost.requests.max(requests), cost.bytes_read.max(bytes));
    }
    let outcome =
        format!("recall {found}; at most {trips} trips, {requests} requests, {bytes} bytes");
    eprintln!("{outcome}");
    assert!(found >= 0.95 && trips <= 4 && requests <= 80 && bytes <= 8_000_000, "{outcome}");
}

#[test]
fn a_drifting_track_stays_well_indexed_with_no_upkeep() {
    grow(DIM, 25, 40_000);
}

#[test]
#[ignore = "takes a minute in a debug build: run scripts/test-slow"]
fn a_drifting_track_stays_well_indexed_up_to_300_000_rows() {
    grow(128, 60, 300_000);
}

#[test]
fn measured_recall_is_what_brute_force_finds() {
    let (base, queries) = (clustered(9000, DIM, 1), clustered(50, DIM, 2));
    let (store, query) = (filled(&base, WriteOptions::new()), Query::vectors(&queries).nprobe(1));
    let expected = recall(Metric::Cosine, &base, &queries, &store.search(&query).unwrap());
    let measured = store.recall(&query).unwrap();
    assert!(expected < 0.9 && (measured.recall - expected).abs() < 1e-9, "{measured:?} {expected}");

    // A row is always in its own first cell, so counting it would give 1.
    let sampled = store.recall_on_sample(100, |it| it.nprobe(1).k(1)).unwrap();
    assert!(sampled.queries == 100 && sampled.recall < 0.95, "{sampled:?}");
    assert_eq!(store.recall_on_sample(20, Query::exact).unwrap().recall, 1.0);
    assert!(memory().recall_on_sample(20, |it| it).is_err());
}

/// One cell for each element, which holds the rows in which that element is the greatest.
struct Peak(usize);

impl Algorithm for Peak {
    fn train(&self, _: &Training) -> spatial::Result<(u32, Params)> {
        Ok((5, Params::new()))
    }

    fn load(&self, object: &Object) -> spatial::Result<Box<dyn Partition>> {
        Ok(Box::new(Self(object.dim)))
    }
}

impl Partition for Peak {
    fn cells(&self) -> u64 {
        self.0 as u64
    }

    fn keys(&self, _: Kernel, rows: &[f32]) -> Vec<u64> {
        rows.chunks(self.0).map(|row| descending(row)[0]).collect()
    }

    fn probes(&self, _: Kernel, query: &[f32], probe: Probe, keys: &mut Vec<u64>) {
        keys.extend(&descending(query)[..probe.count]);
    }
}

fn descending(vector: &[f32]) -> Vec<u64> {
    let mut order: Vec<u64> = (0..vector.len() as u64).collect();
    order.sort_by(|&a, &b| vector[b as usize].total_cmp(&vector[a as usize]));
    order
}

#[test]
fn a_registered_algorithm_indexes_a_track() {
    spatial::register("com.example.peak", Peak(0)).unwrap();
    let store = filled(&clustered(3000, DIM, 1), WriteOptions::new().algorithm("com.example.peak"));
    assert_eq!(store.info().unwrap().segments[0].algorithm.as_deref(), Some("com.example.peak"));
    assert!(indexes(&store)[0].probes.is_some_and(|probes| probes < DIM / 2));
    let measured = store.recall(&Query::vectors(clustered(400, DIM, 2))).unwrap();
    assert!(measured.recall >= 0.95, "{measured:?}");
}
