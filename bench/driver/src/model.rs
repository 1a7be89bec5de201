//! The cost of a cold query on a track that is too large to build.
//!
//! Index training, the segment directory, probe selection and range coalescing all use the real
//! code. Only the rows are modelled: every cell has equally many, and a query's candidates fall in
//! its n-th cell with a probability of about 1/n.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use hashlake_protocol::codes::Quantiser;
use hashlake_protocol::pack::{Bundle, BundleOffset, Extent, PackWriter};
use hashlake_protocol::seeded::Rng;
use hashlake_protocol::segment::{Fence, ROOT_BYTES, RowGroup, decode_row_groups, write_directory};
use hashlake_protocol::spatial::{Kind, SpatialIndex, train};
use hashlake_protocol::{Checksum, Metric, cbor};
use hashlake_track::read::{Bridging, plan_ranges, widest_gap};
use serde_json::{Value, json};

use crate::{Result, vectors};

const QUERIES: usize = 100;
const PAGE_BYTES: u64 = 16 << 10;
const HEAD_BYTES: u64 = 2 << 10;
/// The bytes that a root object takes to list one pack.
const PACK_ENTRY: u64 = 36;

#[derive(clap::Args)]
pub struct Args {
    /// Vectors to train on. The last hundred are the queries.
    sample: PathBuf,
    #[arg(long)]
    rows: u32,
    #[arg(long)]
    index: Kind,
    #[arg(long)]
    cells: u64,
    /// The number of rows whose codes a query scans.
    #[arg(long)]
    scanned: u64,
    /// The number of rows that a query reranks with their exact vectors.
    #[arg(long, default_value_t = 16)]
    candidates: usize,
}

/// The requests and bytes of one round trip.
type Trip = (usize, u64);

impl Args {
    pub fn run(self) -> Result<Value> {
        let mut sample = vectors::read(&self.sample)?;
        let queries = sample.split_off(sample.len().saturating_sub(QUERIES));
        let dim = queries.first().ok_or("the sample is empty")?.len();
        let index = train(self.index, Metric::Cosine, dim, &sample.concat(), self.cells, 0)?;
        let (bundle, fences, data_packs) = self.object_index(&index)?;
        let opening = index.encode().len() as u64 + bundle.stored().size + data_packs * PACK_ENTRY;

        let probes = (self.scanned * index.cells()).div_ceil(self.rows.into()) as usize;
        let (mut rng, mut all) = (Rng::derive("candidates", 0), Vec::new());
        for query in &queries {
            let mut keys = Vec::new();
            index.probes(query, probes, &mut keys);
            let mut trips = vec![(1, HEAD_BYTES), (2, opening)];
            trips.extend(self.plan(&bundle, &fences, &keys, &mut rng)?);
            all.push(trips);
        }
        let mean = |figure: fn(&Trip) -> f64| {
            all.iter().flatten().map(figure).sum::<f64>() / all.len() as f64
        };
        Ok(json!({
            "probes": probes,
            "round_trips": all.iter().map(Vec::len).max(),
            "requests": mean(|trip| trip.0 as f64),
            "bytes": mean(|trip| trip.1 as f64),
        }))
    }

    /// A segment that has only its directory, and the number of packs that its rows would fill.
    fn object_index(&self, index: &SpatialIndex) -> Result<(Bundle, Vec<Fence>, u64)> {
        let (dim, rows, cells) = (index.dim() as u64, u64::from(self.rows), index.cells());
        let id_bytes = u64::from(rows.ilog2() + 1).div_ceil(8);
        let code_bytes = Quantiser::row_bytes(index.dim()) as u64;
        let pack_bytes = (rows * dim * 4 / 4096).max(16 << 20);
        let (mut lanes, mut packs) = ([None::<BundleOffset>; 2], 0);
        let mut place = |lane: usize, len: u64| {
            let room = lanes[lane].filter(|end| u64::from(end.offset) + len <= pack_bytes);
            let start = room.unwrap_or_else(|| {
                packs += 1;
                BundleOffset { pack: packs, offset: 0 }
            });
            lanes[lane] = Some(BundleOffset { offset: start.offset + len as u32, ..start });
            start
        };
        let row_group = |cell: u64| {
            let (first, end) = (cell * rows / cells, (cell + 1) * rows / cells);
            let bytes = (end - first) * dim * 4;
            let block =
                dim * 4 + (end - first) * (code_bytes + id_bytes) + bytes.div_ceil(PAGE_BYTES) * 18;
            RowGroup {
                cell,
                first: first as u32,
                rows: (end - first) as u32,
                block: place(0, block).extent(0, block as u32, Checksum::of(&cell.to_le_bytes())),
                pages: place(1, bytes),
                bytes: bytes as u32,
            }
        };
        let row_groups: Vec<RowGroup> = (0..cells).map(row_group).collect();

        let (mut writer, mut room) = (PackWriter::new(0), ROOT_BYTES);
        let fences = write_directory(&row_groups, &mut writer, &mut room);
        let (stored, objects) = writer.finish(&cbor::encode(&fences));
        let content: BTreeMap<_, _> =
            objects.into_iter().map(|it| (it.stored.address, it.bytes)).collect();
        let bundle = Bundle::decode(stored, content[&stored.address].clone())?;
        let resident = bundle.packs().map(|pack| content[&pack.address].clone()).collect();
        Ok((bundle.with_packs(resident), fences, packs.into()))
    }

    /// The round trips that read the directory pages (unless the root holds them), the blocks and
    /// the row pages.
    fn plan(
        &self,
        bundle: &Bundle,
        fences: &[Fence],
        keys: &[u64],
        rng: &mut Rng,
    ) -> Result<Vec<Trip>> {
        let (mut pages, mut row_groups) = (Vec::new(), Vec::new());
        for &key in keys {
            let extent = fences[fences.partition_point(|fence| fence.cell <= key) - 1].extent;
            let page = decode_row_groups(&bundle.inline(&extent)?.ok_or("a page is missing")?)?;
            row_groups.extend(page.into_iter().filter(|row_group| row_group.cell == key));
            pages.extend((extent.pack > 0).then_some(extent));
        }
        let candidate = |_| {
            let row_group = row_groups[(row_groups.len() as f64).powf(rng.unit()) as usize - 1];
            let page = rng.below(u64::from(row_group.bytes).div_ceil(PAGE_BYTES));
            row_group.pages.extent(
                (page * PAGE_BYTES) as u32,
                PAGE_BYTES as u32,
                row_group.block.checksum,
            )
        };
        let rows: Vec<Extent> = (0..self.candidates).map(candidate).collect();
        let blocks = row_groups.iter().map(|row_group| row_group.block).collect();
        Ok([pages, blocks, rows].iter().filter(|it| !it.is_empty()).map(|it| trip(it)).collect())
    }
}

fn trip(extents: &[Extent]) -> Trip {
    let mut packs = BTreeMap::<u32, Vec<Range<u64>>>::new();
    extents.iter().for_each(|extent| packs.entry(extent.pack).or_default().push(extent.range()));
    let gap = widest_gap(Bridging::default(), packs.values().map(Vec::as_slice));
    let requests: Vec<_> =
        packs.values().flat_map(|ranges| plan_ranges(ranges, gap).requests).collect();
    (requests.len(), requests.iter().map(|range| range.end - range.start).sum())
}
