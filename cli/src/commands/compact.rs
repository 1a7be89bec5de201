//! `hashlake compact`

use hashlake::ErrorKind;
use serde_json::json;

use crate::context::Context;
use crate::failure::Result;
use crate::output::print_lines;
use crate::units::{counted, size};

/// Rewrite every track and memory, or only --track, dropping replaced and deleted data
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let (store, shown) = (context.open(&self.store)?, context.progress("compacting"));
        let tracks = match &context.track {
            Some(track) => vec![track.clone()],
            None => store.tracks()?,
        };
        let (mut sentences, mut records) = (Vec::new(), Vec::new());
        for track in tracks {
            let done = match store.track(&track).compact() {
                Err(error) if error.kind() == ErrorKind::Unsupported && context.track.is_none() => {
                    tracing::warn!("left as it is: {error}");
                    continue;
                }
                done => done?,
            };
            let describe = |segments: usize, bytes| {
                format!("{} in {}", size(bytes), counted(segments as u64, "segment"))
            };
            let (before, after) = (
                describe(done.segments_before, done.bytes_before),
                describe(done.segments_after, done.bytes_after),
            );
            sentences.push(format!("Compacted the track {track} from {before} to {after}."));
            records.push(json!({
                "track": track,
                "segments_before": done.segments_before,
                "segments_after": done.segments_after,
                "bytes_before": done.bytes_before,
                "bytes_after": done.bytes_after,
            }));
        }
        let layers = if context.track.is_none() { store.compact_memories()? } else { 0 };
        drop(shown);

        if layers > 0 || sentences.is_empty() {
            sentences.push(format!("Merged away {} of memories.", counted(layers as u64, "layer")));
        }
        if context.is_table() { print_lines(sentences) } else { context.print_records(records) }
    }
}
