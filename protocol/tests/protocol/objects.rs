//! What decoding accepts and refuses.

use hashlake_protocol::{
    Address, Error, Metric, cbor,
    spatial::{Kind, Object, Params, SpatialIndex, train},
};

use crate::data::{METRICS, clustered, uniform};

fn trained(kind: Kind, metric: Metric) -> SpatialIndex {
    train(kind, metric, 4, &clustered(0, 100, 4), 9, 0).unwrap()
}

/// Why the object is refused after `change`.
fn refusal(kind: Kind, metric: Metric, change: impl FnOnce(&mut Object)) -> Error {
    let mut object = trained(kind, metric).object().clone();
    change(&mut object);
    SpatialIndex::decode(&cbor::encode(&object)).unwrap_err()
}

#[test]
fn a_key_must_be_exactly_as_wide_as_its_cells_need() {
    for (kind, bits, needed) in [(Kind::Ivf, 3, 4), (Kind::Ivf, 5, 4), (Kind::Imi, 3, 4)] {
        let error = refusal(kind, Metric::Cosine, |object| object.bits = bits);
        assert_eq!(error, Error::BitsTooNarrow { bits, needed });
    }
}

#[test]
fn parameters_of_the_wrong_shape_are_named() {
    type Change = fn(Params) -> Params;
    let cases: [(Kind, Metric, Change, &str); 9] = [
        (Kind::Ivf, Metric::Cosine, |it| it.with_integer("k", 10), "144 bytes for 40 floats"),
        (Kind::Ivf, Metric::Cosine, |it| it.with_integer("k", u64::MAX), "`k` is not an integer"),
        (Kind::Ivf, Metric::L2, |it| it.with_floats("centroids", &[f32::NAN; 36]), "not finite"),
        (Kind::Ivf, Metric::L2, |it| it.with_integer("radii", 1), "no parameter \"radii\""),
        (Kind::Ivf, Metric::Dot, |it| it.with_integer("radii", 1), "not a byte string"),
        (Kind::Imi, Metric::Cosine, |_| Params::new(), "lacks `k_sub`"),
        (Kind::Imi, Metric::Cosine, |it| it.with_integer("version", 2), "format version 2"),
        (Kind::Lsh, Metric::Cosine, |it| it.with_bytes("seed", &[0; 31]), "not 32 bytes"),
        (Kind::Lsh, Metric::L2, |it| it.with_floats("width", &[0.0]), "must be positive"),
    ];
    for (kind, metric, change, why) in cases {
        let error = refusal(kind, metric, |object| object.params = change(object.params.clone()));
        assert!(error.to_string().contains(why), "{error}");
    }
}

#[test]
fn fields_out_of_range_are_named() {
    type Change = fn(&mut Object);
    let cases: [(Kind, Change, &str); 6] = [
        (Kind::Lsh, |it| it.dim = 0, "`dim` is 0"),
        (Kind::Lsh, |it| it.dim = 1 << 40, "not from 1 to 65536"),
        (Kind::Lsh, |it| it.bits = 64, "`bits` is 64"),
        (Kind::Lsh, |it| it.bits = 0, "at least one bit"),
        (Kind::Ivf, |it| it.metric = Metric::L2, "cannot have the metric l2"),
        (Kind::Imi, |it| it.dim = 5, "cannot halve 5"),
    ];
    for (kind, change, why) in cases {
        let error = refusal(kind, Metric::Cosine, change);
        assert!(error.to_string().contains(why), "{error}");
    }
}

#[test]
fn parents_are_stored_only_when_there_are_some() {
    let names_parents = |bytes: &[u8]| bytes.windows(7).any(|text| text == b"parents");
    let index = trained(Kind::Ivf, Metric::Cosine);
    assert!(!names_parents(&index.encode()));
    let child = index.with_parent(Address::of(b"parent")).encode();
    assert!(names_parents(&child));
    assert_eq!(SpatialIndex::decode(&child).unwrap().parents(), [Address::of(b"parent")]);
}

#[test]
fn stored_centroids_need_not_be_unit_vectors() {
    let params =
        Params::new().with_integer("k", 2).with_floats("centroids", &[100.0, 0.0, 0.0, 1.0]);
    let algorithm = "dreamdb.ivf-cosine".to_owned();
    let object =
        Object { algorithm, dim: 2, bits: 1, metric: Metric::Cosine, params, parents: vec![] };
    let index = SpatialIndex::new(object.clone()).unwrap();
    assert_eq!(index.key(&[1.0, 2.0]), 1);
    assert_eq!(index.encode(), cbor::encode(&object));
}

#[test]
fn damaged_objects_are_refused_or_work() {
    let rows = uniform(1, 8);
    for (kind, metric) in
        Kind::ALL.into_iter().flat_map(|kind| METRICS.map(|metric| (kind, metric)))
    {
        let bytes = trained(kind, metric).encode();
        for at in 0..bytes.len() {
            assert!(SpatialIndex::decode(&bytes[..at]).is_err());
            for mask in [0x01, 0x40, 0xff] {
                let mut damaged = bytes.clone();
                damaged[at] ^= mask;
                let Some(index) = SpatialIndex::decode(&damaged).ok().filter(|it| it.dim() == 4)
                else {
                    continue;
                };
                let mut probes = Vec::new();
                index.probes(&rows[..4], 2, &mut probes);
                assert_eq!(probes.len(), 2);
                assert!(index.keys(&rows).iter().chain(&probes).all(|&key| key < index.cells()));
            }
        }
    }
}
