//! Many writers, many commits and many faults, on the real S3 server.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use hashlake::blocking::Store;
use hashlake::{CommitId, Cost, ErrorKind, Query, Scan};
use minio_testbed::{Counts, Fault, FaultKind, Settings, Site, TestBed};

use crate::data::*;
use crate::history::everything;

fn one_row(store: &Store, id: i64) -> hashlake::Result<hashlake::Written> {
    store.upsert([rows(id, &clustered(1, 16, id as u64))])
}

/// Has writers that share nothing each commit some rows, all of which must succeed.
fn crowd(site: &Site, writers: i64, each: i64) -> Vec<CommitId> {
    let write = |writer: i64| {
        let store = on(site);
        (0..each)
            .map(|row| one_row(&store, writer * each + row).unwrap().commit)
            .collect::<Vec<_>>()
    };
    thread::scope(|scope| {
        let writers: Vec<_> =
            (0..writers).map(|writer| scope.spawn(move || write(writer))).collect();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    })
}

fn assert_rows(store: &Store, count: usize) {
    let mut ids = integers_of(&scanned(store, Scan::new()), "id");
    ids.sort_unstable();
    assert_eq!(ids, Vec::from_iter(0..count as i64));
    assert_eq!(store.verify().unwrap().damage, []);
}

fn assert_each_landed_once(site: &Site, mut commits: Vec<CommitId>) {
    site.proxy().set(Settings::default());
    let store = on(site);
    commits.sort_unstable_by(|a, b| b.cmp(a));
    assert_eq!(store.log().unwrap().map(|commit| commit.unwrap().id).collect::<Vec<_>>(), commits);
    assert_rows(&store, commits.len());
}

fn on_the_head(kind: FaultKind) -> Fault {
    Fault::new(kind).method("PUT").key("head")
}

#[test]
fn fifty_writers_create_a_store_and_commit_at_once() {
    let site = TestBed::shared().site();
    assert_each_landed_once(&site, crowd(&site, 50, 1));
}

#[test]
fn writers_that_upsert_the_same_new_id_leave_one_row() {
    let site = TestBed::shared().site();
    let writers = [(); 4].map(|()| on(&site));
    thread::scope(|scope| {
        writers.iter().for_each(|it| drop(scope.spawn(|| one_row(it, 0).unwrap())))
    });
    assert_eq!(on(&site).log().unwrap().count(), writers.len());
    assert_rows(&on(&site), 1);
}

#[test]
fn a_writer_stops_waiting_for_its_swap_once_the_head_has_moved() {
    let site = TestBed::shared().site();
    let (stuck, other) = (on(&site), on(&site));
    site.proxy().set(Settings::default().fault(on_the_head(FaultKind::Stall).ms(600_000).times(1)));
    let commits = thread::scope(|scope| {
        let stuck = scope.spawn(|| one_row(&stuck, 0).unwrap().commit);
        let until = |reached: fn(Counts) -> bool| {
            while !reached(site.proxy().counts()) && !stuck.is_finished() {
                thread::sleep(Duration::from_millis(10));
            }
        };
        until(|counts| counts.faults > 0);
        // The spare head is stored beside the swap, long before the head is first read again.
        site.proxy().reset();
        until(|counts| counts.gets > 0);
        site.proxy().reset();
        until(|counts| counts.gets >= 2);
        assert_eq!(site.proxy().counts().puts, 0, "it reads the head, and sends no second swap");
        vec![one_row(&other, 1).unwrap().commit, stuck.join().unwrap()]
    });
    assert_each_landed_once(&site, commits);
}

#[test]
fn every_commit_lands_once_through_lost_responses_and_503s() {
    let site = TestBed::shared().site();
    let lost = Fault::new(FaultKind::LoseResponse).key("head").rate(0.3);
    site.proxy()
        .set(Settings::default().fault(lost).fault(Fault::new(FaultKind::Unavailable).rate(0.1)));
    let commits = crowd(&site, 6, 8);
    assert!(site.proxy().counts().faults > 40);
    assert_each_landed_once(&site, commits);
}

#[test]
fn a_swap_that_lands_after_its_writer_has_tried_again_lands_once() {
    let site = TestBed::shared().site();
    site.proxy().set(Settings::default().fault(on_the_head(FaultKind::LandLate).ms(30).rate(0.5)));
    assert_each_landed_once(&site, crowd(&site, 2, 10));
}

