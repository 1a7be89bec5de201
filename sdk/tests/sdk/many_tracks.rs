//! Stores with so many tracks that most are in pages.

use std::collections::BTreeSet;
use std::mem::take;
use std::path::{Path, PathBuf};

use hashlake::arrow_array::RecordBatch;
use hashlake::blocking::Store;
use hashlake::{
    CommitId, ConnectOptions, Difference, ErrorKind, MergeOptions, Query, Revision, Written,
};
use hashlake_protocol::head::Head;
use hashlake_protocol::manifest::Manifest;
use hashlake_protocol::pack::Stored;
use hashlake_protocol::paged::{Inline, Page, Paged};
use hashlake_protocol::registry::MAX_TRACKS;
use minio_testbed::{Settings, TestBed};
use tempfile::TempDir;

use crate::data::*;
use crate::history::{everything, labels, put};

/// Enough tracks for several pages.
const SOME: usize = 700;

fn name(number: usize) -> String {
    format!("tenant-{number:06}")
}

/// One row with no id.
fn row(label: &str) -> RecordBatch {
    batch([("vector", vectors(&[vec![1.0, 2.0]])), ("label", texts([label]))])
}

/// Adds a row to each of the first `count` tracks, in one commit.
fn fill(store: &Store, count: usize, key: &str) -> Written {
    let mut transaction = store.transaction();
    for number in 0..count {
        transaction.track(&name(number)).upsert(row(&name(number))).unwrap();
    }
    transaction.idempotency_key(key);
    transaction.commit().unwrap()
}

fn add(store: &Store, number: usize) -> Written {
    store.track(&name(number)).upsert([row("added")]).unwrap()
}

fn count(store: &Store, number: usize) -> u64 {
    store.track(&name(number)).info().unwrap().rows
}

fn differing(store: &Store, from: impl Into<Revision>, to: impl Into<Revision>) -> Vec<String> {
    let tracks = store.diff(from, to).unwrap().map(|difference| match difference.unwrap() {
        Difference::Rows { track, .. } => track,
        other => panic!("{other:?}"),
    });
    Vec::from_iter(tracks.collect::<BTreeSet<_>>())
}

/// A store in a folder, where a test can reach its objects.
struct Folder {
    root: TempDir,
    store: Store,
    first: CommitId,
}

impl Folder {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let store = Store::create(root.path().to_str().unwrap()).unwrap();
        Self { first: fill(&store, SOME, "fill").commit, root, store }
    }

    fn open(&self) -> Store {
        Store::open(self.store.url()).unwrap()
    }

    fn path(&self, key: impl AsRef<Path>) -> PathBuf {
        self.root.path().join(key)
    }

    fn head(&self) -> (Head, Manifest) {
        let head = Head::decode(&std::fs::read(self.path("head")).unwrap()).unwrap();
        let manifest = Manifest::decode(&head.manifest).unwrap();
        (head, manifest)
    }

    fn set_head(&self, mut head: Head, manifest: &Manifest) {
        head.manifest = manifest.encode().into();
        std::fs::write(self.path("head"), head.encode()).unwrap();
    }

    fn unpage(&self, paged: Paged, inline: &mut impl Inline) {
        for page in paged.stored() {
            let page = Page::decode(&std::fs::read(self.path(page.key())).unwrap()).unwrap();
            page.iter().for_each(|(name, entry)| inline.insert_encoded(name, entry).unwrap());
        }
    }

    fn page_of(&self, number: usize) -> Stored {
        *self.head().1.registry.page_of(&name(number)).unwrap()
    }
}

