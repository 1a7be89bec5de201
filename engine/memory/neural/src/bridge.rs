//! Thoughts into the graph, and symbols to vectors and back.

use hashlake_protocol::Id;
use hashlake_protocol::kernel::{fold::dot, normalize};
use serde::{Deserialize, Serialize};

use crate::graph::Graph;
use crate::soft::blend;
use crate::{Error, Mode, Result, Search};

/// The rows that a thought is tied to.
const RELATED: usize = 4;
/// The rows that an expression's vector is drawn towards.
const ANCHORS: usize = 5;
/// Each item of a list counts this much of the one before, so that order matters.
const FADING: f32 = 0.8;
const MAX_DEPTH: usize = 32;

/// A symbolic expression. As JSON it is an id, a word, or a list of expressions.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Expression {
    /// The row with this id, or else a text for the track's model.
    Symbol(Id),
    /// Some expressions in order.
    List(Vec<Expression>),
}

impl Expression {
    /// Every symbol in it.
    #[doc(hidden)]
    pub fn symbols(&self) -> Result<Vec<&Id>> {
        let (mut symbols, mut waiting) = (Vec::new(), vec![(self, 0)]);
        while let Some((expression, depth)) = waiting.pop() {
            match expression {
                Self::Symbol(id) => symbols.push(id),
                Self::List(items) if items.is_empty() || depth == MAX_DEPTH => {
                    let why = format!("a list must not be empty, nor nest over {MAX_DEPTH} deep");
                    return Err(Error::Invalid(why));
                }
                Self::List(items) => waiting.extend(items.iter().map(|item| (item, depth + 1))),
            }
        }
        Ok(symbols)
    }

    /// The fading sum of its items' directions, as long as they are on average.
    fn encode(&self, dim: usize, symbol: &dyn Fn(&Id) -> Result<Vec<f32>>) -> Result<Vec<f32>> {
        let items = match self {
            Self::Symbol(id) => return symbol(id),
            Self::List(items) => items.iter().map(|item| item.encode(dim, symbol)),
        };
        let items = items.collect::<Result<Vec<_>>>()?;
        let length = items.iter().map(|it| dot(it, it).sqrt()).sum::<f32>() / items.len() as f32;
        let mut sum = blend(dim, (0..).map(|place| FADING.powi(place)).zip(&items));
        normalize(&mut sum);
        Ok(sum.into_iter().map(|element| element * length).collect())
    }
}

impl Graph {
    /// Gives a row edges to those that a neural search finds for it, and returns their ids.
    pub fn relate(&mut self, id: &Id, now: u32) -> Result<Vec<Id>> {
        let node = self.locate(id)?;
        let (found, _) = self.candidates(&self.vector(node)?, &Search::default())?;
        let others: Vec<_> =
            found.iter().map(|it| it.node).filter(|&it| it != node).take(RELATED).collect();
        self.add_edges(node, &others, now)?;
        others.into_iter().map(|other| Ok(self.id(other)?.to_id())).collect()
    }

    /// An expression's vector: half its own, and half the mean of the rows that are nearest to that.
    /// `word` gives the vector of a symbol that is no row's id.
    pub fn ground(
        &self,
        expression: &Expression,
        word: &dyn Fn(&Id) -> Result<Vec<f32>>,
    ) -> Result<Vec<f32>> {
        expression.symbols()?;
        let symbol = |id: &Id| match self.vector_of(id)? {
            Some(vector) => Ok(vector),
            None => {
                self.admit(&word(id)?).map_err(|it| Error::Invalid(format!("a word's vector {it}")))
            }
        };
        let own = expression.encode(self.dim(), &symbol)?;
        let (mut found, _) = self.candidates(&own, &Search::default())?;
        found.truncate(ANCHORS);
        let share = 0.5 / found.len() as f32;
        let anchors = found.iter().map(|it| Ok((share, self.vector(it.node)?)));
        let anchors = anchors.collect::<Result<Vec<_>>>()?;
        Ok(blend(self.dim(), anchors.into_iter().chain([(0.5, own.into())])))
    }

    /// The `k` expressions whose vectors score best against this one: rows, and pairs of rows that
    /// an edge joins.
    pub fn lift(&self, vector: &[f32], k: usize, now: u32) -> Result<Vec<(Expression, f32)>> {
        let near = self.search(
            vector,
            &Search { mode: Mode::Subgraph, k, depth: 0, ..Search::default() },
            now,
        )?;
        let query = self.admit(vector).map_err(Error::Invalid)?;
        let pair = |it: crate::Edge| {
            Expression::List([it.source, it.target].map(Expression::Symbol).into())
        };
        let all =
            near.ids.into_iter().map(Expression::Symbol).chain(near.edges.into_iter().map(pair));
        let symbol = |id: &Id| Ok(self.vector(self.locate(id)?)?.into_owned());
        let score = |it: Expression| {
            let score = self.score(&query, &it.encode(self.dim(), &symbol)?);
            Ok((it, score))
        };
        let mut lifted = all.map(score).collect::<Result<Vec<_>>>()?;
        lifted.sort_by(|a, b| b.1.total_cmp(&a.1));
        lifted.truncate(k);
        Ok(lifted)
    }
}
