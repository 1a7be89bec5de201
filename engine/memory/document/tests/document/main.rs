//! The engine against a plain model, through batches, merges of layers and merges of branches.

mod branches;

use std::collections::{BTreeMap, BTreeSet};

use hashlake_document::{
    Batch, Documents, Filter, Operation, Order, Query, Reader, Value, ValueType,
};
use hashlake_memory::{Contents, Engine, Replay, Shelf, Sides, Sink};
use hashlake_protocol::memory::{Layer, Origin};
use hashlake_protocol::seeded::Rng;
use hashlake_protocol::three_way::{Base, Side};
use hashlake_protocol::{Address, Checksum};

/// A branch's layers, beside the model: the set of its writes.
#[derive(Clone, Default)]
struct Branch {
    name: &'static str,
    layers: Vec<Layer>,
    events: u64,
    writes: BTreeSet<(String, u64, &'static str, Option<i64>)>,
}

impl Branch {
    fn commit(&mut self, shelf: &Shelf, batch: &Batch) {
        self.append(shelf, |sink| batch.write(sink));
    }

    fn append(
        &mut self,
        shelf: &Shelf,
        write: impl FnOnce(&mut dyn Sink) -> hashlake_base::Result<Contents>,
    ) {
        let origin = Origin { first_event: self.events + 1, time: 7, branch: self.name.into() };
        let (layer, contents) = shelf.layer(write).unwrap();
        self.layers.push(Layer { origin: Some(origin), ..layer });
        self.events += contents.events;
    }

    fn write(&mut self, shelf: &Shelf, rng: &mut Rng) {
        let mut batch = Batch::new();
        for n in 1..=1 + rng.below(4) {
            let key = ["a", "a\u{1}", "ab", "b", "é"][rng.below(5) as usize];
            let value = (rng.below(4) > 0).then(|| rng.below(3) as i64);
            match value {
                Some(number) => batch.put(key, &number.into()).unwrap(),
                None => batch.delete(key).unwrap(),
            };
            self.writes.insert((key.to_owned(), self.events + n, self.name, value));
        }
        self.commit(shelf, &batch);
    }

    fn merge_layers(&mut self, shelf: &Shelf, start: usize) {
        let run = self.layers.split_off(start);
        let merged = shelf.layer(|sink| Documents.merge(shelf, &run, start == 0, sink));
        self.layers.push(merged.unwrap().0);
    }

    /// Returns the conflicts.
    fn replay(
        &mut self,
        shelf: &Shelf,
        (base, ancestors): (&Base, &[&Self]),
        theirs: &Self,
        prefer: Option<Side>,
    ) -> Vec<String> {
        let ancestors = Vec::from_iter(ancestors.iter().map(|it| &it.layers[..]));
        let sides = Sides { prefer, ..Sides::new(base, &ancestors, &self.layers, &theirs.layers) };
        let mut replay = Replay::default();
        let written = shelf.layer(|sink| {
            replay = Documents.replay(shelf, sides, sink)?;
            Ok(replay.contents.clone().unwrap_or_default())
        });
        self.layers.extend(replay.contents.map(|_| written.unwrap().0));
        self.events = self.events.max(theirs.events);
        replay.second_layer.into_iter().for_each(|second_layer| self.append(shelf, second_layer));
        replay.conflicts
    }

    /// With no base, every key that differs is decided by the rule alone.
    fn merge(&mut self, shelf: &Shelf, theirs: &Self) {
        assert_eq!(self.replay(shelf, (&Base::Unknown, &[]), theirs, None), [""; 0]);
        self.writes.extend(theirs.writes.iter().cloned());
    }

