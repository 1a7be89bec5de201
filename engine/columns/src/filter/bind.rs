//! The binder: builds terms and conditions from parsed parts, and checks their types.

use std::sync::Arc;

use arrow_schema::{DataType, FieldRef};

use super::check::{Check, Test};
use super::condition::Condition;
use super::like::Pattern;
use super::literal::Literal;
use super::ranges::{Comparison, Ranges};
use super::term::{Arithmetic, ColumnRef, DIGITS, Form, Function, Term, recase};
use super::{MAX_DEPTH, names, too_deep};
use crate::key::Kind;
use crate::lists::item_field;
use crate::temporal::Clock;
use crate::{Error, Result};

/// Every function, with the number of its arguments. Several names mean the same.
const FUNCTIONS: [(&str, usize); 17] = [
    ("lower", 1),
    ("upper", 1),
    ("length", 1),
    ("len", 1),
    ("array_length", 1),
    ("date", 1),
    ("starts_with", 2),
    ("ends_with", 2),
    ("contains", 2),
    ("list_contains", 2),
    ("list_has", 2),
    ("array_contains", 2),
    ("array_has", 2),
    ("list_has_any", 2),
    ("array_has_any", 2),
    ("list_has_all", 2),
    ("array_has_all", 2),
];

/// A bound SQL expression.
pub(super) enum Value {
    Term(Arc<Term>),
    Condition(Box<Condition>),
}

impl From<Condition> for Value {
    fn from(condition: Condition) -> Self {
        Self::Condition(Box::new(condition))
    }
}

impl From<Literal> for Value {
    fn from(literal: Literal) -> Self {
        Self::Term(Term::constant(literal))
    }
}

impl Value {
    pub fn into_term(self) -> Result<Arc<Term>> {
        match self {
            Self::Term(term) => Ok(term),
            Self::Condition(_) => refuse("expected a value, but found a condition".to_owned()),
        }
    }

    pub fn into_condition(self) -> Result<Condition> {
        match self {
            Self::Condition(condition) => Ok(*condition),
            Self::Term(term) if matches!(term.kind(), Kind::Bool | Kind::Null) => {
                compare(&term, Comparison::Equal, &Term::constant(Literal::Bool(true)))
            }
            Self::Term(term) => {
                refuse(format!("{term} is not a condition; compare it with a value"))
            }
        }
    }
}

fn refuse<T>(why: String) -> Result<T> {
    Err(Error::Filter(why))
}

/// Constant folding: a test that reads no column is evaluated at once.
fn decide(test: Test) -> Result<Condition> {
    let mut is_constant = true;
    test.for_each_column(&mut |_| is_constant = false);
    if !is_constant {
        return Ok(Condition::Test(test));
    }
    let truth = test.run(1, &|_| unreachable!("a constant reads no column"))?;
    let (yes, no) = (truth.yes.value(0), truth.no.value(0));
    Ok(Condition::Constant((yes || no).then_some(yes)))
}

fn check(term: &Arc<Term>, check: Check) -> Result<Condition> {
    decide(Test::Check(term.clone(), check))
}

pub(super) fn is_null(term: &Arc<Term>) -> Result<Condition> {
    check(term, Check::Null)
}

/// The keys `k` for which `k how literal` is true. `data_type` is that of `term` or of its items.
fn ranges(term: &Term, data_type: &DataType, how: Comparison, literal: &Literal) -> Result<Ranges> {
    if let Some(place) = literal.place(data_type) {
        return Ok(Ranges::comparing(how, place));
    }
    let hint = match (Kind::of(data_type), literal) {
        (Kind::Text, Literal::Number(_) | Literal::Bool(_)) => "; put text in single quotes",
        (Kind::Time(clock, _), _) => &format!("; write {}", clock.examples()),
        _ if list_item(data_type).is_some() => "; look inside a list with list_contains",
        (_, Literal::List(_)) => "; use IN",
        _ => "",
    };
    refuse(format!("{term} cannot be compared with {literal}{hint}"))
}

