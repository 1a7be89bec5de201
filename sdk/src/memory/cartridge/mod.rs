//! Cartridges: entities, the topics of their text, and the relationships between them.
//!
//! ```
//! use hashlake::blocking::Store;
//! use hashlake::cartridge::{Batch, Follow, Operation, Search};
//!
//! let code = Store::create("memory://")?.cartridge("code");
//! code.apply(Batch::of([
//!     Operation::create_entity("file:pager.rs", "file").text("page cache eviction"),
//!     Operation::create_entity("person:ada", "person").text("Ada"),
//!     Operation::add_relationship("person:ada", "changed", "file:pager.rs"),
//! ])?)?;
//!
//! assert_eq!(code.search(&Search::new("cache AND evict*"))?[0].id, "file:pager.rs");
//! assert_eq!(code.walk("person:ada", &Follow::new().depth(3))?.len(), 1);
//! assert_eq!(code.ask("who changed files about eviction?", 10)?.findings[0].id, "person:ada");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod columns;
mod feed;
mod git;
mod write;

use std::ops::RangeBounds;

pub use columns::Columns;
pub use feed::{Extracted, Extractor, Feed, RowChange};
pub use hashlake_cartridge::{
    Answer, Applied, Attribute, Batch, Central, Direction, Edge, EdgeChange, Entity, Finding,
    Follow, Hit, Hop, MAX_DEPTH, MAX_ID_BYTES, MAX_NAME_BYTES, MAX_RECORD_BYTES, Operation, Plan,
    Report, Schema, Search, Time, TransactionHit, Version, Visit,
};
use hashlake_cartridge::{KIND, Reader};
/// Why an operation cannot join a [`Batch`]. It converts to an [`Error`](crate::Error).
pub use hashlake_protocol::Error as OperationError;

use super::Handle;
use crate::layers::MemoryView;
use crate::{Result, Store};

/// A memory of entities, topics and relationships. Until its first batch it reads as empty.
///
/// It reads the snapshot of the [`Store`] that it came from, and only the pages that a call needs.
#[derive(Clone, Debug)]
pub struct Cartridge {
    handle: Handle,
    as_of: Option<u64>,
}

impl Cartridge {
    pub(super) fn new(store: &Store, name: &str) -> Self {
        Self { handle: Handle::new(store, name, KIND), as_of: None }
    }

    /// A read-only view of the cartridge as it was just after one of its transactions.
    #[must_use]
    pub fn as_of(&self, txn: u64) -> Self {
        Self { as_of: Some(txn), ..self.clone() }
    }

    /// The last transaction, or 0 if there has been none.
    pub async fn txn(&self) -> Result<u64> {
        self.read_light(|reader| Ok(reader.txn())).await
    }

    /// The value of a [bookmark](Batch::bookmark).
    pub async fn bookmark(&self, name: &str) -> Result<Option<String>> {
        let name = name.to_owned();
        self.read_light(move |reader| Ok(reader.bookmark(&name).map(str::to_owned))).await
    }

    /// The entity with this id, unless it is deleted or its time to live is over.
    pub async fn get(&self, id: &str) -> Result<Option<Entity>> {
        let id = id.to_owned();
        self.read_light(move |reader| reader.get(&id)).await
    }

    /// The same for many ids, with shared reads.
    pub async fn get_many(
        &self,
        ids: impl IntoIterator<Item: Into<String>>,
    ) -> Result<Vec<Option<Entity>>> {
        let ids: Vec<String> = ids.into_iter().map(Into::into).collect();
        self.read(move |reader| reader.get_many(&ids)).await
    }

    /// Every version of an entity, oldest first.
    pub async fn history(&self, id: &str) -> Result<Vec<Version>> {
        let id = id.to_owned();
        self.read(move |reader| reader.history(&id)).await
    }

    /// The entities that match a topic query best. Ties go to the id that was created first.
    pub async fn search(&self, search: &Search) -> Result<Vec<Hit>> {
        let search = search.clone();
        self.read(move |reader| reader.search(&search)).await
    }

    /// The same matches, as whole entities. The query `*` matches all.
    pub async fn entities(&self, search: &Search) -> Result<Vec<Entity>> {
        let search = search.clone();
        self.read(move |reader| reader.entities(&search)).await
    }

    /// The transactions whose [messages](Batch::message()) match best.
    pub async fn search_transactions(&self, search: &Search) -> Result<Vec<TransactionHit>> {
        let search = search.clone();
        self.read(move |reader| reader.search_transactions(&search)).await
    }

