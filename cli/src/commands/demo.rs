//! `hashlake demo`

use std::sync::Arc;
use std::time::Instant;

use arrow_array::{Int64Array, RecordBatch, StringArray};
use hashlake::blocking::Store;
use hashlake::{Query, vector_column};

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::log;
use crate::output::print_lines;
use crate::units::{counted, size};

const COLOURS: &str = "black blue brown crimson golden green grey indigo ivory navy olive orange \
    pink purple white yellow";
const STYLES: &str = "antique handmade large quilted striped waterproof";
const MATERIALS: &str =
    "bamboo canvas cotton denim felt leather linen silk suede tweed velvet woollen";
const THINGS: &str = "apron backpack blanket boots cushion curtain gloves hammock jacket lampshade \
    rug scarf slippers umbrella wallet";

const DIM: usize = 128;
const SEARCHES: [(&str, Option<&str>); 2] =
    [("waterprof gren lether bakpack", None), ("strpied woolen blankit", Some("price < 40"))];

/// Fill a store with a made-up shop, and search it; needs no server, network or file
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL to keep it in [default: memory]
    store: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let url = self.store.as_deref().unwrap_or("memory://demo");
        let mut store = context.create(url)?;
        // The shop is never mixed into the user's own rows.
        if context.track.is_none() && store.track_count()? > 0 {
            store = store.track("demo");
        }
        // The story goes where it does not spoil results that a program reads.
        let say = |lines: &[&str]| match context.is_table() {
            true => print_lines(lines),
            false => {
                lines.iter().for_each(|line| log::line(line));
                Ok(())
            }
        };

        let (started, shown) = (Instant::now(), context.progress("writing"));
        let written = store.upsert([shop()?])?;
        drop(shown);
        let stored = store.info()?.bytes;
        let (rows, seconds) = (counted(written.rows, "product"), started.elapsed().as_secs_f32());
        say(&[
            &format!("Wrote {rows} to {} in {seconds:.1} s: {}.", store.url(), size(stored)),
            "Each vector counts the letter triples of a name, so near vectors are spelt alike.",
        ])?;

        for (words, condition) in SEARCHES {
            let query = Query::vector(spelling(words)).k(5).select(["name", "price"]);
            let query = condition.into_iter().fold(query, |query, sql| query.filter(sql, []));
            let started = Instant::now();
            let cold: Store = context.open(url)?.track(store.track_name());
            let hits = cold.search(&query)?;
            let (cost, ms) = (cold.cost(), started.elapsed().as_secs_f32() * 1e3);

            let only = condition.map(|sql| format!(", where {sql}")).unwrap_or_default();
            say(&["", &format!("Nearest to \"{words}\"{only}:"), ""])?;
            context
                .print_batch(&hits.record_batch().project(&[1, 2, 3, 4]).map_err(Failure::new)?)?;
            let (trips, requests) =
                (counted(cost.round_trips, "round trip"), counted(cost.requests, "request"));
            let read = format!("{} of {}", size(cost.bytes_read), size(stored));
            say(&[
                "",
                &format!("With nothing cached: {trips}, {requests}, {read} read, {ms:.1} ms."),
            ])?;
        }

        let next = match self.store {
            Some(url) if store.track_name() == hashlake::DEFAULT_TRACK => {
                format!("hashlake query {url} --like 7")
            }
            Some(url) => format!("hashlake query {url} --like 7 --track {}", store.track_name()),
            None => "hashlake ingest STORE FILE, where STORE is a folder or s3://bucket/prefix"
                .to_owned(),
        };
        say(&["", &format!("Next: {next}")])
    }
}

/// Every thing in every colour, style and material.
fn shop() -> Result<RecordBatch> {
    let extend = |names: Vec<String>, words: &str| {
        let longer = |name| words.split(' ').map(move |word| format!("{name} {word}"));
        names.iter().flat_map(longer).collect()
    };
    let names = [COLOURS, MATERIALS, THINGS]
        .into_iter()
        .fold(STYLES.split(' ').map(Into::into).collect(), extend);
    let prices = names.iter().map(|name| 5 + (hash(name.as_bytes()) % 195) as i64);
    let columns = [
        ("id", Arc::new(Int64Array::from_iter_values(0..names.len() as i64)) as _),
        ("name", Arc::new(StringArray::from_iter_values(&names)) as _),
        ("price", Arc::new(Int64Array::from_iter_values(prices)) as _),
        ("vector", vector_column(names.iter().flat_map(|name| spelling(name)).collect(), DIM)?),
    ];
    RecordBatch::try_from_iter(columns).map_err(Failure::new)
}

/// A vector in which each run of three letters adds to, or takes from, a few hashed elements.
fn spelling(words: &str) -> Vec<f32> {
    let mut vector = vec![0.0; DIM];
    for word in words.split(' ') {
        // Every word weighs the same, however long.
        let weight = (word.len() as f32).sqrt().recip();
        for triple in format!(" {word} ").as_bytes().windows(3) {
            for byte in hash(triple).to_le_bytes() {
                vector[usize::from(byte) % DIM] += if byte < 128 { weight } else { -weight };
            }
        }
    }
    vector
}

/// The same on every machine and in every release, which the standard hasher is not.
fn hash(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |state: u64, &byte| {
        let mixed = (state ^ u64::from(byte)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).rotate_left(32)
    })
}
