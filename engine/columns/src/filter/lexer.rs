//! Splits the text of a filter into SQL tokens.

#[derive(Debug, PartialEq)]
pub(super) enum Token {
    /// A keyword, or a name without quotes.
    Word(String),
    /// A name in double quotes or backticks.
    QuotedName(String),
    /// Text in single quotes.
    Text(String),
    /// A decimal number, without the underscores that grouped its digits.
    Number(String),
    /// The digits of `x'ff00'` or `0xff00`.
    Hex(String),
    /// `?`, `?2` or `$2`.
    Placeholder(String),
    Symbol(&'static str),
    /// A character that starts no token.
    Other(char),
    End,
}

/// A token and its length in bytes, or what is wrong with it.
type Lexed = Result<(Token, usize), &'static str>;

/// Longest first. Some are here only so that an error can quote them whole.
const SYMBOLS: [&str; 30] = [
    "<=>", "<=", ">=", "<>", "!=", "==", "::", "&&", "||", "<<", ">>", "//", "->", "=>", "(", ")",
    "[", "]", ",", ".", "=", "<", ">", "+", "-", "*", "/", "%", "&", "|",
];

/// The length of the white space and comments that `sql` starts with.
pub(super) fn blank(sql: &str) -> usize {
    let mut rest = sql.trim_start();
    while let Some(length) = comment(rest) {
        rest = rest[length..].trim_start();
    }
    sql.len() - rest.len()
}

/// The length of the whole comment that `sql` starts with. Block comments nest.
fn comment(sql: &str) -> Option<usize> {
    if sql.starts_with("--") {
        return Some(span(sql, |c| c != '\n'));
    }
    let (mut at, mut depth) = (sql.starts_with("/*").then_some(2)?, 1);
    while depth > 0 {
        (at, depth) = match sql.as_bytes().get(at..at + 2)? {
            b"/*" => (at + 2, depth + 1),
            b"*/" => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    Some(at)
}

/// The token that `sql` starts with, once [`blank`] has been skipped.
pub(super) fn token(sql: &str) -> Lexed {
    let Some(first) = sql.chars().next() else { return Ok((Token::End, 0)) };
    let whole = |kind: fn(String) -> Token, length| Ok((kind(sql[..length].to_owned()), length));
    match sql.as_bytes() {
        [b'\'', ..] => quoted(sql, Token::Text),
        [b'"' | b'`', ..] => quoted(sql, Token::QuotedName),
        [b'x' | b'X', b'\'', ..] => quoted(&sql[1..], Token::Hex).map(|(hex, n)| (hex, n + 1)),
        [b'0', b'x', ..] => {
            let length = 2 + span(&sql[2..], |c| c.is_ascii_hexdigit());
            Ok((Token::Hex(sql[2..length].to_owned()), length))
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => number(sql),
        [b'?', ..] => whole(Token::Placeholder, 1 + span(&sql[1..], char::is_numeric)),
        [b'$', ..] => whole(Token::Placeholder, span(sql, is_in_word)),
        [b'/', b'*', ..] => Err("a comment that is never closed"),
        _ if first.is_alphabetic() || first == '_' => whole(Token::Word, span(sql, is_in_word)),
        _ => Ok(match SYMBOLS.into_iter().find(|symbol| sql.starts_with(symbol)) {
            Some(symbol) => (Token::Symbol(symbol), symbol.len()),
            None => (Token::Other(first), first.len_utf8()),
        }),
    }
}

fn is_in_word(c: char) -> bool {
    c.is_alphabetic() || matches!(c, '0'..='9' | '_' | '$')
}

/// The length of the run of characters at the start of `sql` that pass `test`.
fn span(sql: &str, test: impl Fn(char) -> bool) -> usize {
    sql.find(|c| !test(c)).unwrap_or(sql.len())
}

/// What lies between the quote that `sql` starts with and the next that is not doubled.
fn quoted(sql: &str, kind: fn(String) -> Token) -> Lexed {
    let quote = char::from(sql.as_bytes()[0]);
    let (mut content, mut rest) = (String::new(), sql);
    loop {
        let (part, after) = rest[1..].split_once(quote).ok_or("a quote that is never closed")?;
        content.push_str(part);
        if !after.starts_with(quote) {
            return Ok((kind(content), sql.len() - after.len()));
        }
        content.push(quote);
        rest = after;
    }
}

fn number(sql: &str) -> Lexed {
    let after_digits = |at: usize| at + span(&sql[at..], |c| matches!(c, '0'..='9' | '_'));
    let mut end = after_digits(0);
    if sql[end..].starts_with('.') {
        end = after_digits(end + 1);
    }
    end = match sql.as_bytes()[end..] {
        [b'e' | b'E', b'0'..=b'9' | b'_', ..] => after_digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9' | b'_', ..] => after_digits(end + 2),
        _ => end,
    };
    let is_digit = |at| sql.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
    if sql[..end].match_indices('_').any(|(at, _)| !is_digit(at - 1) || !is_digit(at + 1)) {
        return Err("a number with \"_\" that is not between digits");
    }
    // Spark and Hive write a 64-bit integer as `1L`.
    Ok((Token::Number(sql[..end].replace('_', "")), end + usize::from(sql[end..].starts_with('L'))))
}
