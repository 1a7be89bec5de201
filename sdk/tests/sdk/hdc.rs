//! Hyperdimensional memory in a store, and behind other adapters.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;
use hashlake::blocking::{Hdc, Store};
use hashlake::document::Value;
use hashlake::hdc::{
    self, Adapter, Assumes, Batch, BatchId, BlockId, Config, Dialect, Put, Recall,
};
use hashlake::{ErrorKind, OpenOptions};
use minio_testbed::{Fault, FaultKind, Settings, TestBed};

use crate::data::*;

fn named(name: &str) -> Put {
    Put::new(name, name.to_owned()).id(name)
}

fn best(memory: &Hdc, cue: &str) -> hdc::Item {
    memory.recall(cue, &Recall::new().k(1)).unwrap().remove(0).item
}

/// The least that an adapter can be.
#[derive(Default)]
struct Lists {
    settings: RefCell<Option<Bytes>>,
    log: RefCell<Vec<Batch>>,
    staged: RefCell<Vec<Batch>>,
}

impl Adapter for Lists {
    fn settings(&self) -> hdc::Result<Option<Bytes>> {
        Ok(self.settings.borrow().clone())
    }

    fn load(&self) -> hdc::Result<Arc<[BatchId]>> {
        Ok(self.log.borrow().iter().map(|batch| batch.id).collect())
    }

    fn read(&self, blocks: &[BlockId]) -> hdc::Result<Vec<Bytes>> {
        Ok(blocks.iter().map(|id| self.log.borrow()[id.batch].blocks[id.block].clone()).collect())
    }

    fn stage(&self, batch: Batch) -> hdc::Result<()> {
        self.staged.borrow_mut().push(batch);
        Ok(())
    }

    fn append(&self, settings: Bytes, _: Assumes) -> hdc::Result<()> {
        self.settings.replace(Some(settings));
        self.log.borrow_mut().append(&mut self.staged.take());
        Ok(())
    }

    fn snapshot(&self, settings: Bytes) -> hdc::Result<()> {
        self.log.take();
        self.append(settings, Assumes::SameLog)
    }

    fn end(&self, _: bool) -> hdc::Result<()> {
        self.staged.take();
        Ok(())
    }
}

#[test]
fn every_adapter_behaves_alike() {
    let (folder, site) = (tempfile::tempdir().unwrap(), TestBed::shared().site());
    let file = folder.path().join("m.kmf");
    for memory in [
        memory().hdc("m"),
        Store::create(folder.path().join("store").to_str().unwrap()).unwrap().hdc("m"),
        on(&site).hdc("m"),
        #[cfg(feature = "sqlite")]
        Hdc::sqlite(folder.path().join("m.db"), "m", true).unwrap(),
        Hdc::with_adapter("m", Lists::default()),
    ] {
        assert!(matches!(memory.info(), Err(hdc::Error::NotFound { .. })), "{memory:?}");
        let mut config = Config::default();
        (config.dimension, config.value_cap_bytes) = (2048, 10);
        config.consolidation.cold_days = 0;
        assert!(memory.create(&config).unwrap());
        (0..14).for_each(|n| drop(memory.put(named(&format!("item {n}"))).unwrap()));
        let refused = memory.put(named("eleven bytes"));
        assert!(matches!(refused, Err(hdc::Error::ValueTooLarge { .. })));
        assert_eq!([(); 2].map(|()| memory.delete("item 0").unwrap()), [true, false]);

        std::thread::sleep(std::time::Duration::from_millis(2));
        assert_eq!(best(&memory, "item 1").value, "item 1");
        assert_eq!(memory.record().unwrap(), 1);
        assert_eq!(memory.consolidate().unwrap().archived, 12);
        assert!(best(&memory, "item 2").archived);
        memory.record().unwrap();
        assert_eq!(memory.info().unwrap().archived, 11);

        assert_eq!(memory.export(&file, Dialect::Reference).unwrap(), 13);
        memory.delete("item 3").unwrap();
        assert_eq!(memory.import(&file).unwrap(), 13);
        assert_eq!(memory.get("item 3").unwrap().value, "item 3");
    }
}

#[test]
fn one_commit_changes_a_track_a_document_and_a_memory_or_none() {
    let store = memory();
    let write = |n: i64, put: Put| {
        let mut transaction = store.transaction();
        transaction.upsert(rows(n, &[vec![1.0, 2.0]])).unwrap();
        transaction.put_document("docs", &n.to_string(), Value::from(n)).unwrap();
        transaction.put_hdc("m", put).unwrap();
        transaction.commit()
    };
    let sizes = || {
        let documents = store.documents("docs").keys("").unwrap().len();
        (store.info().unwrap().rows, documents, store.hdc("m").info().unwrap().items)
    };
    write(0, Put::new(vec![1.0, 2.0], "")).unwrap();
    assert_eq!(sizes(), (1, 1, 1));
    let error = write(1, Put::new(vec![1.0], "")).unwrap_err();
    assert!(error.to_string().starts_with("DimensionMismatch"), "{error}");
    assert_eq!((error.kind(), sizes()), (ErrorKind::InvalidInput, (1, 1, 1)));
}

