//! A local folder, shared by processes.

use std::process::Stdio;

use hashlake_connector::{Connector, Expect, Options, Swap};

use crate::{child, from_parent, until};

const INCREMENTS: u64 = 25;

fn open(path: &str) -> Connector {
    Connector::open(path, &Options::new()).unwrap()
}

/// The count is written many times over, so that a torn write would show.
async fn count(store: &Connector) -> (u64, Expect) {
    let Some((bytes, version)) = store.get_versioned("count").await.unwrap() else {
        return (0, Expect::Absent);
    };
    assert!(bytes == bytes[..8].repeat(1024));
    (u64::from_le_bytes(bytes[..8].try_into().unwrap()), Expect::Version(version))
}

async fn increment(store: &Connector) {
    loop {
        let (count, expect) = count(store).await;
        let next = (count + 1).to_le_bytes().repeat(1024);
        if let Swap::Done(_) = store.put_if("count", next.into(), expect).await.unwrap() {
            return;
        }
    }
}

#[tokio::test]
#[ignore = "a child process of other tests"]
async fn incrementer() {
    let (path, times) = (from_parent("STORE"), from_parent("TIMES"));
    let store = open(&path);
    for _ in 0..times.parse().unwrap() {
        increment(&store).await;
    }
}

fn spawn_incrementer(path: &str, times: u64) -> std::process::Child {
    let mut command = child("folder::incrementer");
    command
        .env("STORE", path)
        .env("TIMES", times.to_string())
        .stdout(Stdio::null())
        .spawn()
        .unwrap()
}

#[tokio::test]
async fn processes_that_swap_at_once_lose_no_update() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    for mut writer in [(); 6].map(|()| spawn_incrementer(path, INCREMENTS)) {
        assert!(writer.wait().unwrap().success());
    }
    assert_eq!(count(&open(path)).await.0, 6 * INCREMENTS);
}

#[tokio::test]
async fn a_killed_writer_leaves_a_whole_object_and_no_lock() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    let (store, stored) = (open(path), || std::fs::read(folder.path().join("count")).ok());
    for _ in 0..5 {
        let before = stored();
        let mut writer = spawn_incrementer(path, 10_000);
        until(|| stored() != before).await;
        writer.kill().unwrap();
        writer.wait().unwrap();

        let left = count(&store).await.0;
        increment(&store).await;
        assert_eq!(count(&store).await.0, left + 1);
        assert_eq!(store.list("").await.unwrap().len(), 1);
    }
}
