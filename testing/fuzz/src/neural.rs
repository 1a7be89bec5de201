//! The neural index's file, with other bytes at the start of one page.

use std::io::Write;
use std::sync::LazyLock;

use hashlake_neural::{Config, Feedback, Graph, Mode, Result, Search, Source};
use hashlake_protocol::{Id, IdKind, Metric};

use crate::{Target, tagged};

pub const TARGET: Target = Target { name: "neural", seeds, run };

const PAGE: usize = 4096;
/// Where the header has its checksum.
const CHECKSUM: std::ops::Range<usize> = 16..48;
const DIM: usize = 8;

/// A graph with rows in several tiers, a network, and removed rows.
static SOUND: LazyLock<Vec<u8>> = LazyLock::new(|| furnish().expect("the graph builds"));

fn id(row: usize) -> Id {
    format!("row {row}").into()
}

fn vector(id: &Id) -> Vec<f32> {
    let hash = blake3::hash(id.to_string().as_bytes());
    hash.as_bytes()[..DIM].iter().map(|&byte| f32::from(byte) - 127.5).collect()
}

fn furnish() -> Result<Vec<u8>> {
    let (track, commit) = ("track".to_owned(), String::new());
    let source =
        Source { vector: None, track, commit, dim: DIM, metric: Metric::Cosine, ids: IdKind::Text };
    let settings = "[neural]\ngnn_hidden_dim = 4\ngnn_heads = 1\nhnsw_m = 4\nrerank_depth = 10\n";
    let mut graph = Graph::new(source, Config::from_toml(settings)?)?;
    let rows: Vec<_> = (0..40).map(id).map(|id| (vector(&id), id)).collect();
    graph.stage(rows.iter().map(|(vector, id)| (id.into(), &vector[..])), 0)?;
    graph.link(0, &|_, _| true)?;
    graph.learn(&[Feedback::new(rows[9].0.clone(), [id(5)])], 0)?;
    for (row, times) in [(10, 64), (11, 32), (12, 8), (13, 1)] {
        let nearest = Search { mode: Mode::Vector, k: 1, ..Search::default() };
        (0..times).try_for_each(|_| graph.search(&rows[row].0, &nearest, 0).map(drop))?;
    }
    let mut plan = graph.plan_tiers(None, 0)?;
    while let Some(ids) = graph.wanted(&plan)? {
        graph.supply(&mut plan, &ids.iter().flat_map(vector).collect::<Vec<_>>())?;
    }
    graph.retier(plan)?;
    graph.remove(&[id(0)])?;
    graph.link(0, &|_, _| true)?;
    let mut file = Vec::new();
    graph.export(&mut file, 0).map(|_| file)
}

/// Each page but the table of checksums, without the zeros at its end.
fn seeds() -> Vec<Vec<u8>> {
    let pages = SOUND[..SOUND.len() - PAGE].chunks(PAGE).enumerate();
    let used = |page: &[u8]| page.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    pages.map(|(number, page)| tagged(number, &page[..used(page)])).collect()
}

fn run(input: &[u8]) -> Option<()> {
    let (&number, bytes) = input.split_first()?;
    let (number, mut file) = (usize::from(number), SOUND.clone());
    let (pages, table) = file.split_at_mut(SOUND.len() - PAGE);
    let page = pages.chunks_mut(PAGE).nth(number)?;
    page.get_mut(..bytes.len())?.copy_from_slice(bytes);
    if number > 0 {
        table[number * 4..][..4].copy_from_slice(&crc32fast::hash(page).to_le_bytes());
    }
    let sealed = [&pages[..CHECKSUM.start], &pages[CHECKSUM.end..PAGE], table].concat();
    pages[CHECKSUM].copy_from_slice(blake3::hash(&sealed).as_bytes());

    let mut copy = tempfile::tempfile().expect("there is a folder for temporary files");
    copy.write_all(&file).expect("it has room");
    exercise(Graph::map(&copy).ok()?).ok()
}

fn exercise(mut graph: Graph) -> Result<()> {
    graph.info()?;
    for mode in [Mode::Subgraph, Mode::Soft] {
        graph.search(&[1.0; DIM], &Search { mode, attention: true, ..Search::default() }, 0)?;
    }
    graph.stage([((&id(40)).into(), &[0.5; DIM][..])], 0)?;
    graph.remove(&Vec::from_iter((3..9).map(id)))?;
    graph.link(0, &|_, _| true)?;
    graph.plan_tiers(None, 5)?;
    graph.export(&mut Vec::new(), 9).map(drop)
}
