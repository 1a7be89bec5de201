//! The query language.
//!
//! ```text
//! any   = all (OR all)...
//! all   = unary (AND? unary)...
//! unary = NOT unary | atom (NEAR[/gap] atom)...
//! atom  = ( "(" any ")" | "phrase" | word | word~[edits] | word* | * | name COMPARISON value ) [^boost]
//! ```

use hashlake_base::{Error, Result};
use hashlake_memory::btree::KeyRange;
use hashlake_protocol::text::{Token, query_tokens};
use serde_json::Value;

use crate::layer::index::{Comparison, Key};

const MAX_QUERY_BYTES: usize = 64 << 10;
const MAX_NESTING: usize = 64;
/// The most words between the two sides of a plain `NEAR`.
const GAP: u32 = 10;
/// How much of the query an error shows on either side of the place.
const SHOWN_CHARS: usize = 60;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Node {
    /// A term or a phrase.
    Words(Vec<Token>),
    Near(Vec<Token>, Vec<Token>, u32),
    Fuzzy(String, u32),
    Prefix(String),
    Filter(KeyRange),
    /// With no parts, it matches everything.
    All(Vec<Node>),
    Any(Vec<Node>),
    Not(Box<Node>),
    Boost(Box<Node>, f32),
}

/// Text as a phrase or a filter's value, whatever it contains.
pub(crate) fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\"\""))
}

pub(super) fn parse(text: &str) -> Result<Node> {
    if text.len() > MAX_QUERY_BYTES {
        return Err(Error::invalid(format!("a query has at most {MAX_QUERY_BYTES} bytes")));
    }
    let mut parser = Parser { text, at: 0, depth: 0 };
    let node = parser.any()?;
    if parser.rest().is_empty() {
        Ok(node)
    } else {
        Err(parser.error(parser.at, "this ) closes nothing"))
    }
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
}

fn ends_word(c: char) -> bool {
    c.is_whitespace() || "()\"^~*=<>!".contains(c)
}

