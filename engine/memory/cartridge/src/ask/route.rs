//! Turns a question's parts into a plan: where to start, and which edges lead to what is wanted.

use hashlake_base::{Error, Result};

use super::question::{Question, Side};
use super::{Plan, Schema};
use crate::topic::quote;
use crate::{Direction, Follow, Reader, Search};

/// A name is looked for among this many of the entities whose text contains it.
const NAMESAKES: usize = 200;

pub(super) fn plan(reader: &Reader<'_>, schema: &Schema, question: Question) -> Result<Plan> {
    let Question { wanted, mut anchor, verb, anchor_acts, period } = question;
    let Some(verb) = verb else {
        let since = period.since.map(|time| format!("time>={time}"));
        let until = period.until.map(|time| format!("time<{time}"));
        let parts: Vec<_> = [query(&wanted), since, until].into_iter().flatten().collect();
        if parts.is_empty() {
            return Err(Error::invalid("it names no type, topic or time"));
        }
        return Ok(Plan::search(parts.join(" ")));
    };

    let mut plan = if anchor.name.is_empty() {
        Plan::search(query(&anchor).unwrap_or_else(|| "*".to_owned()))
    } else {
        let (id, kind) = resolve(reader, &anchor)?;
        anchor.kind = Some(kind);
        Plan::ids([id])
    };
    let direction = if anchor_acts { Direction::Out } else { Direction::In };
    let mut main = Follow::new().types(verb.clone());
    (main.since, main.until) = (period.since, period.until);
    plan.steps = match &verb {
        None => vec![main.direction(Direction::Both)],
        Some(verb) => {
            let ends = [anchor.kind.as_deref(), wanted.kind.as_deref()];
            let (before, after) = route(schema, verb, direction, ends)?;
            before.into_iter().chain([main.direction(direction)]).chain(after).collect()
        }
    };
    plan.steps.last_mut().into_iter().for_each(|last| last.filter = query(&wanted));
    Ok(plan)
}

/// A side's topic and type as a topic query.
fn query(side: &Side) -> Option<String> {
    let plain = |word: &str| word.chars().all(|c| c.is_lowercase() || c.is_numeric());
    let spell = |word: &String| if plain(word) { word.clone() } else { quote(word) };
    let alternatives = side.topic.split(|word| word.eq_ignore_ascii_case("or"));
    let alternatives = alternatives.filter(|words| !words.is_empty());
    let alternatives: Vec<_> =
        alternatives.map(|words| Vec::from_iter(words.iter().map(spell)).join(" ")).collect();
    let topic = match &alternatives[..] {
        [] => None,
        [one] => Some(one.clone()),
        many => Some(format!("({})", many.join(" OR "))),
    };
    let kind = side.kind.as_ref().map(|kind| format!("type={}", spell(kind)));
    [topic, kind].into_iter().flatten().reduce(|topic, kind| format!("{topic} {kind}"))
}

/// The id and type of the entity that a side names: by its id, or else by its text.
fn resolve(reader: &Reader<'_>, side: &Side) -> Result<(String, String)> {
    let name = side.name.join(" ");
    let mut ids = vec![name.clone()];
    let types = reader.schema()?.types;
    let fitting = types.iter().filter(|kind| side.kind.as_ref().is_none_or(|it| it == *kind));
    ids.extend(fitting.map(|kind| format!("{kind}:{name}")));
    if let Some(entity) = reader.get_many(&ids)?.into_iter().flatten().next() {
        return Ok((entity.id, entity.kind));
    }
    let text =
        [Some(quote(&name)), query(side)].into_iter().flatten().collect::<Vec<_>>().join(" ");
    let hits = reader.search(&Search::new(text).k(NAMESAKES))?;
    let lower = name.to_lowercase();
    let hit = hits.iter().find(|hit| hit.id.to_lowercase().contains(&lower)).or(hits.first());
    let unknown = || Error::invalid(format!("no entity has {name:?} as its id or in its text"));
    hit.map(|hit| (hit.id.clone(), hit.kind.clone())).ok_or_else(unknown)
}

/// The hops needed before and after the verb's own, to get from the anchor's type to the wanted one.
/// A person changes a file through a commit.
fn route(
    schema: &Schema,
    verb: &str,
    direction: Direction,
    [anchor, wanted]: [Option<&str>; 2],
) -> Result<(Option<Follow>, Option<Follow>)> {
    // `None` if no single edge joins the two types, and `Some(None)` if none is needed.
    let bridge = |from: Option<&str>, to: Option<&str>| {
        let (Some(from), Some(to)) = (from, to) else { return Some(None) };
        let joining = |source: &str, target: &str, direction| {
            let links = schema
                .links
                .iter()
                .filter(|[a, kind, b]| a == source && b == target && kind != verb);
            let types: Vec<_> = links.map(|[_, kind, _]| kind).collect();
            (!types.is_empty()).then(|| Some(Follow::new().types(types).direction(direction)))
        };
        let bridged =
            || joining(from, to, Direction::Out).or_else(|| joining(to, from, Direction::In));
        if from == to { Some(None) } else { bridged() }
    };
    let links = schema.links.iter().filter(|[_, kind, _]| kind == verb);
    let routes = links.filter_map(|[source, _, target]| {
        let (near, far) =
            if direction == Direction::Out { (source, target) } else { (target, source) };
        Some((bridge(anchor, Some(near))?, bridge(Some(far), wanted)?))
    });
    let shortest = routes.min_by_key(|(before, after)| before.iter().chain(after).count());
    shortest.ok_or_else(|| {
        let [anchor, wanted] = [anchor, wanted].map(|kind| kind.unwrap_or("anything"));
        let (source, target) =
            if direction == Direction::Out { (anchor, wanted) } else { (wanted, anchor) };
        Error::invalid(format!("no relationship {verb:?} leads from {source} to {target}"))
    })
}
