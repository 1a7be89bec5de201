//! Semantic queries: a plan starts from entities or a topic, follows edges, and explains its findings.

mod period;
mod question;
mod route;

use std::collections::BTreeSet;
use std::collections::hash_map::{Entry, HashMap};
use std::fmt;

use hashlake_base::{Error, ErrorKind, Result};
use hashlake_protocol::cbor;
use serde::{Deserialize, Serialize};

use crate::graph::Node;
use crate::layer::Section;
use crate::topic::{Query, take_best};
use crate::{Follow, Hop, Reader};

/// What a planner has to work with: all that has ever been written, by type.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Schema {
    /// The types of entity.
    pub types: BTreeSet<String>,
    /// The kinds of edge: the source's type, the edge's own, and the target's.
    pub links: BTreeSet<[String; 3]>,
}

/// A query over entities, topics and relationships together.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Plan {
    #[serde(skip_serializing_if = "Option::is_none")]
    search: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ids: Vec<String>,
    steps: Vec<Follow>,
    seeds: usize,
}

impl Default for Plan {
    fn default() -> Self {
        Self { search: None, ids: Vec::new(), steps: Vec::new(), seeds: 1000 }
    }
}

impl Plan {
    /// Starts from the matches of a topic query.
    pub fn search(query: impl Into<String>) -> Self {
        Self { search: Some(query.into()), ..Self::default() }
    }

    /// Starts from these entities.
    pub fn ids(ids: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { ids: ids.into_iter().map(Into::into).collect(), ..Self::default() }
    }

    /// Goes on to where `step` leads from all that has been found so far.
    pub fn then(mut self, step: Follow) -> Self {
        self.steps.push(step);
        self
    }

    /// Follows edges from this many of the best matches, and not from 1,000.
    pub fn seeds(self, seeds: usize) -> Self {
        Self { seeds, ..self }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let searched = self.search.iter().map(|query| format!("search {query}"));
        let named = self.ids.iter().map(|id| format!("start at {id}"));
        f.write_str(&searched.chain(named).collect::<Vec<_>>().join(" and "))?;
        self.steps.iter().try_for_each(|step| write!(f, "; {step}"))
    }
}

/// What a plan found.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Answer {
    /// The plan.
    pub plan: Plan,
    /// Best first.
    pub findings: Vec<Finding>,
    /// The matches that it did not follow, because there were more than its [seeds](Plan::seeds).
    pub unfollowed: usize,
}

/// An entity that answers a plan, and why.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// Its id.
    pub id: String,
    /// The sum, over the paths to it, of the start's score times the edges' weights.
    pub score: f64,
    /// The strongest of those paths, in words.
    pub explanation: String,
    /// The terms of the search that the start of that path contains.
    pub terms: Vec<String>,
    /// That path.
    pub path: Vec<Hop>,
}

