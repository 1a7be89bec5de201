//! Lays encoded row groups and lists out as a segment, and indexes their ids and words.

use super::block::{EncodedCodes, PageRef, encode_list};
use super::directory::{encode_row_groups, paginate};
use super::stripe_writer::StripeWriter;
use super::{
    ColumnDirectory, Curve, EncodedRowGroup, Fence, Layout, ListNumbers, ReplicaIndex, Root,
    RowCodes, RowGroup, StripeEntry, VectorRoot, ids,
};
use crate::codes::Quantiser;
use crate::pack::{BundleOffset, Extent, Lane, Pack, PackWriter, Stored};
use crate::{Ids, text};

const CODES: Lane = Lane::Packs(0);
const ROWS: Lane = Lane::Packs(1);
/// Stripes, id pages and postings.
const INDEXES: Lane = Lane::Packs(2);
/// Each vector column's lists in row order have a lane, from this one on, so that they are adjacent.
const IN_ORDER: u8 = 3;
/// The most that indexes may add to the root object, which every cold query reads.
pub const ROOT_BYTES: usize = 640 << 10;
/// Up to this many ids, the id pages go in the root object. Readers need the ids of recent
/// segments, to hide the rows that those replace.
pub const NEAR_IDS: usize = 8192;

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

/// Which of a vector column's directories a list by cell is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListKind {
    /// That in which each row is listed once, in its own cell.
    Home,
    /// That of the replicas in the index table with this number.
    Replica(usize),
}

/// What has been written of one vector column.
#[derive(Default)]
struct Listed {
    rows: u32,
    in_order: Vec<RowGroup>,
    lists: Vec<RowGroup>,
    /// By position, one more than the place of each row's list in `lists`.
    numbers: Vec<u32>,
    curve: Option<Curve>,
    replicas: Vec<Vec<RowGroup>>,
    replica_curve: Option<Curve>,
}

/// Builds one segment: first its row groups in order, and then any lists by cell.
pub struct SegmentWriter<'a> {
    layout: &'a Layout,
    packs: PackWriter,
    row_groups: Vec<RowGroup>,
    pages: Vec<PageRef>,
    vectors: Vec<Listed>,
    ids: Ids,
    words: Option<text::Builder>,
    stripes: StripeWriter,
    root_room: usize,
}

impl<'a> SegmentWriter<'a> {
    /// Starts a segment in an empty bundle.
    pub fn new(layout: &'a Layout, packs: PackWriter) -> Self {
        let striped = layout.build_zone_map.as_ref().map_or(0, |_| layout.columns.len() + 1);
        Self {
            layout,
            packs: if striped == 0 { packs.all_inline() } else { packs },
            row_groups: Vec::new(),
            pages: Vec::new(),
            vectors: layout.vectors.iter().map(|_| Listed::default()).collect(),
            ids: Ids::new(layout.ids),
            words: layout.keywords.map(|_| text::Builder::new()),
            stripes: StripeWriter::new(layout.rows, striped),
            root_room: ROOT_BYTES,
        }
    }

    /// Begins a new pack of rows, so that those before it and those after can be freed apart.
    pub fn cut_pack(&mut self) {
        self.packs.cut(ROWS);
    }

    /// Adds the next row group.
    pub fn push(&mut self, row_group: EncodedRowGroup) {
        let EncodedRowGroup { cell, rows, block, block_checksum, bytes, .. } = &row_group;
        let first = self.ids.len() as u32;
        let entry = RowGroup {
            cell: *cell,
            first,
            rows: rows.len() as u32,
            block: self.packs.place(CODES, block).extent(0, block.len() as u32, *block_checksum),
            pages: self.packs.place(ROWS, bytes),
            bytes: bytes.len() as u32,
        };
        self.row_groups.push(entry);
        let firsts = (first..).step_by(row_group.rows_a_page);
        self.pages.extend(firsts.zip(&row_group.pages).map(|(first, (bytes, checksum))| {
            (first, entry.pages.extent(bytes.start as u32, bytes.len() as u32, *checksum))
        }));
        for (position, row) in (first..).zip(rows.iter()) {
            self.ids.push(row.id);
            if let (Some(words), Some(column)) = (&mut self.words, self.layout.keywords)
                && let Some(text) = row.record.get(column)
            {
                words.add(position, &String::from_utf8_lossy(text));
            }
        }
        for (column, (own, codes)) in row_group.vectors.iter().enumerate() {
            self.vectors[column].rows += own.len() as u32;
            if self.layout.vectors[column].row_codes == RowCodes::Listed {
                let positions: Vec<u32> = own.iter().map(|row| first + row).collect();
                let list = self.list(codes.as_ref(), &positions);
                let block = self.packs.append(Lane::Packs(IN_ORDER + column as u8), &list);
                let pages = BundleOffset::default();
                self.vectors[column].in_order.push(RowGroup { block, pages, bytes: 0, ..entry });
            }
        }
        if let Some(build_zone_map) = &self.layout.build_zone_map {
            self.stripes.push(rows, build_zone_map);
            if self.stripes.full_bytes >= self.packs.pack_size() {
                self.stripes.flush(|stripe| self.packs.append(INDEXES, stripe));
            }
        }
    }

