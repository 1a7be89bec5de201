//! The grammar of filters, from `OR` down to literals.
//!
//! It is a small part of SQL's, read straight from the tokens. A general parser would build a tree
//! as deep as a chain of `OR` is long, and would reserve names such as `order` that columns have.

use std::sync::Arc;

use arrow_schema::Schema;

use super::bind::{self, Value};
use super::condition::Condition;
use super::lexer::Token;
use super::literal::{Literal, Param, parse_time};
use super::ranges::Comparison;
use super::term::{Arithmetic, Function, Term};
use super::tokens::{Tokens, is_word};
use super::{MAX_DEPTH, find_column, too_deep};
use crate::temporal::{Clock, DAY};
use crate::{Error, Result};

/// The types that can stand before a literal or in a cast.
const TYPES: [(&str, Clock); 6] = [
    ("DATE", Clock::Instant),
    ("TIMESTAMP", Clock::Instant),
    ("TIMESTAMPTZ", Clock::Instant),
    ("DATETIME", Clock::Instant),
    ("TIME", Clock::TimeOfDay),
    ("INTERVAL", Clock::Duration),
];

pub(super) fn parse(sql: &str, params: &[Param], schema: &Schema) -> Result<Condition> {
    let tokens = Tokens::new(sql)?;
    let mut parser =
        Parser { tokens, schema, params, last_param: 0, depth: 0, expects_value: false };
    let value = parser.disjunction()?;
    if *parser.tokens.peek(0) != Token::End {
        return Err(parser.tokens.expected("an operator, AND or OR"));
    }
    if parser.last_param < params.len() {
        let (used, given) = (parser.last_param, params.len());
        return Err(Error::Filter(format!("it uses {used} of the {given} parameters given")));
    }
    value.into_condition()
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    schema: &'a Schema,
    params: &'a [Param],
    /// The highest number of a parameter used so far.
    last_param: usize,
    depth: usize,
    /// Whether a predicate is past its operator, where an unknown name is often unquoted text.
    expects_value: bool,
}

type Rule<'a> = fn(&mut Parser<'a>) -> Result<Value>;

impl<'a> Parser<'a> {
    fn nested(&mut self, rule: Rule<'a>) -> Result<Value> {
        if self.depth == MAX_DEPTH {
            return Err(too_deep());
        }
        self.depth += 1;
        rule(self).inspect(|_| self.depth -= 1)
    }

    fn chain(
        &mut self,
        word: &str,
        part: Rule<'a>,
        join: fn(Vec<Condition>) -> Condition,
    ) -> Result<Value> {
        let first = part(self)?;
        if !is_word(self.tokens.peek(0), word) {
            return Ok(first);
        }
        let mut parts = vec![first.into_condition()?];
        while self.tokens.eat_word(word) {
            parts.push(part(self)?.into_condition()?);
        }
        Ok(join(parts).into())
    }

    fn disjunction(&mut self) -> Result<Value> {
        self.chain("OR", |p| p.chain("AND", Self::negation, Condition::all), Condition::any)
    }

    fn negation(&mut self) -> Result<Value> {
        if self.tokens.eat_word("NOT") {
            return Ok(self.nested(Self::negation)?.into_condition()?.negated(true).into());
        }
        self.expects_value = false;
        let left = self.sum()?;
        self.expects_value = true;
        let value = self.predicate(left)?;
        if self.tokens.eat_word("IS") { self.is(value).map(Value::from) } else { Ok(value) }
    }

    fn is(&mut self, value: Value) -> Result<Condition> {
        let negate = self.tokens.eat_word("NOT");
        if self.tokens.eat_word("DISTINCT") {
            self.tokens.expect_word("FROM")?;
            return Ok(bind::is_not_distinct(&value.into_term()?, &self.term()?)?.negated(!negate));
        }
        let words =
            [("NULL", None), ("UNKNOWN", None), ("TRUE", Some(true)), ("FALSE", Some(false))];
        let condition = match (words.iter().find(|(word, _)| self.tokens.eat_word(word)), value) {
            (None, _) => return Err(self.tokens.expected("NULL, TRUE, FALSE or DISTINCT FROM")),
            (Some((_, None)), Value::Term(term)) => bind::is_null(&term)?,
            (Some((_, truth)), value) => Condition::Is(Box::new(value.into_condition()?), *truth),
        };
        Ok(condition.negated(negate))
    }

