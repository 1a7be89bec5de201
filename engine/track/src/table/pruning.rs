//! Rules out segments and slices without reading their values: by the bounds that the manifest has
//! of each segment, and by the zone map of each stripe.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arrow_schema::Field;
use futures::future::try_join_all;
use hashlake_base::{Result, lock};
use hashlake_columns::{Bounds, Estimate, Filter, build_zone_map, decode, decode_type, reads_as};
use hashlake_protocol::segment::ColumnDirectory;
use hashlake_protocol::track::Entry;

use super::{ColumnKind, Columns, Segment, Slice, Table};
use crate::read::Reader;

/// What a segment's zone maps say of each column that has been asked about.
#[derive(Default)]
pub(super) struct Statistics(Mutex<HashMap<String, Arc<ColumnStatistics>>>);

/// What is known of one column of a segment.
pub(crate) enum ColumnStatistics {
    /// The zone map of each stripe, and the bounds that it implies.
    Striped(Arc<ColumnDirectory>, Vec<Option<Bounds>>),
    /// A zone map, which may be empty, and bounds that hold for every slice.
    Uniform(Vec<u8>, Option<Bounds>),
}

impl ColumnStatistics {
    pub fn bounds(&self, slice: &Slice) -> Option<&Bounds> {
        match self {
            Self::Striped(_, bounds) => bounds.get(slice.stripe?)?.as_ref(),
            Self::Uniform(_, bounds) => bounds.as_ref(),
        }
    }

    fn zone_map(&self, slice: &Slice) -> Option<&[u8]> {
        let zone_map = match self {
            Self::Striped(directory, _) => &directory.0.get(slice.stripe?)?.zone_map,
            Self::Uniform(zone_map, _) => zone_map,
        };
        (!zone_map.is_empty()).then_some(zone_map)
    }
}

impl Columns {
    /// The bounds that the manifest has of one column of a segment.
    pub fn bounds(&self, entry: &Entry, name: &str) -> Option<Bounds> {
        let (id, field, kind) = self.describe(name)?;
        let (written, bounds) = entry.bounds.get(id)?;
        let bounds = Bounds::decode(bounds)?;
        if kind == ColumnKind::Time {
            let commit =
                decode(field.data_type(), &[Some(bytemuck::bytes_of(&entry.base.time))]).ok()?;
            return Some(bounds.with_nulls_as(&Bounds::of(&commit)?));
        }
        reads_as(&decode_type(written).ok()?, field.data_type()).then_some(bounds)
    }

    /// Whether a filter keeps all of a segment's rows or none, if the manifest proves either.
    pub fn decide(&self, entry: &Entry, filter: &Filter) -> Option<bool> {
        if entry.rows == 0 {
            return Some(false);
        }
        let bounds: Vec<_> = filter.columns().iter().map(|name| self.bounds(entry, name)).collect();
        filter.decide(|name| bounds[filter.columns().iter().position(|it| it == name)?].as_ref())
    }
}

impl Table {
    /// How much of each slice a filter keeps. It reads only column directories, which are usually
    /// in the root objects.
    pub(crate) async fn estimates(
        &self,
        reader: &Reader,
        slices: &[Slice],
        filter: Option<&Filter>,
    ) -> Result<Vec<Estimate>> {
        let Some(filter) = filter else { return Ok(vec![Estimate::All; slices.len()]) };
        let certain = |keeps: bool| if keeps { Estimate::All } else { Estimate::None };
        let of_segment = async |slices: &[Slice]| {
            let segment = &self.segments[slices[0].segment];
            if let Some(keeps) = self.columns.decide(&segment.entry, filter) {
                return Ok(vec![certain(keeps); slices.len()]);
            }
            let columns = self.statistics(reader, segment, filter.columns()).await?;
            let column =
                |name: &str| Some(&columns[filter.columns().iter().position(|it| it == name)?]);
            let estimate = |slice: &Slice| match filter.decide(|name| column(name)?.bounds(slice)) {
                Some(keeps) => certain(keeps),
                None => filter.estimate(|name| column(name)?.zone_map(slice)),
            };
            Result::<Vec<_>>::Ok(slices.iter().map(estimate).collect())
        };
        let mut segments = Vec::new();
        for slices in slices.chunk_by(|a, b| a.segment == b.segment) {
            segments.push(of_segment(slices));
        }
        Ok(try_join_all(segments).await?.concat())
    }

    /// What is known of some columns of a segment.
    pub(crate) async fn statistics(
        &self,
        reader: &Reader,
        segment: &Segment,
        names: &[String],
    ) -> Result<Vec<Arc<ColumnStatistics>>> {
        let mut columns = Vec::new();
        for name in names {
            columns.push(async move {
                if let Some(known) = lock(&segment.statistics.0).get(name) {
                    return Ok(known.clone());
                }
                let read = match self.columns.describe(name) {
                    Some((_, field, kind)) => {
                        self.read_statistics(reader, segment, field, kind).await?
                    }
                    None => ColumnStatistics::Uniform(Vec::new(), None),
                };
                Ok(lock(&segment.statistics.0)
                    .entry(name.clone())
                    .or_insert(Arc::new(read))
                    .clone())
            });
        }
        try_join_all(columns).await
    }

    async fn read_statistics(
        &self,
        reader: &Reader,
        segment: &Segment,
        field: &Field,
        kind: ColumnKind,
    ) -> Result<ColumnStatistics> {
        let coarse = || {
            ColumnStatistics::Uniform(Vec::new(), self.columns.bounds(&segment.entry, field.name()))
        };
        let place = match kind {
            _ if segment.columns.recast(field.name()).is_some() => return Ok(coarse()),
            ColumnKind::Vector(_) | ColumnKind::Uri => return Ok(coarse()),
            // The zone maps of automatic ids are from before the commit added their base.
            ColumnKind::Id if segment.entry.id_base() != 0 => return Ok(coarse()),
            ColumnKind::Id => Some(0),
            _ => segment.columns.place(field.name()).map(|at| at + 1),
        };
        let Some(place) = place else {
            let value = decode(field.data_type(), &[segment.base_value(kind)])?;
            return Ok(ColumnStatistics::Uniform(build_zone_map(&value), Bounds::of(&value)));
        };
        let Some(&extent) = segment.root.directories.get(place) else { return Ok(coarse()) };
        let directory = reader.load_one::<ColumnDirectory>(&segment.bundle, extent).await?;
        let bounds =
            directory.0.iter().map(|it| Bounds::of_zone_map(&it.zone_map, field.data_type()));
        Ok(ColumnStatistics::Striped(directory.clone(), bounds.collect()))
    }
}
