//! A memory on a shelf, with a clock that the test sets.

use std::io::Cursor;
use std::sync::Arc;

use hashlake_base::Threads;
use hashlake_hdc::*;
use hashlake_memory::{Engine, NoCache, Replay, Shelf, Sides};
use hashlake_protocol::memory::{Action, Layer, Memories, Memory, MemoryChange, Occasion};
use hashlake_protocol::three_way::{Base, Side};

pub const DAY: u64 = 24 * 60 * 60 * 1000;

pub struct Rig {
    pub shelf: Arc<Shelf>,
    pub now: u64,
    memories: Memories,
    substrate: Substrate,
}

pub fn threads() -> Threads {
    Threads::new(Some(3))
}

pub fn config(dimension: usize) -> Config {
    let mut config = Config::default();
    config.dimension = dimension;
    config
}

pub fn key(seed: &str, dimension: usize) -> Hypervector {
    TextEncoder::Whole.encode(seed, dimension).unwrap()
}

/// `key` with its first `bytes` bytes inverted.
pub fn noisy(key: &Hypervector, bytes: usize) -> Hypervector {
    let mut packed = key.as_bytes().to_vec();
    packed[..bytes].iter_mut().for_each(|byte| *byte = !*byte);
    Hypervector::from_bytes(&packed, key.dimension()).unwrap()
}

/// An item whose id, key and value are all `name`.
pub fn named(name: &str) -> Put {
    Put::new(name, name.to_owned()).id(name)
}

pub fn ids(matches: &[Match]) -> Vec<&str> {
    matches.iter().map(|found| found.item.id.as_str()).collect()
}

pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(7);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

impl Rig {
    pub fn empty() -> Self {
        Self::on(Arc::default(), Memories::default(), 1000 * DAY)
    }

    pub fn new(config: &Config) -> Self {
        let mut rig = Self::empty();
        assert!(rig.write(|session, now| session.create(config, now)).unwrap());
        rig
    }

    /// Another process's handle on the same state, which from here on is a branch.
    pub fn fork(&self) -> Self {
        Self::on(self.shelf.clone(), self.memories.clone(), self.now)
    }

    fn on(shelf: Arc<Shelf>, memories: Memories, now: u64) -> Self {
        Self { shelf, now, memories, substrate: Substrate::new("m", threads()) }
    }

    pub fn memory(&self) -> Option<&Memory> {
        self.memories.get("m")
    }

    pub fn layers(&self) -> &[Layer] {
        self.memory().map_or(&[], |memory| &memory.layers)
    }

    pub fn read<T>(&self, operation: impl FnOnce(Session, Moment) -> Result<T>) -> Result<T> {
        let layers = LayerAdapter::new(&*self.shelf, self.memory(), &NoCache);
        self.substrate.transact(&layers, false, |session| operation(session, self.moment()))
    }

    pub fn write<T>(&mut self, operation: impl FnOnce(Session, Moment) -> Result<T>) -> Result<T> {
        let mut outcome = None;
        let (layer, _) = self
            .shelf
            .layer(|sink| {
                let layers = LayerAdapter::new(&*self.shelf, self.memory(), &NoCache).writing(sink);
                let result =
                    self.substrate.transact(&layers, true, |it| operation(it, self.moment()));
                let (_, edit) = outcome.insert((result, layers.into_edit()));
                Ok(edit.as_ref().and_then(|edit| edit.contents.clone()).unwrap_or_default())
            })
            .unwrap();
        let (result, edit) = outcome.unwrap();
        if let (Ok(_), Some(edit)) = (&result, edit) {
            let layer = edit.contents.is_some().then_some(layer);
            self.apply(Action::Write(edit.to_write(KIND, self.memory(), layer).into()));
        }
        result
    }

    pub fn put(&mut self, put: Put) -> Item {
        self.write(|session, now| session.put(&put, now)).unwrap()
    }

    pub fn put_many(&mut self, puts: impl IntoIterator<Item = Put>) -> Vec<String> {
        let puts: Vec<Put> = puts.into_iter().collect();
        self.write(|session, now| session.put_many(&puts, now)).unwrap()
    }

    pub fn get(&self, id: &str) -> Result<Item> {
        self.read(|session, _| session.get(id))
    }

    pub fn delete(&mut self, id: &str) -> bool {
        self.write(|session, _| session.delete(&[id.to_owned()])).unwrap()[0]
    }

    pub fn info(&self) -> Info {
        self.read(|session, _| session.info()).unwrap()
    }

    pub fn recall(&self, cue: impl Into<Key>, options: Recall) -> Vec<Match> {
        self.read(|session, now| session.recall(&[cue.into()], &options, now)).unwrap().remove(0)
    }

    pub fn record(&mut self) {
        let accesses = self.substrate.take_accesses();
        self.write(|session, _| session.record(&accesses)).unwrap();
    }

    pub fn consolidate(&mut self) -> Report {
        self.write(|session, _| session.consolidate(None)).unwrap()
    }

    pub fn import(&mut self, file: &[u8]) -> Result<usize> {
        let file = Kmf::open(Cursor::new(file))?;
        self.write(|session, _| session.import(&file))
    }

    pub fn export(&self, dialect: Dialect) -> Vec<u8> {
        let mut file = Cursor::new(Vec::new());
        self.read(|session, _| session.export(dialect, &mut file)).unwrap();
        file.into_inner()
    }

    /// Merges the layers from `first` on into one.
    pub fn merge_layers(&mut self, first: usize) {
        let (engine, run) = (self.engine(), &self.layers()[first..]);
        let merge = self.shelf.layer(|sink| engine.merge(&*self.shelf, run, first == 0, sink));
        let inputs = run.iter().map(Layer::id).collect();
        self.apply(Action::Merge { inputs, output: merge.unwrap().0.into() });
    }

    /// Replays what `theirs` changed since the base.
    pub fn merge_branch(
        &mut self,
        (base, ancestors): (&Base, &[&Self]),
        theirs: &Self,
        prefer: Option<Side>,
    ) -> Replay {
        let ancestors = Vec::from_iter(ancestors.iter().map(|it| it.layers()));
        let sides =
            Sides { prefer, ..Sides::new(base, &ancestors, self.layers(), theirs.layers()) };
        let mut replay = Replay::default();
        let written = self.shelf.layer(|sink| {
            replay = self.engine().replay(&*self.shelf, sides, sink)?;
            Ok(replay.contents.clone().unwrap_or_default())
        });
        if let Some(contents) = replay.contents.take() {
            let settings = self.memory().unwrap().config.clone();
            let edit = hashlake_memory::Edit::append(contents).config(settings);
            let write = edit.to_write(KIND, self.memory(), Some(written.unwrap().0));
            self.apply(Action::Write(write.into()));
        }
        replay
    }

    pub fn engine(&self) -> HdcEngine {
        HdcEngine::new(self.memory().unwrap().config.clone())
    }

    fn apply(&mut self, action: Action) {
        let change = MemoryChange { name: "m".to_owned(), action };
        self.memories.apply(&change, Occasion { sequence: 1, time: 0, branch: "main" }).unwrap();
    }

    fn moment(&self) -> Moment {
        Moment { millis: self.now, nonce: (self.layers().len() as u128) << 32 }
    }
}