    fn check(&self, shelf: &Shelf, at_event: Option<u64>) {
        let mut expected = BTreeMap::<_, (_, _, BTreeMap<_, _>)>::new();
        for (key, event, branch, value) in &self.writes {
            if at_event.is_none_or(|last| *event <= last) {
                let entry = expected.entry(key.clone()).or_default();
                (entry.0, entry.1) = (value.map(Value::from), *event);
                entry.2.insert(branch.to_string(), *event);
            }
        }
        let reader = Reader::open(shelf, &self.layers).unwrap();
        for (key, (value, ..)) in &expected {
            assert_eq!(reader.get(key, at_event).unwrap().map(|it| it.value), *value);
            let history = reader.why(key).unwrap();
            let history = history.iter().map(|it| (it.event, &*it.branch, it.operation));
            let writes = self.writes.iter().rev().filter(|write| write.0 == *key);
            let operation =
                |value: Option<i64>| value.map_or(Operation::Delete, |_| Operation::Put);
            assert!(history.eq(writes.map(|it| (it.1, it.2, operation(it.3)))));
        }
        expected.retain(|_, (value, ..)| value.is_some());
        let query = at_event.map_or(Query::new(), |event| Query::new().at_event(event));
        let found = reader.query(&query).unwrap().into_iter();
        let found = found.map(|it| (it.key, (Some(it.value), it.event, it.version)));
        assert_eq!(Vec::from_iter(found), Vec::from_iter(expected));
    }
}

#[test]
fn branches_that_write_and_merge_at_random_follow_the_model_and_converge() {
    for seed in 0..20 {
        let (shelf, mut rng) = (Shelf::default(), Rng::derive("documents", seed));
        let mut base = Branch { name: "main", ..Branch::default() };
        (0..3).for_each(|_| base.write(&shelf, &mut rng));
        let mut branches = ["main", "left", "right"].map(|name| Branch { name, ..base.clone() });
        for _ in 0..30 {
            let theirs = branches[rng.below(3) as usize].clone();
            let ours = &mut branches[rng.below(3) as usize];
            match rng.below(5) {
                0 => ours.merge(&shelf, &theirs),
                1 => ours.merge_layers(&shelf, rng.below(ours.layers.len() as u64) as usize),
                _ => ours.write(&shelf, &mut rng),
            }
            ours.check(&shelf, None);
            ours.check(&shelf, Some(rng.below(ours.events)));
        }
        let all = branches.clone();
        let converged = branches.map(|mut ours| {
            all.iter().for_each(|theirs| ours.merge(&shelf, theirs));
            ours.merge_layers(&shelf, 0);
            ours.layers[0].stored
        });
        assert_eq!(converged, [converged[0]; 3], "seed {seed}");
    }
}

#[test]
fn all_nine_types_come_back_and_queries_pick_among_them() {
    let values = [
        Value::Null,
        true.into(),
        i64::MIN.into(),
        0.1.into(),
        "東京".into(),
        b"\0\xff"[..].into(),
        vec![Value::Null, 7.into()].into(),
        Value::parse_json(r#"{"user": {"tags": ["a", "b"]}}"#).unwrap(),
        Address::of(b"").into(),
    ];
    let (shelf, mut branch, mut batch) = (Shelf::default(), Branch::default(), Batch::new());
    for (n, value) in values.iter().enumerate().rev() {
        batch.put(&format!("k{n}"), value).unwrap();
    }
    branch.commit(&shelf, &batch);
    let reader = Reader::open(&shelf, &branch.layers).unwrap();
    for (document, value) in reader.query(&Query::new()).unwrap().iter().zip(&values) {
        assert_eq!((&document.value, document.hash), (value, value.hash().unwrap()));
    }

    let keys = |query: Query| -> String {
        reader.query(&query).unwrap().into_iter().map(|document| document.key).collect()
    };
    let filtered = |filter| keys(Query::new().filter(filter));
    assert_eq!(filtered(Filter::field("user.tags.1", "b")), "k7");
    assert_eq!(filtered(Filter::TypeEquals(ValueType::Bytes)), "k5");
    assert_eq!(filtered(Filter::EventAfter(7)), "k0k1");
    assert_eq!(
        keys(Query::new().prefix("k").filter(Filter::KeyAfter("k2".into())).limit(2)),
        "k3k4"
    );
    assert_eq!(keys(Query::new().order_by(Order::Oldest).limit(2)), "k8k7");
    assert_eq!(keys(Query::new().order_by(Order::Newest).limit(3)), "k0k1k2");
    assert_eq!(keys(Query::new().prefix("k1").prefix("k2")), "");
    assert_eq!(reader.keys("k").unwrap().len(), 9);
    assert_eq!(reader.get("k1\0", Some(99)).unwrap(), None);
}

#[test]
fn a_listing_goes_on_from_the_log_past_a_damaged_page_and_a_merge_mends_it() {
    let (shelf, mut branch, mut batch) = (Shelf::default(), Branch::default(), Batch::new());
    let keys: Vec<_> = (0..3000).map(|n| format!("{n:04}")).collect();
    keys.iter().for_each(|key| _ = batch.put(key, &key.repeat(20).into()).unwrap());
    branch.commit(&shelf, &batch);
    let listed = |branch: &Branch| {
        let before = shelf.bytes_read();
        assert_eq!(Reader::open(&shelf, &branch.layers).unwrap().keys("").unwrap(), keys);
        shelf.bytes_read() - before
    };
    let sound = listed(&branch);

    let within_snapshot = (1, sound as u32 / 2, 1, Checksum::of(b"")).into();
    shelf.damage(branch.layers[0].stored, within_snapshot).unwrap();
    assert!(listed(&branch) > sound);
    branch.merge_layers(&shelf, 0);
    assert!(listed(&branch) < sound + sound / 10);
}

#[test]
fn a_bad_key_adds_nothing() {
    let mut batch = Batch::new();
    for key in ["", "a\0b", &"k".repeat(4097)] {
        let error = batch.put(key, &Value::Null).unwrap_err().to_string();
        assert!(error.contains("cannot be a key") && error.len() < 200, "{error}");
    }
    assert!(batch.is_empty());
}

#[test]
fn the_layer_format_is_pinned() {
    let mut batch = Batch::new();
    batch.put("a", &1.into()).unwrap().delete("b").unwrap();
    let (layer, _) = Shelf::default().layer(|sink| batch.write(sink)).unwrap();
    assert_eq!(
        (layer.stored.address.to_string().as_str(), layer.bytes),
        ("d2vo4oayujw2o37kkpt55zva6zlt5xkwaqrqlj6tzrji6tgfwh3ds", 175)
    );
}
