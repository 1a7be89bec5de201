//! Reads whole columns a slice at a time: from stripes where those hold the column, and otherwise
//! from row pages.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field};
use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_columns::{Estimate, Filter};
use hashlake_protocol::pack::Extent;
use hashlake_protocol::segment::{ColumnDirectory, Stripe};
use hashlake_protocol::{IdKind, IdRef};
use roaring::RoaringBitmap;

use super::{ColumnKind, Projection, Segment, Table};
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
    Stripe(Arc<ColumnDirectory>, Extent),
    /// Only the row pages have it.
    Pages,
}

impl Table {
    /// Every slice, in order.
    pub(crate) fn slices(&self) -> Vec<Slice> {
        let mut slices = Vec::new();
        for (segment, Segment { root, .. }) in self.segments.iter().enumerate() {
            if root.stripes.is_empty() && root.rows > 0 {
                slices.push(Slice { segment, stripe: None, positions: 0..root.rows });
            }
            let slice = |at| Slice { segment, stripe: Some(at), positions: root.stripe(at) };
            slices.extend((0..root.stripes.len()).map(slice));
        }
        slices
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

    /// Some columns of every row of each slice, hidden rows too. From stripes, it is one round
    /// trip.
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
                ColumnSource::Stripe(_, extent) => Some((bundle, *extent)),
                _ => None,
            }));
        }
        // Row pages are bulky, so one slice of them is held at a time.
        let from_pages = async {
            let mut batches = Vec::new();
            for slice in paged {
                let rows: Vec<_> = slice.positions.clone().map(|at| (slice.segment, at)).collect();
                batches.push(self.read_rows(reader, &rows, projection).await?);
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
        rows: &[(usize, u32)],
        projection: &Projection,
    ) -> Result<RecordBatch> {
        let rows = self.load(reader, self.locate(reader, rows).await?).await?;
        projection.batch(self.project(reader, &rows, projection).await?, rows.len())
    }

    /// How much of a slice a filter keeps, by the zone maps alone.
    pub(crate) async fn estimate(
        &self,
        reader: &Reader,
        slice: &Slice,
        filter: &Filter,
    ) -> Result<Estimate> {
        let projection = self.columns.select(filter.columns(), false)?;
        let sources = self.sources(reader, slice, &projection).await?;
        let segment = &self.segments[slice.segment];
        let mut zone_maps = Vec::new();
        for ((field, kind), source) in projection.iter().zip(sources) {
            let zone_map = match (source, slice.stripe) {
                // The zone map of automatic ids is from before the commit added their base.
                _ if kind == ColumnKind::Id && segment.entry.id_base() != 0 => Vec::new(),
                _ if segment.columns.recast(field.name()).is_some() => Vec::new(),
                (ColumnSource::Stripe(directory, _), Some(stripe)) => {
                    directory.0[stripe].zone_map.clone()
                }
                (ColumnSource::Absent, _) => {
                    let value =
                        hashlake_columns::decode(field.data_type(), &[segment.base_value(kind)])?;
                    hashlake_columns::build_zone_map(&value)
                }
                _ => Vec::new(),
            };
            zone_maps.push((field.name(), zone_map));
        }
        Ok(filter.estimate(|name| {
            let known =
                zone_maps.iter().find(|(known, zone_map)| *known == name && !zone_map.is_empty());
            known.map(|(_, zone_map)| &zone_map[..])
        }))
    }

    /// For each slice, the positions of its live rows that pass the filter.
    pub(crate) async fn matches(
        &self,
        reader: &Reader,
        slices: &[Slice],
        filter: Option<&Filter>,
    ) -> Result<Vec<RoaringBitmap>> {
        let estimates = try_join_all(slices.iter().map(|slice| async move {
            match filter {
                Some(filter) => self.estimate(reader, slice, filter).await,
                None => Ok(Estimate::All),
            }
        }))
        .await?;
        let pick = |keep: &dyn Fn(&Slice, &Estimate) -> bool| -> (Vec<usize>, Vec<Slice>) {
            let all = slices.iter().cloned().enumerate();
            all.filter(|(at, slice)| keep(slice, &estimates[*at])).unzip()
        };
        let unsure = pick(&|_, estimate| matches!(estimate, Estimate::Some(_)));
        let shadowed = pick(&|slice, estimate| {
            !matches!(estimate, Estimate::None)
                && !self.segments[slice.segment].unresolved.is_empty()
        });
        let columns = self.columns.select(filter.map_or(&[], Filter::columns), false)?;
        let only_id = self.columns.select(&[] as &[&str], true)?;
        let (values, ids) = futures::try_join!(
            self.read_slices(reader, &unsure.1, &columns),
            self.read_slices(reader, &shadowed.1, &only_id),
        )?;

        let mut matches = vec![RoaringBitmap::new(); slices.len()];
        for ((slice, estimate), matches) in slices.iter().zip(&estimates).zip(&mut matches) {
            if matches!(estimate, Estimate::All) {
                matches.insert_range(slice.positions.clone());
            }
        }
        for ((at, batch), filter) in unsure.0.into_iter().zip(values).zip(filter.iter().cycle()) {
            let first = slices[at].positions.start;
            matches[at].extend(filter.evaluate(&batch)?.set_indices_u32().map(|row| first + row));
        }
        for (at, batch) in shadowed.0.into_iter().zip(ids) {
            let (slice, ids) = (&slices[at], IdColumn::new(batch.column(0))?);
            let unresolved = &self.segments[slice.segment].unresolved;
            let is_hidden = |position: &u32| {
                let id = ids.get((position - slice.positions.start) as usize);
                unresolved.iter().any(|later| later.contains(id))
            };
            let hidden: RoaringBitmap = matches[at].iter().filter(is_hidden).collect();
            matches[at] -= hidden;
        }
        for (slice, matches) in slices.iter().zip(&mut matches) {
            *matches -= &*self.segments[slice.segment].hidden;
        }
        Ok(matches)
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
                ColumnKind::Vector | ColumnKind::Uri => Err(ColumnSource::Pages),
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
                    Some(Some(extent)) => Ok(ColumnSource::Stripe(directory, extent)),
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
