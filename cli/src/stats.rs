//! What a command cost, for `--stats`.

use std::time::Duration;

use hashlake::blocking::Store;
use serde_json::json;

use crate::units::{counted, size};

/// S3 Standard's price for a million GETs, in dollars. Bytes within a region are free.
const MILLION_GETS: f64 = 0.40;

/// One line about all the stores that a command opened: JSON if a program is to read it.
pub fn line(stores: &[Store], queries: u64, elapsed: Duration, as_json: bool) -> String {
    let total = |part: fn(hashlake::Cost) -> u64| {
        stores.iter().map(|store| part(store.cost())).sum::<u64>()
    };
    let (trips, requests) = (total(|cost| cost.round_trips), total(|cost| cost.requests));
    let (read, written) = (total(|cost| cost.bytes_read), total(|cost| cost.bytes_written));
    let protocol = stores.last().map(|store| store.protocol().to_string());
    let ms = elapsed.as_micros() as f64 / 1e3;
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
        });
        if let Some(price) = price {
            stats["usd_per_million_queries"] = ((price * 1e4).round() / 1e4).into();
        }
        return stats.to_string();
    }
    let written = if written > 0 { format!(", {} written", size(written)) } else { String::new() };
    let over = protocol.map(|protocol| format!(" ({protocol})")).unwrap_or_default();
    let (trips, requests) = (counted(trips, "round trip"), counted(requests, "request"));
    let price =
        price.map(|price| format!("; ${price:.2} a million queries on S3")).unwrap_or_default();
    format!("{trips}, {requests}, {} read{written}, {ms:.1} ms{over}{price}", size(read))
}