pub(super) fn compare(left: &Arc<Term>, how: Comparison, right: &Arc<Term>) -> Result<Condition> {
    let within = |term: &Arc<Term>, how, literal| {
        check(term, Check::Within(ranges(term, &term.data_type, how, literal)?))
    };
    let comparable = match (left.kind(), right.kind()) {
        (Kind::Null, _) | (_, Kind::Null) => return Ok(Condition::NULL),
        (Kind::Time(a, _), Kind::Time(b, _)) => a == b,
        (a, b) => a.is_number() && b.is_number() || a == b && a != Kind::Unordered,
    };
    match (left.literal(), right.literal()) {
        (Some(text @ Literal::Text(_)), _) => within(right, how.mirrored(), text),
        (_, Some(literal)) => within(left, how, literal),
        (Some(literal), _) => within(right, how.mirrored(), literal),
        _ if comparable => decide(Test::Compare(left.clone(), how, right.clone())),
        // An unquoted date reads as a subtraction.
        _ if matches!((left.kind(), &right.form), (Kind::Time(..), Form::Arithmetic(..))) => {
            refuse(format!("{left} cannot be compared with a number; write '2024-01-31' in quotes"))
        }
        _ => refuse(format!("{left} cannot be compared with {right}")),
    }
}

pub(super) fn is_not_distinct(left: &Arc<Term>, right: &Arc<Term>) -> Result<Condition> {
    let equal = Condition::Is(Box::new(compare(left, Comparison::Equal, right)?), Some(true));
    Ok(Condition::any(vec![equal, Condition::all(vec![is_null(left)?, is_null(right)?])]))
}

pub(super) fn is_in(
    term: &Arc<Term>,
    values: impl Iterator<Item = Arc<Term>>,
) -> Result<Condition> {
    let equal = values.map(|value| compare(term, Comparison::Equal, &value));
    equal.collect::<Result<_>>().map(Condition::any)
}

fn list_item(data_type: &DataType) -> Option<&FieldRef> {
    item_field(data_type).filter(|_| !matches!(data_type, DataType::Map(..)))
}

/// Whether `item how literal` is true for any item of the list and any literal. Nulls never match.
fn any_item(list: &Arc<Term>, how: Comparison, literals: &[Literal]) -> Result<Condition> {
    let item = match list_item(&list.data_type) {
        _ if list.kind() == Kind::Null => return Ok(Condition::NULL),
        Some(item) => item.data_type(),
        None => return refuse(format!("{list} is not a list")),
    };
    let literals = literals.iter().filter(|l| **l != Literal::Null && *item != DataType::Null);
    let sets = literals.map(|literal| ranges(list, item, how, literal)).collect::<Result<_>>()?;
    check(list, Check::AnyItem(Box::new(Check::Within(Ranges::overlap(sets, 1)))))
}

pub(super) fn literal(term: &Term) -> Result<&Literal> {
    let why = || Error::Filter(format!("a literal or a parameter is needed in place of {term}"));
    term.literal().ok_or_else(why)
}

/// `value IN list`, where the list is a literal or a column.
pub(super) fn is_member(value: &Arc<Term>, list: &Arc<Term>) -> Result<Condition> {
    match list.literal() {
        Some(Literal::List(items)) => is_in(value, items.iter().cloned().map(Term::constant)),
        _ if value.kind() == Kind::Null => Ok(Condition::NULL),
        Some(other) if *other != Literal::Null => refuse(format!("{other} is not a list")),
        _ => any_item(list, Comparison::Equal, std::slice::from_ref(literal(value)?)),
    }
}

