//! What a command cost, for `--stats`.

use std::time::Duration;

use hashlake::blocking::Store;
use serde_json::{Map, json};

use crate::log;
use crate::units::{counted, size};

/// S3 Standard's price for a million GETs, in dollars. Bytes within a region are free.
const MILLION_GETS: f64 = 0.40;

/// Prints the total cost over the stores that a command opened, and the time of each stage. With
/// `as_json`, that is one line of JSON.
pub fn print(stores: &[Store], queries: u64, elapsed: Duration, as_json: bool) {
    let total = |part: fn(hashlake::Cost) -> u64| {
        stores.iter().map(|store| part(store.cost())).sum::<u64>()
    };
    let (trips, requests) = (total(|cost| cost.round_trips), total(|cost| cost.requests));
    let (read, written) = (total(|cost| cost.bytes_read), total(|cost| cost.bytes_written));
    let protocol = stores.last().map(|store| store.protocol().to_string());
    let mut stages = log::stage_times();
    stages.push(("other", elapsed.saturating_sub(stages.iter().map(|(_, time)| *time).sum())));
    let ms = millis(elapsed);
    let price = (queries > 0).then(|| MILLION_GETS * requests as f64 / queries as f64);
    if as_json {
        let mut stats = json!({
            "round_trips": trips,
            "requests": requests,
            "bytes": read + written,
            "bytes_read": read,
            "bytes_written": written,
            "elapsed_ms": ms,
            "protocol": protocol,
            "stages_ms": Map::from_iter(stages.iter().map(|it| (it.0.into(), millis(it.1).into()))),
        });
        if let Some(price) = price {
            stats["usd_per_million_queries"] = ((price * 1e4).round() / 1e4).into();
        }
        return log::line(&stats.to_string());
    }
    let written = if written > 0 { format!(", {} written", size(written)) } else { String::new() };
    let over = protocol.map(|protocol| format!(" ({protocol})")).unwrap_or_default();
    let (trips, requests) = (counted(trips, "round trip"), counted(requests, "request"));
    let price =
        price.map(|price| format!("; ${price:.2} a million queries on S3")).unwrap_or_default();
    let stages = stages.iter().map(|(name, time)| format!("{name} {:.1}", millis(*time)));
    log::line(&format!("ms by stage: {}", stages.collect::<Vec<_>>().join(", ")));
    log::line(&format!(
        "{trips}, {requests}, {} read{written}, {ms:.1} ms{over}{price}",
        size(read)
    ));
}

fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}
