//! What a commit holds, as plain maps. A *dataset* is a track, the documents or the blobs: the
//! model treats each as rows by id.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::LazyLock;

use hashlake::Id;

/// The name of the one memory of documents.
pub const DOCUMENTS: &str = "notes";
/// The last of these has text ids.
pub const TRACKS: [&str; 3] = ["left", "right", "named"];
/// More than a manifest holds inline. Only their number matters, so they are seldom written.
static IDLE_TRACKS: LazyLock<Vec<String>> =
    LazyLock::new(|| (0..70).map(|number| format!("idle{number}")).collect());
/// Few ids, so that writers collide.
pub const TRACK_IDS: u64 = 8;
const MEMORY_IDS: u64 = 3;
/// The fields that the struct column can have.
pub const FIELDS: [&str; 3] = ["a", "b", "c"];

pub fn idle_tracks() -> impl Iterator<Item = &'static str> {
    IDLE_TRACKS.iter().map(String::as_str)
}

/// The track with this name, if clients ever make one.
pub fn track_named(name: &str) -> Option<&'static str> {
    TRACKS.into_iter().chain(idle_tracks()).find(|known| *known == name)
}

/// Names a dataset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum DatasetId {
    Track(&'static str),
    Documents,
    Blobs,
}

impl DatasetId {
    pub fn is_track(self) -> bool {
        matches!(self, Self::Track(_))
    }

    pub fn has_text_ids(self) -> bool {
        !self.is_track() || self == Self::Track(TRACKS[2])
    }

    pub fn id(self, number: u64) -> Id {
        if self.has_text_ids() {
            Id::Text(format!("k{number}"))
        } else {
            Id::Integer(number as i64)
        }
    }

    /// The ids that most writes choose among.
    pub fn usual_ids(self) -> Vec<Id> {
        let count = if self.is_track() { TRACK_IDS } else { MEMORY_IDS };
        (0..count).map(|number| self.id(number)).collect()
    }
}

/// A row. A document or a blob has only a value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row {
    pub value: i64,
    pub price: Option<Price>,
    pub label: Option<String>,
    /// The struct column, by [`FIELDS`].
    pub details: [Option<i64>; 3],
    /// Whether it has some kilobytes of `padding`, which its value decides.
    pub is_padded: bool,
    /// Whether it has an [`image`](Self::image).
    pub has_image: bool,
}

/// A value of the column whose type writers disagree about. An integer equals the same float.
#[derive(Clone, Debug, PartialEq)]
pub enum Price {
    Number(f64),
    Text(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PriceType {
    Integer,
    Float,
    Text,
}

impl Price {
    /// The type in which it is written.
    pub fn written_as(&self) -> PriceType {
        match self {
            Self::Number(number) if number.fract() == 0.0 => PriceType::Integer,
            Self::Number(_) => PriceType::Float,
            Self::Text(_) => PriceType::Text,
        }
    }
}

impl Row {
    /// How many values [`shade`](Self::shade) takes.
    pub const SHADES: u64 = 4;

    pub fn plain(value: i64) -> Self {
        Self { value, ..Self::default() }
    }

    /// The value of `shade`, the column that filters test.
    pub fn shade(&self) -> i64 {
        self.value.rem_euclid(Self::SHADES as i64)
    }

    pub fn vector(&self) -> [f32; 4] {
        [7, 11, 13, 17].map(|prime| self.value.rem_euclid(prime) as f32 - 4.5)
    }

    /// Its second vector, whose values half precision holds exactly.
    pub fn image(&self) -> Option<[f32; 4]> {
        let image = [19, 5, 23, 3].map(|prime| self.value.rem_euclid(prime) as f32 - 1.5);
        self.has_image.then_some(image)
    }
}

/// The columns that a track has beyond those that every write brings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Columns {
    /// A struct's fields count as columns.
    pub names: BTreeSet<&'static str>,
    pub price: Option<PriceType>,
}

impl Columns {
    /// Those of a batch of rows like this one.
    pub fn of(row: &Row) -> Self {
        let fields = FIELDS.into_iter().zip(row.details.map(|field| field.is_some()));
        let all = fields.chain([
            ("price", row.price.is_some()),
            ("label", row.label.is_some()),
            ("padding", row.is_padded),
            ("image", row.has_image),
        ]);
        Self {
            names: all.filter(|(_, present)| *present).map(|(name, _)| name).collect(),
            price: row.price.as_ref().map(Price::written_as),
        }
    }
}

/// What a write can ask of a track, and the track remembers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub keywords: Option<String>,
    pub cells: Option<u64>,
    pub cluster_by: Option<Vec<String>>,
}

impl Settings {
    /// A track's keyword column is chosen once.
    pub fn clashes_with(&self, other: &Self) -> bool {
        matches!((&self.keywords, &other.keywords), (Some(ours), Some(theirs)) if ours != theirs)
    }
}

pub type Rows = BTreeMap<Id, Row>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct DatasetState {
    pub rows: Rows,
    pub columns: Columns,
    pub settings: Settings,
    /// For documents, the event of each key's latest write, even if that was a delete.
    pub events: BTreeMap<Id, u64>,
}

pub type Contents = BTreeMap<DatasetId, Rc<DatasetState>>;

/// The first id, in order, at which two sets of rows differ.
pub fn first_difference<'a>(one: &'a Rows, other: &'a Rows) -> Option<&'a Id> {
    one.keys().chain(other.keys()).filter(|id| one.get(id) != other.get(id)).min()
}
