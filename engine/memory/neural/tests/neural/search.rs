//! The graph, and the modes that need no training.

use hashlake_neural::{Config, Expression, Mode, Search};
use hashlake_protocol::kernel::fold::dot;
use hashlake_protocol::{Id, Metric};

use crate::rig::{Rig, SMALL, by, vectors};

const METRICS: [Metric; 3] = [Metric::Cosine, Metric::L2, Metric::Dot];

#[test]
fn recall_holds_through_inserts_updates_and_deletes() {
    let queries = vectors(30, 12, 99);
    for metric in METRICS {
        let mut rig = Rig::new(metric, SMALL, vectors(1000, 12, 0));
        for round in 0..8 {
            rig.remove((round..1400).step_by(23));
            rig.upsert(round * 40, vectors(30, 12, 1 + round as u64));
            rig.upsert(1000 + round * 50, vectors(50, 12, 20 + round as u64));
            assert_eq!(rig.graph.rows(), rig.rows.len());
            let recall = rig.recall(&queries);
            assert!(recall >= 0.97, "{metric}, round {round}: {recall}");
        }
        rig.remove((0..1400).filter(|id| id % 50 != 0));
        assert_eq!(rig.recall(&queries), 1.0);
        rig.remove(0..1400);
        assert_eq!(rig.ask(&queries[0], Mode::Soft).ids, []);
        rig.upsert(0, vectors(3, 12, 0));
        assert_eq!(rig.recall(&queries), 1.0);
    }
}

#[test]
fn a_row_with_the_same_vector_is_left_alone() {
    let mut rig = Rig::new(Metric::Cosine, SMALL, vectors(50, 4, 0));
    assert_eq!(rig.upsert(0, vectors(60, 4, 0)), 10);
}

#[test]
fn identical_vectors_neither_trap_a_search_nor_hide() {
    let mut rows = vectors(600, 8, 0);
    rows.extend(vec![rows[0].clone(); 600]);
    let rig = Rig::new(Metric::L2, SMALL, rows.clone());
    let found = (1..100).filter(|&at| rig.ask(&rows[at], Mode::Vector).scores[0] == 0.0).count();
    assert_eq!(found, 99);
    let all = rig.graph.search(&rows[0], &Search { k: 5000, ..by(Mode::Vector) }, 0).unwrap();
    assert_eq!((all.ids.len(), all.scores[600]), (1200, 0.0));
}

#[test]
fn the_graph_does_not_depend_on_the_threads() {
    let build = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| Rig::new(Metric::Cosine, SMALL, vectors(600, 8, 0)).export())
    };
    assert!(build(1) == build(3));
}

#[test]
fn a_stopped_linking_is_finished_by_the_next() {
    let mut rig = Rig::new(Metric::Cosine, SMALL, vectors(10, 8, 0));
    rig.rows.extend((10..).map(|id| id.to_string().into()).zip(vectors(400, 8, 1)));
    rig.graph.stage(rig.rows.iter().map(|(id, row)| (id.into(), &row[..])), 0).unwrap();
    assert!(rig.graph.link(0, &|done, _| done < 100).is_err());
    rig.graph.link(0, &|_, total| total < 400).unwrap();
    assert!(rig.recall(&vectors(20, 8, 2)) >= 0.99);
}

#[test]
fn a_subgraph_has_the_edges_among_the_rows_within_its_depth() {
    let (rig, query) = (Rig::new(Metric::Cosine, SMALL, vectors(400, 8, 0)), [1.0; 8]);
    let ask = |depth| rig.graph.search(&query, &Search { depth, ..by(Mode::Subgraph) }, 0).unwrap();
    let (near, wide) = (ask(0), ask(1));
    assert_eq!(near.ids, rig.ask(&query, Mode::Vector).ids);
    assert!(!near.edges.is_empty() && near.edges.iter().all(|it| wide.edges.contains(it)));
    assert!(
        near.edges.iter().all(|it| near.ids.contains(&it.source) && near.ids.contains(&it.target))
    );
    assert!(wide.edges.iter().any(|it| !wide.ids.contains(&it.source)));
    assert!(wide.edges.iter().all(|it| 0.0 < it.weight && it.weight < 1.0));
}

#[test]
fn the_soft_gradient_agrees_with_finite_differences() {
    for metric in METRICS {
        let rig = Rig::new(metric, SMALL, vectors(30, 6, 0));
        let [query, upstream] = [1, 2].map(|seed| vectors(1, 6, seed).remove(0));
        let search = Search { temperature: Some(0.5), ..by(Mode::Soft) };
        let soft = |query: &[f32]| rig.graph.search(query, &search, 0).unwrap().soft.unwrap();
        for (at, slope) in soft(&query).gradient(&upstream).unwrap().into_iter().enumerate() {
            let loss = |step: f32| {
                let mut moved = query.clone();
                moved[at] += step;
                dot(soft(&moved).vector(), &upstream)
            };
            let measured = (loss(0.005) - loss(-0.005)) / 0.01;
            assert!((slope - measured).abs() < 2e-3, "{metric}: {slope} against {measured}");
        }
    }
}

#[test]
fn an_expression_that_was_grounded_is_lifted_again() {
    let rig = Rig::new(Metric::Cosine, SMALL, vectors(300, 24, 0));
    let no_words = |_: &Id| Ok(Vec::new());
    let edge = rig.ask(&[1.0; 24], Mode::Subgraph).edges.remove(0);
    let pair = Expression::List([edge.source, edge.target].map(Expression::Symbol).into());
    for expression in [Expression::Symbol("7".into()), pair] {
        let vector = rig.graph.ground(&expression, &no_words).unwrap();
        let lifted = rig.graph.lift(&vector, 10, 0).unwrap();
        assert!(lifted.iter().any(|(it, _)| *it == expression), "{expression:?}: {lifted:?}");
    }
    assert!(rig.graph.ground(&Expression::List(Vec::new()), &no_words).is_err());
}

#[test]
fn bad_queries_and_settings_are_named() {
    let rig = Rig::new(Metric::Cosine, SMALL, vectors(5, 2, 0));
    let refusal =
        |query: &[f32], search| rig.graph.search(query, &search, 0).unwrap_err().to_string();
    assert!(refusal(&[1.0], by(Mode::Vector)).contains("has 1 dimensions, but the track has 2"));
    assert!(refusal(&[1.0, f32::NAN], by(Mode::Neural)).contains("NaN"));
    assert!(refusal(&[1.0, 1.0], Search { k: 0, ..Search::default() }).contains("k is 0"));

    let refusal = |text| Config::from_toml(text).unwrap_err().to_string();
    assert!(refusal("[neural]\nhnsw_m = 1").contains("hnsw_m is 1"));
    assert!(refusal("[neural]\n\nhnsw = 1").starts_with("line 3"));
    assert!(refusal("[tiers]\nhot_threshold = nan").contains("hot_threshold"));
    let draft = Config::from_toml("[ruvector]\nhnsw_m = 32\n[tensor_compress]\nresidual_bits = 2");
    let ours = Config::from_toml("neural.hnsw_m = 32\ntiers.residual_bits = 2");
    assert_eq!(draft.unwrap(), ours.unwrap());
}

#[test]
fn the_manual_gives_the_default_settings() {
    let page = include_str!("../../../../../docs/neural.md");
    let settings = page.split("```").find_map(|block| block.strip_prefix("toml")).unwrap();
    assert_eq!(Config::from_toml(settings).unwrap(), Config::default());
}