    fn predicate(&mut self, left: Value) -> Result<Value> {
        if let Some(how) = self.tokens.take(comparison) {
            let any = *self.tokens.peek(1) == Token::Symbol("(") && self.tokens.eat_word("ANY");
            let compare = if any { bind::compare_any } else { bind::compare };
            return compare(&left.into_term()?, how, &self.term()?).map(Value::from);
        }
        let negate = self.tokens.eat_word("NOT");
        let words = ["IN", "BETWEEN", "LIKE", "ILIKE"];
        let condition = match words.into_iter().find(|word| self.tokens.eat_word(word)) {
            Some("IN") => self.membership(&left.into_term()?),
            Some("BETWEEN") => self.between(&left.into_term()?),
            Some(word) => self.like(&left.into_term()?, word == "ILIKE"),
            None if negate => Err(self.tokens.expected("IN, BETWEEN or LIKE")),
            None => return Ok(left),
        };
        Ok(condition?.negated(negate).into())
    }

    fn membership(&mut self, term: &Arc<Term>) -> Result<Condition> {
        if !self.tokens.eat("(") {
            return bind::is_member(term, &self.term()?);
        }
        match &self.terms(")")?[..] {
            [list] if matches!(list.literal(), Some(Literal::List(_))) => {
                bind::is_member(term, list)
            }
            values => bind::is_in(term, values.iter().cloned()),
        }
    }

    fn between(&mut self, term: &Arc<Term>) -> Result<Condition> {
        let low = bind::compare(term, Comparison::GreaterOrEqual, &self.term()?)?;
        self.tokens.expect_word("AND")?;
        Ok(Condition::all(vec![low, bind::compare(term, Comparison::LessOrEqual, &self.term()?)?]))
    }

    fn like(&mut self, term: &Arc<Term>, any_case: bool) -> Result<Condition> {
        let pattern = self.term()?;
        let mut escape = None;
        if self.tokens.eat_word("ESCAPE") {
            let character = self.tokens.take(|token| quoted(token)?.parse().ok());
            escape = Some(character.ok_or_else(|| self.tokens.expected("one quoted character"))?);
        }
        bind::like(term, &pattern, escape, any_case)
    }

    fn term(&mut self) -> Result<Arc<Term>> {
        self.sum()?.into_term()
    }

    /// Terms with commas between them, up to `close`.
    fn terms(&mut self, close: &'static str) -> Result<Vec<Arc<Term>>> {
        let mut terms = Vec::new();
        while !self.tokens.eat(close) {
            terms.push(self.nested(Self::sum)?.into_term()?);
            if !self.tokens.eat(",") {
                self.tokens.expect(close)?;
                break;
            }
        }
        Ok(terms)
    }

    fn arithmetic(
        &mut self,
        operand: Rule<'a>,
        operator: fn(&Token) -> Option<Arithmetic>,
    ) -> Result<Value> {
        let mut value = operand(self)?;
        while let Some(operator) = self.tokens.take(operator) {
            let (left, right) = (value.into_term()?, operand(self)?.into_term()?);
            value = Value::Term(bind::arithmetic(left, operator, right)?);
        }
        Ok(value)
    }

    fn sum(&mut self) -> Result<Value> {
        self.arithmetic(|p| p.arithmetic(Self::signed, multiplicative), additive)
    }

