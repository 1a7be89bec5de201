//! Turns a spool into a stored segment. Assigning cells, encoding and uploading overlap, in bounded
//! RAM.

use std::collections::{BTreeMap, HashSet};

use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use hashlake_base::{Error, ErrorKind, Result};
use hashlake_columns::{build_zone_map, decode};
use hashlake_protocol::codes::Quantiser;
use hashlake_protocol::kernel::Kernel;
use hashlake_protocol::pack::{Pack, PackWriter};
use hashlake_protocol::segment::{
    BuildZoneMap, Curve, EncodedRowGroup, Layout, MAX_ROW_GROUP_ROWS, RecallGauge, Rows,
    SegmentWriter,
};
use hashlake_protocol::track::{Base, Entry, Index, Shape};
use hashlake_protocol::{IdRef, Ids};
use tracing::{Instrument, debug_span};

use super::Spool;
use super::placement::{IndexChoice, IndexInput, Placement};
use super::replica_lists::ReplicaWriter;
use super::spool::SpoolRow;
use crate::read::{Reader, Resources};
use crate::store::WriteContext;
use crate::table::Columns;
use crate::{Cpu, Stage, Work};

/// A segment of at most this size is one object, which readers fetch whole and scan exactly.
pub(crate) const WHOLE_BYTES: usize = 768 << 10;
const UPLOADS_AT_ONCE: usize = 4;

/// What to build a segment from.
pub(crate) struct SegmentJob {
    pub shape: Shape,
    pub spool: Spool,
    /// Ids to delete from earlier segments. A row with one of them outlives it.
    pub tombstones: Ids,
    /// The index that the track's writers use.
    pub current: Option<Index>,
}

/// A stored segment. Its entry still lacks the span, the time and the ids that a commit assigns.
pub(crate) struct Built {
    pub entry: Entry,
    pub index: Option<Index>,
    /// The rows left out because a later one had the same id.
    pub duplicates: usize,
}

/// The rows of one row group, each with its cell.
type Cut<'a> = &'a [(u64, SpoolRow)];

impl SegmentJob {
    /// A job for a segment that has only tombstones.
    pub fn deleting(reader: &Reader, shape: &Shape, tombstones: Ids) -> Self {
        let spool = Spool::new(shape.ids, shape.dim as usize, reader.budget());
        Self { shape: shape.clone(), spool, tombstones, current: None }
    }

    pub async fn run(self, context: &WriteContext) -> Result<Built> {
        self.run_as(IndexChoice::Automatic, context).await
    }

