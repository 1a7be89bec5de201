//! Reads an English question into its parts, with the cartridge's own types as the vocabulary.

use std::collections::BTreeSet;

use hashlake_base::{Error, Result};

use super::Schema;
use super::period::{self, Period};
use crate::Time;

const MAX_QUESTION_BYTES: usize = 4096;
/// Words that a question may start with.
const OPENERS: &[&str] = &["who", "whom", "what", "which", "show", "list", "find"];
/// Words that say nothing to the planner.
const FILLERS: &[&str] = &[
    "a", "all", "an", "any", "anything", "are", "been", "did", "do", "does", "entities", "had",
    "has", "have", "is", "me", "of", "on", "that", "the", "there", "things", "to", "was", "were",
];
/// Words after which a topic follows.
const TOPIC_LEADS: &[&str] =
    &["about", "concerning", "mention", "mentioned", "mentioning", "mentions", "regarding"];
/// Words whose loss would turn the meaning, and for which there is no rule.
const UNHANDLED: &[&str] = &["not", "never", "no", "without", "except", "but"];
const TIME_LEADS: &[&str] = &["since", "after", "before", "until"];
/// The types that `who` may mean, likeliest first.
const PEOPLE: &[&str] = &["person", "people", "author", "user", "employee", "member"];
/// Verbs that stand for each other, where the cartridge has only one of them.
const SYNONYMS: &[&[&str]] = &[
    &["change", "modify", "modified", "edit", "touch", "update"],
    &["author", "write", "wrote", "written", "make", "made", "create"],
];

/// The two sides of a verb.
#[derive(Clone, Debug, Default)]
pub(super) struct Side {
    pub kind: Option<String>,
    /// An id, or words that name an entity.
    pub name: Vec<String>,
    /// The parts of a topic query.
    pub topic: Vec<String>,
}

impl Side {
    pub fn is_empty(&self) -> bool {
        self.kind.is_none() && self.name.is_empty() && self.topic.is_empty()
    }
}

#[derive(Debug, Default)]
pub(super) struct Question {
    /// What is asked for.
    pub wanted: Side,
    /// What it is related to.
    pub anchor: Side,
    /// The type of edge between them. `Some(None)` is any type, either way.
    pub verb: Option<Option<String>>,
    /// Whether the anchor is the edge's source.
    pub anchor_acts: bool,
    pub period: Period,
}

pub(super) fn read(text: &str, schema: &Schema, now: Time) -> Result<Question> {
    let refuse = |why: String| Err(Error::invalid(why));
    if text.len() > MAX_QUESTION_BYTES {
        return refuse(format!("it is longer than {MAX_QUESTION_BYTES} bytes"));
    }
    let spelled = split(text);
    let lower: Vec<_> = spelled.iter().map(|word| word.to_lowercase()).collect();
    let words: Vec<_> = lower.iter().map(String::as_str).collect();
    let verbs: BTreeSet<_> = schema.links.iter().map(|[_, kind, _]| kind).collect();
    let kind_of = |word: &str| {
        let word = if word == "people" && !schema.types.contains(word) { "person" } else { word };
        schema.types.iter().find(|kind| stem(kind) == stem(word))
    };

    let mut question = Question::default();
    match words.first() {
        Some(&("who" | "whom")) => {
            question.wanted.kind = PEOPLE.iter().find_map(|word| kind_of(word)).cloned();
        }
        Some(word) if OPENERS.contains(word) || kind_of(word).is_some() => {}
        _ => return refuse(format!("start it with {}, or a type", OPENERS.join(", "))),
    }
    // Words describe what is wanted until a verb, a second type or a name turns to the anchor.
    let (mut at, mut at_anchor, mut in_topic) =
        (usize::from(OPENERS.contains(&words[0])), false, false);
    while let Some(&word) = words.get(at) {
        let mut taken = 1;
        let verb = verb_at(&words[at..], &verbs).filter(|_| question.verb.is_none());
        // A topic's first word is never the verb, and a type that is also a verb is a type if it can be.
        let topic = if at_anchor { &question.anchor.topic } else { &question.wanted.topic };
        let verb = verb.filter(|_| !(in_topic && topic.is_empty()));
        let verb = verb.filter(|_| kind_of(word).is_none() || question.wanted.kind.is_some());
        if let Some((period, count)) = period::read(&words[at..], now) {
            question.period.since = period.since.or(question.period.since);
            question.period.until = period.until.or(question.period.until);
            (taken, in_topic) = (count, false);
        } else if TIME_LEADS.contains(&word) {
            return refuse(format!(
                "{word:?} needs a time, such as March, 2026-03-01 or last week"
            ));
        } else if UNHANDLED.contains(&word) {
            return refuse(format!("there is no rule for {word:?}"));
        } else if let Some((kind, count)) = verb {
            question.anchor_acts = !question.anchor.is_empty();
            (question.verb, taken, at_anchor, in_topic) = (Some(kind), count, true, false);
        } else if TOPIC_LEADS.contains(&word) {
            in_topic = true;
        } else if word == "by" && question.verb.is_some() {
            (question.anchor_acts, in_topic) = (true, false);
        } else if ["did", "do", "does", "has", "have"].contains(&word) {
            in_topic = false;
        } else if FILLERS.contains(&word) || word == "and" || OPENERS.contains(&word) {
        } else if in_topic {
            let side = if at_anchor { &mut question.anchor } else { &mut question.wanted };
            side.topic.push(spelled[at].trim_matches('"').to_owned());
        } else if let Some(kind) = kind_of(word).filter(|_| question.anchor.kind.is_none()) {
            at_anchor |= question.wanted.kind.is_some();
            let side = if at_anchor { &mut question.anchor } else { &mut question.wanted };
            side.kind = Some(kind.clone());
        } else {
            question.anchor.name.push(spelled[at].trim_matches('"').to_owned());
            at_anchor = true;
        }
        at += taken;
    }
    if question.verb.is_none() && !question.anchor.is_empty() {
        let unknown = question.anchor.name.first().or(question.anchor.kind.as_ref());
        return refuse(format!(
            "nothing says how {:?} bears on the rest. The types are {}, and the relationships are {}",
            unknown.map_or("", String::as_str),
            list(schema.types.iter()),
            list(verbs.into_iter()),
        ));
    }
    Ok(question)
}

