//! Three-way merges: reverts, preferences and several ancestors.

use hashlake_document::{Batch, Query, Reader};
use hashlake_memory::Shelf;
use hashlake_protocol::seeded::Rng;
use hashlake_protocol::three_way::{Base, Side};

use crate::Branch;

const ONE: &Base = &Base::Commit(0);

impl Branch {
    /// A branch from this one, with these puts.
    fn then(&self, shelf: &Shelf, name: &'static str, puts: &[(&str, i64)]) -> Self {
        let (mut branch, mut batch) = (Self { name, ..self.clone() }, Batch::new());
        puts.iter().for_each(|(key, value)| _ = batch.put(key, &(*value).into()).unwrap());
        branch.commit(shelf, &batch);
        branch
    }

    fn reverted(&self, to: &Self) -> Self {
        Self { layers: to.layers.clone(), ..self.clone() }
    }

    fn shown(&self, shelf: &Shelf) -> String {
        let all = Reader::open(shelf, &self.layers).unwrap().query(&Query::new()).unwrap();
        Vec::from_iter(all.iter().map(|it| format!("{}={}", it.key, it.value.to_json()))).join(" ")
    }
}

#[test]
fn a_revert_is_carried_either_way_even_between_merged_layers() {
    let shelf = Shelf::default();
    let old = Branch::default().then(&shelf, "main", &[("a", 0)]);
    let base = old.then(&shelf, "main", &[("a", 1), ("b", 1)]);
    let mut reverted = base.reverted(&old).then(&shelf, "side", &[("c", 2)]);
    let mut other = base.then(&shelf, "main", &[("d", 3)]);
    reverted.merge_layers(&shelf, 0);
    other.merge_layers(&shelf, 0);
    for (ours, theirs, events) in [(&other, &reverted, 6), (&reverted, &other, 4)] {
        let mut ours = ours.clone();
        for _ in 0..2 {
            assert_eq!(ours.replay(&shelf, (ONE, &[&base]), theirs, Some(Side::Ours)), [""; 0]);
            assert_eq!((ours.shown(&shelf).as_str(), ours.events), ("a=0 c=2 d=3", events));
        }
    }
}

#[test]
fn a_preference_overrules_the_later_event_and_keeps_both_histories() {
    let shelf = Shelf::default();
    let base = Branch::default().then(&shelf, "main", &[("a", 0)]);
    let ours = base.then(&shelf, "main", &[("a", 1), ("b", 1), ("same", 5)]);
    let theirs =
        base.then(&shelf, "side", &[("same", 5), ("a", 2)]).then(&shelf, "side", &[("c", 2)]);
    let cases = [(None, 2, 3), (Some(Side::Theirs), 2, 3), (Some(Side::Ours), 1, 4)];
    for (prefer, value, writes) in cases {
        let mut ours = ours.clone();
        let conflicts = ours.replay(&shelf, (ONE, &[&base]), &theirs, prefer);
        assert_eq!(conflicts, Vec::from_iter(prefer.map(|_| "a")));
        assert_eq!(ours.shown(&shelf), format!("a={value} b=1 c=2 same=5"));
        assert_eq!(Reader::open(&shelf, &ours.layers).unwrap().why("a").unwrap().len(), writes);
    }
}

#[test]
fn after_a_criss_cross_a_revert_of_either_ancestor_is_carried() {
    let shelf = Shelf::default();
    let root = Branch::default().then(&shelf, "main", &[("both", 0)]);
    let left = root.then(&shelf, "left", &[("both", 1), ("left", 1)]);
    let right = root.then(&shelf, "right", &[("right", 2), ("both", 2)]);
    let mut crossed = right.clone();
    crossed.replay(&shelf, (ONE, &[&root]), &left, None);
    assert_eq!(crossed.shown(&shelf), "both=2 left=1 right=2");

    let (base, reverted) =
        (Base::Merged([2, 0, 1].map(Base::Commit).into()), crossed.reverted(&left));
    for (ours, theirs) in [(&crossed, &reverted), (&reverted, &crossed)] {
        let mut ours = ours.clone();
        ours.replay(&shelf, (&base, &[&left, &right, &root]), theirs, None);
        assert_eq!(ours.shown(&shelf), "both=1 left=1");
    }
}

#[test]
fn random_writes_and_reverts_merge_the_same_either_way_and_then_stay() {
    for seed in 0..50 {
        let (shelf, mut rng) = (Shelf::default(), Rng::derive("reverts", seed));
        let mut past = vec![Branch { name: "main", ..Branch::default() }];
        for _ in 0..3 {
            past.push(past[past.len() - 1].clone());
            past.last_mut().unwrap().write(&shelf, &mut rng);
        }
        let base = &past[3];
        let [left, right] = ["left", "right"].map(|name| {
            let mut branch = Branch { name, ..base.reverted(&past[1 + rng.below(3) as usize]) };
            (0..rng.below(3)).for_each(|_| branch.write(&shelf, &mut rng));
            branch.merge_layers(&shelf, rng.below(branch.layers.len() as u64) as usize);
            branch
        });
        let (mut ours, mut theirs) = (left.clone(), right.clone());
        ours.replay(&shelf, (ONE, &[base]), &right, None);
        theirs.replay(&shelf, (ONE, &[base]), &left, None);
        assert_eq!(ours.shown(&shelf), theirs.shown(&shelf), "seed {seed}");

        let crossed = Base::Merged([2, 0, 1].map(Base::Commit).into());
        let conflicts =
            ours.replay(&shelf, (&crossed, &[&left, &right, base]), &theirs, Some(Side::Ours));
        assert_eq!((ours.shown(&shelf), conflicts), (theirs.shown(&shelf), vec![]), "seed {seed}");
    }
}

#[test]
fn a_revert_of_more_keys_than_one_step_holds_is_carried() {
    let shelf = Shelf::default();
    let keys = Vec::from_iter((0..5000).map(|n| n.to_string()));
    let puts = Vec::from_iter(keys.iter().flat_map(|key| [(key.as_str(), 1), (key.as_str(), 2)]));
    let old = Branch::default().then(&shelf, "main", &[("a", 0)]);
    let base = old.then(&shelf, "main", &puts);
    let mut ours = base.then(&shelf, "main", &[("b", 1)]);
    ours.replay(&shelf, (ONE, &[&base]), &base.reverted(&old), None);
    assert_eq!((ours.shown(&shelf).as_str(), ours.events), ("a=0 b=1", 15_002));
}
