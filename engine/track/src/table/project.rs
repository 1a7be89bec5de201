//! From rows in their pages to Arrow.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, StringArray, new_null_array};
use arrow_buffer::NullBufferBuilder;
use arrow_schema::Field;
use bytes::Bytes;
use hashlake_base::Result;
use hashlake_protocol::segment::Value;
use hashlake_protocol::{IdKind, IdRef};

use super::projection::vector_array;
use super::{ColumnKind, LoadedRow, Projection, Segment, Table};
use crate::read::Reader;

impl Table {
    /// Some columns of some rows. It takes a round trip only if a value is large.
    pub(crate) async fn project(
        &self,
        reader: &Reader,
        rows: &[LoadedRow],
        projection: &Projection,
    ) -> Result<Vec<ArrayRef>> {
        let mut stored: Vec<Vec<Value<'_>>> = Vec::new();
        let mut apart = Vec::new();
        for (field, kind) in projection.iter() {
            if matches!(kind, ColumnKind::Stored | ColumnKind::Time | ColumnKind::Sequence) {
                let places: Vec<_> =
                    self.segments.iter().map(|it| it.columns.place(field.name())).collect();
                let values = rows.iter().map(|row| {
                    let value =
                        places[row.at.group.segment].map_or(Value::Null, |at| row.value(at));
                    if let Value::Large(extent) = value {
                        apart.push((&self.segment_of(&row.at).bundle, extent));
                    }
                    value
                });
                stored.push(values.collect());
            }
        }
        let large = reader.load::<Bytes>(&apart).await?;
        let (mut stored, mut large) = (stored.into_iter(), large.iter());
        let column = |(field, kind): (&Field, ColumnKind)| match kind {
            ColumnKind::Id => self.id_column(field, rows.iter().map(|row| self.id_of(&row.at))),
            ColumnKind::Vector(column) => Ok(self.vectors(field, column, rows)),
            ColumnKind::Uri => {
                let uris: Result<Vec<_>> =
                    rows.iter().map(|row| self.uri_of(reader, row)).collect();
                Ok(Arc::new(StringArray::from(uris?)) as ArrayRef)
            }
            ColumnKind::Stored | ColumnKind::Time | ColumnKind::Sequence => {
                let values = stored.next().unwrap_or_default().into_iter().zip(rows);
                let values = values.map(|(value, row)| match value {
                    Value::Inline(bytes) => Some(bytes),
                    Value::Large(_) => large.next().map(|bytes| &bytes[..]),
                    Value::Null => self.segment_of(&row.at).base_value(kind),
                });
                self.stored_column(field, rows, values.collect())
            }
        };
        projection.iter().map(column).collect()
    }

    /// Decodes a value of each row, converting those that were written with another type.
    fn stored_column(
        &self,
        field: &Field,
        rows: &[LoadedRow],
        values: Vec<Option<&[u8]>>,
    ) -> Result<ArrayRef> {
        let name = field.name();
        if self.segments.iter().all(|segment| segment.columns.recast(name).is_none()) {
            return Ok(hashlake_columns::decode(field.data_type(), &values)?);
        }
        let convert = |(value, row): (Option<_>, &LoadedRow)| {
            let columns = &self.segment_of(&row.at).columns;
            columns.place(name).zip(value).map(|(place, it)| columns.value(place, it)).transpose()
        };
        let values = values.into_iter().zip(rows).map(convert).collect::<Result<Vec<_>>>()?;
        let values: Vec<_> = values.iter().map(Option::as_deref).collect();
        Ok(hashlake_columns::decode(field.data_type(), &values)?)
    }

    pub(super) fn id_column<'a>(
        &self,
        field: &Field,
        ids: impl Iterator<Item = IdRef<'a>>,
    ) -> Result<ArrayRef> {
        let array: ArrayRef = match self.track.shape.ids {
            IdKind::Integer => Arc::new(Int64Array::from_iter_values(ids.map(|id| match id {
                IdRef::Integer(number) => number,
                IdRef::Text(_) => unreachable!("blocks and stripes are read by the track's kind"),
            }))),
            IdKind::Text => Arc::new(StringArray::from_iter(ids.map(|id| match id {
                IdRef::Text(text) => Some(text),
                IdRef::Integer(_) => {
                    unreachable!("blocks and stripes are read by the track's kind")
                }
            }))),
        };
        Ok(arrow_cast::cast(&array, field.data_type())?)
    }

    fn vectors(&self, field: &Field, column: usize, rows: &[LoadedRow]) -> ArrayRef {
        let dim @ 1.. = self.columns.vectors[column].dim() else {
            return new_null_array(field.data_type(), rows.len());
        };
        let mut elements = Vec::with_capacity(rows.len() * dim);
        let mut nulls = NullBufferBuilder::new(rows.len());
        for vector in rows.iter().map(|row| self.vector_of(row, column)) {
            nulls.append(vector.is_some());
            match vector {
                Some(vector) => vector.append_to(&mut elements),
                None => elements.resize(elements.len() + dim, 0.0),
            }
        }
        vector_array(elements, dim, nulls.finish())
    }

    /// The URL of the object with a row's first vector, and in the fragment what an HTTP `Range`
    /// header would say.
    fn uri_of(&self, reader: &Reader, row: &LoadedRow) -> Result<Option<String>> {
        let segment = self.segment_of(&row.at);
        let slot = segment.columns.vector_slot(0);
        let Some(within) = slot.and_then(|slot| row.page.vector_bytes(slot, row.row)) else {
            return Ok(None);
        };
        let page = row.at.page();
        let (object, start) = (segment.bundle.object_of(&page)?, page.range().start);
        let (first, last) = (start + within.start, start + within.end - 1);
        Ok(Some(format!("{}#bytes={first}-{last}", reader.url_of(&object))))
    }
}

impl Segment {
    /// The time or sequence of the segment's commit, which applies to any row that stores none.
    pub fn base_value(&self, kind: ColumnKind) -> Option<&[u8]> {
        match kind {
            ColumnKind::Time => Some(bytemuck::bytes_of(&self.entry.base.time)),
            ColumnKind::Sequence => Some(bytemuck::bytes_of(&self.entry.base.sequence)),
            _ => None,
        }
    }
}
