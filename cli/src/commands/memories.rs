//! `hashlake memories`

use serde_json::json;

use crate::context::Context;
use crate::failure::Result;

/// List a store's memories: its documents, HDC memories and cartridges
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        context.print_records(context.open(&self.store)?.memories()?.into_iter().map(|memory| {
            json!({
                "name": memory.name,
                "kind": memory.kind,
                "events": memory.events,
                "layers": memory.layers,
                "bytes": memory.bytes,
            })
        }))
    }
}
