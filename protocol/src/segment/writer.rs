//! Lays encoded row groups out as a segment, and indexes their ids, columns and words.

use super::directory::{encode_row_groups, paginate};
use super::{
    ColumnDirectory, Curve, EncodedRowGroup, Fence, ReplicaIndex, Root, RowGroup, Stripe,
    StripeEntry, ids,
};
use crate::pack::{BundleOffset, Extent, Lane, Pack, PackWriter, Stored};
use crate::{IdKind, IdRef, Ids, text};

const CODES: Lane = Lane::Packs(0);
const ROWS: Lane = Lane::Packs(1);
/// Stripes, id pages and postings.
const INDEXES: Lane = Lane::Packs(2);

/// The most that indexes may add to the root object, which every cold query reads.
pub const ROOT_BYTES: usize = 640 << 10;
/// Up to this many ids, the id pages go in the root object. Readers need the ids of recent
/// segments, to hide the rows that those replace.
pub const NEAR_IDS: usize = 8192;
const MIN_STRIPE_ROWS: usize = 4096;
const MAX_STRIPES: usize = 256;

/// Builds the zone map of one stripe of a column, given the column's index in the records (`None`
/// for the ids) and its values.
pub type BuildZoneMap = Box<dyn Fn(Option<usize>, &[Option<&[u8]>]) -> Vec<u8> + Send + Sync>;

/// What is known of a segment before its first row group.
pub struct Layout {
    /// The kind of its ids.
    pub ids: IdKind,
    /// The id and the type of each column in its records.
    pub columns: Vec<(String, String)>,
    /// The index among them of the UTF-8 column that keyword search covers.
    pub keywords: Option<usize>,
    /// How many rows it will have.
    pub rows: usize,
    /// How to build zone maps. With `None` the segment has no stripes, and is one object, read
    /// whole.
    pub build_zone_map: Option<BuildZoneMap>,
}

/// A whole segment.
#[derive(Debug)]
pub struct Finished {
    /// Its bundle.
    pub stored: Stored,
    /// The objects still to upload.
    pub packs: Vec<Pack>,
    /// The size of all its objects.
    pub bytes: u64,
    /// The least and greatest of its ids, if they are integers.
    pub ids: Option<(i64, i64)>,
}

/// A stripe's bytes, if it is small enough to store, and its zone map.
type FullStripe = (Option<Vec<u8>>, Vec<u8>);

/// Builds one segment from row groups that come in the order of their cells.
pub struct SegmentWriter {
    layout: Layout,
    packs: PackWriter,
    row_groups: Vec<RowGroup>,
    /// The replica lists of each index table, and once they are complete, their curve.
    replica_lists: (Vec<Vec<RowGroup>>, Option<Curve>),
    ids: Ids,
    words: Option<text::Builder>,
    /// The stripe being filled, for the ids and then each column. `None` once its values are too
    /// large.
    open: Vec<Option<Stripe>>,
    /// For each of those, the finished stripes. They are buffered so that a column is contiguous.
    full: Vec<Vec<FullStripe>>,
    full_bytes: usize,
    directories: Vec<ColumnDirectory>,
    stripes: Vec<u32>,
    root_room: usize,
}

impl SegmentWriter {
    /// Starts a segment in an empty bundle.
    pub fn new(layout: Layout, packs: PackWriter) -> Self {
        let striped = layout.build_zone_map.as_ref().map_or(0, |_| layout.columns.len() + 1);
        Self {
            packs: if striped == 0 { packs.all_inline() } else { packs },
            row_groups: Vec::new(),
            replica_lists: Default::default(),
            ids: Ids::new(layout.ids),
            words: layout.keywords.map(|_| text::Builder::new()),
            open: (0..striped).map(|_| Some(Stripe::default())).collect(),
            full: vec![Vec::new(); striped],
            full_bytes: 0,
            directories: (0..striped).map(|_| ColumnDirectory::default()).collect(),
            stripes: Vec::new(),
            root_room: ROOT_BYTES,
            layout,
        }
    }

    /// Adds the next row group.
    pub fn push(&mut self, row_group: EncodedRowGroup) {
        let EncodedRowGroup { cell, rows, block, block_checksum, pages } = row_group;
        let first = self.ids.len() as u32;
        self.row_groups.push(RowGroup {
            cell,
            first,
            rows: rows.len() as u32,
            block: self.packs.place(CODES, &block).extent(0, block.len() as u32, block_checksum),
            pages: self.packs.place(ROWS, &pages),
            bytes: pages.len() as u32,
        });
        let stripe_rows = (self.layout.rows / MAX_STRIPES).max(MIN_STRIPE_ROWS);
        for (position, row) in (first..).zip(rows.iter()) {
            self.ids.push(row.id);
            if let (Some(words), Some(column)) = (&mut self.words, self.layout.keywords)
                && let Some(text) = row.record.get(column)
            {
                words.add(position, &String::from_utf8_lossy(text));
            }
            let number;
            let id = match row.id {
                IdRef::Text(text) => text.as_bytes(),
                IdRef::Integer(id) => {
                    number = id.to_le_bytes();
                    &number
                }
            };
            let values = [Some(id)].into_iter().chain(row.record.values());
            for (open, value) in self.open.iter_mut().zip(values.chain(std::iter::repeat(None))) {
                open.iter_mut().for_each(|stripe| stripe.push(value));
                open.take_if(|stripe| !stripe.is_small(stripe_rows + rows.len()));
            }
        }
        if self.open_rows() >= stripe_rows {
            self.close_stripe();
        }
    }

    /// The ids of the rows so far, by position.
    pub fn ids(&self) -> &Ids {
        &self.ids
    }