    fn signed(&mut self) -> Result<Value> {
        let Some(sign) = self.tokens.take(additive) else {
            let value = self.atom()?;
            return self.suffixes(value);
        };
        let term = self.nested(Self::signed)?.into_term()?;
        match (sign, term.literal()) {
            (Arithmetic::Subtract, Some(Literal::Number(n))) if !n.starts_with('-') => {
                Ok(Literal::Number(format!("-{n}")).into())
            }
            _ => {
                let zero = Term::constant(Literal::Number("0".to_owned()));
                bind::arithmetic(zero, sign, term).map(Value::Term)
            }
        }
    }

    fn suffixes(&mut self, mut value: Value) -> Result<Value> {
        loop {
            value = Value::Term(if self.tokens.eat(".") {
                let name = self.tokens.take(name).ok_or_else(|| self.tokens.expected("a field"))?;
                bind::subscript(&value.into_term()?, &Literal::Text(name))?
            } else if self.tokens.eat("[") {
                match &self.literals()?[..] {
                    [key] => bind::subscript(&value.into_term()?, key)?,
                    _ => return Err(Error::Filter("a subscript holds one value".to_owned())),
                }
            } else if self.tokens.eat("::") {
                self.cast(&value.into_term()?)?
            } else {
                return Ok(value);
            });
        }
    }

    fn atom(&mut self) -> Result<Value> {
        if !self.tokens.eat("(") {
            return self.operand();
        }
        let inner = self.nested(Self::disjunction)?;
        self.tokens.expect(")").map(|()| inner)
    }

    fn operand(&mut self) -> Result<Value> {
        if let Some(literal) = self.literal()? {
            return Ok(literal.into());
        }
        let is_quoted = matches!(self.tokens.peek(0), Token::QuotedName(_));
        let name =
            self.tokens.take(name).ok_or_else(|| self.tokens.expected("a column or a value"))?;
        if is_quoted || !self.tokens.eat("(") {
            return self.column(&name).map(Value::Term);
        }
        if !name.eq_ignore_ascii_case("CAST") {
            return bind::call(&name, &self.terms(")")?);
        }
        let term = self.nested(Self::sum)?.into_term()?;
        self.tokens.expect_word("AS")?;
        let cast = self.cast(&term)?;
        self.tokens.expect(")").map(|()| Value::Term(cast))
    }

    fn column(&self, name: &str) -> Result<Arc<Term>> {
        let place = find_column(name, self.schema).map_err(|unknown| {
            let hint = if self.expects_value { " (text goes in single quotes)" } else { "" };
            Error::Filter(format!("{unknown}{hint}"))
        })?;
        Ok(Term::column(self.schema.field(place)))
    }

    fn literal(&mut self) -> Result<Option<Literal>> {
        if let Some(literal) = self.tokens.take(plain_literal) {
            return Ok(Some(literal));
        }
        if let Some(number) = self.tokens.take(|token| placeholder(token, self.last_param + 1)) {
            self.last_param = self.last_param.max(number);
            let param = self.params.get(number - 1).ok_or_else(|| {
                let given = self.params.len();
                Error::Filter(format!("it uses parameter {number}, but {given} were given"))
            })?;
            return Ok(Some(param.into()));
        }
        if *self.tokens.peek(1) == Token::Symbol("[") {
            self.tokens.eat_word("ARRAY");
        }
        if self.tokens.eat("[") {
            return self.literals().map(|items| Some(Literal::List(items)));
        }
        let text = match self.tokens.peek(1) {
            Token::Text(text) | Token::Number(text) => text.clone(),
            _ => return Ok(None),
        };
        let Some(time_type) = self.tokens.take(time_type) else { return Ok(None) };
        self.tokens.take(|_| Some(()));
        let unit =
            self.tokens.take(|token| time_unit(token).filter(|_| time_type.1 == Clock::Duration));
        time_literal(time_type, &format!("{text} {}", unit.unwrap_or_default())).map(Some)
    }

    /// The literals up to a closing square bracket.
    fn literals(&mut self) -> Result<Vec<Literal>> {
        self.terms("]")?.iter().map(|term| bind::literal(term).cloned()).collect()
    }

