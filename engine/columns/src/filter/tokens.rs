//! A cursor over the SQL tokens of a filter.

use std::ops::Range;

use super::lexer::{self, Token};
use crate::{Error, Result};

/// The longest filter. A longer list of values can be bound as one parameter.
const MAX_BYTES: usize = 16 << 20;

pub(super) struct Tokens<'a> {
    sql: &'a str,
    /// Each token with its bytes in `sql`, last first.
    rest: Vec<(Token, Range<usize>)>,
}

impl<'a> Tokens<'a> {
    pub fn new(sql: &'a str) -> Result<Self> {
        if sql.len() > MAX_BYTES {
            let limit = MAX_BYTES >> 20;
            return Err(Error::Filter(format!(
                "it is longer than {limit} MiB; bind a list to IN ?"
            )));
        }
        let (mut rest, mut at) = (Vec::new(), lexer::blank(sql));
        while at < sql.len() {
            let (token, length) = lexer::token(&sql[at..]).map_err(|problem| {
                let hint = match sql[at..].starts_with('\'') {
                    true => "; a quote in text is written twice: 'O''Neil'",
                    false => "",
                };
                Error::Filter(format!("it has {problem}, at {}{hint}", place(sql, at)))
            })?;
            rest.push((token, at..at + length));
            at += length + lexer::blank(&sql[at + length..]);
        }
        rest.reverse();
        Ok(Self { sql, rest })
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        self.rest.iter().rev().nth(ahead).map_or(&Token::End, |(token, _)| token)
    }

    /// Moves on if `read` accepts the next token.
    pub fn take<T>(&mut self, read: impl FnOnce(&Token) -> Option<T>) -> Option<T> {
        read(self.peek(0)).inspect(|_| drop(self.rest.pop()))
    }

    pub fn eat(&mut self, symbol: &'static str) -> bool {
        self.take(|next| (*next == Token::Symbol(symbol)).then_some(())).is_some()
    }

    pub fn eat_word(&mut self, word: &str) -> bool {
        self.take(|next| is_word(next, word).then_some(())).is_some()
    }

    pub fn expect(&mut self, symbol: &'static str) -> Result<()> {
        self.eat(symbol).then_some(()).ok_or_else(|| self.expected(&format!("\"{symbol}\"")))
    }

    pub fn expect_word(&mut self, word: &str) -> Result<()> {
        self.eat_word(word).then_some(()).ok_or_else(|| self.expected(word))
    }

    pub fn expected(&self, what: &str) -> Error {
        let Some((token, bytes)) = self.rest.last() else {
            return Error::Filter(format!("expected {what} at its end"));
        };
        let hint = match token {
            Token::Symbol("&&" | "&") => "; write AND",
            Token::Symbol("||" | "|") => "; write OR",
            Token::Other('!') => "; write NOT",
            Token::Other('‘' | '’' | '“' | '”') => "; put text in plain single quotes",
            _ => "",
        };
        let place = place(self.sql, bytes.start);
        let found = format!("{:.40}", &self.sql[bytes.clone()]);
        Error::Filter(format!("expected {what} at {place}, but found {found:?}{hint}"))
    }
}

/// Where a byte is, as a person counts.
fn place(sql: &str, at: usize) -> String {
    let column = 1 + sql[..at].chars().rev().take_while(|&c| c != '\n').count();
    match 1 + sql[..at].matches('\n').count() {
        1 => format!("character {column}"),
        line => format!("line {line}, character {column}"),
    }
}

/// Whether a token is this keyword, in any case and without quotes.
pub(super) fn is_word(token: &Token, word: &str) -> bool {
    matches!(token, Token::Word(own) if own.eq_ignore_ascii_case(word))
}