/// `value = ANY(list)`, or another comparison. A null list has no items; a null item is unknown.
pub(super) fn compare_any(
    value: &Arc<Term>,
    how: Comparison,
    list: &Arc<Term>,
) -> Result<Condition> {
    if let Some(Literal::List(items)) = list.literal() {
        let each = items.iter().map(|item| compare(value, how, &Term::constant(item.clone())));
        return each.collect::<Result<_>>().map(Condition::any);
    }
    let found = any_item(list, how.mirrored(), std::slice::from_ref(literal(value)?))?;
    let unknown = match value.kind() {
        Kind::Null => {
            let zero = Term::constant(Literal::Number("0".to_owned()));
            compare(&apply(Function::Length, list)?, Comparison::Greater, &zero)?
        }
        _ => check(list, Check::AnyItem(Box::new(Check::Null)))?,
    };
    let outcome = Condition::any(vec![found, Condition::all(vec![unknown, Condition::NULL])]);
    Ok(Condition::all(vec![is_null(list)?.negated(true), outcome]))
}

fn matching(
    term: &Arc<Term>,
    text: &Term,
    pattern: impl FnOnce(&str) -> Result<Pattern>,
) -> Result<Condition> {
    let pattern = match (term.kind(), literal(text)?) {
        (Kind::Null, _) | (_, Literal::Null) => return Ok(Condition::NULL),
        (Kind::Text, Literal::Text(text)) => pattern(text)?,
        (Kind::Text, other) => return refuse(format!("{other} is not text")),
        _ => return refuse(format!("{term} is not text")),
    };
    match pattern.prefix() {
        (prefix, true) => check(term, Check::Within(Ranges::starting_with(prefix.as_bytes()))),
        _ => check(term, Check::Like(pattern)),
    }
}

pub(super) fn like(
    term: &Arc<Term>,
    pattern: &Term,
    escape: Option<char>,
    any_case: bool,
) -> Result<Condition> {
    if !any_case {
        return matching(term, pattern, |pattern| Pattern::parse(pattern, escape));
    }
    let lower = |text: &str| recase(text, &Function::Lower);
    let escape = escape.and_then(|c| c.to_lowercase().next());
    matching(&apply(Function::Lower, term)?, pattern, |p| Pattern::parse(&lower(p), escape))
}

fn computed(form: Form, data_type: DataType, below: usize) -> Result<Arc<Term>> {
    (below < MAX_DEPTH)
        .then(|| Arc::new(Term { form, data_type, depth: below + 1 }))
        .ok_or_else(too_deep)
}

pub(super) fn apply(function: Function, term: &Arc<Term>) -> Result<Arc<Term>> {
    let data_type = match (&function, term.kind()) {
        (_, Kind::Null) => return Ok(term.clone()),
        (Function::Lower | Function::Upper, Kind::Text) => DataType::LargeUtf8,
        (Function::Lower | Function::Upper, _) => return refuse(format!("{term} is not text")),
        (Function::Date, Kind::Time(Clock::Instant, _)) => DataType::Date32,
        (Function::Date, _) => return refuse(format!("{term} is not a timestamp")),
        (_, Kind::Text | Kind::Binary) => DataType::Int64,
        _ => match term.literal() {
            Some(Literal::List(items)) => {
                return Ok(Term::constant(Literal::Number(items.len().to_string())));
            }
            _ if item_field(&term.data_type).is_some() => DataType::Int64,
            _ => return refuse(format!("{term} has no length")),
        },
    };
    computed(Form::Call(function, term.clone()), data_type, term.depth)
}

pub(super) fn arithmetic(
    left: Arc<Term>,
    operator: Arithmetic,
    right: Arc<Term>,
) -> Result<Arc<Term>> {
    let data_type = match (left.kind(), operator, right.kind()) {
        (Kind::Null, ..) | (.., Kind::Null) => return Ok(Term::constant(Literal::Null)),
        (a, _, b) if !a.is_number() || !b.is_number() => {
            let culprit = if a.is_number() { right } else { left };
            return refuse(format!("arithmetic needs numbers, and {culprit} is not one"));
        }
        (_, Arithmetic::Divide, _) => DataType::Float64,
        (Kind::Exact(a @ 0..), Arithmetic::Multiply, Kind::Exact(b @ 0..)) => {
            let scale = a.checked_add(b).filter(|&scale| scale <= DIGITS as i8);
            scale.map_or(DataType::Float64, |scale| DataType::Decimal128(DIGITS, scale))
        }
        (Kind::Exact(a @ 0..), _, Kind::Exact(b @ 0..)) => DataType::Decimal128(DIGITS, a.max(b)),
        _ => DataType::Float64,
    };
    let below = left.depth.max(right.depth);
    computed(Form::Arithmetic(left, operator, right), data_type, below)
}

