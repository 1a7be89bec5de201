//! Encodes a spool as a segment, handing over each pack as it fills. It computes, and blocks.

use std::collections::HashSet;

use arrow_schema::DataType;
use hashlake_base::Result;
use hashlake_columns::{build_key_zone_map, build_zone_map, decode};
use hashlake_protocol::codes::Quantiser;
use hashlake_protocol::kernel::Kernel;
use hashlake_protocol::pack::{Pack, PackWriter};
use hashlake_protocol::segment::{
    BuildZoneMap, Curve, EncodedRowGroup, Layout, RecallGauge, RowCodes, SegmentWriter,
    VectorLayout,
};
use hashlake_protocol::track::{Entry, VectorShape};
use hashlake_protocol::{IdKind, IdRef, Ids};

use super::build::{Built, SegmentJob};
use super::cuts::{Cut, cut};
use super::lists::ListWriter;
use super::placement::{IndexInput, Placement};
use super::sort::{Sorted, Sorter};
use super::spool::SpoolRow;
use crate::Stage;
use crate::read::Resources;
use crate::table::Columns;

/// Where a segment's objects go.
pub(super) type Emit<'a> = &'a mut (dyn FnMut(Pack) -> Result<()> + Send);

/// The index of one vector column, and vectors that it was not trained on.
struct Indexed {
    placement: Placement,
    queries: Vec<f32>,
}

impl Indexed {
    fn gauge(&self) -> RecallGauge {
        let index = self.placement.home();
        RecallGauge::new(index.metric(), index.dim(), self.queries.clone())
    }
}

impl SegmentJob {
    /// `inputs` has what is known of the index of each of the track's vector columns.
    pub(super) fn encode(
        mut self,
        resources: &Resources,
        stamp: u64,
        inputs: Vec<Option<IndexInput>>,
        emit: Emit<'_>,
    ) -> Result<Built> {
        let (Resources { budget, reporter, .. }, offered) = (resources, self.spool.rows());
        let (whole, columns) = (self.is_whole(&inputs), Columns::new(&self.shape)?);
        let mut indexed = Vec::new();
        for (shape, input) in self.shape.vectors.iter().zip(inputs) {
            input.iter().for_each(|_| reporter.report(Stage::Training, 0, offered));
            let mut settled =
                input.map(|it| it.settle(shape, &self.spool, (stamp, budget))).transpose()?;
            let packs = settled.iter_mut().flat_map(|(placement, _)| placement.packs.drain(..));
            packs.collect::<Vec<_>>().into_iter().try_for_each(&mut *emit)?;
            indexed.push(settled.map(|(placement, queries)| Indexed { placement, queries }));
        }

        let replaced = self.settle_ids();
        self.spool.discount(&replaced)?;
        let source = self.shape.vectors.first().and_then(|it| self.spool.source(it));
        let index =
            source.zip(indexed.first().and_then(Option::as_ref).map(|it| it.placement.home()));
        let progress =
            |done| index.iter().for_each(|_| reporter.report(Stage::Placing, done, offered));
        let sorter = Sorter { shape: &self.shape, columns: &columns, index };
        let mut sorted = sorter.sort(
            &mut self.spool,
            |spot| replaced.binary_search(&spot).is_err(),
            progress,
        )?;
        let cuts =
            cut(&sorted, &|spot| self.spool.size_of(spot), index.is_some(), budget.row_group());

        // A column that no row has is left out of the segment.
        let stored = self.shape.vectors.iter().zip(&indexed).enumerate();
        let stored: Vec<_> = stored.filter(|(_, (shape, _))| self.spool.count(shape) > 0).collect();
        let vectors = stored.iter().filter_map(|&(at, (shape, indexed))| {
            self.vector_layout(shape, (at == 0, indexed.is_some()), &sorted, whole)
        });
        let layout = self.layout(&columns, vectors.collect(), sorted.rows.len(), whole)?;
        let packs = PackWriter::new(stamp).pack_bytes(budget.pack(self.spool.bytes()));
        let mut writer = SegmentWriter::new(&layout, packs);
        let is_by_cell = !sorted.is_keyed()
            && layout.vectors.first().is_some_and(|it| it.row_codes == RowCodes::Inline);
        let mut gauge =
            indexed.first().and_then(Option::as_ref).filter(|_| is_by_cell).map(Indexed::gauge);
        self.write_rows(
            resources,
            (&mut writer, &layout),
            (&mut sorted, &cuts),
            gauge.as_ref(),
            emit,
        )?;

        let (is_keyed, bounds) = (sorted.is_keyed(), std::mem::take(&mut sorted.bounds));
        let (mut rows, mut indexes) = ({ sorted }.rows, Vec::new());
        for (slot, &(at, (_, indexed))) in stored.iter().enumerate() {
            let (Some(indexed), column) = (indexed, &layout.vectors[slot]) else { continue };
            let Placement { index, tables, ceiling, .. } = &indexed.placement;
            // A candidate that is found through a list has its page to itself, so it costs a request.
            let quantiser = column.quantiser.clone();
            let mut lists = ListWriter {
                writer: &mut writer,
                spool: &mut self.spool,
                rows: &mut rows,
                column: (slot, column.source),
                tables,
                quantiser: &if is_keyed || at > 0 { quantiser.finer() } else { quantiser },
                resources,
                emit,
            };
            let gauge = match gauge.take() {
                Some(observed) => observed,
                None => lists.write_home(at == 0, indexed.gauge())?,
            };
            if indexed.placement.has_replica_lists() {
                lists.write_replicas(indexed.gauge())?;
            }
            writer.set_curve(
                slot,
                ceiling.iter().fold(gauge.finish(indexed.placement.home()), Curve::at_most),
            );
            indexes.push(index.clone());
        }
        let (count, shape) = (rows.len(), &self.shape);
        drop((rows, self.spool));

        let finished = writer.finish(&self.tombstones);
        finished.packs.into_iter().try_for_each(emit)?;
        let bounds = bounds.into_iter().filter(|_| count > 0).map(|(name, bounds)| {
            let data_type = shape.column(&name).map(|it| it.data_type.clone()).unwrap_or_default();
            (shape.id_of(&name).to_owned(), (data_type, bounds.encode().into()))
        });
        let entry = Entry {
            indexes: indexes
                .iter()
                .filter_map(|it| Some((it.column.clone(), it.address()?)))
                .collect(),
            order: if count > 0 { shape.order_ids() } else { Vec::new() },
            bounds: bounds.collect(),
            rows: count as u32,
            tombstones: self.tombstones.len() as u32,
            bytes: finished.bytes,
            ids: finished.ids,
            ..Entry::new(finished.stored)
        };
        Ok(Built { entry, indexes, duplicates: offered - count })
    }