#[test]
fn a_transactions_puts_and_deletes_take_effect_in_order() {
    let store = memory();
    let mut transaction = store.transaction();
    transaction.delete_hdc("m", "kept").unwrap();
    let made = transaction.put_hdc("m", Put::new("k", "")).unwrap();
    transaction.put_hdc("m", named("kept")).unwrap();
    transaction.put_hdc("m", named("gone")).unwrap();
    transaction.delete_hdc("m", "gone").unwrap();
    transaction.delete_hdc("absent", "x").unwrap();
    transaction.commit().unwrap();
    assert_eq!(
        [&made, "kept", "gone"].map(|id| store.hdc("m").get(id).is_ok()),
        [true, true, false]
    );
    assert_eq!(store.memories().unwrap().len(), 1);
}

#[test]
fn a_cold_recall_takes_four_round_trips_few_values_and_no_write() {
    let site = TestBed::shared().site();
    let value = |n: usize| hdc::Hypervector::random(&n.to_le_bytes(), 160_000).unwrap();
    let memory = on(&site).hdc("m");
    memory
        .put_many((0..300).map(|n| Put::new(format!("k{n}"), value(n).as_bytes().to_vec())))
        .unwrap();
    (0..20).for_each(|n| drop(memory.put(named(&format!("late {n}"))).unwrap()));

    site.proxy().reset();
    let store = on(&site);
    let memory = store.hdc("m");
    assert_eq!(best(&memory, "k7").value, value(7).as_bytes());
    let counts = site.proxy().reset();
    assert!(store.cost().round_trips <= 4 && counts.bytes_down < 500_000, "{counts:?}");
    assert_eq!(counts.requests, counts.gets);
    best(&memory, "k7");
    assert_eq!(site.proxy().counts().requests, 0);
}

#[test]
fn accesses_wait_for_a_recording_that_succeeds() {
    let site = TestBed::shared().site();
    let memory = on(&site).hdc("m");
    memory.put(named("a")).unwrap();
    best(&memory, "a");
    site.proxy().set(Settings { get_only: true, ..Settings::default() });
    best(&memory, "a");
    assert!(memory.record().is_err());
    let lost = Fault::new(FaultKind::LoseResponse).method("PUT").key("head").times(1);
    site.proxy().set(Settings::default().fault(lost));
    assert_eq!([(); 2].map(|()| memory.record().unwrap()), [2, 0]);
    assert_eq!(on(&site).hdc("m").get("a").unwrap().access_count, 2);
}

#[test]
fn recording_consolidates_when_that_is_due_and_enabled() {
    for enabled in [true, false] {
        let memory = memory().hdc("m");
        let mut config = Config::default();
        config.consolidation.enabled = enabled;
        (config.consolidation.interval_ms, config.consolidation.pull_threshold) = (0, 0);
        memory.create(&config).unwrap();
        let before = memory.put(named("a")).unwrap().key;
        memory.put(named("b")).unwrap();
        memory.recall("a", &Recall::new().min_similarity(0.0)).unwrap();
        memory.record().unwrap();
        assert_eq!(memory.get("a").unwrap().key != before, enabled);
    }
}

#[test]
fn a_writer_that_lost_the_creation_encodes_again() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Store::create(folder.path().to_str().unwrap()).unwrap();
    let (early, late) = (open().hdc("m"), open().hdc("m"));
    let mut config = Config::default();
    config.dimension = 1024;
    early.create(&config).unwrap();
    assert_eq!(late.put(named("a")).unwrap().key.dimension(), 1024);
    assert!(early.delete("a").unwrap(), "a delete sees what others wrote");
}

#[test]
fn a_write_is_not_refused_for_an_old_snapshot() {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().to_str().unwrap();
    let behind = Store::create(url).unwrap().hdc("m");
    assert!(matches!(behind.delete("a"), Err(hdc::Error::NotFound { what: "HDC memory", .. })));
    Store::open(url).unwrap().hdc("m").put(named("a")).unwrap();
    assert!(behind.delete("a").unwrap());
}

#[test]
fn the_past_stays_readable_after_compaction() {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().to_str().unwrap();
    let store = Store::create(url).unwrap();
    let memory = store.hdc("m");
    memory.put(Put::new("k", "old").id("k")).unwrap();
    let then = store.commit_id().unwrap();
    memory.put(Put::new("k", "new").id("k")).unwrap();
    assert_eq!(store.compact_memories().unwrap(), 1);
    assert_eq!(best(&memory, "k").value, "new");
    let past = Store::open_with(url, OpenOptions::new().at(then)).unwrap().hdc("m");
    assert_eq!(best(&past, "k").value, "old");
}

#[test]
fn a_failed_export_leaves_the_old_file() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("m.kmf");
    std::fs::write(&file, "old").unwrap();
    assert!(memory().hdc("absent").export(&file, Dialect::Draft).is_err());
    assert_eq!(std::fs::read(&file).unwrap(), b"old");
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}
