//! Objects and keys recorded from DreamDB.

use std::{fs, path::PathBuf};

use hashlake_protocol::{
    kernel::Kernel,
    spatial::{SpatialIndex, key_text},
};

fn folder() -> PathBuf {
    let folder = std::env::var("HASHLAKE_CONFORMANCE").expect("HASHLAKE_CONFORMANCE is set");
    PathBuf::from(folder).join("spatial-keys")
}

/// The floats of a version 1 `.npy` file.
fn floats(npy: &[u8]) -> Vec<f32> {
    bytemuck::pod_collect_to_vec(&npy[10 + usize::from(u16::from_le_bytes([npy[8], npy[9]]))..])
}

#[test]
#[ignore = "needs HASHLAKE_CONFORMANCE: see scripts/test"]
fn dreamdb_objects_and_keys_match_on_every_kernel() {
    let paths = fs::read_dir(folder()).unwrap().map(|entry| entry.unwrap().path());
    let (mut objects, mut keys) = (0, 0);
    for path in paths.filter(|path| path.extension().is_some_and(|it| it == "cbor")) {
        let text = |extension| fs::read_to_string(path.with_extension(extension)).unwrap();
        let bytes = fs::read(&path).unwrap();
        let rows = floats(&fs::read(path.with_extension("npy")).unwrap());
        let expected: Vec<String> = text("keys").lines().map(str::to_owned).collect();
        for kernel in Kernel::available() {
            let index = SpatialIndex::decode(&bytes).unwrap().with_kernel(kernel);
            assert_eq!(index.encode(), bytes, "{path:?}");
            assert_eq!(index.address().to_string(), text("address").trim(), "{path:?}");

            let together = index.keys(&rows);
            let found: Vec<_> = together.iter().map(|&key| key_text(key, index.bits())).collect();
            assert_eq!(found, expected, "{path:?} on {kernel}");
            let alone: Vec<_> = rows.chunks(index.dim()).map(|row| index.key(row)).collect();
            assert_eq!(alone, together, "{path:?} on {kernel}");
        }
        objects += 1;
        keys += expected.len();
    }
    assert_eq!((objects, keys), (7, 840));
    eprintln!("{keys} keys match on {:?}", Kernel::available().collect::<Vec<_>>());
}