    /// It is boxed because an `async fn` is compiled again in every crate that awaits it.
    pub fn run_as(
        self,
        choice: IndexChoice,
        context: &WriteContext,
    ) -> BoxFuture<'_, Result<Built>> {
        let span = debug_span!("write_segment", rows = self.spool.rows());
        Box::pin(self.upload(choice, context).instrument(span))
    }

    async fn upload(self, choice: IndexChoice, context: &WriteContext) -> Result<Built> {
        let WriteContext { reader, uploads, .. } = context;
        let spec =
            choice.prepare(context, &self.shape, self.spool.rows(), self.current.as_ref()).await?;
        let (resources, stamp) = (reader.resources().clone(), uploads.stamp());
        let put = |pack: Pack| uploads.put(&pack.stored.key(), pack.bytes);
        if spec.is_none() && self.spool.bytes() + self.tombstones.size() <= WHOLE_BYTES {
            let mut packs = Vec::new();
            let mut keep = |pack| {
                packs.push(pack);
                Ok(())
            };
            let built = self.build(&resources, stamp, None, &mut keep)?;
            futures::future::try_join_all(packs.into_iter().map(put)).await?;
            return Ok(built);
        }

        let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
        let building = reader.cpu().run(Work::HEAVY, move || {
            let stopped = |_| Error::new(ErrorKind::Unavailable, "the upload has stopped");
            let mut emit = |pack| sender.blocking_send(pack).map_err(stopped);
            self.build(&resources, stamp, spec, &mut emit)
        });
        let packs = stream::poll_fn(move |context| receiver.poll_recv(context));
        let uploading = packs.map(put).buffer_unordered(UPLOADS_AT_ONCE).map_err(Error::from);
        Ok(futures::try_join!(uploading.try_collect::<()>(), building)?.1)
    }

    fn build(
        mut self,
        resources: &Resources,
        stamp: u64,
        spec: Option<IndexInput>,
        emit: &mut (dyn FnMut(Pack) -> Result<()> + Send),
    ) -> Result<Built> {
        let (budget, reporter) = (&resources.budget, &resources.reporter);
        let Shape { metric, dim, .. } = self.shape;
        let (mut placement, mut queries) = (None, None);
        if let Some(spec) = spec {
            reporter.report(Stage::Training, 0, self.spool.rows());
            let (mut settled, held_out) =
                spec.settle(&self.shape, &self.spool, self.current.as_ref(), (stamp, budget))?;
            settled.packs.drain(..).try_for_each(&mut *emit)?;
            (placement, queries) = (Some(settled), Some(held_out));
        }
        let new_gauge = || Some(RecallGauge::new(metric, dim as usize, queries.clone()?));
        let gauge = new_gauge();
        let placed = self.place(resources, placement.as_ref())?;

        let whole =
            placement.is_none() && self.spool.bytes() + self.tombstones.size() <= WHOLE_BYTES;
        let quantiser = (!whole).then(|| Quantiser::new(Kernel::best(), metric, dim as usize));
        let layout = Layout {
            ids: self.shape.ids,
            columns: self.stored_columns(),
            keywords: self
                .spool
                .columns
                .iter()
                .position(|it| self.shape.keywords.as_ref() == Some(it)),
            rows: placed.len(),
            build_zone_map: (!whole).then(|| self.zone_map_builder()).transpose()?,
        };
        let mut writer = SegmentWriter::new(
            layout,
            PackWriter::new(stamp).pack_bytes(budget.pack(self.spool.bytes())),
        );
        let mut write = |row_groups: Vec<EncodedRowGroup>| {
            row_groups.into_iter().try_for_each(|row_group| {
                writer.push(row_group);
                writer.take_sealed().into_iter().try_for_each(&mut *emit)
            })
        };
        let (mut ready, mut done) = (Vec::new(), 0);
        for wave in self.waves(&placed, budget.row_group(), budget.step()) {
            let encode = || self.encode(&resources.cpu, &wave, quantiser.as_ref(), gauge.as_ref());
            ready = if ready.is_empty() {
                encode()?
            } else {
                // Writing a wave into packs is serial, so it overlaps with encoding the next.
                let (written, encoded) = rayon::join(|| write(ready), encode);
                written.and(encoded)?
            };
            done += wave.iter().map(|cut| cut.len()).sum::<usize>();
            if !whole {
                reporter.report(Stage::Storing, done, placed.len());
            }
        }
        write(ready)?;

        let (rows, duplicates) = (placed.len(), self.spool.rows() - placed.len());
        if let Some(placement) = placement.as_ref().filter(|it| it.has_replica_lists())
            && let Some(tools) = quantiser.as_ref().zip(new_gauge())
        {
            let spots = placed.iter().map(|&(_, spot)| spot).collect();
            let replicas = ReplicaWriter::new(&self.spool, &placement.tables, writer.ids(), spots);
            replicas.write(&mut writer, tools, resources, emit)?;
        }
        drop((placed, self.spool));
        let measured = |(placement, gauge): (Placement, RecallGauge)| {
            let curve = gauge.finish(placement.home());
            (placement.index, placement.ceiling.iter().fold(curve, Curve::at_most))
        };
        let (index, curve) = placement.zip(gauge).map(measured).unzip();
        let finished = writer.finish(&self.tombstones, curve);
        finished.packs.into_iter().try_for_each(emit)?;
        let entry = Entry {
            stored: finished.stored,
            index: index.as_ref().and_then(Index::address),
            rows: rows as u32,
            tombstones: self.tombstones.len() as u32,
            bytes: finished.bytes,
            span: (0, 0),
            base: Base::default(),
            ids: finished.ids,
            hidden: None,
            resolved: 0,
        };
        Ok(Built { entry, index, duplicates })
    }

    /// The cell and the spool position of each row that no later one replaces, in storage order.
    fn place(
        &mut self,
        resources: &Resources,
        placement: Option<&Placement>,
    ) -> Result<Vec<(u64, SpoolRow)>> {
        let replaced = self.settle_ids();
        let (dim, total) = (self.shape.dim as usize, self.spool.rows());
        let mut placed = Vec::with_capacity(total);
        for run in 0..self.spool.runs() {
            let cells_of = |vectors: &[f32]| match placement {
                Some(placement) => placement.home().keys(vectors),
                None => vec![0; vectors.len() / dim],
            };
            placed.extend(
                self.spool.place(run, cells_of, |spot| replaced.binary_search(&spot).is_err())?,
            );
            if placement.is_some() {
                resources.reporter.report(Stage::Placing, placed.len(), total);
            }
        }
        placed.sort_unstable();
        Ok(placed)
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

    /// Cuts rows into row groups, and those into waves that are encoded together.
    fn waves<'a>(
        &self,
        placed: &'a [(u64, SpoolRow)],
        row_group_bytes: usize,
        wave_bytes: usize,
    ) -> Vec<Vec<Cut<'a>>> {
        let (mut waves, mut in_wave) = (Vec::<Vec<_>>::new(), wave_bytes);
        for mut cell in placed.chunk_by(|a, b| a.0 == b.0) {
            while !cell.is_empty() {
                let (mut rows, mut bytes) = (0, 0);
                for size in
                    cell.iter().take(MAX_ROW_GROUP_ROWS).map(|&(_, spot)| self.spool.size_of(spot))
                {
                    if rows > 0 && bytes + size > row_group_bytes {
                        break;
                    }
                    (rows, bytes) = (rows + 1, bytes + size);
                }
                if in_wave >= wave_bytes {
                    waves.push(Vec::new());
                    in_wave = 0;
                }
                in_wave += bytes;
                waves.last_mut().expect("a wave was begun").extend(cell.split_off(..rows));
            }
        }
        waves
    }

    fn encode(
        &self,
        cpu: &Cpu,
        wave: &[Cut<'_>],
        quantiser: Option<&Quantiser>,
        gauge: Option<&RecallGauge>,
    ) -> Result<Vec<EncodedRowGroup>> {
        let mut ranges = BTreeMap::new();
        for (_, SpoolRow { run, row }) in wave.iter().copied().flatten() {
            let (least, most) = ranges.entry(*run).or_insert((*row, *row));
            (*least, *most) = (*row.min(least), *row.max(most));
        }
        let mut runs = vec![None; self.spool.runs()];
        for (run, (least, most)) in ranges {
            runs[run as usize] =
                Some(self.spool.read(run as usize, least as usize..most as usize + 1)?);
        }
        let row = |(_, spot): &(u64, SpoolRow)| {
            let (rows, skipped) = runs[spot.run as usize].as_ref().expect("its run has been read");
            rows.get(spot.row as usize - skipped)
        };
        Ok(cpu.map(
            wave.to_vec(),
            || (),
            |(), cut| {
                let (cell, rows) = (
                    cut[0].0,
                    Rows::collect(self.shape.ids, self.shape.dim as usize, cut.iter().map(row)),
                );
                if let Some(gauge) = gauge {
                    gauge.observe(cell, &rows.vectors);
                }
                EncodedRowGroup::new(cell, rows, self.shape.metric, quantiser)
            },
        ))
    }

    /// The id and the type of each column of the records. A time or a sequence needs no type.
    fn stored_columns(&self) -> Vec<(String, String)> {
        let describe = |name: &String| match self.shape.column(name) {
            Some(column) => (column.id.clone(), column.data_type.clone()),
            None => (name.clone(), String::new()),
        };
        self.spool.columns.iter().map(describe).collect()
    }

    fn zone_map_builder(&self) -> Result<BuildZoneMap> {
        let named = Columns::new(&self.shape)?;
        let type_of = |name: &String| Ok(named.schema().field_with_name(name)?.data_type().clone());
        let types = self.spool.columns.iter().map(type_of).collect::<Result<Vec<_>>>()?;
        let stored_id = match self.shape.ids {
            hashlake_protocol::IdKind::Integer => arrow_schema::DataType::Int64,
            hashlake_protocol::IdKind::Text => arrow_schema::DataType::Utf8,
        };
        // A null time or sequence means that of the commit, which is not known yet, so such a
        // stripe gets no zone map.
        let may_mean_base: Vec<bool> =
            self.spool.columns.iter().map(|name| self.shape.column(name).is_none()).collect();
        Ok(Box::new(move |column, values| {
            if column.is_some_and(|at| may_mean_base[at]) && values.contains(&None) {
                return Vec::new();
            }
            let array = decode(column.map_or(&stored_id, |at| &types[at]), values);
            array.map(|array| build_zone_map(&array)).unwrap_or_default()
        }))
    }
}
