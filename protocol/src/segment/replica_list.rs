//! Replica lists: how a row appears in more than one cell, when its index has several index tables
//! or `replicate-probes`.
//!
//! A row is stored once, in its home row group. A replica is only its code, its id and its
//! position.

use serde::{Deserialize, Serialize};

use super::{Curve, Fence, MAX_ROW_GROUP_ROWS};
use crate::codes::{Codes, Quantiser};
use crate::wire::{self, Reader};
use crate::{IdKind, Ids, Result};

/// What a segment's root says of its replica lists.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplicaIndex {
    /// For each index table, the pages of a directory whose blocks are replica lists.
    pub tables: Vec<Vec<Fence>>,
    /// The recall of home row groups and replica lists together, by probes in each index table.
    pub curve: Curve,
}

/// The replicas in one cell: rows that a probe of it finds, but whose home is another cell.
pub struct ReplicaList {
    /// The length of their vectors.
    pub dim: usize,
    /// Their codes.
    pub codes: Codes,
    /// Their ids, before the segment's base is added.
    pub ids: Ids,
    /// Their positions in the segment.
    pub positions: Vec<u32>,
}

impl ReplicaList {
    /// Writes the replica list of at least one row.
    pub fn encode(quantiser: &Quantiser, vectors: &[f32], ids: &Ids, positions: &[u32]) -> Vec<u8> {
        let mut out = vec![u8::from(ids.kind() == IdKind::Text)];
        wire::put_varint(&mut out, ids.len() as u64);
        wire::put_varint(&mut out, (vectors.len() / ids.len()) as u64);
        quantiser.encode(vectors, &mut out);
        ids.write(&mut out);
        wire::put_packed(&mut out, positions.iter().map(|&position| position.into()));
        out
    }

    /// Reads a replica list.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new("replica list", bytes);
        let flags = reader.u8()?;
        let (rows, dim): (usize, u16) = (reader.number()?, reader.number()?);
        if flags > 1 || rows > MAX_ROW_GROUP_ROWS || dim == 0 {
            return Err(reader.malformed("its header is out of range"));
        }
        let codes = Codes::read(&mut reader, dim.into(), rows)?;
        let kind = if flags == 1 { IdKind::Text } else { IdKind::Integer };
        let ids = Ids::read(&mut reader, kind, rows)?;
        let positions = reader.packed(rows)?.map(|position| position as u32).collect();
        reader.finish()?;
        Ok(Self { dim: dim.into(), codes, ids, positions })
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        self.codes.size() + self.ids.size() + size_of_val(&self.positions[..])
    }
}