fn check_costs(tracks: usize, most_bytes: u64) {
    let query = |url: &str, number| {
        let store = Store::open(url).unwrap().track(&name(number));
        assert_eq!(store.search(&Query::vector([1.0, 2.0])).unwrap().ids().len(), 1);
        store.cost()
    };
    let [few, many] = ["few", "many"].map(|it| format!("memory://{it}-of-{tracks}"));
    fill(&Store::create(&few).unwrap(), 64, "fill");
    fill(&Store::create(&many).unwrap(), tracks, "fill");
    let (small, large) = (query(&few, 7), query(&many, 7));
    assert_eq!((large.round_trips, large.requests), (small.round_trips + 1, small.requests + 1));
    assert!(large.bytes_read < most_bytes / 2, "{large:?}");

    // Each round displaces every inline track, and in time the commits are followed by merges.
    let mut bytes = Vec::new();
    for _ in 0..12 {
        for number in (0..10).map(|it| it * tracks / 10 + 1) {
            bytes.push(add(&Store::open(&many).unwrap(), number).cost.bytes_written);
        }
    }
    let store = Store::open(&many).unwrap();
    let info = store.track(&name(1)).info().unwrap();
    assert!(info.rows == 13 && info.segments.len() < 13, "no commit was amended");
    bytes.sort_unstable();
    let spread = [bytes[0], bytes[bytes.len() / 2], bytes[bytes.len() - 1]];
    println!("{tracks} tracks: a query {large:?}; least, median and most of a commit {spread:?}");
    assert!(spread[2] < most_bytes, "{spread:?}");

    let before = store.cost();
    assert_eq!(store.track_count().unwrap(), tracks as u64);
    let absent = store.track("tenant-000001-a").info().unwrap_err().to_string();
    assert!(absent.contains(&tracks.to_string()) && absent.len() < 100, "{absent}");
    assert!(store.cost().requests <= before.requests + 1);
    assert!(store.tracks().unwrap().into_iter().eq((0..tracks).map(name)));
}

#[test]
fn among_10_000_tracks_a_commit_is_small_and_a_query_takes_one_more_trip() {
    check_costs(10_000, 100_000);
}

#[test]
#[ignore = "takes a minute in a debug build: run scripts/test-slow"]
fn among_100_000_tracks_a_query_still_takes_one_more_trip() {
    check_costs(100_000, 250_000);
}

#[test]
fn on_s3_tracks_upload_together_and_pages_add_few_trips_to_a_commit() {
    let trips = |tracks| {
        let site = TestBed::shared().site();
        site.proxy().set(Settings::s3_like());
        let filled = fill(&on(&site), tracks, "fill").cost.round_trips;
        assert!(filled < tracks as u64 / 2, "{filled}");
        let cold = on(&site);
        let first = add(&cold, 7).cost.round_trips;
        (first, add(&cold, 7).cost.round_trips)
    };
    let (few, many) = (trips(64), trips(100));
    assert!(many.0 <= few.0 + 3 && many.1 <= few.1, "{few:?} {many:?}");
}

