//! The top of a segment, which its root object holds.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Curve, Fence, ReplicaIndex};
use crate::pack::Extent;
use crate::{Error, Result, cbor};

const WHAT: &str = "segment";
/// The version of the segment format.
pub const FORMAT: u8 = 2;

/// Where everything in a segment is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Root {
    /// How many rows it has.
    pub rows: u32,
    /// The ids of the columns in its records, in order. The id and the vector are not among them.
    pub columns: Vec<String>,
    /// The type that each was written with. Format 1 has none, and uses the track's types.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub types: Vec<String>,
    /// The pages of its directory.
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
    /// The recall that its index gives, as measured when it was written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub curve: Option<Curve>,
    /// Its replica lists, if its index has several index tables or replicas.
    #[serde(default, rename = "listings", skip_serializing_if = "Option::is_none")]
    pub replica_lists: Option<ReplicaIndex>,
}

impl Root {
    /// The format's version, then the root as CBOR.
    pub fn encode(&self) -> Vec<u8> {
        [&[FORMAT], &cbor::encode(self)[..]].concat()
    }

    /// Reads a root.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (&format, rest) = bytes.split_first().ok_or(Error::malformed(WHAT, "it is empty"))?;
        Error::check_version(WHAT, format.into(), FORMAT.into())?;
        let root: Self = cbor::decode(WHAT, rest)?;
        let striped = root.stripes.last() == Some(&root.rows)
            && root.stripes.is_sorted()
            && root.directories.len() == root.columns.len() + 1;
        if !(striped || root.stripes.is_empty()) {
            return Err(Error::malformed(WHAT, "its stripes do not cover its rows and columns"));
        }
        if root.types.len() != if format == 1 { 0 } else { root.columns.len() } {
            return Err(Error::malformed(WHAT, "its types do not match its columns"));
        }
        Ok(root)
    }

    /// The pages of the directory that can hold row groups of these cells.
    pub fn pages_of_cells(&self, cells: &Range<u64>) -> Range<usize> {
        super::pages_of_cells(&self.directory, cells)
    }

    /// The page of the directory that holds the row group of this position.
    pub fn page_of_position(&self, position: u32) -> usize {
        self.directory.partition_point(|fence| fence.first <= position).saturating_sub(1)
    }

    /// The positions of one stripe.
    pub fn stripe(&self, stripe: usize) -> Range<u32> {
        stripe.checked_sub(1).map_or(0, |before| self.stripes[before])..self.stripes[stripe]
    }
}