#[test]
fn sixteen_writers_succeed_at_one_swap_a_second() {
    let site = TestBed::shared().site();
    site.proxy().set(Settings { write_interval_ms: 1000, ..Settings::s3_like() });
    let commits = crowd(&site, 16, 2);
    assert!(site.proxy().counts().throttled > 0);
    assert_each_landed_once(&site, commits);
}

#[test]
fn a_collector_in_a_loop_refuses_no_writer_and_frees_the_garbage() {
    let site = TestBed::shared().site();
    let (collector, done) = (on(&site), AtomicBool::new(false));
    let freed = thread::scope(|scope| {
        let collecting = scope.spawn(|| {
            let runs =
                std::iter::repeat_with(|| collector.gc(everything()).unwrap().deleted_objects);
            runs.take_while(|_| !done.load(Relaxed)).sum::<u64>()
        });
        let written = scope.spawn(|| crowd(&site, 4, 12)).join();
        done.store(true, Relaxed);
        written.unwrap();
        collecting.join().unwrap()
    });
    let store = on(&site);
    assert_rows(&store, 48);
    store.compact().unwrap();
    let last = store.gc(everything()).unwrap();
    assert!(freed > 40 && last.kept_objects <= 4, "{freed}, {last:?}");
}

#[test]
fn a_write_of_unknown_outcome_says_so_and_its_key_makes_a_retry_safe() {
    let site = TestBed::shared().site();
    let keyed = |store: &Store| {
        let mut transaction = store.transaction();
        transaction.idempotency_key("event 7").upsert(rows(0, &clustered(1, 16, 0)))?;
        transaction.commit()
    };
    let store = on(&site);
    let blind = Fault::new(FaultKind::Unavailable).method("GET").key("head");
    site.proxy().set(Settings::default().fault(on_the_head(FaultKind::LoseResponse)).fault(blind));
    assert_eq!(keyed(&store).unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    site.proxy().set(Settings::default());
    let again = keyed(&on(&site)).unwrap();
    assert!(again.repeated);
    assert_each_landed_once(&site, vec![again.commit]);
}

#[test]
fn a_lone_writers_commit_takes_three_round_trips_and_six_when_it_merges() {
    let site = TestBed::shared().site();
    on(&site);
    // With no delay, one request of a round trip can end before the next has begun.
    site.proxy().set(Settings::s3_like());
    let cold_commit = |id| {
        let store = on(&site);
        one_row(&store, id).unwrap();
        store.cost().round_trips
    };
    let mut trips: Vec<_> = (0..40).map(cold_commit).collect();
    trips.sort_unstable();
    assert!(trips[20] == 3 && (4..=6).contains(&trips[39]), "{trips:?}");
}

fn stays_flat(commits: usize) {
    let site = TestBed::shared().site();
    let store = on(&site);
    let costs: Vec<Cost> =
        (0..commits).map(|id| one_row(&store, id as i64).unwrap().cost).collect();
    let mean =
        |costs: &[Cost], of: fn(&Cost) -> u64| costs.iter().map(of).sum::<u64>() as f64 / 200.0;
    let [first, last] = [&costs[..200], &costs[commits - 200..]].map(|costs| {
        [
            mean(costs, |it| it.round_trips),
            mean(costs, |it| it.requests),
            mean(costs, |it| it.bytes_written),
        ]
    });
    let stored = store.gc(hashlake::Collection::default().dry_run(true)).unwrap().kept_bytes
        / commits as u64;
    let cold = on(&site);
    assert_eq!(cold.search(&Query::vector(clustered(1, 16, 0).remove(0))).unwrap().ids().len(), 10);
    let figures =
        format!("first {first:?}, last {last:?}, {stored} bytes a commit, {:?}", cold.cost());
    println!("{figures}");
    assert!(last[0] < 1.15 * first[0] && last[1] < 1.15 * first[1] && stored < 20_000, "{figures}");
    assert!(cold.cost().round_trips <= 4 && cold.cost().requests <= 40, "{figures}");
}

#[test]
fn five_hundred_commits_cost_alike() {
    stays_flat(500);
}

#[test]
#[ignore = "takes minutes in a debug build: run scripts/test-slow"]
fn five_thousand_commits_cost_alike() {
    stays_flat(5000);
}
