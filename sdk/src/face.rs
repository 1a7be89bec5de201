//! What the command and the language bindings share, so that each only converts its arguments and
//! results. It is not part of the public API.

use std::fmt::{Debug, Write as _};

use hashlake_track::search::Target;
use tracing::field::Field;
use tracing::{Event, Metadata};

#[cfg(feature = "files")]
use crate::files::{DateOrder, DecimalMark};
#[cfg(feature = "neural")]
use crate::neural;
use crate::{
    Error, Id, Param, Prefer, Query, Reindex, Result, Transaction, VectorOptions, WriteOptions,
    Written,
};

/// Passes optional arguments to a builder.
pub trait Given: Sized {
    /// Calls `set` if the argument was given.
    fn given<T>(self, argument: Option<T>, set: impl FnOnce(Self, T) -> Self) -> Self {
        match argument {
            Some(value) => set(self, value),
            None => self,
        }
    }
}

impl<Builder> Given for Builder {}

/// The words for a setting's values, which are the same in every face.
pub type Choices<T> = &'static [(&'static str, T)];

/// The sides of a merge.
pub const SIDES: Choices<Prefer> = &[("ours", Prefer::Ours), ("theirs", Prefer::Theirs)];
/// The orders of a date's parts.
#[cfg(feature = "files")]
pub const DATE_ORDERS: Choices<DateOrder> =
    &[("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)];
/// The decimal marks.
#[cfg(feature = "files")]
pub const DECIMAL_MARKS: Choices<DecimalMark> =
    &[("point", DecimalMark::Point), ("comma", DecimalMark::Comma)];

/// What to search near. At most one may be given.
#[derive(Clone, Debug, Default)]
pub struct Near {
    /// Vectors.
    pub vectors: Option<Vec<Vec<f32>>>,
    /// The vector of a row.
    pub like: Option<Id>,
    /// Texts to embed.
    pub texts: Option<Vec<String>>,
}

impl Near {
    /// A query of a track. With `keywords` too, it is hybrid.
    pub fn query(self, keywords: Option<String>) -> Result<Query> {
        match (self.target()?, keywords) {
            (Some(target), keywords) => Ok(target.into_query().given(keywords, Query::hybrid)),
            (None, Some(keywords)) => Ok(Query::keywords(keywords)),
            (None, None) => {
                Err(Error::invalid("say what to search for: vector, like, text or keywords"))
            }
        }
    }

    /// A query of a neural index.
    #[cfg(feature = "neural")]
    pub fn neural_query(self) -> Result<neural::Query> {
        let missing = || Error::invalid("give one of vector, like and text");
        self.target().ok().flatten().map(neural::Query::new).ok_or_else(missing)
    }

    fn target(self) -> Result<Option<Target>> {
        let (like, texts) = (self.like.map(Target::Like), self.texts.map(Target::Texts));
        let mut given = [self.vectors.map(Target::vectors), like, texts].into_iter().flatten();
        match (given.next(), given.next()) {
            (target, None) => Ok(target),
            _ => Err(Error::invalid("give only one of vector, like and text")),
        }
    }
}

/// All of a query but what it looks for. [`Query`] documents each setting.
#[derive(Clone, Debug, Default)]
#[expect(missing_docs)]
pub struct SearchSettings {
    pub k: usize,
    pub using: Option<String>,
    pub filter: Option<(String, Vec<Param>)>,
    pub select: Option<Vec<String>>,
    pub recall: Option<f32>,
    pub nprobe: Option<usize>,
    pub exact: bool,
    pub max_hamming: Option<u32>,
    pub prefix_bits: Option<u32>,
    pub tables: Option<u32>,
}

impl SearchSettings {
    /// Refuses settings that contradict each other.
    pub fn checked(self) -> Result<Self> {
        let efforts = [self.recall.is_some(), self.nprobe.is_some(), self.exact];
        match efforts.into_iter().filter(|given| *given).count() {
            0 | 1 => Ok(self),
            _ => Err(Error::invalid("give only one of recall, nprobe and exact")),
        }
    }

    /// Gives a query these settings.
    pub fn apply(&self, query: Query) -> Query {
        let query = if self.exact { query.exact() } else { query };
        (query.k(self.k).given(self.select.clone(), Query::select))
            .given(self.filter.clone(), |query, (sql, params)| query.filter(sql, params))
            .given(self.using.clone(), Query::using)
            .given(self.recall, Query::recall)
            .given(self.nprobe, Query::nprobe)
            .given(self.max_hamming, Query::max_hamming)
            .given(self.prefix_bits, Query::prefix_bits)
            .given(self.tables, Query::tables)
    }
}

/// How to index rows. [`WriteOptions`] documents each setting.
#[derive(Clone, Debug, Default)]
#[expect(missing_docs)]
pub struct IndexSettings {
    /// The name of a kind of index, or [`AUTO`](Self::AUTO).
    pub index: Option<String>,
    pub cells: Option<u64>,
    pub tables: Option<u32>,
    pub replicate_probes: Option<u32>,
}

impl IndexSettings {
    /// The index that suits the rows. In a write it asks for nothing, and in a reindex it forgets
    /// the track's earlier settings.
    pub const AUTO: &str = "auto";

    /// Gives a write these settings.
    pub fn apply(self, options: WriteOptions) -> Result<WriteOptions> {
        let kind = self.index.filter(|name| name != Self::AUTO).map(|name| name.parse());
        Ok((options.given(kind.transpose()?, WriteOptions::index))
            .given(self.cells, WriteOptions::cells)
            .given(self.tables, WriteOptions::tables)
            .given(self.replicate_probes, WriteOptions::replicate_probes))
    }

    /// A rebuild of the index with these settings, or a step.
    pub fn reindex(self, step: bool) -> Reindex {
        let how = if step { Reindex::step() } else { Reindex::new() };
        let choose = |how: Reindex, name: String| match name == Self::AUTO {
            true => how.automatic(),
            false => how.algorithm(name),
        };
        (how.given(self.index, choose).given(self.cells, Reindex::cells))
            .given(self.tables, Reindex::tables)
            .given(self.replicate_probes, Reindex::replicate_probes)
    }
}

/// The settings that one of several vector columns can have for itself.
const VECTOR_SETTINGS: [&str; 8] =
    ["metric", "precision", "embed", "model", "index", "cells", "tables", "replicate_probes"];

/// A vector column with some settings of its own, which are given as text.
pub fn vector_options<'a>(
    name: &str,
    settings: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Result<VectorOptions> {
    fn number<T: std::str::FromStr>(text: &str) -> Result<T> {
        text.parse().map_err(|_| Error::invalid(format!("{text:?} is not a whole number")))
    }
    let set = |options: VectorOptions, (setting, value): (&str, &str)| {
        Ok(match setting.replace('-', "_").as_str() {
            "metric" => options.metric(value.parse()?),
            "precision" => options.precision(value.parse()?),
            "embed" => options.embed(value),
            "model" => options.model(value),
            "index" if value == IndexSettings::AUTO => options,
            "index" => options.index(value.parse()?),
            "cells" => options.cells(number(value)?),
            "tables" => options.tables(number(value)?),
            "replicate_probes" => options.replicate_probes(number(value)?),
            _ => {
                let known = VECTOR_SETTINGS.join(", ");
                return Err(Error::invalid(format!(
                    "there is no setting {setting:?}; the settings are {known}"
                )));
            }
        })
    };
    let options = settings.into_iter().try_fold(VectorOptions::new(name), set);
    options.map_err(|why: Error| why.context(format_args!("vector column {name:?}")))
}

/// Gives a write the vector columns that `--vector` names: each as `NAME`, or as
/// `NAME:SETTING=VALUE,SETTING=VALUE`.
pub fn name_vectors(options: WriteOptions, named: &[String]) -> Result<WriteOptions> {
    // A name may have a colon too, but then no setting follows it.
    let has_setting = |rest: &str| {
        rest.split_once('=').is_some_and(|(word, _)| {
            word.chars().all(|it| it.is_ascii_lowercase() || "-_".contains(it))
        })
    };
    let colon = |text: &str| {
        text.match_indices(':').map(|it| it.0).find(|&at| has_setting(&text[at + 1..]))
    };
    let parse = |text: &String| {
        let Some(at) = colon(text) else { return Ok(VectorOptions::new(text)) };
        vector_options(
            &text[..at],
            text[at + 1..].split(',').map(|it| it.split_once('=').unwrap_or((it, ""))),
        )
    };
    Ok(match named {
        [only] if colon(only).is_none() && options.common.embed.is_none() => options.vector(only),
        _ => options.vectors(named.iter().map(parse).collect::<Result<Vec<_>>>()?),
    })
}

/// Commits a transaction of files, and counts among its skipped rows those that reading them left out.
pub async fn commit_ingest(mut transaction: Transaction) -> Result<Written> {
    let (skipped, mut reasons) = std::mem::take(&mut transaction.skipped_in_files);
    let mut written = transaction.commit().await?;
    reasons.append(&mut written.skip_reasons);
    Ok(Written { skipped: skipped + written.skipped, skip_reasons: reasons, ..written })
}

/// Whether an event or a span is hashlake's own, and not that of a library which it uses.
pub fn is_ours(metadata: &Metadata<'_>) -> bool {
    metadata.target().starts_with("hashlake")
}

/// An event as one line of a log: its message, and then its other fields.
pub fn event_text(event: &Event<'_>) -> String {
    let mut text = String::new();
    event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
        "message" => text.insert_str(0, &format!("{value:?}")),
        name => _ = write!(text, " {name}={value:?}"),
    });
    text
}
