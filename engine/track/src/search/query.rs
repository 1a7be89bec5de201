//! What to search for.

use hashlake_base::{Error, Result};
use hashlake_columns::Param;
use hashlake_protocol::Id;
use hashlake_protocol::spatial::Levers;

/// The most hits for one query.
pub const MAX_K: usize = 1_000_000;
pub(crate) const DEFAULT_RECALL: f32 = 0.95;

/// One query, or a batch of them with the same settings.
#[derive(Clone, Debug)]
#[must_use]
pub struct Query {
    /// With none, there are keywords.
    pub(crate) target: Option<Target>,
    pub(crate) keywords: Option<String>,
    pub(crate) using: Option<String>,
    pub(crate) k: usize,
    pub(crate) effort: Effort,
    pub(crate) limits: Limits,
    pub(crate) filter: Option<(String, Vec<Param>)>,
    pub(crate) select: Option<Vec<String>>,
}

/// What to search near.
#[derive(Clone, Debug)]
pub enum Target {
    /// Vectors joined, and where each ends.
    Vectors(Vec<f32>, Vec<usize>),
    /// The vector of a row.
    Like(Id),
    /// Texts to embed.
    Texts(Vec<String>),
}

impl Target {
    /// A query with the default settings.
    pub fn into_query(self) -> Query {
        Query::new(self)
    }

    /// Joins vectors.
    pub fn vectors(vectors: impl IntoIterator<Item: AsRef<[f32]>>) -> Self {
        let (mut joined, mut ends) = (Vec::new(), Vec::new());
        for vector in vectors {
            joined.extend_from_slice(vector.as_ref());
            ends.push(joined.len());
        }
        Self::Vectors(joined, ends)
    }
}

/// How hard to look.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Effort {
    Recall(f32),
    Probes(usize),
    Exact,
}

/// The probe settings other than the number of probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Limits {
    max_hamming: Option<u32>,
    prefix_bits: Option<u32>,
    tables: Option<u32>,
}

impl Limits {
    pub fn with_probes(self, probe_count: usize) -> Levers {
        let [max_hamming, prefix_bits, tables] =
            [self.max_hamming, self.prefix_bits, self.tables].map(|it| it.unwrap_or(u32::MAX));
        Levers { probe_count, max_hamming, prefix_bits, tables }
    }
}

impl Query {
    fn new(target: impl Into<Option<Target>>) -> Self {
        Self {
            target: target.into(),
            keywords: None,
            using: None,
            k: 10,
            effort: Effort::Recall(DEFAULT_RECALL),
            limits: Limits::default(),
            filter: None,
            select: None,
        }
    }

    /// The rows nearest to a vector.
    pub fn vector(vector: impl Into<Vec<f32>>) -> Self {
        let vector = vector.into();
        let end = vector.len();
        Self::new(Target::Vectors(vector, vec![end]))
    }

    /// The rows nearest to each of many vectors. They share their reads.
    pub fn vectors(vectors: impl IntoIterator<Item: AsRef<[f32]>>) -> Self {
        Self::new(Target::vectors(vectors))
    }

    /// The rows nearest to the vector of the row with this id, which is itself among them.
    pub fn like(id: impl Into<Id>) -> Self {
        Self::new(Target::Like(id.into()))
    }

    /// The rows nearest to a text, as the track's model embeds it.
    pub fn text(text: impl Into<String>) -> Self {
        Self::texts([text])
    }

    /// The rows nearest to each of many texts.
    pub fn texts(texts: impl IntoIterator<Item: Into<String>>) -> Self {
        Self::new(Target::Texts(texts.into_iter().map(Into::into).collect()))
    }

    /// The rows whose keyword column holds any of these words, ranked and scored by BM25.
    pub fn keywords(words: impl Into<String>) -> Self {
        Self::new(None).hybrid(words)
    }

    /// Ranks by these keywords as well as by nearness. A hit's score is then the sum, over the two
    /// rankings, of `1 / (60 + rank)`.
    pub fn hybrid(self, words: impl Into<String>) -> Self {
        Self { keywords: Some(words.into()), ..self }
    }

    /// The vector column to search. The default is the track's first, or for a text, its first that
    /// is made from text. Rows that lack that vector are never hits by nearness.
    pub fn using(self, column: impl Into<String>) -> Self {
        Self { using: Some(column.into()), ..self }
    }

    /// How many hits each query gets, if that many rows match. The default is 10.
    pub fn k(self, k: usize) -> Self {
        Self { k, ..self }
    }

    /// The least share of the true nearest rows to find, on average. The default is 0.95.
    pub fn recall(self, recall: f32) -> Self {
        Self { effort: Effort::Recall(recall), ..self }
    }

    /// Probes this many cells of each index, in place of aiming for a recall.
    pub fn nprobe(self, probes: usize) -> Self {
        Self { effort: Effort::Probes(probes), ..self }
    }

    /// With [`nprobe`](Self::nprobe), lets a probe of a hash flip at most this many bits.
    pub fn max_hamming(self, bits: u32) -> Self {
        Self { limits: Limits { max_hamming: Some(bits), ..self.limits }, ..self }
    }

    /// With [`nprobe`](Self::nprobe), has each probe cover all the cells that share its first bits.
    pub fn prefix_bits(self, bits: u32) -> Self {
        Self { limits: Limits { prefix_bits: Some(bits), ..self.limits }, ..self }
    }

    /// With [`nprobe`](Self::nprobe), consults only this many of the index's tables.
    pub fn tables(self, tables: u32) -> Self {
        Self { limits: Limits { tables: Some(tables), ..self.limits }, ..self }
    }

    /// Scores every row exactly.
    pub fn exact(self) -> Self {
        Self { effort: Effort::Exact, ..self }
    }

    /// Ranks only the rows that pass a SQL condition, in which each `?` is the next parameter.
    pub fn filter(self, sql: impl Into<String>, params: impl IntoIterator<Item = Param>) -> Self {
        Self { filter: Some((sql.into(), params.into_iter().collect())), ..self }
    }

    /// The columns to return after the id, in place of all but the vectors. `_time`, `_sequence`
    /// and `_uri` can be named too.
    pub fn select(self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { select: Some(columns.into_iter().map(Into::into).collect()), ..self }
    }

    /// How many queries this is.
    pub(crate) fn len(&self) -> usize {
        match &self.target {
            Some(Target::Vectors(_, ends)) => ends.len(),
            Some(Target::Like(_)) | None => 1,
            Some(Target::Texts(texts)) => texts.len(),
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        let why = match self.effort {
            _ if !(1..=MAX_K).contains(&self.k) => {
                format!("k is {}, and must be from 1 to {MAX_K}", self.k)
            }
            Effort::Recall(recall) if !(recall > 0.0 && recall <= 1.0) => {
                format!("the recall is {recall}, and must be above 0 and at most 1")
            }
            Effort::Probes(0) => "nprobe must be at least 1".to_owned(),
            _ if self.limits == Limits::default() => return Ok(()),
            _ if self.limits.tables == Some(0) => "tables must be at least 1".to_owned(),
            _ if self.filter.is_some() => {
                "a filter chooses its own cells: leave out max_hamming, prefix_bits and tables"
                    .to_owned()
            }
            Effort::Probes(_) => return Ok(()),
            _ => "max_hamming, prefix_bits and tables need nprobe too".to_owned(),
        };
        Err(Error::invalid(why))
    }
}
