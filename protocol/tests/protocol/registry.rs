//! Modality tags, the checks of a registry entry, and algorithms that users add.

use std::sync::Arc;

use hashlake_protocol::{Error, Metric, Result, cbor, kernel::Kernel, spatial::*};

const TAG: &str = "embedding.f32.dim=8.bucketed.spatial-bits=4";
const LSH: &str = "dreamdb.lsh-cosine";

fn hash(metric: Metric, dim: usize, bits: u32, seed: u64) -> Arc<SpatialIndex> {
    Arc::new(train(Kind::Lsh, metric, dim, &[], 1 << bits, seed).unwrap())
}

#[test]
fn tags_are_read_in_any_order_and_written_in_one() {
    let full = format!("{TAG}.tables=4.replicate-probes=2");
    let modality = Modality { dim: 8, bits: 4, tables: 4, replicate_probes: 2 };
    assert_eq!((full.parse(), modality.to_string()), (Ok(modality), full));
    let shuffled = "embedding.f32.tables=1.spatial-bits=4.bucketed.dim=8";
    assert_eq!(shuffled.parse::<Modality>().unwrap().to_string(), TAG);
}

#[test]
fn a_bad_tag_is_refused_with_the_reason() {
    for (tag, why) in [
        ("embedding.f16.dim=8", "does not begin"),
        ("embedding.f32.dim=8.spatial-bits=4", "not bucketed"),
        ("embedding.f32.dim=8.bucketed", "lacks spatial-bits"),
        ("embedding.f32.dim=+8", "dim must be a number"),
        (&format!("{TAG}.dim=8"), "dim twice"),
        (&format!("{TAG}.tables=0"), "tables must be a number from 1 to 64"),
        (&format!("{TAG}.colour=red"), "not a known part"),
    ] {
        let error = tag.parse::<Modality>().unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
    }
}

#[test]
fn an_entry_that_disagrees_with_its_objects_is_a_corrupted_manifest() {
    let two = format!("{TAG}.tables=2");
    let good = |seed| hash(Metric::Cosine, 8, 4, seed);
    assert!(IndexTables::new(&two, LSH, vec![good(0), good(1)]).is_ok());
    for (tag, algorithm, indexes, why) in [
        (TAG, "dreamdb.ivf-cosine", vec![good(0)], "algorithm of index 0"),
        (TAG, LSH, vec![hash(Metric::Cosine, 9, 4, 0)], "dim of index 0"),
        (TAG, LSH, vec![], "needs 1 indexes, and names 0"),
        ("text.utf8", LSH, vec![good(0)], "modality tag"),
        (&two, LSH, vec![good(0), hash(Metric::Cosine, 8, 5, 1)], "bits of index 1"),
        (&two, LSH, vec![good(0), hash(Metric::Dot, 8, 4, 1)], "algorithm of index 1"),
        (&two, LSH, vec![good(0), good(0)], "are the same"),
    ] {
        let error = IndexTables::new(tag, algorithm, indexes).unwrap_err();
        assert!(matches!(&error, Error::ManifestCorrupted(text) if text.contains(why)), "{error}");
    }
}

/// Two cells, by the sign of one element.
struct Sign(usize);

impl Algorithm for Sign {
    fn train(&self, training: &Training) -> Result<(u32, Params)> {
        Ok((1, Params::new().with_integer("axis", training.seed)))
    }

    fn load(&self, object: &Object) -> Result<Box<dyn Partition>> {
        Ok(Box::new(Self(object.params.integer("axis", 0..=1)? as usize)))
    }
}

impl Partition for Sign {
    fn cells(&self) -> u64 {
        2
    }

    fn keys(&self, _: Kernel, rows: &[f32]) -> Vec<u64> {
        rows.chunks(2).map(|row| u64::from(row[self.0] >= 0.0)).collect()
    }

    fn probes(&self, kernel: Kernel, query: &[f32], probe: Probe, keys: &mut Vec<u64>) {
        let own = self.keys(kernel, query)[0];
        keys.extend(&[own, 1 - own][..probe.count]);
    }
}

#[test]
fn an_algorithm_is_refused_by_name_until_it_is_registered() {
    const NAME: &str = "com.example.sign";
    let params = Params::new().with_integer("axis", 1);
    let object = Object {
        algorithm: NAME.into(),
        dim: 2,
        bits: 1,
        metric: Metric::L2,
        params,
        parents: vec![],
    };
    let bytes = cbor::encode(&object);
    assert_eq!(SpatialIndex::decode(&bytes).unwrap_err(), Error::UnknownAlgorithm(NAME.into()));

    register(NAME, Sign(0)).unwrap();
    assert_eq!(SpatialIndex::decode(&bytes).unwrap().keys(&[1.0, -1.0, -1.0, 1.0]), [0, 1]);
    let training = |metric, seed| {
        Training { metric, dim: 2, sample: &[], cells: 2, seed, kernel: Kernel::best() }
            .run(NAME)
            .unwrap()
    };
    assert_eq!(training(Metric::L2, 1).encode(), bytes);

    let mixed = vec![Arc::new(training(Metric::L2, 0)), Arc::new(training(Metric::Dot, 1))];
    let error =
        IndexTables::new("embedding.f32.dim=2.bucketed.spatial-bits=1.tables=2", NAME, mixed);
    assert!(error.unwrap_err().to_string().contains("metric of index 1"));

    for name in
        [NAME, "dreamdb.my.hash", "io.hashlake.mine", "sign", "com..sign", "com.Example.sign"]
    {
        assert!(register(name, Sign(0)).is_err(), "{name}");
    }
}
