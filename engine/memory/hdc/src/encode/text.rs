//! Text as hypervectors: whole, or as a bundle of its words or characters.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use unicode_segmentation::UnicodeSegmentation;

use super::named;
use crate::bundle::Tally;
use crate::error::{Error, Result};
use crate::hypervector::{Hypervector, check_dimension};

const LONGEST_GRAM: u8 = 16;

/// How text becomes a hypervector. All but `Whole` give similar texts similar hypervectors.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
#[non_exhaustive]
pub enum TextEncoder {
    /// `whole`: a hash of the text, which only the same text matches.
    #[default]
    Whole,
    /// `words`: runs of three or more ASCII letters and digits, in any order.
    Words,
    /// `word-ngrams:N`: runs of that many such words, so their order counts.
    WordNgrams(u8),
    /// `char-ngrams:N`: runs of that many characters, which forgives typing errors.
    CharNgrams(u8),
    /// `unicode-words`: the words of any script, in any order.
    UnicodeWords,
}

impl TextEncoder {
    /// Encodes `text` as `dimension` bits.
    pub fn encode(self, text: &str, dimension: usize) -> Result<Hypervector> {
        check_dimension(dimension)?;
        self.check()?;
        let mut tally = Tally::new(dimension);
        match self {
            Self::Whole => {}
            Self::Words => add_word_ngrams(&mut tally, text, 1, dimension),
            Self::WordNgrams(n) => add_word_ngrams(&mut tally, text, n.into(), dimension),
            Self::CharNgrams(n) => {
                // The reference implementation counts in UTF-16 units, and keys must match its.
                let units: Vec<u16> = text.to_lowercase().encode_utf16().collect();
                for gram in units.windows(n.into()) {
                    tally.add(named(&["str:char:", &String::from_utf16_lossy(gram)], dimension));
                }
            }
            Self::UnicodeWords => {
                let folded = text.nfkc().collect::<String>().to_lowercase();
                folded.unicode_words().for_each(|each| tally.add(word(each, dimension)));
            }
        }
        Ok(if tally.is_empty() { named(&["str:", text], dimension) } else { tally.majority() })
    }

    pub(crate) fn check(self) -> Result<Self> {
        match self {
            Self::WordNgrams(n) | Self::CharNgrams(n) if !(1..=LONGEST_GRAM).contains(&n) => {
                Err(Error::invalid(format!("an n-gram is 1 to {LONGEST_GRAM} long, not {n}")))
            }
            _ => Ok(self),
        }
    }
}

fn word(word: &str, dimension: usize) -> Hypervector {
    named(&["str:word:", word], dimension)
}

fn add_word_ngrams(tally: &mut Tally, text: &str, n: usize, dimension: usize) {
    let text = text.to_lowercase();
    let words: Vec<&str> =
        text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| word.len() >= 3).collect();
    for gram in words.windows(if words.len() < n { 1 } else { n }) {
        let mut bound = word(gram[0], dimension);
        for (later, place) in gram[1..].iter().zip(1..) {
            bound.xor(&word(later, dimension).permute(place));
        }
        tally.add(bound);
    }
}

impl fmt::Display for TextEncoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Whole => f.write_str("whole"),
            Self::Words => f.write_str("words"),
            Self::WordNgrams(n) => write!(f, "word-ngrams:{n}"),
            Self::CharNgrams(n) => write!(f, "char-ngrams:{n}"),
            Self::UnicodeWords => f.write_str("unicode-words"),
        }
    }
}

impl FromStr for TextEncoder {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let (kind, n) = name.split_once(':').map_or((name, None), |(kind, n)| (kind, Some(n)));
        match (kind, n.map(str::parse).transpose()) {
            ("whole", Ok(None)) => Ok(Self::Whole),
            ("words", Ok(None)) => Ok(Self::Words),
            ("unicode-words", Ok(None)) => Ok(Self::UnicodeWords),
            ("word-ngrams", Ok(n)) => Self::WordNgrams(n.unwrap_or(2)).check(),
            ("char-ngrams", Ok(n)) => Self::CharNgrams(n.unwrap_or(3)).check(),
            _ => Err(Error::invalid(format!(
                "{name:?} is not a text encoder; \
                 use whole, words, unicode-words, word-ngrams:N or char-ngrams:N"
            ))),
        }
    }
}

impl From<TextEncoder> for String {
    fn from(encoder: TextEncoder) -> Self {
        encoder.to_string()
    }
}

impl TryFrom<String> for TextEncoder {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        name.parse()
    }
}
