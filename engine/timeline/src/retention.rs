//! What is kept, and what may be deleted. No I/O.

use hashlake_protocol::Address;
use hashlake_protocol::head::{Bounds, Head};
use hashlake_protocol::manifest::{Link, MANIFESTS, Manifest};
use hashlake_protocol::pack::parse_object_key;

/// The manifests that are kept because this one is.
pub(crate) fn kept_by(manifest: &Manifest, bounds: Bounds) -> impl Iterator<Item = Link> {
    let has_history = manifest.id.number() > bounds.floor;
    let parents = manifest.parents().filter(move |_| has_history);
    // The parent chain keeps these anyway. Returning them lets a walk read many at once.
    let further = manifest.ancestors.iter().filter(move |link| link.number > bounds.floor);
    let released = manifest.released.iter().filter(move |_| manifest.sequence > bounds.watermark);
    parents.chain(further).chain(released).copied()
}

/// The stamp in the key of one of this store's immutable objects. Any other key has none, and so is
/// never deleted, be it a user's file or part of a store nested under this one's prefix.
pub(crate) fn stamp_of(key: &str) -> Option<u64> {
    parse_key(key).map(|(_, stamp)| stamp)
}

/// The address in such a key.
pub(crate) fn address_of(key: &str) -> Option<Address> {
    parse_key(key).map(|(address, _)| address)
}

/// The address and the sequence in a manifest's key.
pub(crate) fn parse_manifest_key(key: &str) -> Option<(Address, u64)> {
    let (address, sequence) = key.strip_prefix(MANIFESTS)?.strip_prefix('/')?.split_once('.')?;
    let (address, sequence) = (address.parse().ok()?, sequence.parse().ok()?);
    (Link { address, sequence, number: 0, time: 0 }.key() == key).then_some((address, sequence))
}

fn parse_key(key: &str) -> Option<(Address, u64)> {
    parse_object_key(key).or_else(|| parse_manifest_key(key))
}

/// Whether an object may be deleted once `head` has landed. `is_reached` must be true of all that
/// `head` keeps.
pub(crate) fn is_condemned(key: &str, head: &Head, is_reached: impl Fn(&str) -> bool) -> bool {
    let watermark = head.bounds.watermark;
    let watermark = if key.starts_with(MANIFESTS) { watermark } else { head.stamp_at(watermark) };
    stamp_of(key).is_some_and(|stamp| stamp < watermark) && !is_reached(key)
}

#[cfg(test)]
mod tests {
    use hashlake_protocol::manifest::Nonce;
    use hashlake_protocol::pack::object_key;

    use super::*;

    fn link(number: u64) -> Link {
        Link { address: Address::of(b""), sequence: number, number, time: 0 }
    }

    #[test]
    fn the_floor_cuts_parents_and_the_watermark_cuts_what_was_released() {
        let manifest = Manifest {
            id: (10, Nonce(0)).into(),
            sequence: 12,
            ancestors: vec![link(9), link(4)],
            merged: Some(link(7)),
            released: vec![link(11)],
            ..Manifest::origin(Nonce(0), 0)
        };
        let kept = |watermark, floor| {
            let links = kept_by(&manifest, Bounds { watermark, floor });
            Vec::from_iter(links.map(|it| it.number).collect::<std::collections::BTreeSet<_>>())
        };
        assert_eq!(kept(0, 0), [4, 7, 9, 11]);
        assert_eq!(kept(11, 9), [7, 9, 11]);
        assert_eq!(kept(12, 9), [7, 9]);
        assert_eq!(kept(11, 10), [11]);
    }

    #[test]
    fn only_our_own_unreached_keys_below_the_watermark_are_condemned() {
        let bounds = Bounds { watermark: 5, floor: 0 };
        let head = Head { bounds, ..Head::new(Nonce(0), 100, Default::default()) };
        let condemned = |key: &str| is_condemned(key, &head, |_| false);
        let old = object_key(&Address::of(b""), 104);
        assert!(condemned(&old) && condemned(&link(4).key()));
        assert!(!is_condemned(&old, &head, |_| true));
        for key in [
            object_key(&Address::of(b""), 105),
            link(5).key(),
            format!("objects/{old}"),
            format!("manifests/{}", link(4).key()),
            format!("inner/{old}"),
            format!("{old}.bak"),
            "head".to_owned(),
            "objects/notes.4".to_owned(),
        ] {
            assert!(!condemned(&key), "{key}");
        }
    }
}
