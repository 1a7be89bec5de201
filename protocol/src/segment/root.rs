//! The top of a segment, which its root object holds.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Curve, Fence, format1};
use crate::pack::Extent;
use crate::{Error, Precision, Result, cbor};

const WHAT: &str = "segment";
/// The version of the segment format.
pub const FORMAT: u8 = 2;

/// Where everything in a segment is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Root {
    /// How many rows it has.
    pub rows: u32,
    /// The ids of the columns in its records, in order. The id and the vectors are not among them.
    pub columns: Vec<String>,
    /// The type that each was written with. Format 1 has none, and uses the track's types.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub types: Vec<String>,
    /// The vector columns that some row has, in the order in which pages hold them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vectors: Vec<VectorRoot>,
    /// The pages of its directory of row groups.
    pub directory: Vec<Fence>,
    /// The top of its id index.
    pub ids: Extent,
    /// The position at which each stripe ends. A segment that is read whole has none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stripes: Vec<u32>,
    /// If it has stripes, the directory of its ids, and then that of each column.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub directories: Vec<Extent>,
    /// The root of its keyword index, whose documents are positions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keywords: Option<Extent>,
    /// The index in `columns` of the column that the keyword index covers. Format 1 uses the
    /// track's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keyword_column: Option<usize>,
}

/// Where the codes of one vector column are. A segment that is read whole has none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VectorRoot {
    /// The column's id.
    pub column: String,
    /// The length of its vectors.
    pub dim: u32,
    /// The form of their elements.
    #[serde(default, skip_serializing_if = "Precision::is_default")]
    pub precision: Precision,
    /// How many rows have one.
    pub rows: u32,
    /// Whether the row groups' blocks hold its codes. If it has an index and no `lists`, the row
    /// groups are then its lists by cell.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub inline: bool,
    /// The pages of a directory with a list for each row group, at that row group's positions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub in_order: Vec<Fence>,
    /// The pages of the directory of its lists by cell. Each row is in one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lists: Vec<Fence>,
    /// With those, a column directory whose stripes are [`ListNumbers`](super::ListNumbers).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub numbers: Option<Extent>,
    /// The recall that its index gives, as measured when it was written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub curve: Option<Curve>,
    /// Its replica lists, if its index has several index tables or replicas.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replicas: Option<ReplicaIndex>,
}

/// The further lists in which rows appear, beside that of their own cell of the first index table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplicaIndex {
    /// For each index table, the pages of a directory of lists by cell.
    pub tables: Vec<Vec<Fence>>,
    /// The recall of all the column's lists together, by probes in each index table.
    pub curve: Curve,
}

impl Root {
    /// The format's version, then the root as CBOR.
    pub fn encode(&self) -> Vec<u8> {
        [&[FORMAT], &cbor::encode(self)[..]].concat()
    }

    /// Reads a root. `format1` is what the segment's [entry](crate::track::Entry::format1) says.
    pub fn decode(bytes: &[u8], format1: Option<&(String, u32)>) -> Result<Self> {
        let (&format, rest) = bytes.split_first().ok_or(Error::malformed(WHAT, "it is empty"))?;
        Error::check_version(WHAT, format.into(), FORMAT.into())?;
        let root: Self = match (format, format1) {
            (1, Some(vector)) => format1::root(rest, vector)?,
            (FORMAT, None) => cbor::decode(WHAT, rest)?,
            _ => {
                return Err(Error::malformed(
                    WHAT,
                    "its version is not the one that its entry gives",
                ));
            }
        };
        let striped = root.stripes.last() == Some(&root.rows)
            && root.stripes.is_sorted()
            && root.directories.len() == root.columns.len() + 1;
        if !(striped || root.stripes.is_empty()) {
            return Err(Error::malformed(WHAT, "its stripes do not cover its rows and columns"));
        }
        if format == FORMAT && root.types.len() != root.columns.len() {
            return Err(Error::malformed(WHAT, "its types do not match its columns"));
        }
        Ok(root)
    }

    /// The positions of one stripe.
    pub fn stripe(&self, stripe: usize) -> Range<u32> {
        stripe.checked_sub(1).map_or(0, |before| self.stripes[before])..self.stripes[stripe]
    }
}
