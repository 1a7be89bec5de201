//! From text to terms. Stored indexes depend on these rules, so a change needs a new version.

use std::collections::HashSet;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::{decompose_canonical, is_combining_mark};

/// A longer word is cut to this many bytes, in documents and queries alike.
const MAX_TERM_BYTES: usize = 128;

/// A term of a query, and where it stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    /// The term as an index holds it.
    pub term: String,
    /// The number of words before it.
    pub position: u32,
    /// The number of words that it covers: 2 for a pair of characters, and otherwise 1.
    pub width: u32,
}

/// The tokens, with positions, that a document must contain to match `text` as a phrase.
pub fn query_tokens(text: &str) -> Vec<Token> {
    let mut tokens: Vec<Token> = Vec::new();
    tokenize(text, |term, position, width| {
        // Prefer a bigram to its first character: it says more, and is far rarer.
        tokens.pop_if(|last| last.position == position);
        if width == 2 || tokens.last().is_none_or(|last| last.position + last.width <= position) {
            tokens.push(Token { term: term.to_owned(), position, width });
        }
    });
    tokens
}

/// The distinct terms of a query, in its order.
pub fn query_terms(text: &str) -> Vec<String> {
    let mut seen = HashSet::new();
    let terms = query_tokens(text).into_iter().map(|token| token.term);
    terms.filter(|term| seen.insert(term.clone())).collect()
}

/// Calls `emit` with each term, its position and its width, and returns the number of words.
///
/// In a script written without spaces each character is a word, and each bigram is a term as well.
pub(super) fn tokenize(text: &str, mut emit: impl FnMut(&str, u32, u32)) -> u32 {
    let mut words = 0u32;
    let mut pair = String::new();
    for_each_word(text, |word, joins_last| {
        let word = &word[..word.floor_char_boundary(MAX_TERM_BYTES)];
        if joins_last {
            pair.push_str(word);
            emit(&pair, words - 1, 2);
        }
        emit(word, words, 1);
        word.clone_into(&mut pair);
        words = words.saturating_add(1);
    });
    words
}

/// Calls `emit` with each folded word, and whether it forms a bigram with the one before.
fn for_each_word(text: &str, mut emit: impl FnMut(&str, bool)) {
    let mut word = String::new();
    let (mut unspaced, mut joins_last) = (false, false);
    let mut step = |c: char| {
        if !c.is_ascii() && is_ignored(c) {
            return;
        }
        if !c.is_ascii() && is_combining_mark(c) {
            if word.chars().next_back().is_some_and(|base| !sheds_accents(base)) {
                word.push(c);
            }
            return;
        }
        let is_letter = c.is_alphanumeric();
        let stands_alone = is_letter && is_unspaced(c);
        if !word.is_empty() && (unspaced || stands_alone || !is_letter) {
            emit(&word, joins_last);
            word.clear();
        }
        (joins_last, unspaced) = (unspaced && stands_alone, stands_alone);
        if is_letter {
            fold(c, &mut word);
        }
    };
    if text.is_ascii() {
        text.chars().for_each(&mut step);
    } else {
        text.nfkc().for_each(&mut step);
    }
    step(' ');
}

fn fold(c: char, word: &mut String) {
    if c.is_ascii() {
        return word.push(c.to_ascii_lowercase());
    }
    for lower in c.to_lowercase() {
        match lower {
            'ß' => word.push_str("ss"),
            'ς' => word.push('σ'),
            'ё' => word.push('е'),
            _ if sheds_accents(c) => decompose_canonical(lower, |part| {
                word.extend(Some(part).filter(|&part| !is_combining_mark(part)));
            }),
            _ => word.push(lower),
        }
    }
}

/// Latin, Greek, Hebrew and Arabic are often typed without their marks. Elsewhere marks are vowels.
fn sheds_accents(c: char) -> bool {
    matches!(c, 'A'..='\u{3ff}' | '\u{590}'..='\u{6ff}' | '\u{1e00}'..='\u{1fff}')
}

/// Soft hyphens, tatweel, joiners and variation selectors change only how a word is drawn.
fn is_ignored(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{640}' | '\u{200c}' | '\u{200d}' | '\u{2060}')
        || matches!(c, '\u{fe00}'..='\u{fe0f}' | '\u{e0100}'..='\u{e01ef}')
}

/// Thai, Lao, Myanmar, Khmer, Han and kana have no spaces, and Hangul has none before a particle.
fn is_unspaced(c: char) -> bool {
    matches!(c,
        '\u{e00}'..='\u{eff}'
        | '\u{1000}'..='\u{109f}'
        | '\u{1100}'..='\u{11ff}'
        | '\u{1780}'..='\u{17ff}'
        | '\u{3000}'..='\u{9fff}'
        | '\u{ac00}'..='\u{d7ff}'
        | '\u{f900}'..='\u{faff}'
        | '\u{20000}'..='\u{3ffff}')
}
