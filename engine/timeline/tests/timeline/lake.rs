//! A store for tests, and commits that each add one bundle to a track.

use std::cell::Cell;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hashlake_connector::Connector;
use hashlake_protocol::pack::{Lane, PackWriter, Stored};
use hashlake_protocol::seeded::Rng;
use hashlake_protocol::track::{Base, Entry, Shape, TrackChange, VectorShape, Write};
use hashlake_protocol::{IdKind, Metric};
use hashlake_timeline::{Change, Committed, Env, Prepared, Timeline, Uploads, View};
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use tokio::time::Instant;

pub const MAIN: &str = "main";
pub const TRIP: Duration = Duration::from_millis(25);

pub struct Lake {
    store: Arc<ThrottledStore<InMemory>>,
    pub env: Env,
}

impl Lake {
    pub async fn new() -> Self {
        let lake = Self::empty();
        lake.process().create().await.unwrap();
        lake
    }

    /// A bucket with no store in it.
    pub fn empty() -> Self {
        // Each test has a thread, and so its own count, by which its stores differ.
        thread_local!(static BUCKETS: Cell<u64> = const { Cell::new(0) });
        BUCKETS.set(BUCKETS.get() + 1);
        let config = ThrottleConfig {
            wait_get_per_call: TRIP,
            wait_put_per_call: TRIP,
            wait_list_per_call: TRIP,
            ..ThrottleConfig::default()
        };
        // The store dates objects by the real clock, so this one starts there too.
        let (epoch, start) = (Env::system().now(), Instant::now());
        let rng = Mutex::new(Rng::derive("test", BUCKETS.get()));
        let env = Env::new(
            move || epoch + start.elapsed().as_micros() as i64,
            move || rng.lock().unwrap().u64(),
        );
        Self { store: Arc::new(ThrottledStore::new(InMemory::new(), config)), env }
    }

    /// A handle that shares nothing with any other, and has read nothing.
    pub fn process(&self) -> Timeline {
        Timeline::new(Connector::over(self.store.clone()), self.env.clone())
    }

    pub async fn tip(&self, branch: &str) -> View {
        let timeline = self.process();
        timeline.resolve(&timeline.open().await.unwrap(), branch, None).await.unwrap()
    }

    /// The messages of a branch's commits, oldest first.
    pub async fn messages(&self, branch: &str) -> Vec<String> {
        let (mut log, mut messages) = (self.process().log(&self.tip(branch).await), Vec::new());
        while let Some(commit) = log.next().await.unwrap() {
            messages.push(commit.message.clone());
        }
        messages.reverse();
        messages
    }

    pub async fn keys(&self, folder: &str) -> Vec<String> {
        let entries = self.process().connector().list(folder).await.unwrap();
        entries.into_iter().map(|entry| entry.key).collect()
    }

    pub async fn assert_sound(&self) {
        assert_eq!(self.process().verify().await.unwrap().damage, []);
    }
}

/// Uploads a bundle with one pack, as a segment of one row with an automatic id.
pub async fn segment(uploads: &Uploads, content: &str) -> Entry {
    let mut writer = PackWriter::new(uploads.stamp());
    writer.append(Lane::Packs(0), content.as_bytes());
    let (stored, packs) = writer.finish(b"root");
    let puts = packs.into_iter().map(|pack| uploads.put(&pack.stored.key(), pack.bytes));
    futures::future::try_join_all(puts).await.unwrap();
    entry(stored)
}

fn entry(stored: Stored) -> Entry {
    Entry {
        rows: 1,
        bytes: 1,
        base: Base { id: Some(0), ..Base::default() },
        ids: Some((0, 0)),
        ..Entry::new(stored)
    }
}

pub fn append(entry: Entry, dim: u32) -> Change {
    let shape = Shape {
        id: "id".into(),
        ids: IdKind::Integer,
        columns: Vec::new(),
        time: None,
        keywords: None,
        vectors: vec![VectorShape {
            name: "vector".into(),
            dim,
            metric: Metric::L2,
            ..VectorShape::default()
        }],
        cluster_by: None,
    };
    on_track(Write { segments: vec![entry], ..Write::new(shape, None) }.into())
}

fn on_track(change: TrackChange) -> Change {
    Change::Track { name: "rows".into(), change }
}

pub async fn prepare(timeline: &Timeline, branch: &str, message: &str) -> Prepared {
    let uploads = timeline.uploads(&timeline.open().await.unwrap(), branch);
    let change = append(segment(&uploads, message).await, 2);
    Prepared::new(vec![change]).uploads(uploads).message(message)
}

pub async fn write(timeline: &Timeline, branch: &str, message: &str) -> Committed {
    timeline.commit(branch, prepare(timeline, branch, message).await).await.unwrap()
}

/// Makes a commit that holds nothing but its message.
pub async fn note(timeline: &Timeline, branch: &str, message: impl ToString) -> Committed {
    timeline.commit(branch, Prepared::new(Vec::new()).message(message.to_string())).await.unwrap()
}

/// Replaces every segment on the default branch by one.
pub async fn compact(timeline: &Timeline) -> Committed {
    let snapshot = timeline.refresh().await.unwrap();
    let track = &snapshot.tip().registry.tracks["rows"];
    let (uploads, span) = (timeline.uploads(&snapshot, MAIN), (1, track.ordinal));
    let segments = vec![Entry { span, ..segment(&uploads, "merged").await }];
    let merge = TrackChange::Merge { epoch: track.epoch, span, indexes: Vec::new(), segments };
    let prepared = Prepared::new(vec![on_track(merge)]).uploads(uploads).upkeep();
    timeline.commit(MAIN, prepared).await.unwrap()
}
