//! The SQLite adapter.

#![cfg(feature = "sqlite")]

use std::path::Path;

use hashlake_hdc::*;

use crate::rig::{named, threads};

const NOW: Moment = Moment { millis: 1, nonce: 0 };

struct Handle(Substrate, Sqlite);

impl Handle {
    fn open(path: &Path, name: &str) -> Self {
        Self(Substrate::new(name, threads()), Sqlite::open(path, name, true).unwrap())
    }

    fn put(&self, puts: &[Put]) -> Result<Vec<String>> {
        self.0.transact(&self.1, true, |session| session.put_many(puts, NOW))
    }

    fn read<T>(&self, operation: impl FnOnce(Session) -> Result<T>) -> Result<T> {
        self.0.transact(&self.1, false, operation)
    }
}

#[test]
fn concurrent_writers_lose_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = &folder.path().join("données #1?.db");
    std::thread::scope(|scope| {
        for writer in 0..8 {
            scope.spawn(move || {
                let handle = Handle::open(path, "m");
                (0..5).for_each(|n| drop(handle.put(&[named(&format!("{writer}.{n}"))]).unwrap()));
            });
        }
    });
    assert_eq!(Handle::open(path, "m").read(|session| session.info()).unwrap().items, 40);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1, "a single file");
}

#[test]
fn the_journal_is_folded_and_other_memories_are_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("m.db");
    let [handle, reader, other] = ["m", "m", "'; --"].map(|name| Handle::open(&path, name));
    other.put(&[named("kept")]).unwrap();
    for n in 0..200u8 {
        let value = Hypervector::random(&[n], MAX_DIMENSION).unwrap().as_bytes().to_vec();
        handle.put(&[Put::new("k", value.clone()).id("k")]).unwrap();
        assert_eq!(reader.read(|session| session.get("k")).unwrap().value, value);
    }
    assert!(path.metadata().unwrap().len() < 6 << 20, "26 MB were written");
    assert_eq!(other.read(|session| session.get("kept")).unwrap().value, "kept");
}

#[test]
fn a_failed_write_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let handle = Handle::open(&folder.path().join("m.db"), "m");
    assert!(matches!(handle.read(|session| session.info()), Err(Error::NotFound { .. })));
    handle.put(&[named("first")]).unwrap();
    let puts = [Put::new("fills a batch", vec![0; 9 << 20]), Put::new("k", vec![0; 17 << 20])];
    assert!(matches!(handle.put(&puts), Err(Error::ValueTooLarge { .. })));
    assert_eq!(handle.read(|session| session.info()).unwrap().items, 1);
}

#[test]
fn damage_and_foreign_files_are_reported() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("m.db");
    assert!(Sqlite::open(&path, "m", false).is_err() && !path.exists());
    Handle::open(&path, "m").put(&[Put::new("k", "a precious value").id("k")]).unwrap();
    let mut file = std::fs::read(&path).unwrap();
    let at = file.windows(8).position(|bytes| bytes == b"precious").unwrap();
    file[at] ^= 1;
    std::fs::write(&path, file).unwrap();
    let result = Handle::open(&path, "m").read(|session| session.get("k"));
    assert!(matches!(result, Err(Error::CorruptSnapshot(_))));

    std::fs::write(&path, "notes ".repeat(100)).unwrap();
    let error = Handle::open(&path, "m").put(&[named("k")]).unwrap_err();
    assert!(error.to_string().contains("not a database"), "{error}");
    assert_eq!(std::fs::read(&path).unwrap().len(), 600);
}
