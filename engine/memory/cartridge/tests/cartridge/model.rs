//! Random batches, merges and time travel against plain maps.

use std::collections::{BTreeMap, BTreeSet};

use hashlake_cartridge::{Batch, Direction, Follow, Operation, Reader, Search};
use hashlake_protocol::seeded::Rng;

use crate::rig::Rig;

const WORDS: [&str; 6] = ["pager", "btree", "cache", "log", "lock", "heap"];
const KINDS: [&str; 2] = ["uses", "used"];
const IDS: u64 = 14;

#[derive(Clone, Default)]
struct Model {
    /// Words and size.
    entities: BTreeMap<String, (Vec<&'static str>, u64)>,
    /// Source, type and target, to weight.
    edges: BTreeMap<(String, &'static str, String), f64>,
}

impl Model {
    /// Makes up an operation that is valid, and applies it.
    fn step(&mut self, rng: &mut Rng) -> Operation {
        let [a, b] = [(); 2].map(|()| format!("e{}", rng.below(IDS)));
        let words: Vec<_> = (0..rng.below(6)).map(|_| WORDS[rng.below(6) as usize]).collect();
        let (kind, size) = (KINDS[rng.below(2) as usize], rng.below(10));
        let (has_a, has_b) = (self.entities.contains_key(&a), self.entities.contains_key(&b));
        let key = (a.clone(), kind, b.clone());
        match rng.below(12) {
            0 if has_a => {
                self.entities.remove(&a);
                self.edges.retain(|(source, _, target), _| *source != a && *target != a);
                Operation::delete_entity(a)
            }
            1 if has_a => {
                self.entities.get_mut(&a).unwrap().1 = size;
                Operation::update_entity(a).attribute("size", size)
            }
            2 if has_a => {
                self.edges.retain(|(source, of, _), _| (source, *of) != (&a, kind));
                Operation::remove_relationships(a, kind)
            }
            3..6 if self.edges.remove(&key).is_some() => Operation::remove_relationship(a, kind, b),
            3..11 if has_a && has_b => {
                self.edges.insert(key, size as f64 / 8.0);
                Operation::add_relationship(a, kind, b).weight(size as f64 / 8.0)
            }
            _ => {
                self.entities.insert(a.clone(), (words.clone(), size));
                Operation::create_entity(a, "thing").text(words.join(" ")).attribute("size", size)
            }
        }
    }

    fn walk(
        &self,
        start: &str,
        direction: Direction,
        kinds: &[&str],
        least: f64,
    ) -> Vec<(u32, String)> {
        let mut depths = BTreeMap::from([(start.to_owned(), 0)]);
        for depth in 1..=3 {
            for ((source, kind, target), &weight) in &self.edges {
                for (way, from, to) in
                    [(Direction::In, source, target), (Direction::Out, target, source)]
                {
                    let taken = direction != way && kinds.contains(kind) && weight >= least;
                    if taken && depths.get(from) == Some(&(depth - 1)) {
                        depths.entry(to.clone()).or_insert(depth);
                    }
                }
            }
        }
        let reached: BTreeSet<_> = depths.into_iter().map(|(id, depth)| (depth, id)).collect();
        reached.into_iter().skip(1).collect()
    }

    fn bm25(&self, term: &str, words: &[&str]) -> f32 {
        let texts: Vec<_> =
            self.entities.values().map(|it| &it.0).filter(|it| !it.is_empty()).collect();
        let (all, holders) =
            (texts.len() as f32, texts.iter().filter(|it| it.contains(&term)).count() as f32);
        let mean = texts.iter().map(|it| it.len()).sum::<usize>() as f32 / all;
        let count = words.iter().filter(|word| **word == term).count() as f32;
        let weight = (1.0 + (all - holders + 0.5) / (holders + 0.5)).ln();
        weight * 2.2 * count / (count + 1.2 * (0.25 + 0.75 * words.len() as f32 / mean))
    }

    fn check(&self, reader: &Reader<'_>, rng: &mut Rng) {
        for id in (0..IDS).map(|n| format!("e{n}")) {
            let found = reader.get(&id).unwrap();
            let found =
                found.map(|it| (it.text.clone(), it.attribute("size").unwrap().as_u64().unwrap()));
            assert_eq!(found, self.entities.get(&id).map(|(words, size)| (words.join(" "), *size)));
        }
        self.check_searches(reader, rng);
        for (id, other) in self.entities.keys().zip(self.entities.keys().rev()).take(4) {
            let direction = [Direction::Out, Direction::In, Direction::Both][rng.below(3) as usize];
            let (kinds, least) = (&KINDS[rng.below(2) as usize..], rng.below(3) as f64 / 4.0);
            let follow =
                Follow::new().depth(3).direction(direction).types(kinds.to_vec()).min_weight(least);
            let visits = reader.walk(id, &follow).unwrap();
            let found: Vec<_> = visits.iter().map(|it| (it.depth, it.id.clone())).collect();
            assert_eq!(found, self.walk(id, direction, kinds, least));

            let path = reader.path(id, other, &follow).unwrap();
            let path =
                path.map(|hops| (hops.len() as u32, hops.iter().map(|it| it.weight).product()));
            let visit = visits.iter().find(|it| it.id == *other).map(|it| (it.depth, it.score));
            assert_eq!(path, if id == other { Some((0, 1.0)) } else { visit });
        }
        let heavy =
            reader.relationships(&Follow::new().types(["uses"]).min_weight(0.5), 999).unwrap();
        let heavy: BTreeSet<_> =
            heavy.into_iter().map(|it| (it.source, "uses", it.target)).collect();
        let expected = self.edges.iter().filter(|(key, weight)| key.1 == "uses" && **weight >= 0.5);
        assert_eq!(heavy, expected.map(|(key, _)| key.clone()).collect());
    }

    fn check_searches(&self, reader: &Reader<'_>, rng: &mut Rng) {
        let mut words = WORDS;
        rng.shuffle(&mut words);
        let [a, b, c, ..] = words;
        let apart = |words: &[&str], gaps: &[isize]| {
            let places =
                |term| words.iter().zip(0..).filter(move |it| *it.0 == term).map(|it| it.1);
            places(a).any(|here: isize| places(b).any(|there| gaps.contains(&(there - here))))
        };
        type Test<'a> = &'a dyn Fn(&[&str], u64) -> bool;
        let cases: [(String, Test<'_>); 6] = [
            (format!("{a} AND ({b} OR {c})"), &|it, _| {
                it.contains(&a) && (it.contains(&b) || it.contains(&c))
            }),
            (format!("{a} NOT {b} OR size>7"), &|it, size| {
                it.contains(&a) && !it.contains(&b) || size > 7
            }),
            (format!("NOT {a} size<=4"), &|it, size| !it.contains(&a) && size <= 4),
            (format!("\"{a} {b}\""), &|it, _| apart(it, &[1])),
            (format!("{a} NEAR/1 {b}"), &|it, _| apart(it, &[-2, -1, 1, 2])),
            ("size!=3 type=thing".to_owned(), &|_, size| size != 3),
        ];
        for (at, (query, test)) in cases.into_iter().enumerate() {
            let hits = reader.search(&Search::new(&query).k(99)).unwrap();
            let expected =
                self.entities.iter().filter(|(_, it)| test(&it.0, it.1)).map(|(id, _)| id);
            assert_eq!(
                BTreeSet::from_iter(hits.iter().map(|it| &it.id)),
                expected.collect(),
                "{query}"
            );
            assert!(hits.is_sorted_by(|a, b| a.score >= b.score));
            for hit in hits.iter().filter(|_| at == 0) {
                let score: f32 =
                    [a, b, c].map(|term| self.bm25(term, &self.entities[&hit.id].0)).iter().sum();
                assert!((hit.score - score).abs() < 1e-4, "{query}: {hit:?}, not {score}");
            }
        }
    }
}

#[test]
fn random_batches_agree_with_a_model_now_and_as_of_any_transaction() {
    for seed in 0..4 {
        println!("seed {seed}");
        let (mut rng, mut rig) = (Rng::derive("cartridge", seed), Rig::default());
        let mut models = vec![Model::default()];
        for _ in 0..25 {
            let mut model = models[models.len() - 1].clone();
            let batch = Batch::of((0..1 + rng.below(30)).map(|_| model.step(&mut rng))).unwrap();
            models.truncate(rig.apply(&batch).unwrap().txn as usize);
            models.push(model);
            if rig.layers.len() > 2 && rng.below(3) == 0 {
                let start = rng.below(rig.layers.len() as u64 - 1) as usize;
                rig.merge(start..rig.layers.len().min(start + 2 + rng.below(3) as usize));
            }
            models[models.len() - 1].check(&rig.reader(), &mut rng);
            let txn = rng.below(models.len() as u64);
            models[txn as usize].check(&rig.reader().as_of(txn).unwrap(), &mut rng);
        }
        let (report, last) = (rig.reader().validate().unwrap(), &models[models.len() - 1]);
        assert_eq!(report.problems, [""; 0]);
        assert_eq!(
            [report.entities, report.relationships],
            [last.entities.len(), last.edges.len()].map(|n| n as u64)
        );
    }
}

#[test]
fn a_large_layer_is_read_by_range_and_stays_small() {
    const COUNT: u64 = 12_000;
    let (mut rng, mut rig) = (Rng::derive("large", 1), Rig::default());
    let id = |n: u64| format!("file:{}", n * 7919 % COUNT);
    let entities =
        (0..COUNT).map(|n| Operation::create_entity(id(n), "file").attribute("n", n).text("page"));
    let star =
        (1..COUNT).map(|n| Operation::add_relationship(id(n), "part_of", id(0)).weight(rng.unit()));
    rig.apply(&Batch::of(entities.chain(star)).unwrap()).unwrap();

    let before = (rig.shelf.reads(), rig.shelf.bytes_read());
    assert_eq!(rig.reader().get(&id(777)).unwrap().unwrap().attribute("n"), Some(&777.into()));
    assert_eq!(rig.shelf.reads() - before.0, 2, "the top page and a leaf");
    assert!(rig.shelf.bytes_read() - before.1 < 16 << 10);
    rig.reader().get(&id(777)).unwrap();
    assert_eq!(rig.shelf.reads() - before.0, 2, "and then nothing");

    let spokes = rig.reader().walk(&id(0), &Follow::new().direction(Direction::In)).unwrap();
    assert_eq!(spokes.len() as u64, COUNT - 1);
    assert_eq!(
        rig.reader().search(&Search::new("page n>=500 n<9500").k(99_999)).unwrap().len(),
        9000
    );
    let report = rig.reader().validate().unwrap();
    assert!(
        report.entity_bytes < 100 * COUNT && report.relationship_bytes < 50 * COUNT,
        "{report:?}"
    );

    let ended = rig.apply(&Batch::of([Operation::delete_entity(id(0))]).unwrap()).unwrap();
    assert_eq!(ended.relationships as u64, COUNT - 1);
}
