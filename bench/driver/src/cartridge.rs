//! Loads a cartridge, times warm queries, and counts what cold ones cost.

use std::path::PathBuf;
use std::time::Instant;

use hashlake::blocking::Store;
use hashlake::cartridge::{Batch, Direction, Follow, Operation, Plan, Search};
use serde_json::{Value, json};

use crate::Result;

const NAME: &str = "graph";
const SMALL_BATCHES: usize = 1000;
const COLD_READS: usize = 20;
const HOPS: u32 = 3;

#[derive(clap::Args)]
pub struct Args {
    store: String,
    /// A JSON Lines file of the operations that create entities.
    entities: PathBuf,
    /// A JSON Lines file of the operations that add relationships.
    edges: PathBuf,
    /// JSON with lists of `ids` and of topic `queries`.
    questions: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<Value> {
        let questions: Value = serde_json::from_slice(&std::fs::read(&self.questions)?)?;
        let list = |name: &str| serde_json::from_value::<Vec<String>>(questions[name].clone());
        let (ids, queries) = (list("ids")?, list("queries")?);

        let store = Store::create(&self.store)?;
        let graph = store.cartridge(NAME);
        let load = |path: &PathBuf| -> Result<(f64, u64)> {
            let (start, before) = (Instant::now(), store.cost().bytes_written);
            graph.apply(Batch::from_jsonl(&std::fs::read_to_string(path)?)?)?;
            Ok((start.elapsed().as_secs_f64(), store.cost().bytes_written - before))
        };
        let (entity_seconds, _) = load(&self.entities)?;
        let sizes = graph.validate()?;
        let (edge_seconds, edge_bytes) = load(&self.edges)?;

        let follow = Follow::new().depth(HOPS);
        let plan = |query: &str| Plan::search(query).then(Follow::new().direction(Direction::In));
        let mut report = json!({
            "entity_seconds": entity_seconds,
            "edge_seconds": edge_seconds,
            "entity_bytes": sizes.entity_bytes,
            "topic_bytes": sizes.topic_bytes,
            "edge_bytes": edge_bytes,
            "lookup_ms": warm(&ids, |id| graph.get(id))?,
            "search_ms": warm(&queries, |query| graph.search(&Search::new(query)))?,
            "walk_ms": warm(&ids, |id| graph.walk(id, &follow))?,
            "semantic_ms": warm(&queries, |query| graph.run(&plan(query), 10))?,
        });

        let matches = |query: &String| -> Result<Value> {
            let hits = graph.search(&Search::new(query).k(usize::MAX))?;
            Ok(hits.into_iter().map(|hit| hit.id).collect())
        };
        let reached = |id: &String| -> Result<Value> {
            Ok(graph.walk(id, &follow)?.into_iter().map(|it| (it.id, it.depth)).collect())
        };
        report["matches"] = queries.iter().map(matches).collect::<Result<_>>()?;
        report["reached"] = ids.iter().map(reached).collect::<Result<_>>()?;

        report["cold"] = self.cold(&ids)?;
        for (number, id) in ids.iter().cycle().take(SMALL_BATCHES).enumerate() {
            let note = format!("note:{number}");
            graph.apply(Batch::of([
                Operation::create_entity(&note, "note").text("a later remark"),
                Operation::add_relationship(&note, "about", id),
                Operation::update_entity(id).attribute("noted", number),
            ])?)?;
        }
        report["cold_later"] = self.cold(&ids)?;
        Ok(report)
    }

    /// The worst cost among a sample of cold lookups and walks, each on a new handle.
    fn cold(&self, ids: &[String]) -> Result<Value> {
        let (mut trips, mut bytes, mut walk_trips) = (0, 0, 0);
        for id in ids.iter().take(COLD_READS) {
            let (looking, walking) = (Store::open(&self.store)?, Store::open(&self.store)?);
            looking.cartridge(NAME).get(id)?.ok_or("an entity is missing")?;
            walking.cartridge(NAME).walk(id, &Follow::new().depth(HOPS))?;
            trips = looking.cost().round_trips.max(trips);
            bytes = looking.cost().bytes_read.max(bytes);
            walk_trips = walking.cost().round_trips.max(walk_trips);
        }
        Ok(json!({"lookup_trips": trips, "lookup_bytes": bytes, "walk_trips": walk_trips}))
    }
}

/// The milliseconds of each call, measured after a warm-up pass over all the inputs.
fn warm<T>(inputs: &[String], call: impl Fn(&str) -> hashlake::Result<T>) -> Result<Vec<f64>> {
    inputs.iter().try_for_each(|input| call(input).map(drop))?;
    let time = |input: &String| {
        let start = Instant::now();
        std::hint::black_box(call(input)?);
        Ok(start.elapsed().as_secs_f64() * 1e3)
    };
    inputs.iter().map(time).collect()
}
