//! The head and manifests.

use std::hint::black_box;

use hashlake_protocol::Checksum;
use hashlake_protocol::head::{Head, unseal};
use hashlake_protocol::manifest::Manifest;

use crate::{Target, files_in, frozen, tagged};

pub const TARGET: Target = Target { name: "manifests", seeds, run };

fn seeds() -> Vec<Vec<u8>> {
    let head = std::fs::read(frozen("store/head")).expect("the frozen store has a head");
    let manifests = files_in(&frozen("store/manifests"));
    let head = tagged(0, unseal("head", &head).expect("it is sealed"));
    manifests.iter().map(|bytes| tagged(1, bytes)).chain([head]).collect()
}

fn run(input: &[u8]) -> Option<()> {
    match input.split_first()? {
        (0, body) => {
            let head = Head::decode(&[body, &Checksum::of(body).0].concat()).ok()?;
            assert!(Head::decode(&head.encode()).is_ok(), "a head cannot be written back");
            black_box(head.horizon());
            manifest(&head.manifest)
        }
        (_, bytes) => manifest(bytes),
    }
}

fn manifest(bytes: &[u8]) -> Option<()> {
    let manifest = Manifest::decode(bytes).ok()?;
    assert!(Manifest::decode(&manifest.encode()).is_ok(), "a manifest cannot be written back");
    manifest.registry.stored().for_each(|stored| drop(stored.key()));
    for track in manifest.registry.tracks.values() {
        for column in &track.shape.columns {
            _ = hashlake_columns::decode_type(&column.data_type);
        }
        for entry in &track.segments {
            black_box((track.unresolved(entry).count(), entry.id_range(), entry.unhidden_rows()));
        }
    }
    black_box(manifest.child(manifest.link(bytes), manifest.id, 0, manifest.registry.clone()));
    Some(())
}
