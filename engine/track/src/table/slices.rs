//! Reads whole columns a slice at a time: from stripes where those hold the column, and otherwise
//! from row pages.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, RecordBatch, new_null_array};
use arrow_schema::{DataType, Field};
use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::pack::Extent;
use hashlake_protocol::segment::{ColumnDirectory, Stripe};
use hashlake_protocol::{IdKind, IdRef};

use super::{ColumnKind, Projection, RowAddress, Table};
use crate::read::Reader;

/// One stripe of a segment, or all of a segment that has none.
#[derive(Clone, Debug)]
pub(crate) struct Slice {
    pub segment: usize,
    pub stripe: Option<usize>,
    pub positions: Range<u32>,
}

/// Where one column of one slice is.
enum ColumnSource {
    /// The segment does not have the column.
    Absent,
    Stripe(Extent),
    /// Only the row pages have it.
    Pages,
}

impl Table {
    /// Every slice, in order.
    pub(crate) fn slices(&self) -> Vec<Slice> {
        (0..self.segments.len()).flat_map(|segment| self.slices_of(segment)).collect()
    }

    /// The slices of one segment.
    pub(crate) fn slices_of(&self, segment: usize) -> Vec<Slice> {
        let root = &self.segments[segment].root;
        if root.stripes.is_empty() && root.rows > 0 {
            return vec![Slice { segment, stripe: None, positions: 0..root.rows }];
        }
        let slice = |at| Slice { segment, stripe: Some(at), positions: root.stripe(at) };
        (0..root.stripes.len()).map(slice).collect()
    }

    /// Whether stripes alone give these columns of a slice.
    pub(crate) async fn is_striped(
        &self,
        reader: &Reader,
        slice: &Slice,
        projection: &Projection,
    ) -> Result<bool> {
        let sources = self.sources(reader, slice, projection).await?;
        Ok(!sources.iter().any(|source| matches!(source, ColumnSource::Pages)))
    }

    /// Some columns of every row of each slice. The values of hidden rows are arbitrary. From
    /// stripes, it is one round trip.
    pub(crate) async fn read_slices(
        &self,
        reader: &Reader,
        slices: &[Slice],
        projection: &Projection,
    ) -> Result<Vec<RecordBatch>> {
        let mut sources =
            try_join_all(slices.iter().map(|it| self.sources(reader, it, projection))).await?;
        let (mut wanted, mut paged) = (Vec::new(), Vec::new());
        for (slice, sources) in slices.iter().zip(&mut sources) {
            if sources.iter().any(|source| matches!(source, ColumnSource::Pages)) {
                sources.clear();
                paged.push(slice);
            }
            let bundle = &self.segments[slice.segment].bundle;
            wanted.extend(sources.iter().filter_map(|source| match source {
                ColumnSource::Stripe(extent) => Some((bundle, *extent)),
                _ => None,
            }));
        }
        // Row pages are bulky, so one slice of them is held at a time.
        let from_pages = async {
            let mut batches = Vec::new();
            for slice in paged {
                batches.push(self.read_paged(reader, slice, projection).await?);
            }
            Ok(batches)
        };
        let (stripes, batches) = futures::try_join!(reader.load::<Stripe>(&wanted), from_pages)?;

        let (mut stripes, mut batches) = (stripes.iter(), batches.into_iter());
        let batch = |(slice, sources): (&Slice, Vec<ColumnSource>)| {
            if sources.len() < projection.kinds.len() {
                return Ok(batches.next().expect("there is a batch for each such slice"));
            }
            let columns = projection.iter().zip(sources).map(|((field, kind), source)| {
                let stripe =
                    matches!(source, ColumnSource::Stripe(..)).then(|| stripes.next()).flatten();
                self.stripe_column(slice, field, kind, stripe.map(|it| &**it))
            });
            projection.batch(columns.collect::<Result<_>>()?, slice.positions.len())
        };
        slices.iter().zip(sources).map(batch).collect()
    }

    /// Some columns of the rows at these segments and positions, from their pages.
    pub(crate) async fn read_rows(
        &self,
        reader: &Reader,
        rows: &[RowAddress],
        projection: &Projection,
    ) -> Result<RecordBatch> {
        let rows = self.load(reader, self.locate(reader, rows).await?).await?;
        projection.batch(self.project(reader, &rows, projection).await?, rows.len())
    }

