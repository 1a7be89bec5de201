//! The five operations, as JSON and as a builder.

use std::time::Duration;

use hashlake_protocol::{Error, Result};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::edge::EdgeHeader;
use crate::time::Span;
use crate::{Attribute, Entity, Time};

/// The longest id.
pub const MAX_ID_BYTES: usize = 2048;
/// The longest type, and the longest name of an attribute.
pub const MAX_NAME_BYTES: usize = 255;
/// The largest entity or relationship, with its text and attributes.
pub const MAX_RECORD_BYTES: usize = 16 << 20;
/// The most arrays and objects that may lie within each other in an attribute.
pub const MAX_DEPTH: usize = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub(crate) enum Verb {
    #[default]
    #[serde(rename = "create_entity")]
    Create,
    #[serde(rename = "update_entity")]
    Update,
    #[serde(rename = "delete_entity")]
    Delete,
    #[serde(rename = "add_relationship")]
    Add,
    #[serde(rename = "remove_relationship")]
    Remove,
}

/// One change to a cartridge. It deserialises from a line of an operations file.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with an \"op\"")]
#[must_use]
pub struct Operation {
    pub(crate) op: Verb,
    pub(crate) id: Option<String>,
    pub(crate) source: Option<String>,
    pub(crate) target: Option<String>,
    #[serde(rename = "type")]
    pub(crate) kind: Option<String>,
    attributes: Option<Map<String, Value>>,
    text: Option<String>,
    add_text: Option<String>,
    by: Option<String>,
    confidence: Option<f64>,
    time: Option<Time>,
    ttl: Option<Span>,
    pub(crate) weight: Option<f64>,
    valid_from: Option<Time>,
    valid_to: Option<Time>,
    half_life: Option<Span>,
    pub(crate) if_absent: Option<bool>,
    pub(crate) if_present: Option<bool>,
}

impl Operation {
    /// Creates an entity. If the id is taken, this is its next version, and its edges stay.
    pub fn create_entity(id: impl Into<String>, kind: impl Into<String>) -> Self {
        Self { id: Some(id.into()), kind: Some(kind.into()), ..Self::default() }
    }

    /// Changes what is then given of an entity, and keeps the rest.
    pub fn update_entity(id: impl Into<String>) -> Self {
        Self { op: Verb::Update, id: Some(id.into()), ..Self::default() }
    }

    /// Deletes an entity, and ends its relationships.
    pub fn delete_entity(id: impl Into<String>) -> Self {
        Self { op: Verb::Delete, ..Self::update_entity(id) }
    }

    /// Adds a relationship, or replaces the one of this type between these entities.
    pub fn add_relationship(
        source: impl Into<String>,
        kind: impl Into<String>,
        target: impl Into<String>,
    ) -> Self {
        Self { op: Verb::Add, ..Self::remove_relationship(source, kind, target) }
    }

    /// Ends a relationship.
    pub fn remove_relationship(
        source: impl Into<String>,
        kind: impl Into<String>,
        target: impl Into<String>,
    ) -> Self {
        Self { target: Some(target.into()), ..Self::remove_relationships(source, kind) }
    }

    /// Ends every relationship of this type that leaves `source`, if it has any.
    pub fn remove_relationships(source: impl Into<String>, kind: impl Into<String>) -> Self {
        let (source, kind) = (Some(source.into()), Some(kind.into()));
        Self { op: Verb::Remove, source, kind, ..Self::default() }
    }

    /// Sets an attribute, or with null takes it away.
    pub fn attribute(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.attributes.get_or_insert_default().insert(name.into(), value.into());
        self
    }

    /// Gives an entity another type.
    pub fn kind(self, kind: impl Into<String>) -> Self {
        Self { kind: Some(kind.into()), ..self }
    }

    /// Sets the text that an entity is found by.
    pub fn text(self, text: impl Into<String>) -> Self {
        Self { text: Some(text.into()), ..self }
    }