/// Words without the punctuation around them. Text in quotes is one word, and keeps a quote.
fn split(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    for (part, quoted) in text.split(['"', '“', '”']).zip([false, true].into_iter().cycle()) {
        if quoted {
            words.push(format!("\"{part}"));
        } else {
            let bare = |word: &str| word.trim_end_matches(['?', '!', '.', ',', ';']).to_owned();
            words.extend(part.split_whitespace().map(bare));
        }
    }
    words.retain(|word| word.contains(char::is_alphanumeric));
    words
}

/// The type of edge with which some words start, and how many of them it takes.
fn verb_at(words: &[&str], verbs: &BTreeSet<&String>) -> Option<(Option<String>, usize)> {
    let starts = |kind: &&String| {
        let parts: Vec<_> = kind.split(['_', '-', ' ']).map(stem).collect();
        let spoken =
            words.len() >= parts.len() && parts.iter().zip(words).all(|(a, b)| *a == stem(b));
        let taken = if spoken { parts.len() } else { usize::from(kind.to_lowercase() == words[0]) };
        (taken > 0).then(|| (Some(kind.to_string()), taken))
    };
    let synonym = || {
        let alike = |group: &[&str], word: &str| group.iter().any(|it| stem(it) == stem(word));
        let group = SYNONYMS.iter().find(|group| alike(group, words[0]))?;
        verbs.iter().find(|kind| alike(group, kind)).map(|kind| (Some(kind.to_string()), 1))
    };
    let any = || ["related", "connected", "linked"].contains(&words[0]).then_some((None, 1));
    verbs.iter().filter_map(starts).max_by_key(|(_, taken)| *taken).or_else(synonym).or_else(any)
}

/// What is left of a word without its ending, so that change, changes and changed are alike.
fn stem(word: &str) -> String {
    let word = word.to_lowercase();
    let cut = |ending: &&str| word.strip_suffix(*ending).filter(|rest| rest.len() >= 2);
    let stem =
        ["ies", "ied", "ing", "ed", "es", "s", "e", "y"].iter().find_map(cut).unwrap_or(&word);
    // A doubled last letter goes too, as in committed and classes.
    let mut letters: Vec<_> = stem.trim_end_matches('s').chars().collect();
    letters.dedup();
    letters.into_iter().collect()
}

fn list<'a>(names: impl Iterator<Item = &'a String>) -> String {
    let names: Vec<_> = names.take(20).map(String::as_str).collect();
    if names.is_empty() { "none".to_owned() } else { names.join(", ") }
}
