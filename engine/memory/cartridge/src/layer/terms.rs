//! Indexes the text of entities on a compute thread, while the caller writes their records.

use hashlake_base::{Task, Threads};
use hashlake_protocol::text::Builder;

/// Texts go to the compute thread this many at a time, so a small layer never changes threads.
const CHUNK_TEXTS: usize = 1024;

/// Entities' numbers, and their texts.
type Chunk = Vec<(u32, String)>;

/// A text index being built.
pub(super) struct Terms {
    threads: Threads,
    chunk: Chunk,
    /// The job that indexes the last full chunk. It owns the builder until it ends.
    indexing: Option<Task<Builder>>,
}

impl Terms {
    pub fn new(threads: Threads) -> Self {
        Self { threads, chunk: Chunk::new(), indexing: None }
    }

    pub fn add(&mut self, number: u32, text: String) {
        self.chunk.push((number, text));
        if self.chunk.len() == CHUNK_TEXTS {
            let (builder, chunk) = (self.take_builder(), std::mem::take(&mut self.chunk));
            self.indexing = Some(self.threads.spawn(|| index(builder, chunk)));
        }
    }

    pub fn finish(mut self) -> Builder {
        index(self.take_builder(), self.chunk)
    }

    fn take_builder(&mut self) -> Builder {
        self.indexing.take().map_or_else(Builder::new, Task::join)
    }
}

fn index(mut builder: Builder, chunk: Chunk) -> Builder {
    chunk.iter().for_each(|(number, text)| builder.add(*number, text));
    builder
}
