//! Reads the parts of a segment that format 1 stored differently. Nothing writes them.

use serde::Deserialize;

use super::block::Places;
use super::page::Section;
use super::{Block, Curve, Fence, MAX_ROW_GROUP_ROWS, ReplicaIndex, Root, VectorRoot};
use crate::codes::Codes;
use crate::pack::Extent;
use crate::wire::Reader;
use crate::{IdKind, Ids, Precision, Result, cbor};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OldRoot {
    rows: u32,
    columns: Vec<String>,
    directory: Vec<Fence>,
    ids: Extent,
    #[serde(default)]
    stripes: Vec<u32>,
    #[serde(default)]
    directories: Vec<Extent>,
    keywords: Option<Extent>,
    curve: Option<Curve>,
    listings: Option<ReplicaIndex>,
}

/// Every row has the one vector, and rows are in the order of its cells. The columns have the
/// track's types, and the keyword index is of the track's keyword column.
pub(super) fn root(bytes: &[u8], (column, dim): &(String, u32)) -> Result<Root> {
    let old: OldRoot = cbor::decode("segment", bytes)?;
    let vector = VectorRoot {
        column: column.clone(),
        dim: *dim,
        rows: old.rows,
        inline: !old.stripes.is_empty(),
        curve: old.curve,
        replicas: old.listings,
        ..VectorRoot::default()
    };
    Ok(Root {
        rows: old.rows,
        columns: old.columns,
        types: Vec::new(),
        vectors: Vec::from_iter((old.rows > 0).then_some(vector)),
        directory: old.directory,
        ids: old.ids,
        stripes: old.stripes,
        directories: old.directories,
        keywords: old.keywords,
        keyword_column: None,
    })
}

/// Reads a page's count of rows and its one vector column.
pub(super) fn page_vectors(reader: &mut Reader<'_>) -> Result<(usize, Vec<Section>)> {
    let rows = u32::from_le_bytes(reader.array()?) as usize;
    let dim = u32::from_le_bytes(reader.array()?);
    Ok((rows, vec![Section::read(reader, Precision::F32, dim, rows, 8)?]))
}

impl Block {
    /// Reads a replica list of format 1. It gives its rows' positions, but not their pages.
    pub fn decode_format1_list(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new("replica list", bytes);
        let flags = reader.u8()?;
        let (rows, dim): (usize, u16) = (reader.number()?, reader.number()?);
        if flags > 1 || rows > MAX_ROW_GROUP_ROWS || dim == 0 {
            return Err(reader.malformed("its header is out of range"));
        }
        let codes = Some(Codes::read(&mut reader, dim.into(), rows)?);
        let kind = if flags == 1 { IdKind::Text } else { IdKind::Integer };
        let ids = Ids::read(&mut reader, kind, rows)?;
        let rows = reader.packed(rows)?.map(|position| (position as u32, 0)).collect();
        reader.finish()?;
        Ok(Self { dim: dim.into(), codes, ids, places: Places::List { rows, pages: Vec::new() } })
    }
}