    /// Some columns of a slice, from its row pages. The pages of the rows in the segment's bitmap
    /// may have been freed, so another row stands in for each of those.
    async fn read_paged(
        &self,
        reader: &Reader,
        slice: &Slice,
        projection: &Projection,
    ) -> Result<RecordBatch> {
        let segment = &self.segments[slice.segment];
        let is_kept = |at: &u32| segment.entry.freed.is_empty() || !segment.hidden.contains(*at);
        let Some(kept) = slice.positions.clone().find(is_kept) else {
            let rows = slice.positions.len();
            let nulls = projection.iter().map(|(field, _)| new_null_array(field.data_type(), rows));
            return projection.batch(nulls.collect(), rows);
        };
        let rows =
            slice.positions.clone().map(|at| (slice.segment, if is_kept(&at) { at } else { kept }));
        self.read_rows(reader, &rows.collect::<Vec<_>>(), projection).await
    }

    async fn sources(
        &self,
        reader: &Reader,
        slice: &Slice,
        projection: &Projection,
    ) -> Result<Vec<ColumnSource>> {
        let segment = &self.segments[slice.segment];
        let source = |(field, kind): (&Field, ColumnKind)| {
            let place = match kind {
                ColumnKind::Vector(column) if segment.vectors(column).is_none() => {
                    Err(ColumnSource::Absent)
                }
                ColumnKind::Vector(_) | ColumnKind::Uri => Err(ColumnSource::Pages),
                ColumnKind::Id => Ok(0),
                _ => {
                    segment.columns.place(field.name()).map(|at| at + 1).ok_or(ColumnSource::Absent)
                }
            };
            async move {
                let (place, stripe) = match (place, slice.stripe) {
                    (Ok(place), Some(stripe)) => (place, stripe),
                    (place, _) => return Ok(place.err().unwrap_or(ColumnSource::Pages)),
                };
                let extent = segment.root.directories[place];
                let directory = reader.load_one::<ColumnDirectory>(&segment.bundle, extent).await?;
                match directory.0.get(stripe).map(|entry| entry.values) {
                    Some(Some(extent)) => Ok(ColumnSource::Stripe(extent)),
                    Some(None) => Ok(ColumnSource::Pages),
                    None => Err(segment.damaged("a column lacks a stripe")),
                }
            }
        };
        try_join_all(projection.iter().map(source).collect::<Vec<_>>()).await
    }

    fn stripe_column(
        &self,
        slice: &Slice,
        field: &Field,
        kind: ColumnKind,
        stripe: Option<&Stripe>,
    ) -> Result<ArrayRef> {
        let (segment, rows) = (&self.segments[slice.segment], slice.positions.len());
        let base = segment.base_value(kind);
        let values: Vec<_> = match stripe {
            Some(stripe) => stripe.values().map(|value| value.or(base)).collect(),
            None => vec![base; rows],
        };
        if values.len() != rows {
            return Err(segment.damaged("a stripe does not fit its rows"));
        }
        if let Some(written) = segment.columns.recast(field.name()) {
            let written = hashlake_columns::decode(written, &values)?;
            return Ok(hashlake_columns::conform(field.name(), &written, field.data_type())?);
        }
        if kind != ColumnKind::Id {
            return Ok(hashlake_columns::decode(field.data_type(), &values)?);
        }
        let ids = values.into_iter().map(|value| match self.track.shape.ids {
            IdKind::Integer => Some(IdRef::Integer(i64::from_le_bytes(value?.try_into().ok()?))),
            IdKind::Text => Some(IdRef::Text(std::str::from_utf8(value?).ok()?)),
        });
        let ids =
            ids.collect::<Option<Vec<_>>>().ok_or_else(|| segment.damaged("an id is malformed"))?;
        self.id_column(field, ids.into_iter().map(|id| id.offset(segment.entry.id_base())))
    }
}

/// An Arrow column of a track's ids, whatever its width.
pub(crate) struct IdColumn(ArrayRef);

impl IdColumn {
    pub fn new(column: &ArrayRef) -> Result<Self> {
        let plain = if column.data_type().is_integer() { DataType::Int64 } else { DataType::Utf8 };
        Ok(Self(arrow_cast::cast(column, &plain)?))
    }

    pub fn get(&self, row: usize) -> IdRef<'_> {
        match self.0.as_primitive_opt::<Int64Type>() {
            Some(numbers) => IdRef::Integer(numbers.value(row)),
            None => IdRef::Text(self.0.as_string::<i32>().value(row)),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = IdRef<'_>> {
        (0..self.0.len()).map(|row| self.get(row))
    }
}
