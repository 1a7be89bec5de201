//! What a command cost, for `--stats`.

use std::time::Duration;

use hashlake::blocking::Store;
use serde_json::json;

use crate::units::{counted, size};

/// One line about all the stores that a command opened: JSON if a program is to read it.
pub fn line(stores: &[Store], elapsed: Duration, as_json: bool) -> String {
    let total = |part: fn(hashlake::Cost) -> u64| {
        stores.iter().map(|store| part(store.cost())).sum::<u64>()
    };
    let (trips, requests) = (total(|cost| cost.round_trips), total(|cost| cost.requests));
    let (read, written) = (total(|cost| cost.bytes_read), total(|cost| cost.bytes_written));
    let protocol = stores.last().map(|store| store.protocol().to_string());
    let ms = elapsed.as_micros() as f64 / 1e3;
    if as_json {
        let stats = json!({
            "round_trips": trips,
            "requests": requests,
            "bytes": read + written,
            "bytes_read": read,
            "bytes_written": written,
            "elapsed_ms": ms,
            "protocol": protocol,
        });
        return stats.to_string();
    }
    let written = if written > 0 { format!(", {} written", size(written)) } else { String::new() };
    let over = protocol.map(|protocol| format!(" ({protocol})")).unwrap_or_default();
    let (trips, requests) = (counted(trips, "round trip"), counted(requests, "request"));
    format!("{trips}, {requests}, {} read{written}, {ms:.1} ms{over}", size(read))
}