    /// Every other entity that `follow` reaches from `id`, once each: by depth, and then by id.
    pub async fn walk(&self, id: &str, follow: &Follow) -> Result<Vec<Visit>> {
        let (id, follow) = (id.to_owned(), follow.clone());
        self.read_light(move |reader| reader.walk(&id, &follow)).await
    }

    /// The `k` entities of a walk whose paths weigh most.
    pub async fn related(&self, id: &str, follow: &Follow, k: usize) -> Result<Vec<Visit>> {
        let (id, follow) = (id.to_owned(), follow.clone());
        self.read_light(move |reader| reader.related(&id, &follow, k)).await
    }

    /// The heaviest of the shortest paths, if `follow` allows one. Answers are cached.
    pub async fn path(&self, from: &str, to: &str, follow: &Follow) -> Result<Option<Vec<Hop>>> {
        let (from, to, follow) = (from.to_owned(), to.to_owned(), follow.clone());
        self.read_light(move |reader| reader.path(&from, &to, &follow)).await
    }

    /// An entity's own edges that `follow` takes, heaviest first.
    pub async fn edges(&self, id: &str, follow: &Follow) -> Result<Vec<Edge>> {
        let (id, follow) = (id.to_owned(), follow.clone());
        self.read(move |reader| reader.edges(&id, &follow)).await
    }

    /// The `k` heaviest edges of the whole graph that `follow` takes.
    pub async fn relationships(&self, follow: &Follow, k: usize) -> Result<Vec<Edge>> {
        let follow = follow.clone();
        self.read(move |reader| reader.relationships(&follow, k)).await
    }

    /// What some transactions did to an entity's relationships, oldest first.
    pub async fn evolution(
        &self,
        id: &str,
        txns: impl RangeBounds<u64>,
    ) -> Result<Vec<EdgeChange>> {
        let (id, txns) = (id.to_owned(), (txns.start_bound().cloned(), txns.end_bound().cloned()));
        self.read(move |reader| reader.evolution(&id, txns)).await
    }

    /// The `k` entities with the highest PageRank, by the edges that `follow` takes. The first call
    /// reads the whole graph, and the ranks are cached.
    pub async fn centrality(&self, follow: &Follow, k: usize) -> Result<Vec<Central>> {
        let follow = follow.clone();
        self.read(move |reader| reader.centrality(&follow, k)).await
    }

    /// The types of entity and the kinds of edge, which is what a planner of your own needs.
    pub async fn schema(&self) -> Result<Schema> {
        self.read(|reader| reader.schema()).await
    }

    /// Plans a plain question by rules, or says what about it they do not understand.
    pub async fn plan(&self, question: &str) -> Result<Plan> {
        let question = question.to_owned();
        self.read(move |reader| reader.plan(&question)).await
    }

    /// The best `k` findings of a plan, whoever made it.
    pub async fn run(&self, plan: &Plan, k: usize) -> Result<Answer> {
        let plan = plan.clone();
        self.read(move |reader| reader.run(&plan, k)).await
    }

    /// [Plans](Self::plan) a question, and [runs](Self::run) the plan.
    pub async fn ask(&self, question: &str, k: usize) -> Result<Answer> {
        let question = question.to_owned();
        self.read(move |reader| reader.run(&reader.plan(&question)?, k)).await
    }

    /// Checks every page against its checksum, every index against its records, and every edge
    /// against its ends.
    pub async fn validate(&self) -> Result<Report> {
        self.read(|reader| reader.validate()).await
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl Fn(&Reader<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let this = self.clone();
        self.handle.read(move |view| read(&this.open(view)?)).await
    }

    /// A read of a few cached pages takes less time than a change of threads, so it is tried here.
    async fn read_light<T: Send + 'static>(
        &self,
        read: impl Fn(&Reader<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        match self.handle.try_read(|view| read(&self.open(view)?)).await {
            Some(outcome) => outcome,
            None => self.read(read).await,
        }
    }

    fn open<'a>(&self, view: MemoryView<'a>) -> Result<Reader<'a>> {
        let now = Time::from_micros(self.handle.env().now());
        let reader = Reader::open(view.source, view.cache, view.layers(), now)?;
        let reader = reader.on(self.handle.shared().settings.threads);
        self.as_of.into_iter().try_fold(reader, Reader::as_of)
    }
}