#[test]
fn writers_of_paged_tracks_lose_nothing() {
    let url = "memory://paged-writers";
    fill(&Store::create(url).unwrap(), SOME, "fill");
    let given: Vec<_> = std::thread::scope(|scope| {
        let write = |writer: usize| {
            let store = Store::open(url).unwrap();
            // Two threads share each `open`, so that both kinds of group commit occur.
            [store.clone(), store].map(|store| {
                let track = move |step: usize| (writer + step) % 20 * 35;
                let add = move |number| (number, add(&store, number).first_id.unwrap());
                scope.spawn(move || (0..20).map(track).map(add).collect::<Vec<_>>())
            })
        };
        let writers: Vec<_> = (0..3).flat_map(write).collect();
        writers.into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    assert_eq!(BTreeSet::from_iter(given).len(), 120, "an automatic id was given twice");
    let store = Store::open(url).unwrap();
    assert!((0..20).all(|it| count(&store, it * 35) == 7));
    assert_eq!(store.track_count().unwrap(), SOME as u64);
    assert_eq!(store.verify().unwrap().damage, []);
}

#[test]
fn paged_tracks_keep_their_automatic_ids_and_idempotency_keys() {
    let main = memory();
    fill(&main, SOME, "first");
    let side = main.create_branch("side").unwrap();
    assert_eq!(add(&side, 3).first_id, Some(1));
    (100..110).for_each(|number| _ = add(&side, number));
    assert_eq!(add(&main, 3).first_id, Some(2));

    let keyed = |number| {
        let mut transaction = main.transaction();
        transaction.track(&name(number)).idempotency_key("first").upsert(row("again")).unwrap();
        transaction.commit().unwrap().repeated
    };
    assert_eq!([keyed(400), keyed(SOME)], [true, false]);

    // The one track with automatic ids comes late among many.
    let mut transaction = main.transaction();
    for number in 0..50 {
        transaction.track(&name(number)).upsert(rows(9, &[vec![1.0, 2.0]])).unwrap();
    }
    transaction.track(&name(105)).upsert(row("late")).unwrap();
    assert_eq!(transaction.commit().unwrap().first_id, Some(2));
}

#[test]
fn history_is_compared_merged_and_reverted_by_its_unshared_pages() {
    let url = "memory://paged-history";
    let main = Store::create(url).unwrap();
    let first = fill(&main, 3 * SOME, "fill").commit;
    let side = main.create_branch("side").unwrap();
    let one = add(&main, 5).commit;
    let cold = Store::open(url).unwrap();
    assert_eq!(differing(&cold, first, one), [name(5)]);
    assert!(cold.cost().bytes_read < 90_000, "{:?}", cold.cost());

    (0..20).for_each(|it| _ = add(&side, it * 5));
    side.drop_track(&name(1000)).unwrap();
    side.rename_track(&name(2000), "moved").unwrap();
    (0..20).for_each(|it| _ = add(&main, 1500 + it));
    let merged = main.merge("side", &MergeOptions::new()).unwrap().commit.unwrap();
    assert_eq!([5, 10, 11, 1500].map(|it| count(&main, it)), [3, 2, 1, 2]);
    assert_eq!(labels(&main.track("moved")), [format!("0 {}", name(2000))]);
    assert_eq!(main.track_count().unwrap(), 3 * SOME as u64 - 1);
    assert_eq!(differing(&main, first, merged).len(), 43);

    let reverted = Store::open(url).unwrap().revert(first).unwrap();
    assert_eq!(differing(&main, first, reverted), [""; 0]);
    main.revert(merged).unwrap();
    assert_eq!(differing(&main, merged, "main"), [""; 0]);

    // To a commit with no pages, and back from it.
    main.revert("0").unwrap();
    assert_eq!(main.track_count().unwrap(), 0);
    let restored = Store::open(url).unwrap().revert(merged).unwrap();
    main.refresh().unwrap();
    assert_eq!(differing(&main, merged, restored).len(), 0);
}

#[test]
fn gc_frees_a_dropped_track_and_nothing_live_and_copies_are_whole() {
    let url = "memory://paged-gc";
    let store = Store::create(url).unwrap();
    store.track("large").upsert([rows(0, &clustered(2000, 64, 1))]).unwrap();
    let large = store.track("large").info().unwrap().bytes;
    fill(&store, SOME, "fill");
    (0..12).for_each(|it| _ = add(&store, it * 50));
    store.gc(everything()).unwrap();
    let (old, before) = (Store::open(url).unwrap(), store.du().unwrap().total());
    store.drop_track("large").unwrap();
    assert!(store.gc(everything()).unwrap().deleted_bytes > large);
    let usage = store.du().unwrap();
    assert!(usage.total() < before - large / 10 * 9, "{usage:?}");

    // The page that this handle would read is gone.
    assert_eq!(old.track("large").info().unwrap_err().kind(), ErrorKind::NotFound);
    let connect = ConnectOptions::default();
    store.copy("memory://paged-copy", &connect).unwrap();
    store.at("main").unwrap().copy("memory://paged-one", &connect).unwrap();
    for url in [url, "memory://paged-copy", "memory://paged-one"] {
        let store = Store::open(url).unwrap();
        assert_eq!(store.verify().unwrap().damage, []);
        assert!((0..SOME).all(|it| count(&store, it) == 1 + u64::from(it % 50 == 0 && it < 600)));
        assert_eq!(add(&store, 50).first_id, Some(2));
    }
}

#[test]
fn a_missing_page_stops_only_what_needs_it() {
    let folder = Folder::new();
    let page = folder.page_of(SOME - 20);
    std::fs::remove_file(folder.path(page.key())).unwrap();
    let store = folder.open();
    let damage = store.verify().unwrap().damage;
    assert_eq!(Vec::from_iter(damage.iter().map(|it| &it.key)), [&page.key()]);
    assert_eq!(store.gc(everything()).unwrap_err().kind(), ErrorKind::Corrupt);
    assert_eq!(store.drop_track(&name(SOME - 20)).unwrap_err().kind(), ErrorKind::Corrupt);
    // The inline tracks belong in that page, and cannot be displaced.
    (0..12).for_each(|number| _ = add(&store, number));
    assert_eq!([count(&store, 0), count(&store, SOME - 1)], [2, 1]);
    assert_eq!(store.revert(folder.first).map(|_| count(&store, 0)).unwrap(), 1);
}

#[test]
fn a_paged_store_is_recovered_with_its_counters() {
    let folder = Folder::new();
    let recover = || {
        std::fs::remove_file(folder.path("head")).unwrap();
        Store::recover(folder.store.url(), &ConnectOptions::default(), false).unwrap()
    };
    let side = folder.store.create_branch("side").unwrap();
    add(&side, 1);
    assert_eq!(recover().losses, [""; 0]);
    let last = add(&folder.store, 2).commit;
    let recovered = recover();
    assert_eq!((recovered.commit, recovered.losses), (last, Vec::new()));

    // With no spare, the counters come from the tracks.
    std::fs::remove_dir_all(folder.path("heads")).unwrap();
    recover();
    let store = folder.open();
    assert_eq!([1, 300].map(|it| add(&store, it).first_id), [Some(2), Some(1)]);
    assert!(folder.head().0.next_ids.len() <= 8);
    assert_eq!(store.verify().unwrap().damage, []);
}

#[test]
fn tracks_that_are_all_inline_as_in_format_1_are_paged_by_the_first_write() {
    let folder = Folder::new();
    let (mut head, mut manifest) = folder.head();
    folder.unpage(take(&mut head.paged_ids), &mut head.next_ids);
    folder.unpage(take(&mut manifest.registry.paged), &mut manifest.registry);
    folder.set_head(head, &manifest);

    let store = folder.open();
    let written = add(&store, 9);
    let (head, manifest) = folder.head();
    assert_eq!((head.next_ids.len(), manifest.registry.tracks.len()), (8, 8));
    assert_eq!((written.first_id, store.track_count().unwrap()), (Some(1), SOME as u64));
    assert_eq!(differing(&store, folder.first, written.commit), [name(9)]);
}

#[test]
fn a_track_past_the_limit_is_refused() {
    let folder = Folder::new();
    // Making that many would take minutes, so a page that is never read claims them.
    let (head, mut manifest) = folder.head();
    manifest.registry.paged.pages[0].count += (MAX_TRACKS - SOME as u64 - 1) as u32;
    folder.set_head(head, &manifest);

    let store = folder.open();
    add(&store, SOME);
    let refusal = store.track(&name(SOME + 1)).upsert([row("over")]).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::InvalidInput);
    assert!(refusal.to_string().contains("at most 200000 tracks"), "{refusal}");
    put(&store.track(&name(SOME)), &[(1, "still written")]);
    store.rename_track(&name(SOME), &name(SOME + 2)).unwrap();
    store.drop_track(&name(SOME + 2)).unwrap();
    add(&store, SOME + 1);
}