impl Reader<'_> {
    /// The types of entity and the kinds of edge.
    pub fn schema(&self) -> Result<Schema> {
        let pages: Vec<_> = self.layers.iter().map(|layer| layer.page(Section::Schema)).collect();
        let decode =
            |bytes: Vec<u8>| Ok((cbor::decode::<Schema>("schema", &bytes)?, 4 * bytes.len()));
        let mut all = Schema::default();
        for schema in self.pages.load(Section::Schema, &pages, decode)? {
            all.types.extend(schema.types.iter().cloned());
            all.links.extend(schema.links.iter().cloned());
        }
        Ok(all)
    }

    /// Plans a plain question by rules, or says what about it they do not understand.
    pub fn plan(&self, question: &str) -> Result<Plan> {
        let schema = self.schema()?;
        let plan = question::read(question, &schema, self.now)
            .and_then(|it| route::plan(self, &schema, it));
        plan.map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => error.context("cannot understand the question"),
            _ => error,
        })
    }

    /// The best `k` findings of a plan.
    pub fn run(&self, plan: &Plan, k: usize) -> Result<Answer> {
        if plan.search.is_none() && plan.ids.is_empty() {
            return Err(Error::invalid("a plan starts from \"search\" or from \"ids\""));
        }
        let (mut nodes, mut unfollowed, mut query) = (Vec::new(), 0, None);
        for id in BTreeSet::from_iter(&plan.ids) {
            nodes.push(Node::start(id.clone(), self.number(id)?, 1.0));
        }
        if let Some(search) = &plan.search {
            let reader = self.rewound()?;
            let mut matches =
                query.insert(Query::bind(&reader, Section::Terms, search)?).matches(None);
            matches.retain(|it| nodes.iter().all(|named| named.number != it.0));
            let seeds = take_best(&mut matches, if plan.steps.is_empty() { k } else { plan.seeds });
            unfollowed = if plan.steps.is_empty() { 0 } else { matches.len() };
            for (&(number, score), name) in
                seeds.iter().zip(reader.names(seeds.iter().map(|it| it.0))?)
            {
                // Filters give no score, and a start of score 0 would zero every path from it.
                nodes.push(Node::start(
                    name.id,
                    number,
                    if score > 0.0 { score.into() } else { 1.0 },
                ));
            }
        }

        let mut found: Vec<usize> = (0..nodes.len()).collect();
        for step in &plan.steps {
            found = self.step(&mut nodes, found, step)?;
        }
        found.sort_by(|&a, &b| nodes[b].score.total_cmp(&nodes[a].score));
        let finding = |&at: &usize| {
            let (start, path) = Node::trace(&nodes, at);
            let terms = query.as_ref().map_or(Vec::new(), |query| query.terms_of(start.number));
            let explanation = explain(plan, &start.id, &terms, &path);
            Finding { id: nodes[at].id.clone(), score: nodes[at].score, explanation, terms, path }
        };
        Ok(Answer {
            plan: plan.clone(),
            findings: found.iter().take(k).map(finding).collect(),
            unfollowed,
        })
    }

    /// Adds the nodes that a step reaches from `from`, and returns those that pass its filter.
    fn step(
        &self,
        nodes: &mut Vec<Node>,
        mut from: Vec<usize>,
        step: &Follow,
    ) -> Result<Vec<usize>> {
        let (expired, first, mut places) = (self.expired()?, nodes.len(), HashMap::new());
        for _ in 0..step.depth {
            let ids: Vec<_> = from.iter().map(|&at| &nodes[at].id).collect();
            // Each entity's strongest path, and the sum of them all.
            let mut level: Vec<(Node, f64)> = Vec::new();
            self.neighbours(&ids, step, &expired, |at, link, weight| {
                let score = nodes[from[at]].score * weight;
                match places.entry(link.far_number) {
                    Entry::Vacant(place) => {
                        place.insert(nodes.len() + level.len());
                        level.push((Node::child(nodes, from[at], link, weight), score));
                    }
                    Entry::Occupied(place) => {
                        let Some(place) = place.get().checked_sub(nodes.len()) else {
                            return Ok(());
                        };
                        let (strongest, sum) = &mut level[place];
                        *sum += score;
                        if strongest.score < score {
                            *strongest = Node::child(nodes, from[at], link, weight);
                        }
                    }
                }
                Ok(())
            })?;
            from = (nodes.len()..nodes.len() + level.len()).collect();
            for (mut node, sum) in level {
                node.score = sum.min(f64::MAX);
                nodes.push(node);
            }
            if from.is_empty() {
                break;
            }
        }
        let reached = first..nodes.len();
        let Some(filter) = &step.filter else { return Ok(reached.collect()) };
        let passed = self.passing(filter, nodes[first..].iter().map(|node| node.number))?;
        Ok(reached.filter(|&at| passed.contains(nodes[at].number)).collect())
    }
}

fn explain(plan: &Plan, start: &str, terms: &[String], path: &[Hop]) -> String {
    let reason = match &plan.search {
        _ if !terms.is_empty() => Some(format!("{start} mentions {}", terms.join(", "))),
        Some(search) if !plan.ids.iter().any(|id| id == start) => {
            Some(format!("{start} matches {search}"))
        }
        _ => path.is_empty().then(|| format!("{start} was named")),
    };
    path.iter().rev().map(Hop::to_string).chain(reason).collect::<Vec<_>>().join("; ")
}