    /// Encodes a list of the rows at these ascending positions, whose vectors are given.
    pub fn encode_list(
        &self,
        quantiser: &Quantiser,
        vectors: &[f32],
        positions: &[u32],
    ) -> Vec<u8> {
        let mut codes = Vec::new();
        quantiser.encode(vectors, &mut codes);
        self.list(Some(&(vectors.len() / positions.len(), codes)), positions)
    }

    /// Adds the next list of a vector column's directory, in the order of their cells.
    pub fn push_list(
        &mut self,
        (column, kind): (usize, ListKind),
        cell: u64,
        positions: &[u32],
        list: &[u8],
    ) {
        let listed = &mut self.vectors[column];
        let directory = match kind {
            ListKind::Home => {
                listed.numbers.resize(self.ids.len(), 0);
                let number = listed.lists.len() as u32 + 1;
                positions.iter().for_each(|&at| listed.numbers[at as usize] = number);
                &mut listed.lists
            }
            ListKind::Replica(table) => {
                listed.replicas.resize(listed.replicas.len().max(table + 1), Vec::new());
                &mut listed.replicas[table]
            }
        };
        directory.push(RowGroup {
            cell,
            first: directory.last().map_or(0, |last| last.positions().end),
            rows: positions.len() as u32,
            block: self.packs.append(CODES, list),
            pages: BundleOffset::default(),
            bytes: 0,
        });
    }

    /// Records the recall of a vector column's index.
    pub fn set_curve(&mut self, column: usize, curve: Curve) {
        self.vectors[column].curve = Some(curve);
    }

    /// Ends the replica lists of an index with this many index tables.
    pub fn finish_replicas(&mut self, column: usize, tables: usize, curve: Curve) {
        self.vectors[column].replicas.resize(tables, Vec::new());
        self.vectors[column].replica_curve = Some(curve);
    }

    /// The packs that have filled since the last call.
    pub fn take_sealed(&mut self) -> Vec<Pack> {
        self.packs.take_sealed()
    }

    /// Ends the segment. No tombstone may share an id with a row.
    pub fn finish(mut self, tombstones: &Ids) -> Finished {
        self.layout.build_zone_map.iter().for_each(|it| self.stripes.close(it));
        self.stripes.flush(|stripe| self.packs.append(INDEXES, stripe));
        let rows = self.ids.len();
        tombstones.iter().for_each(|id| self.ids.push(id));

        // What a query needs soonest has the first claim on the root object.
        let directory = write_directory(&self.row_groups, &mut self.packs, &mut self.root_room);
        let listed = std::mem::take(&mut self.vectors).into_iter().enumerate();
        let vectors = listed.map(|(column, listed)| self.vector_root(column, listed)).collect();
        let columns = std::mem::take(&mut self.stripes.directories);
        let mut directories = vec![None; columns.len()];
        for at in self.layout.order.iter().map(|column| column + 1).filter(|&at| at < columns.len())
        {
            directories[at] = Some(self.append_near(&columns[at].encode()));
        }
        let few = self.ids.len() <= NEAR_IDS;
        let lane = if few { claim(&mut self.root_room, self.ids.size()) } else { INDEXES };
        let id_index = ids::encode(&self.ids, rows, |page| self.packs.append(lane, page));
        let words = self.words.take().map(|it| it.finish(|page| self.packs.append(INDEXES, page)));
        let keywords = words.map(|root| self.append_near(&root));
        let id_index = self.append_near(&id_index);
        let directories = (directories.into_iter().zip(&columns))
            .map(|(written, column)| written.unwrap_or_else(|| self.append_near(&column.encode())))
            .collect();

        let (columns, types) = self.layout.columns.iter().cloned().unzip();
        let root = Root {
            rows: rows as u32,
            columns,
            types,
            vectors,
            directory,
            ids: id_index,
            stripes: self.stripes.ends,
            directories,
            keywords,
            keyword_column: self.layout.keywords,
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

    fn list(&self, codes: Option<&EncodedCodes>, positions: &[u32]) -> Vec<u8> {
        let ids =
            Ids::collect(self.layout.ids, positions.iter().map(|&at| self.ids.get(at as usize)));
        encode_list(&ids, codes, positions, &self.pages)
    }

    fn vector_root(&mut self, column: usize, listed: Listed) -> VectorRoot {
        let layout = &self.layout.vectors[column];
        let mut write =
            |it: &Vec<RowGroup>| write_directory(it, &mut self.packs, &mut self.root_room);
        let (lists, in_order) = (write(&listed.lists), write(&listed.in_order));
        let tables = listed.replicas.iter().map(write).collect();
        VectorRoot {
            column: layout.column.clone(),
            dim: layout.source.dim as u32,
            precision: layout.source.precision,
            rows: listed.rows,
            inline: layout.row_codes == RowCodes::Inline,
            in_order,
            numbers: (!lists.is_empty()).then(|| self.write_numbers(&listed.numbers)),
            lists,
            curve: listed.curve,
            replicas: listed.replica_curve.map(|curve| ReplicaIndex { tables, curve }),
        }
    }

    fn write_numbers(&mut self, numbers: &[u32]) -> Extent {
        let mut start = 0;
        let stripe = |&end: &u32| {
            let own = &numbers[std::mem::replace(&mut start, end as usize)..end as usize];
            let values = Some(self.packs.append(INDEXES, &ListNumbers::encode(own)));
            StripeEntry { values, zone_map: Vec::new() }
        };
        let directory = ColumnDirectory(self.stripes.ends.iter().map(stripe).collect());
        self.append_near(&directory.encode())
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
