//! Maps the columns in a segment's records to those of its track, whose types may have changed
//! since.

use std::borrow::Cow;
use std::collections::HashMap;

use arrow_schema::DataType;
use hashlake_base::{Error, Result};
use hashlake_columns::{decode_type, reads_as, recode};
use hashlake_protocol::segment::{Root, SEQUENCE, TIME};
use hashlake_protocol::track::{Shape, VectorShape};

/// For each place in a segment's records, the track's column, if it still has one.
pub(crate) struct StoredColumns {
    records: Vec<Option<StoredColumn>>,
    /// For each of the track's vector columns, its place among those of the segment's pages.
    vectors: Vec<Option<usize>>,
}

struct StoredColumn {
    name: String,
    /// The type that it was written with and the track's, if the bytes differ between the two.
    recast: Option<(DataType, DataType)>,
}

impl StoredColumns {
    pub fn new(root: &Root, shape: &Shape) -> Result<Self> {
        let by_id: HashMap<_, _> = shape.columns.iter().map(|it| (it.id.as_str(), it)).collect();
        let column = |(place, id): (usize, &String)| {
            let Some(column) = by_id.get(id.as_str()) else {
                let is_implied = [TIME, SEQUENCE].contains(&id.as_str());
                return Ok(is_implied.then(|| StoredColumn { name: id.clone(), recast: None }));
            };
            // It held only nulls when it was written, and has become a vector column since.
            if shape.vector(&column.name).is_some() {
                return Ok(None);
            }
            let recast = match root.types.get(place).filter(|it| **it != column.data_type) {
                Some(written) => Some((decode_type(written)?, decode_type(&column.data_type)?)),
                None => None,
            };
            let recast = recast.filter(|(written, wanted)| !reads_as(written, wanted));
            Ok(Some(StoredColumn { name: column.name.clone(), recast }))
        };
        let slot = |vector: &VectorShape| {
            let slot = root.vectors.iter().position(|it| it.column == shape.id_of(&vector.name));
            match slot.is_some_and(|at| {
                (root.vectors[at].dim, root.vectors[at].precision) != (vector.dim, vector.precision)
            }) {
                true => Err(Error::corrupt(
                    "its vectors do not have the track's dimension and precision",
                )),
                false => Ok(slot),
            }
        };
        Ok(Self {
            records: root.columns.iter().enumerate().map(column).collect::<Result<_>>()?,
            vectors: shape.vectors.iter().map(slot).collect::<Result<_>>()?,
        })
    }

    /// Where the segment's pages have the track's vector column with this number, if they do.
    #[inline]
    pub fn vector_slot(&self, column: usize) -> Option<usize> {
        *self.vectors.get(column)?
    }

    /// The name of the column in each place.
    pub fn names(&self) -> impl Iterator<Item = Option<&str>> {
        self.records.iter().map(|column| Some(column.as_ref()?.name.as_str()))
    }

    /// The place of a column.
    pub fn place(&self, name: &str) -> Option<usize> {
        self.names().position(|known| known == Some(name))
    }

    /// The type of a column's values and zone maps, if they cannot be read as the track's.
    pub fn recast(&self, name: &str) -> Option<&DataType> {
        let mut recast =
            self.records.iter().flatten().filter_map(|it| Some((it, it.recast.as_ref()?)));
        recast.find(|(column, _)| column.name == name).map(|(_, (written, _))| written)
    }

    /// A value from a place, as the bytes of the track's type.
    pub fn value<'a>(&self, place: usize, bytes: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        match self.records.get(place) {
            Some(Some(StoredColumn { name, recast: Some((from, to)) })) => {
                Ok(recode(name, bytes, from, to)?.into())
            }
            _ => Ok(bytes.into()),
        }
    }
}