    /// Adds the next [`ReplicaList`](super::ReplicaList) of an index table, after all the row
    /// groups.
    pub fn push_replica_list(&mut self, table: usize, cell: u64, rows: u32, replica_list: &[u8]) {
        let tables = &mut self.replica_lists.0;
        tables.resize(tables.len().max(table + 1), Vec::new());
        let first = tables[table].last().map_or(0, |last| last.positions().end);
        let block = self.packs.append(CODES, replica_list);
        tables[table].push(RowGroup {
            cell,
            first,
            rows,
            block,
            pages: BundleOffset::default(),
            bytes: 0,
        });
    }

    /// Ends the replica lists of an index with this many index tables.
    pub fn finish_replica_lists(&mut self, tables: usize, curve: Curve) {
        self.replica_lists.0.resize(tables, Vec::new());
        self.replica_lists.1 = Some(curve);
    }

    /// The packs that have filled since the last call.
    pub fn take_sealed(&mut self) -> Vec<Pack> {
        self.packs.take_sealed()
    }

    /// Ends the segment. No tombstone may share an id with a row.
    pub fn finish(mut self, tombstones: &Ids, curve: Option<Curve>) -> Finished {
        if self.open_rows() > 0 {
            self.close_stripe();
        }
        self.write_stripes();
        let rows = self.ids.len();
        tombstones.iter().for_each(|id| self.ids.push(id));

        // What a query needs soonest has the first claim on the root object.
        let directory = write_directory(&self.row_groups, &mut self.packs, &mut self.root_room);
        let (tables, listed_curve) = std::mem::take(&mut self.replica_lists);
        let tables =
            tables.iter().map(|it| write_directory(it, &mut self.packs, &mut self.root_room));
        let replica_lists =
            listed_curve.map(|curve| ReplicaIndex { tables: tables.collect(), curve });
        let few = self.ids.len() <= NEAR_IDS;
        let lane = if few { claim(&mut self.root_room, self.ids.size()) } else { INDEXES };
        let id_index = ids::encode(&self.ids, rows, |page| self.packs.append(lane, page));
        let words = self.words.take().map(|it| it.finish(|page| self.packs.append(INDEXES, page)));
        let keywords = words.map(|root| self.append_near(&root));
        let id_index = self.append_near(&id_index);
        let directories = std::mem::take(&mut self.directories);
        let directories = directories.iter().map(|it| self.append_near(&it.encode())).collect();

        let (columns, types) = self.layout.columns.into_iter().unzip();
        let root = Root {
            rows: rows as u32,
            columns,
            types,
            directory,
            ids: id_index,
            stripes: self.stripes,
            directories,
            keywords,
            keyword_column: self.layout.keywords,
            curve,
            replica_lists,
        };
        let root = root.encode();
        let bytes = self.packs.written() + root.len() as u64;
        let (stored, packs) = self.packs.finish(&root);
        let ids = match &self.ids {
            Ids::Integer(ids) => ids.iter().copied().min().zip(ids.iter().copied().max()),
            Ids::Text { .. } => None,
        };
        Finished { stored, packs, bytes, ids }
    }

    fn open_rows(&self) -> usize {
        self.ids.len() - self.stripes.last().map_or(0, |&end| end as usize)
    }

    fn close_stripe(&mut self) {
        let Some(build_zone_map) = &self.layout.build_zone_map else { return };
        let rows = self.open_rows();
        for (at, (open, full)) in self.open.iter_mut().zip(&mut self.full).enumerate() {
            let stripe = open.replace(Stripe::default()).filter(|stripe| stripe.is_small(rows));
            let values: Option<Vec<_>> = stripe.as_ref().map(|stripe| stripe.values().collect());
            let zone_map = values.map(|values| build_zone_map(at.checked_sub(1), &values));
            let bytes = stripe.as_ref().map(Stripe::encode);
            self.full_bytes += bytes.as_ref().map_or(0, Vec::len);
            full.push((bytes, zone_map.unwrap_or_default()));
        }
        self.stripes.push(self.ids.len() as u32);
        if self.full_bytes >= self.packs.pack_size() {
            self.write_stripes();
        }
    }

    fn write_stripes(&mut self) {
        for (full, directory) in self.full.iter_mut().zip(&mut self.directories) {
            directory.0.extend(full.drain(..).map(|(bytes, zone_map)| StripeEntry {
                values: bytes.map(|bytes| self.packs.append(INDEXES, &bytes)),
                zone_map,
            }));
        }
        self.full_bytes = 0;
    }

    fn append_near(&mut self, bytes: &[u8]) -> Extent {
        self.packs.append(claim(&mut self.root_room, bytes.len()), bytes)
    }
}

/// Takes `bytes` from the root object's remaining room, or else chooses the lane for indexes.
fn claim(room: &mut usize, bytes: usize) -> Lane {
    let Some(left) = room.checked_sub(bytes) else { return INDEXES };
    *room = left;
    Lane::Root
}

/// Writes a directory, within the root object if all of it fits the room there.
pub fn write_directory(
    row_groups: &[RowGroup],
    packs: &mut PackWriter,
    room: &mut usize,
) -> Vec<Fence> {
    let pages: Vec<_> =
        paginate(row_groups).map(|page| (page[0], encode_row_groups(page))).collect();
    let lane = claim(room, pages.iter().map(|(_, bytes)| bytes.len()).sum());
    let fence = |(row_group, bytes): &(RowGroup, Vec<u8>)| Fence {
        cell: row_group.cell,
        first: row_group.first,
        extent: packs.append(lane, bytes),
    };
    pages.iter().map(fence).collect()
}