    /// Adds a line to an entity's text.
    pub fn add_text(self, text: impl Into<String>) -> Self {
        Self { add_text: Some(text.into()), ..self }
    }

    /// Sets who or what is the source of this operation and its attributes.
    pub fn by(self, source: impl Into<String>) -> Self {
        Self { by: Some(source.into()), ..self }
    }

    /// Sets how sure the source is of this operation's attributes, from 0 to 1.
    pub fn confidence(self, confidence: f64) -> Self {
        Self { confidence: Some(confidence), ..self }
    }

    /// Sets when it happened, if not at its transaction.
    pub fn time(self, time: impl Into<Time>) -> Self {
        Self { time: Some(time.into()), ..self }
    }

    /// Lets an entity live this long after the operation's time.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl.into()), ..self }
    }

    /// Gives a relationship a weight other than 1.
    pub fn weight(self, weight: f64) -> Self {
        Self { weight: Some(weight), ..self }
    }

    /// Makes a relationship valid from this time on.
    pub fn valid_from(self, time: impl Into<Time>) -> Self {
        Self { valid_from: Some(time.into()), ..self }
    }

    /// Makes a relationship valid only before this time.
    pub fn valid_to(self, time: impl Into<Time>) -> Self {
        Self { valid_to: Some(time.into()), ..self }
    }

    /// Halves a relationship's weight in each such span after its time.
    pub fn half_life(self, span: Duration) -> Self {
        Self { half_life: Some(span.into()), ..self }
    }

    /// Makes a creation do nothing where the entity exists.
    pub fn if_absent(self) -> Self {
        Self { if_absent: Some(true), ..self }
    }

    /// Makes an update, a deletion or a removal do nothing where it would have failed for want of
    /// its entity or relationship.
    pub fn if_present(self) -> Self {
        Self { if_present: Some(true), ..self }
    }

    /// Each field, whether it is given, the operations that take it, and those that need it.
    fn fields(&self) -> [(&'static str, bool, &'static [Verb], &'static [Verb]); 17] {
        use Verb::{Add, Create, Delete, Remove, Update};
        [
            ("id", self.id.is_some(), &[], &[Create, Update, Delete]),
            ("source", self.source.is_some(), &[], &[Add, Remove]),
            ("target", self.target.is_some(), &[Remove], &[Add]),
            ("type", self.kind.is_some(), &[Update], &[Create, Add, Remove]),
            ("weight", self.weight.is_some(), &[Add], &[]),
            ("attributes", self.attributes.is_some(), &[Create, Update, Add], &[]),
            ("text", self.text.is_some(), &[Create, Update], &[]),
            ("add_text", self.add_text.is_some(), &[Update], &[]),
            ("by", self.by.is_some(), &[Create, Update, Add], &[]),
            ("confidence", self.confidence.is_some(), &[Create, Update, Add], &[]),
            ("time", self.time.is_some(), &[Create, Update, Add], &[]),
            ("ttl", self.ttl.is_some(), &[Create, Update], &[]),
            ("valid_from", self.valid_from.is_some(), &[Add], &[]),
            ("valid_to", self.valid_to.is_some(), &[Add], &[]),
            ("half_life", self.half_life.is_some(), &[Add], &[]),
            ("if_absent", self.if_absent.is_some(), &[Create], &[]),
            ("if_present", self.if_present.is_some(), &[Update, Delete, Remove], &[]),
        ]
    }

    /// Whether it says more than its ends, its type and its weight.
    pub(crate) fn has_detail(&self) -> bool {
        self.fields()[5..].iter().any(|(_, given, ..)| *given)
    }

    /// Refuses what is wrong whatever is in the cartridge.
    pub(crate) fn check(&self) -> Result<()> {
        let refuse = |why: String| Err(Error::Invalid(why));
        for (name, given, taken, needed) in self.fields() {
            match (given, needed.contains(&self.op)) {
                (false, true) => return refuse(format!("this operation needs {name:?}")),
                (true, false) if !taken.contains(&self.op) => {
                    return refuse(format!("this operation does not take {name:?}"));
                }
                _ => {}
            }
        }
        for id in [&self.id, &self.source, &self.target].into_iter().flatten() {
            check_name("an id", id, MAX_ID_BYTES)?;
        }
        self.kind.iter().try_for_each(|kind| check_name("a type", kind, MAX_NAME_BYTES))?;
        for (name, value) in self.attributes.iter().flatten() {
            check_name("an attribute's name", name, MAX_NAME_BYTES)?;
            if !is_within(value, MAX_DEPTH) {
                return refuse(format!("{name:?} is nested more than {MAX_DEPTH} deep"));
            }
        }
        match *self {
            Self { confidence: Some(it), .. } if !(0.0..=1.0).contains(&it) => {
                refuse(format!("a confidence is from 0 to 1, not {it}"))
            }
            Self { weight: Some(it), .. } if !(0.0..=f64::MAX).contains(&it) => {
                refuse(format!("a weight is a number of at least 0, not {it}"))
            }
            Self { valid_from: Some(from), valid_to: Some(to), .. } if to <= from => {
                refuse(format!("valid_to, {to}, is not after valid_from, {from}"))
            }
            _ => Ok(()),
        }
    }

    /// The body of `old` once updated, or with `None` that of a new entity.
    pub(crate) fn entity_body(
        &self,
        old: Option<Entity>,
        kind: Option<&str>,
        now: Time,
    ) -> Vec<u8> {
        let created = || Entity { by: self.by.clone().unwrap_or_default(), ..Entity::default() };
        let mut entity = old.unwrap_or_else(created);
        entity.time = self.time.unwrap_or(now);
        entity.expires = self.ttl.map(|ttl| entity.time.after(ttl)).or(entity.expires);
        kind.into_iter().for_each(|kind| kind.clone_into(&mut entity.kind));
        self.text.iter().for_each(|text| entity.text.clone_from(text));
        if let Some(line) = &self.add_text {
            entity.text.extend((!entity.text.is_empty()).then_some('\n'));
            entity.text.push_str(line);
        }
        entity.attributes = self.attributes_over(entity.attributes, entity.time);
        entity.body()
    }

    pub(crate) fn edge_body(&self, weight: f64, now: Time) -> Vec<u8> {
        let Self { valid_from, valid_to, half_life, .. } = *self;
        let time = self.time.unwrap_or(now);
        let header = EdgeHeader { weight, time, valid_from, valid_to, half_life };
        header.body(self.by.as_deref().unwrap_or_default(), &self.attributes_over(Vec::new(), time))
    }

    fn attributes_over(&self, mut attributes: Vec<Attribute>, time: Time) -> Vec<Attribute> {
        let Some(given) = &self.attributes else { return attributes };
        attributes.retain(|old| !given.contains_key(&old.name));
        let attribute = |(name, value): (&String, &Value)| Attribute {
            name: name.clone(),
            value: value.clone(),
            confidence: self.confidence.unwrap_or(1.0),
            source: self.by.clone().unwrap_or_default(),
            time,
        };
        attributes.extend(given.iter().filter(|(_, value)| !value.is_null()).map(attribute));
        attributes.sort_by(|a, b| a.name.cmp(&b.name));
        attributes
    }
}

fn check_name(what: &str, name: &str, most: usize) -> Result<()> {
    if (1..=most).contains(&name.len()) && !name.contains(char::is_control) {
        return Ok(());
    }
    let start: String = name.chars().take(60).collect();
    Err(Error::Invalid(format!(
        "{what} has from 1 to {most} bytes and no control character, unlike {start:?}"
    )))
}

fn is_within(value: &Value, depth: usize) -> bool {
    match value {
        Value::Array(items) => depth > 0 && items.iter().all(|it| is_within(it, depth - 1)),
        Value::Object(fields) => depth > 0 && fields.values().all(|it| is_within(it, depth - 1)),
        _ => true,
    }
}