impl<'a> Parser<'a> {
    fn any(&mut self) -> Result<Node> {
        let mut parts = vec![self.all()?];
        while self.keyword("OR") {
            parts.push(self.all()?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { Node::Any(parts) })
    }

    fn all(&mut self) -> Result<Node> {
        let mut parts = vec![self.unary()?];
        while !(self.rest().is_empty() || self.rest().starts_with(')') || self.peek() == "OR") {
            self.keyword("AND");
            parts.push(self.unary()?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { Node::All(parts) })
    }

    fn unary(&mut self) -> Result<Node> {
        if self.keyword("NOT") {
            return Ok(Node::Not(self.nested(Self::unary)?.into()));
        }
        let (mut left, mut pairs) = (self.atom()?, Vec::new());
        while self.peek() == "NEAR" || self.peek().starts_with("NEAR/") {
            let (at, operator) = (self.at, self.word());
            let gap = operator.strip_prefix("NEAR/").map_or(Ok(GAP), str::parse);
            let gap = gap.map_err(|_| self.error(at, "NEAR/ takes a number of words"))?;
            let (Node::Words(first), Node::Words(second)) = (left, self.atom()?) else {
                return Err(self.error(at, "NEAR takes a word or a phrase on either side"));
            };
            pairs.push(Node::Near(first, second.clone(), gap));
            left = Node::Words(second);
        }
        Ok(if pairs.is_empty() { left } else { Node::All(pairs) })
    }

    fn atom(&mut self) -> Result<Node> {
        let word = self.peek();
        let at = self.at;
        let node = if self.take("(") {
            let node = self.nested(Self::any)?;
            self.take(")")
                .then_some(node)
                .ok_or_else(|| self.error(at, "this ( is never closed"))?
        } else if self.take("*") {
            Node::All(Vec::new())
        } else if let Some(text) = self.quoted()? {
            match self.comparison() {
                Some(comparison) => self.filter(&text, true, comparison)?,
                None => Node::Words(self.tokens(at, &text)?),
            }
        } else if word.is_empty() || ["AND", "OR", "NOT", "NEAR"].contains(&word) {
            return Err(self.error(at, "expected a word, a phrase, a filter or ("));
        } else {
            self.word();
            match self.comparison() {
                Some(comparison) => self.filter(word, false, comparison)?,
                None => self.term(at, word)?,
            }
        };
        if !self.take("^") {
            return Ok(node);
        }
        let (at, boost) = (self.at, self.word().parse::<f32>());
        let boost = boost.ok().filter(|boost| (0.0..=1e6).contains(boost));
        let boost = boost.ok_or_else(|| self.error(at, "^ takes a number from 0 to a million"))?;
        Ok(Node::Boost(node.into(), boost))
    }

    fn term(&mut self, at: usize, word: &str) -> Result<Node> {
        let mut tokens = self.tokens(at, word)?;
        let (prefix, fuzzy) = (self.take("*"), self.take("~"));
        match (prefix, fuzzy) {
            (false, false) => Ok(Node::Words(tokens)),
            (true, false) if tokens.len() == 1 => Ok(Node::Prefix(tokens.remove(0).term)),
            (false, true) if tokens.len() == 1 => match (self.at, self.word()) {
                (_, "" | "1") => Ok(Node::Fuzzy(tokens.remove(0).term, 1)),
                (_, "2") => Ok(Node::Fuzzy(tokens.remove(0).term, 2)),
                (at, _) => Err(self.error(at, "~ takes 1 or 2 edits")),
            },
            _ => Err(self.error(at, "either * or ~ may follow a single word")),
        }
    }

    /// A name in quotes is an attribute's, even if it is `type`, `time` or `txn`.
    fn filter(
        &mut self,
        name: &str,
        quoted: bool,
        (comparison, negated): (Comparison, bool),
    ) -> Result<Node> {
        self.rest();
        let (at, literal) = (self.at, self.quoted()?);
        let text = match &literal {
            Some(text) => text.as_str(),
            None => Some(self.word())
                .filter(|it| !it.is_empty())
                .ok_or_else(|| self.error(at, "expected a value"))?,
        };
        let keys = match name {
            "type" if !quoted => vec![Key::kind(text)],
            "time" if !quoted => vec![Key::time(text.parse().map_err(|why| self.error(at, why))?)],
            "txn" if !quoted => {
                vec![Key::txn(
                    text.parse().map_err(|_| self.error(at, "txn takes a whole number"))?,
                )]
            }
            _ => {
                let typed = serde_json::from_str(text).ok().filter(|_| literal.is_none());
                let typed = typed.and_then(|value: Value| Key::attribute(name, &value));
                // A bare 1.0 equals the text "1.0" too, but is ordered only among numbers.
                let as_text = typed.is_none() || comparison == Comparison::Equal;
                let as_text = Key::attribute(name, &text.into()).filter(|_| as_text);
                typed.into_iter().chain(as_text).collect()
            }
        };
        let node = Node::Any(keys.iter().map(|key| Node::Filter(key.range(comparison))).collect());
        Ok(if negated { Node::Not(node.into()) } else { node })
    }

    /// The comparison that comes next, if one does, and whether it is negated.
    fn comparison(&mut self) -> Option<(Comparison, bool)> {
        use Comparison::{Above, AtLeast, AtMost, Below, Equal};
        let signs = [
            ("<=", AtMost),
            (">=", AtLeast),
            ("!=", Equal),
            ("<", Below),
            (">", Above),
            ("=", Equal),
        ];
        let ahead = self.text[self.at..].trim_start();
        let (sign, comparison) = signs.into_iter().find(|(sign, _)| ahead.starts_with(sign))?;
        self.at = self.text.len() - ahead.len() + sign.len();
        Some((comparison, sign == "!="))
    }

    /// Text in quotes, where two quotes stand for one.
    fn quoted(&mut self) -> Result<Option<String>> {
        let (start, mut parts) = (self.at, Vec::new());
        while self.take("\"") {
            let rest = &self.text[self.at..];
            let end =
                rest.find('"').ok_or_else(|| self.error(start, "this quote is never closed"))?;
            parts.push(&rest[..end]);
            self.at += end + 1;
        }
        Ok((!parts.is_empty()).then(|| parts.join("\"")))
    }

    fn tokens(&self, at: usize, text: &str) -> Result<Vec<Token>> {
        let tokens = Some(query_tokens(text)).filter(|tokens| !tokens.is_empty());
        tokens.ok_or_else(|| self.error(at, "there is no letter or digit here to search for"))
    }

    fn nested(&mut self, parse: fn(&mut Self) -> Result<Node>) -> Result<Node> {
        if self.depth == MAX_NESTING {
            return Err(self.error(self.at, format_args!("it nests more than {MAX_NESTING} deep")));
        }
        self.depth += 1;
        let node = parse(self);
        self.depth -= 1;
        node
    }

    /// Skips white space, and gives what follows.
    fn rest(&mut self) -> &'a str {
        let rest = self.text[self.at..].trim_start();
        self.at = self.text.len() - rest.len();
        rest
    }

    /// Skips white space, and gives the word that follows without taking it.
    fn peek(&mut self) -> &'a str {
        self.rest().split(ends_word).next().unwrap_or_default()
    }

    /// Takes the word that starts right here, which may be empty.
    fn word(&mut self) -> &'a str {
        let word = self.text[self.at..].split(ends_word).next().unwrap_or_default();
        self.at += word.len();
        word
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        self.peek() == keyword && self.take(keyword)
    }

    fn take(&mut self, text: &str) -> bool {
        let found = self.text[self.at..].starts_with(text);
        self.at += if found { text.len() } else { 0 };
        found
    }

    fn error(&self, at: usize, why: impl std::fmt::Display) -> Error {
        let column = self.text[..at].chars().count();
        let skipped = column.saturating_sub(SHOWN_CHARS);
        let shown = self.text.chars().skip(skipped).take(2 * SHOWN_CHARS);
        let shown: String = shown.map(|c| if c.is_control() { ' ' } else { c }).collect();
        let (indent, column) = (" ".repeat(column - skipped), column + 1);
        Error::invalid(format!(
            "the query does not parse at column {column}: {why}\n  {shown}\n  {indent}^"
        ))
    }
}
