//! Row ids: integers or text, one kind for each track.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::wire::{self, Reader};

/// The kind of a track's ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IdKind {
    /// Signed 64-bit integers.
    Integer,
    /// UTF-8 text.
    Text,
}

/// A row's id, which is unique within its track.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Id {
    /// An id in a track of integer ids.
    Integer(i64),
    /// An id in a track of text ids.
    Text(String),
}

impl Id {
    /// Converts to the given kind. `7` and `"7"` convert to each other, but `"007"` is no integer.
    #[doc(hidden)]
    pub fn coerce(self, kind: IdKind) -> Option<Self> {
        match (self, kind) {
            (Self::Integer(number), IdKind::Text) => Some(Self::Text(number.to_string())),
            (Self::Text(text), IdKind::Integer) => {
                text.parse().ok().filter(|it: &i64| it.to_string() == text).map(Self::Integer)
            }
            (id, _) => Some(id),
        }
    }
}

/// A borrowed [`Id`], which orders as it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum IdRef<'a> {
    /// An integer id.
    Integer(i64),
    /// A text id.
    Text(&'a str),
}

impl IdRef<'_> {
    /// An owned copy.
    pub fn to_id(self) -> Id {
        match self {
            Self::Integer(number) => Id::Integer(number),
            Self::Text(text) => Id::Text(text.to_owned()),
        }
    }

    /// Adds `base` to an integer id. A text id is unchanged.
    pub fn offset(self, base: i64) -> Self {
        match self {
            Self::Integer(number) => Self::Integer(number.wrapping_add(base)),
            text => text,
        }
    }
}

impl<'a> From<&'a Id> for IdRef<'a> {
    fn from(id: &'a Id) -> Self {
        match id {
            Id::Integer(number) => Self::Integer(*number),
            Id::Text(text) => Self::Text(text),
        }
    }
}

impl From<i64> for Id {
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

impl From<i32> for Id {
    fn from(number: i32) -> Self {
        Self::Integer(number.into())
    }
}

impl From<&str> for Id {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Id {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

/// A column of ids of one kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ids {
    /// Integer ids.
    Integer(Vec<i64>),
    /// Text ids, joined.
    Text {
        /// All the ids, with nothing between them.
        text: String,
        /// Where each ends.
        ends: Vec<usize>,
    },
}

impl Ids {
    /// No ids yet.
    pub fn new(kind: IdKind) -> Self {
        match kind {
            IdKind::Integer => Self::Integer(Vec::new()),
            IdKind::Text => Self::Text { text: String::new(), ends: Vec::new() },
        }
    }

    /// Collects ids, which must all be of this kind.
    pub fn collect<'a>(kind: IdKind, ids: impl IntoIterator<Item = IdRef<'a>>) -> Self {
        let mut all = Self::new(kind);
        ids.into_iter().for_each(|id| all.push(id));
        all
    }

    /// Their kind.
    pub fn kind(&self) -> IdKind {
        match self {
            Self::Integer(_) => IdKind::Integer,
            Self::Text { .. } => IdKind::Text,
        }
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        match self {
            Self::Integer(numbers) => numbers.len(),
            Self::Text { ends, .. } => ends.len(),
        }
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Their size in RAM, in bytes.
    pub fn size(&self) -> usize {
        match self {
            Self::Integer(numbers) => numbers.len() * 8,
            Self::Text { text, ends } => text.len() + ends.len() * 8,
        }
    }

    /// The id at `row`.
    #[inline]
    pub fn get(&self, row: usize) -> IdRef<'_> {
        match self {
            Self::Integer(numbers) => IdRef::Integer(numbers[row]),
            Self::Text { text, ends } => {
                IdRef::Text(&text[row.checked_sub(1).map_or(0, |before| ends[before])..ends[row]])
            }
        }
    }

    /// Each id in turn.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = IdRef<'_>> + Clone {
        (0..self.len()).map(|row| self.get(row))
    }

    /// Adds an id, which must be of their kind.
    #[inline]
    pub fn push(&mut self, id: IdRef<'_>) {
        match (self, id) {
            (Self::Integer(numbers), IdRef::Integer(number)) => numbers.push(number),
            (Self::Text { text, ends }, IdRef::Text(id)) => {
                text.push_str(id);
                ends.push(text.len());
            }
            _ => panic!("a track's ids are all of one kind"),
        }
    }

    /// How many of these ids, which must be ascending, are at most `id`.
    pub fn rank(&self, id: IdRef<'_>) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.get(middle) <= id { low = middle + 1 } else { high = middle }
        }
        low
    }

    /// Where `id` is among these ids, which must be ascending.
    pub fn find(&self, id: IdRef<'_>) -> Option<usize> {
        self.rank(id).checked_sub(1).filter(|&row| self.get(row) == id)
    }

    /// Appends them, without their count or kind.
    pub fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Integer(numbers) => {
                let least = numbers.iter().copied().min().unwrap_or(0);
                wire::put_signed(out, least);
                wire::put_packed(out, numbers.iter().map(|number| number.abs_diff(least)));
            }
            Self::Text { text, ends } => {
                let len = |row: usize| ends[row] - row.checked_sub(1).map_or(0, |i| ends[i]);
                wire::put_packed(out, (0..ends.len()).map(|row| len(row) as u64));
                out.extend_from_slice(text.as_bytes());
            }
        }
    }

    /// Reads the `count` ids that [`write`](Self::write) appended.
    pub fn read(reader: &mut Reader<'_>, kind: IdKind, count: usize) -> Result<Self> {
        if kind == IdKind::Integer {
            let least = reader.signed()?;
            let above = reader.packed(count)?;
            return Ok(Self::Integer(above.map(|by| least.wrapping_add_unsigned(by)).collect()));
        }
        let mut end = 0usize;
        let ends: Vec<usize> = (reader.packed(count)?)
            .map(|len| {
                end = end.saturating_add(len as usize);
                end
            })
            .collect();
        match std::str::from_utf8(reader.take(end)?) {
            Ok(text) if ends.iter().all(|&end| text.is_char_boundary(end)) => {
                Ok(Self::Text { text: text.to_owned(), ends })
            }
            _ => Err(reader.malformed("an id is not UTF-8")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extreme_ids_come_back_and_are_found() {
        let numbers = Ids::Integer(vec![i64::MIN, -1, 0, i64::MAX]);
        let texts = Ids::collect(IdKind::Text, ["", "O'Neil", "東京"].map(IdRef::Text));
        for ids in [numbers, texts] {
            let mut bytes = Vec::new();
            ids.write(&mut bytes);
            let read = Ids::read(&mut Reader::new("ids", &bytes), ids.kind(), ids.len());
            assert_eq!(read.as_ref(), Ok(&ids));
            assert!(ids.iter().enumerate().all(|(row, id)| ids.find(id) == Some(row)));
            assert_eq!(ids.find(IdRef::Integer(5)), None);
        }
    }
}