    fn cast(&mut self, term: &Arc<Term>) -> Result<Arc<Term>> {
        let to = self.tokens.take(time_type);
        match (
            to.ok_or_else(|| self.tokens.expected("DATE, TIMESTAMP, TIME or INTERVAL"))?,
            term.literal(),
        ) {
            (to, Some(Literal::Text(text))) => time_literal(to, text).map(Term::constant),
            (("DATE", _), _) => bind::apply(Function::Date, term),
            ((_, clock), Some(Literal::Time(own, _))) if clock == *own => Ok(term.clone()),
            ((name, _), _) => Err(Error::Filter(format!("{term} cannot be cast to {name}"))),
        }
    }
}

fn comparison(token: &Token) -> Option<Comparison> {
    Some(match token {
        Token::Symbol("=" | "==") => Comparison::Equal,
        Token::Symbol("<>" | "!=") => Comparison::NotEqual,
        Token::Symbol("<") => Comparison::Less,
        Token::Symbol("<=") => Comparison::LessOrEqual,
        Token::Symbol(">") => Comparison::Greater,
        Token::Symbol(">=") => Comparison::GreaterOrEqual,
        _ => return None,
    })
}

fn additive(token: &Token) -> Option<Arithmetic> {
    match token {
        Token::Symbol("+") => Some(Arithmetic::Add),
        Token::Symbol("-") => Some(Arithmetic::Subtract),
        _ => None,
    }
}

fn multiplicative(token: &Token) -> Option<Arithmetic> {
    match token {
        Token::Symbol("*") => Some(Arithmetic::Multiply),
        Token::Symbol("/") => Some(Arithmetic::Divide),
        Token::Symbol("%") => Some(Arithmetic::Remainder),
        _ => None,
    }
}

fn name(token: &Token) -> Option<String> {
    let is_reserved = ["AND", "OR", "NOT"].iter().any(|word| is_word(token, word));
    match token {
        Token::Word(name) | Token::QuotedName(name) if !is_reserved => Some(name.clone()),
        _ => None,
    }
}

fn quoted(token: &Token) -> Option<&str> {
    match token {
        Token::Text(text) => Some(text),
        _ => None,
    }
}

fn plain_literal(token: &Token) -> Option<Literal> {
    Some(match token {
        Token::Text(text) => Literal::Text(text.clone()),
        Token::Number(digits) => Literal::Number(digits.clone()),
        Token::Hex(hex) => {
            let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
            Literal::Binary((0..hex.len()).step_by(2).map(byte).collect::<Option<_>>()?)
        }
        _ if is_word(token, "NULL") => Literal::Null,
        _ if is_word(token, "TRUE") => Literal::Bool(true),
        _ if is_word(token, "FALSE") => Literal::Bool(false),
        _ => return None,
    })
}

/// The number of the parameter that a token stands for, from 1.
fn placeholder(token: &Token, next: usize) -> Option<usize> {
    match token {
        Token::Placeholder(mark) if mark == "?" => Some(next),
        Token::Placeholder(mark) => mark.get(1..)?.parse().ok().filter(|&number| number > 0),
        _ => None,
    }
}

fn time_type(token: &Token) -> Option<(&'static str, Clock)> {
    TYPES.into_iter().find(|(name, _)| is_word(token, name))
}

fn time_unit(token: &Token) -> Option<String> {
    let units = ["week", "day", "hour", "minute", "second", "millisecond", "microsecond"];
    name(token).filter(|word| units.contains(&word.to_lowercase().trim_end_matches('s')))
}

fn time_literal((name, clock): (&str, Clock), text: &str) -> Result<Literal> {
    let nanos = parse_time(clock, text).ok_or_else(|| {
        let text = format!("{:.60}", text.trim());
        Error::Filter(format!("{text:?} is not a valid {name}; write {}", clock.examples()))
    })?;
    Ok(Literal::Time(clock, if name == "DATE" { nanos - nanos.rem_euclid(DAY) } else { nanos }))
}