    /// Writes the row groups, and leaves `sorted` in the order of the rows' positions.
    fn write_rows(
        &self,
        Resources { budget, cpu, reporter, .. }: &Resources,
        (writer, layout): (&mut SegmentWriter<'_>, &Layout),
        (sorted, mut cuts): (&mut Sorted, &[Cut]),
        gauge: Option<&RecallGauge>,
        emit: Emit<'_>,
    ) -> Result<()> {
        let mut write = |row_groups: Vec<(&Cut, EncodedRowGroup)>| {
            row_groups.into_iter().try_for_each(|(cut, row_group)| {
                if cut.starts_pack {
                    writer.cut_pack();
                }
                writer.push(row_group);
                writer.take_sealed().into_iter().try_for_each(&mut *emit)
            })
        };
        let (has_codes, mut ready) = (layout.build_zone_map.is_some(), Vec::new());
        while !cuts.is_empty() {
            let mut bytes = 0;
            let fits = |cut: &&Cut| {
                bytes += cut.bytes;
                bytes - cut.bytes < budget.step()
            };
            let count = cuts.iter().take_while(fits).count();
            let (wave, rows) = (cuts.split_off(..count).unwrap_or_default(), &sorted.rows);
            let done = wave[0].rows.start..wave[count - 1].rows.end;
            let encode = || {
                let loaded = self.spool.load(rows[done.clone()].iter().map(|it| it.1))?;
                Result::<Vec<_>>::Ok(cpu.map(
                    wave.iter().collect(),
                    || (),
                    |(), cut: &Cut| {
                        let given: Vec<_> =
                            rows[cut.rows.clone()].iter().map(|it| loaded.get(it.1)).collect();
                        let observe =
                            |vectors: &[f32]| _ = gauge.inspect(|it| it.observe(cut.cell, vectors));
                        (
                            cut,
                            EncodedRowGroup::new(
                                layout,
                                cut.cell,
                                &given,
                                has_codes && cut.may_move,
                                observe,
                            ),
                        )
                    },
                ))
            };
            ready = if ready.is_empty() {
                encode()?
            } else {
                // Writing a wave into packs is serial, so it overlaps with encoding the next.
                let (written, encoded) = rayon::join(|| write(ready), encode);
                written.and(encoded)?
            };
            for (cut, row_group) in &ready {
                let given = sorted.rows[cut.rows.clone()].to_vec();
                let stored = sorted.rows[cut.rows.clone()].iter_mut().zip(&row_group.order);
                stored.for_each(|(row, &from)| *row = given[from]);
            }
            if has_codes {
                reporter.report(Stage::Storing, done.end, sorted.rows.len());
            }
        }
        write(ready)
    }

    /// Deduplicates ids. It returns the rows that a later one replaces, and drops each tombstone
    /// whose id also has a row or an earlier tombstone.
    fn settle_ids(&mut self) -> Vec<SpoolRow> {
        let spool = &self.spool;
        let id = |spot: &SpoolRow| spool.ids(spot.run as usize).get(spot.row as usize);
        let spots_of = |run| {
            (0..spool.ids(run).len() as u32).map(move |row| SpoolRow { run: run as u32, row })
        };
        let mut spots: Vec<SpoolRow> = (0..spool.runs()).flat_map(spots_of).collect();
        spots.sort_unstable_by(|a, b| id(a).cmp(&id(b)).then(a.cmp(b)));
        let mut replaced: Vec<SpoolRow> =
            spots.windows(2).filter(|two| id(&two[0]) == id(&two[1])).map(|two| two[0]).collect();
        replaced.sort_unstable();

        let mut seen = HashSet::new();
        let is_needed =
            |tombstone: &IdRef<'_>| spots.binary_search_by(|spot| id(spot).cmp(tombstone)).is_err();
        let tombstones = self.tombstones.iter().filter(is_needed).filter(|id| seen.insert(*id));
        self.tombstones = Ids::collect(self.shape.ids, tombstones);
        replaced
    }

    /// A column has codes in row order where a query may want them so: for a range of keys, or for
    /// want of an index. Those of the first are in the row groups' blocks if every row has it, and
    /// in cell order they then serve as its lists too.
    fn vector_layout(
        &self,
        shape: &VectorShape,
        (is_first, has_index): (bool, bool),
        sorted: &Sorted,
        whole: bool,
    ) -> Option<VectorLayout> {
        let source = self.spool.source(shape)?;
        Some(VectorLayout {
            column: self.shape.id_of(&shape.name).to_owned(),
            source,
            metric: shape.metric,
            row_codes: match () {
                () if whole => RowCodes::None,
                () if is_first && self.spool.count(shape) == sorted.rows.len() => RowCodes::Inline,
                () if sorted.is_keyed() || !has_index => RowCodes::Listed,
                () => RowCodes::None,
            },
            quantiser: Quantiser::new(Kernel::best(), shape.metric, source.dim),
        })
    }

    fn layout(
        &self,
        columns: &Columns,
        vectors: Vec<VectorLayout>,
        rows: usize,
        whole: bool,
    ) -> Result<Layout> {
        let (shape, all) = (&self.shape, self.spool.columns().iter().map(String::as_str));
        let vector_places =
            all.clone().enumerate().filter(|it| shape.vector(it.1).is_some()).map(|it| it.0);
        let names: Vec<&str> = all.filter(|name| shape.vector(name).is_none()).collect();
        let place = |name: &str| names.iter().position(|it| *it == name);
        // A time or a sequence needs no type.
        let describe = |name: &&str| {
            (
                shape.id_of(name).to_owned(),
                shape.column(name).map(|it| it.data_type.clone()).unwrap_or_default(),
            )
        };
        Ok(Layout {
            ids: shape.ids,
            columns: names.iter().map(describe).collect(),
            vectors,
            vector_places: vector_places.collect(),
            keywords: shape.keywords.as_deref().and_then(place),
            order: shape
                .order()
                .into_iter()
                .chain(shape.time.as_deref())
                .filter_map(place)
                .collect(),
            rows,
            build_zone_map: (!whole).then(|| self.zone_map_builder(columns, &names)).transpose()?,
        })
    }

    fn zone_map_builder(&self, columns: &Columns, names: &[&str]) -> Result<BuildZoneMap> {
        let (shape, order) = (&self.shape, self.shape.order());
        let stored_id = if shape.ids == IdKind::Integer { DataType::Int64 } else { DataType::Utf8 };
        let mut described = vec![(stored_id, order.contains(&shape.id.as_str()), false)];
        for name in names {
            // A null time or sequence means that of the commit, which is not known yet, so such a
            // stripe gets no zone map.
            let (data_type, may_mean_base) =
                (columns.schema().field_with_name(name)?.data_type(), shape.column(name).is_none());
            described.push((data_type.clone(), order.contains(name), may_mean_base));
        }
        Ok(Box::new(move |column, values| {
            let (data_type, is_key, may_mean_base) = &described[column.map_or(0, |at| at + 1)];
            if *may_mean_base && values.contains(&None) {
                return Vec::new();
            }
            let build = if *is_key { build_key_zone_map } else { build_zone_map };
            decode(data_type, values).map(|array| build(&array)).unwrap_or_default()
        }))
    }
}