/// `term[key]` or `term.key`: a struct's field, a map's value or a list's item.
pub(super) fn subscript(term: &Arc<Term>, key: &Literal) -> Result<Arc<Term>> {
    let call = |function, field: &FieldRef| {
        computed(Form::Call(function, term.clone()), field.data_type().clone(), term.depth)
    };
    match (&term.data_type, &term.form, key) {
        (DataType::Null, ..) | (.., Literal::Null) => return Ok(Term::constant(Literal::Null)),
        (_, Form::Constant(_), _) => {}
        (DataType::Struct(fields), Form::Column(outer), Literal::Text(name)) => {
            let known: Vec<_> = fields.iter().map(|field| field.name().as_str()).collect();
            let place = names::find("field", name, &known)
                .or_else(|why| refuse(format!("in {term} {why}")))?;
            return Ok(Term::source(ColumnRef {
                column: outer.column.clone(),
                path: [&outer.path[..], &[(place, known[place].to_owned())]].concat(),
                data_type: fields[place].data_type().clone(),
            }));
        }
        (DataType::Map(entry, _), ..) => {
            if let DataType::Struct(pair) = entry.data_type() {
                let keys = ranges(term, pair[0].data_type(), Comparison::Equal, key)?;
                return call(Function::Entry(keys), &pair[1]);
            }
        }
        (list, _, Literal::Number(number)) => {
            if let (Some(item), Ok(number)) = (item_field(list), number.parse()) {
                return call(Function::Item(number), item);
            }
        }
        _ => {}
    }
    refuse(format!("{key} does not select a part of {term}"))
}

pub(super) fn call(name: &str, arguments: &[Arc<Term>]) -> Result<Value> {
    let place = names::find("function", name, &FUNCTIONS.map(|(name, _)| name)).or_else(refuse)?;
    let (name, arity) = FUNCTIONS[place];
    let (term, other) = match arguments {
        [term] if arity == 1 => {
            let function = match name {
                "lower" => Function::Lower,
                "upper" => Function::Upper,
                "date" => Function::Date,
                _ => Function::Length,
            };
            return apply(function, term).map(Value::Term);
        }
        [term, other] if arity == 2 => (term, other),
        _ => {
            return refuse(format!(
                "{name} takes {}",
                ["one argument", "two arguments"][arity - 1]
            ));
        }
    };
    let joined = |texts: &[&str]| Ok(Pattern::joining(texts));
    let condition = match name.trim_start_matches("list_").trim_start_matches("array_") {
        "starts_with" => matching(term, other, |text| joined(&[text, ""])),
        "ends_with" => matching(term, other, |text| joined(&["", text])),
        _ if name == "contains" && term.kind() == Kind::Text => {
            matching(term, other, |text| joined(&["", text, ""]))
        }
        "contains" | "has" => is_member(other, term),
        several => match literal(other)? {
            Literal::Null => Ok(Condition::NULL),
            Literal::List(items) if several == "has_any" => {
                any_item(term, Comparison::Equal, items)
            }
            Literal::List(items) => {
                let items = items.chunks(1).filter(|item| item[0] != Literal::Null);
                let each = items.map(|item| any_item(term, Comparison::Equal, item));
                // True for any list and null for null, so that this holds even when `items` is
                // empty.
                let is_list = any_item(term, Comparison::Equal, &[]).map(|none| none.negated(true));
                each.chain([is_list]).collect::<Result<_>>().map(Condition::all)
            }
            other => refuse(format!("{name} needs a list such as ['a', 'b'], not {other}")),
        },
    };
    condition.map(Value::from)
}
