//! The file: flushes, and damage.

use std::io::Write;

use hashlake_neural::{Error, Feedback, Graph, GraphFile, Mode, Tier};
use hashlake_protocol::Metric;
use hashlake_protocol::seeded::Rng;

use crate::rig::{Rig, SMALL, by, vectors};

const PAGE: usize = 4096;

/// A graph with something in every section.
fn furnished() -> Rig {
    let mut rig = Rig::new(Metric::Cosine, SMALL, vectors(120, 8, 0));
    rig.graph.learn(&[Feedback::new([1.0; 8], [5])], 0).unwrap();
    for (at, query) in vectors(4, 8, 1).iter().enumerate() {
        (0..3usize.pow(at as u32)).for_each(|_| drop(rig.ask(query, Mode::Vector)));
    }
    rig.retier(None, 0);
    rig.remove(0..3);
    rig
}

fn map(bytes: &[u8]) -> hashlake_neural::Result<Graph> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    Graph::map(&file)
}

#[test]
fn a_flush_writes_only_the_changed_pages_and_only_a_flush_reaches_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let graph_file = GraphFile::lock(&folder.path().join("graph")).unwrap();
    assert!(matches!(GraphFile::lock(&folder.path().join("graph")), Err(Error::Busy)));
    let mut rig = Rig::new(Metric::Cosine, SMALL, vectors(1500, 64, 0));
    rig.graph.reserve(10).unwrap();
    let whole = rig.graph.flush(&graph_file, 0).unwrap();
    assert_eq!(rig.graph.flush(&graph_file, 0).unwrap(), 0);

    rig.graph = Graph::open(&graph_file).unwrap();
    rig.upsert(1500, vectors(1, 64, 1));
    let some = rig.graph.flush(&graph_file, 0).unwrap();
    assert!(0 < some && some <= 30 && whole > 150, "{some} of {whole}");
    let flushed = rig.ask(&vectors(1, 64, 1)[0], Mode::Vector);
    rig.remove(1490..1501);

    rig.graph = Graph::open(&graph_file).unwrap();
    rig.graph.prefetch().unwrap();
    assert_eq!(rig.ask(&vectors(1, 64, 1)[0], Mode::Vector), flushed);
}

#[test]
fn an_exported_graph_answers_the_same() {
    let mut rig = furnished();
    assert!(rig.graph.info().unwrap().tiers[Tier::Cool as usize].rows > 0);
    let copy = map(&rig.export()).unwrap();
    for mode in [Mode::Vector, Mode::Neural, Mode::Subgraph, Mode::Soft] {
        assert_eq!(copy.search(&[1.0; 8], &by(mode), 0).unwrap(), rig.ask(&[1.0; 8], mode));
    }
}

#[test]
fn a_cut_or_a_changed_byte_in_any_page_is_an_error() {
    let mut bytes = furnished().export();
    for page in 0..bytes.len() / PAGE {
        assert!(matches!(map(&bytes[..page * PAGE + 100]), Err(Error::Damaged(_))));
        bytes[page * PAGE + 77] ^= 1;
        let read = map(&bytes).and_then(|graph| graph.prefetch());
        assert!(matches!(read, Err(Error::Damaged(_))), "page {page}");
        bytes[page * PAGE + 77] ^= 1;
    }
    bytes[8] = 2;
    assert!(matches!(map(&bytes), Err(Error::Newer(2))));
}

/// Damage whose checksums have been made good again reaches the decoders.
#[test]
fn nonsense_under_sound_checksums_never_panics() {
    let (sound, mut rng) = (furnished().export(), Rng::derive("damage", 0));
    let (checksums, mut refused) = (sound.len() - PAGE, 0);
    for _ in 0..150 {
        let mut bytes = sound.clone();
        let page = rng.below((checksums / PAGE) as u64) as usize;
        for _ in 0..if page == 0 { 1 } else { 20 } {
            bytes[page * PAGE + 48 + rng.below(1000) as usize] = rng.u32() as u8;
        }
        let sum = crc32fast::hash(&bytes[page * PAGE..][..PAGE]);
        bytes[checksums + page * 4..][..4].copy_from_slice(&sum.to_le_bytes());
        let hash = blake3::hash(&[&bytes[..16], &bytes[48..PAGE], &bytes[checksums..]].concat());
        bytes[16..48].copy_from_slice(hash.as_bytes());

        let exercise = |mut graph: Graph| {
            graph.info()?;
            graph.search(&[1.0; 8], &by(Mode::Subgraph), 0)?;
            graph.stage([((&"new".into() as &hashlake_protocol::Id).into(), &[0.5; 8][..])], 0)?;
            graph.remove(&Vec::from_iter((3..20).map(|id| id.to_string().into())))?;
            graph.link(0, &|_, _| true)
        };
        refused += usize::from(map(&bytes).and_then(exercise).is_err());
    }
    assert!((10..150).contains(&refused), "{refused}");
}
