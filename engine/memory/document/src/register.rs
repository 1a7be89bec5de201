//! The CRDT: one key's writes, and the state that any set of them gives.

use std::collections::BTreeMap;

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_memory::malformed;
use hashlake_protocol::Address;
use hashlake_protocol::memory::Origin;

use crate::{Document, Operation, Provenance, Value};

/// One write to a key. The greater of two wins, so the order of the fields is the merge rule.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Write {
    pub event: u64,
    pub branch: String,
    /// `None` for a delete.
    pub hash: Option<Address>,
    pub time: i64,
    /// The encoded value, which is empty for a delete.
    pub value: Bytes,
}

impl Write {
    /// Fills in the event, branch and time that its layer's commit assigned.
    pub fn apply_origin(&mut self, origin: &Origin) {
        self.event = self.event.saturating_add(origin.first_event);
        self.branch.clone_from(&origin.branch);
        self.time = origin.time;
    }

    pub fn verify(&self, key: &str) -> Result<()> {
        if self.hash.is_some_and(|hash| hash != Address::of(&self.value)) {
            return Err(malformed("document", format!("{key:?} does not match its hash")));
        }
        Ok(())
    }

    pub fn into_provenance(self, key: String) -> Provenance {
        let Self { event, branch, hash, time, .. } = self;
        let operation = if hash.is_some() { Operation::Put } else { Operation::Delete };
        Provenance { key, event, operation, hash, branch, time }
    }
}

/// The state of one key. Merging takes a maximum in every part, and so is commutative,
/// associative and idempotent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Register {
    pub winner: Write,
    /// The last event of each branch other than the winner's.
    pub others: BTreeMap<String, u64>,
}

impl From<Write> for Register {
    fn from(winner: Write) -> Self {
        Self { winner, others: BTreeMap::new() }
    }
}

impl Register {
    pub fn merge(self, other: Self) -> Self {
        let (mut won, lost) =
            if self.winner >= other.winner { (self, other) } else { (other, self) };
        for (branch, event) in
            lost.others.into_iter().chain([(lost.winner.branch, lost.winner.event)])
        {
            if branch != won.winner.branch {
                let last = won.others.entry(branch).or_default();
                *last = event.max(*last);
            }
        }
        won
    }

    /// The document, unless a delete has won.
    pub fn into_document(self, key: String) -> Result<Option<Document>> {
        let Write { event, branch, hash: Some(hash), time, value } = self.winner else {
            return Ok(None);
        };
        let mut version = self.others;
        version.insert(branch.clone(), event);
        Ok(Some(Document {
            key,
            value: Value::decode(&value)?,
            event,
            version,
            hash,
            branch,
            time,
        }))
    }
}

/// Merges each run of writes to one key.
pub fn fold(
    writes: impl Iterator<Item = Result<(String, Write)>>,
) -> impl Iterator<Item = Result<(String, Register)>> {
    let mut writes = writes.peekable();
    std::iter::from_fn(move || {
        Some(writes.next()?.and_then(|(key, first)| {
            let mut register = Register::from(first);
            // An error may hide a later write to this key, so it must not end the run.
            let continues =
                |next: &Result<(String, Write)>| !next.as_ref().is_ok_and(|it| it.0 != key);
            while let Some(next) = writes.next_if(continues) {
                register = register.merge(next?.1.into());
            }
            Ok((key, register))
        }))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// So few events, branches and values that ties are the usual case.
    fn write() -> impl Strategy<Value = Write> {
        (1..4u64, "[a-c]", prop::option::of(0..3u8), 0..2i64).prop_map(
            |(event, branch, n, time)| {
                let value = Bytes::from_iter(n);
                Write { event, branch, hash: n.map(|_| Address::of(&value)), time, value }
            },
        )
    }

    fn merged(writes: Vec<Write>) -> Register {
        writes.into_iter().map(Register::from).reduce(Register::merge).unwrap()
    }

    fn register() -> impl Strategy<Value = Register> {
        prop::collection::vec(write(), 1..4).prop_map(merged)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn merging_is_commutative_associative_and_idempotent(
            a in register(), b in register(), c in register()
        ) {
            let merge = |x: &Register, y: &Register| x.clone().merge(y.clone());
            prop_assert_eq!(merge(&a, &b), merge(&b, &a));
            prop_assert_eq!(merge(&merge(&a, &b), &c), merge(&a, &merge(&b, &c)));
            prop_assert_eq!(merge(&a, &a), a);
        }

        #[test]
        fn replicas_converge_whatever_the_order_and_repeats(
            (writes, shuffled) in prop::collection::vec(write(), 1..12).prop_flat_map(|writes| {
                (Just(writes.clone()), Just([writes.clone(), writes].concat()).prop_shuffle())
            })
        ) {
            let register = merged(shuffled);
            prop_assert_eq!(Some(register.winner.event), writes.iter().map(|it| it.event).max());
            prop_assert_eq!(register, merged(writes));
        }
    }
}
