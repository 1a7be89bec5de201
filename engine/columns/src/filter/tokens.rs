//! A cursor over the SQL tokens of a filter.

use sqlparser::dialect::DuckDbDialect;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::{Error, Result};

/// The longest filter. A longer list of values can be bound as one parameter.
const MAX_BYTES: usize = 16 << 20;

pub(super) struct Tokens {
    /// Last first, without white space and comments.
    rest: Vec<TokenWithSpan>,
}

impl Tokens {
    pub fn new(sql: &str) -> Result<Self> {
        if sql.len() > MAX_BYTES {
            let limit = MAX_BYTES >> 20;
            return Err(Error::Filter(format!(
                "it is longer than {limit} MiB; bind a list to IN ?"
            )));
        }
        let tokens = Tokenizer::new(&DuckDbDialect, sql).tokenize_with_location();
        let mut rest = tokens.map_err(|error| {
            let hint = if sql.contains('\'') {
                "; a quote in text is written twice: 'O''Neil'"
            } else {
                ""
            };
            Error::Filter(format!("{}{hint}", error.to_string().replace(char::is_control, " ")))
        })?;
        rest.retain(|next| !matches!(next.token, Token::Whitespace(_)));
        rest.reverse();
        Ok(Self { rest })
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        self.rest.iter().rev().nth(ahead).map_or(&Token::EOF, |next| &next.token)
    }

    /// Moves on if `read` accepts the next token.
    pub fn take<T>(&mut self, read: impl FnOnce(&Token) -> Option<T>) -> Option<T> {
        read(self.peek(0)).inspect(|_| drop(self.rest.pop()))
    }

    pub fn eat(&mut self, token: &Token) -> bool {
        self.take(|next| (next == token).then_some(())).is_some()
    }

    pub fn eat_word(&mut self, word: &str) -> bool {
        self.take(|next| is_word(next, word).then_some(())).is_some()
    }

    pub fn expect(&mut self, token: &Token) -> Result<()> {
        self.eat(token).then_some(()).ok_or_else(|| self.expected(&format!("\"{token}\"")))
    }

    pub fn expect_word(&mut self, word: &str) -> Result<()> {
        self.eat_word(word).then_some(()).ok_or_else(|| self.expected(word))
    }

    pub fn expected(&self, what: &str) -> Error {
        let Some(TokenWithSpan { token, span }) = self.rest.last() else {
            return Error::Filter(format!("expected {what} at its end"));
        };
        let hint = match token {
            Token::Overlap | Token::Ampersand => "; write AND",
            Token::StringConcat | Token::Pipe => "; write OR",
            Token::ExclamationMark => "; write NOT",
            Token::Char('‘' | '’' | '“' | '”') => "; put text in plain single quotes",
            _ => "",
        };
        let place = match (span.start.line, span.start.column) {
            (1, column) => format!("character {column}"),
            (line, column) => format!("line {line}, character {column}"),
        };
        let found = format!("{:.40}", token.to_string());
        Error::Filter(format!("expected {what} at {place}, but found {found:?}{hint}"))
    }
}

/// Whether a token is this keyword, in any case and without quotes.
pub(super) fn is_word(token: &Token, word: &str) -> bool {
    matches!(token, Token::Word(w) if w.quote_style.is_none() && w.value.eq_ignore_ascii_case(word))
}
