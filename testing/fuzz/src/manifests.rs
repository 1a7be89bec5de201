//! The head, manifests, and pages of tracks.

use std::hint::black_box;

use hashlake_protocol::Checksum;
use hashlake_protocol::head::{Head, unseal};
use hashlake_protocol::manifest::Manifest;
use hashlake_protocol::paged::{Inline, Loaded, Page};
use hashlake_protocol::registry::Registry;
use hashlake_protocol::wire;

use crate::{Target, files_in, frozen, tagged};

pub const TARGET: Target = Target { name: "manifests", seeds, run };

fn seeds() -> Vec<Vec<u8>> {
    let head = std::fs::read(frozen("store/head")).expect("the frozen store has a head");
    let manifests = files_in(&frozen("store/manifests"));
    let head = tagged(0, unseal("head", &head).expect("it is sealed"));
    let paged = manifests.iter().find_map(|bytes| paged(bytes)).expect("a manifest has a track");
    manifests.iter().map(|bytes| tagged(1, bytes)).chain([head]).chain(paged).collect()
}

/// A manifest with its first track copied until there are pages, and one of those, uncompressed.
fn paged(manifest: &[u8]) -> Option<[Vec<u8>; 2]> {
    let mut manifest = Manifest::decode(manifest).ok()?;
    let track = manifest.registry.tracks.values().next()?.clone();
    manifest.registry.tracks.extend((0..64).map(|copy| (format!("copy {copy}"), track.clone())));
    let written = manifest.registry.settle(&Default::default(), &Loaded::new(), 0);
    let page = wire::decompress("page", &written[0].bytes, usize::MAX >> 1).ok()?;
    Some([tagged(1, &manifest.encode()), tagged(2, &page)])
}

fn run(input: &[u8]) -> Option<()> {
    match input.split_first()? {
        (0, body) => {
            let head = Head::decode(&[body, &Checksum::of(body).0].concat()).ok()?;
            assert!(Head::decode(&head.encode()).is_ok(), "a head cannot be written back");
            black_box(head.horizon());
            manifest(&head.manifest)
        }
        (2, raw) => page(&wire::compress(raw)),
        (_, bytes) => manifest(bytes),
    }
}

fn manifest(bytes: &[u8]) -> Option<()> {
    let manifest = Manifest::decode(bytes).ok()?;
    assert!(Manifest::decode(&manifest.encode()).is_ok(), "a manifest cannot be written back");
    black_box(manifest.child(manifest.link(bytes), manifest.id, 0, manifest.registry.clone()));
    registry(manifest.registry);
    Some(())
}

fn page(bytes: &[u8]) -> Option<()> {
    let mut tracks = Registry::default();
    for (name, entry) in Page::decode(bytes).ok()?.iter() {
        tracks.insert_encoded(name, entry).ok()?;
    }
    registry(tracks);
    Some(())
}

fn registry(mut registry: Registry) {
    registry.stored().chain(registry.paged.stored()).for_each(|stored| drop(stored.key()));
    black_box((registry.track_count(), registry.page_of("default")));
    for track in registry.tracks.values() {
        for column in &track.shape.columns {
            _ = hashlake_columns::decode_type(&column.data_type);
        }
        for entry in &track.segments {
            black_box((track.unresolved(entry).count(), entry.id_range(), entry.unhidden_rows()));
        }
    }
    for new in registry.settle(&Default::default(), &Loaded::new(), 0) {
        assert!(Page::decode(&new.bytes).is_ok(), "a page cannot be read back");
    }
}
