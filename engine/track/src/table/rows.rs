//! From row groups to blocks, to row pages, to Arrow.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, StringArray};
use arrow_schema::Field;
use bytes::Bytes;
use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::codes::prefetch;
use hashlake_protocol::pack::Extent;
use hashlake_protocol::segment::{Page, RowGroup, Value};
use hashlake_protocol::{IdKind, IdRef};

use super::{ColumnKind, Distinct, Projection, Segment, Table, vector_column};
use crate::read::{LinkedBlock, Reader};

/// A row group of one of a table's segments.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowGroupRef {
    pub segment: usize,
    pub row_group: RowGroup,
}

/// A row group whose block has been read.
pub(crate) struct OpenGroup {
    pub segment: usize,
    pub row_group: RowGroup,
    pub block: Arc<LinkedBlock>,
}

/// A row whose block has been read.
#[derive(Clone)]
pub(crate) struct RowRef {
    pub group: Arc<OpenGroup>,
    /// Its place in the row group.
    pub row: usize,
}

/// A row whose page has been read.
#[derive(Clone)]
pub(crate) struct LoadedRow {
    pub at: RowRef,
    pub page: Arc<Page>,
    /// Its place in the page.
    pub row: usize,
}

impl OpenGroup {
    /// Each of its rows.
    pub fn rows(self: &Arc<Self>) -> impl Iterator<Item = RowRef> {
        (0..self.block.ids.len()).map(|row| RowRef { group: self.clone(), row })
    }
}

impl RowRef {
    pub fn position(&self) -> u32 {
        self.group.row_group.first + self.row as u32
    }
}

impl LoadedRow {
    #[inline]
    pub fn vector(&self) -> &[f32] {
        self.page.vector(self.row)
    }

    /// Starts to bring its first values into the processor's cache.
    pub fn prefetch_record(&self) {
        let record = self.page.record(self.row).0;
        prefetch(&record[..record.len().min(64)]);
    }

    /// The value in each place of its segment's records, up to the last that it has.
    pub fn values(&self) -> impl Iterator<Item = Value<'_>> {
        let values = self.page.record(self.row).values().enumerate();
        values.map(|(column, near)| near.map_or_else(|| self.apart(column), Value::Inline))
    }

    /// The value in a place of its segment's records.
    pub fn value(&self, column: usize) -> Value<'_> {
        self.page.record(self.row).get(column).map_or_else(|| self.apart(column), Value::Inline)
    }

    fn apart(&self, column: usize) -> Value<'_> {
        let OpenGroup { block, row_group, .. } = &*self.at.group;
        self.page.apart(self.row, column, block.large_values(row_group.pages))
    }
}

impl Table {
    pub(crate) fn segment_of(&self, row: &RowRef) -> &Segment {
        &self.segments[row.group.segment]
    }

    pub(crate) fn id_of<'a>(&self, row: &'a RowRef) -> IdRef<'a> {
        row.group.block.ids.get(row.row).offset(self.segment_of(row).entry.id_base())
    }

    pub(crate) fn is_live(&self, row: &RowRef) -> bool {
        self.segment_of(row).is_live(row.position(), row.group.block.ids.get(row.row))
    }

    /// Reads the whole directory of the segments that `keep` accepts.
    pub(crate) async fn read_directories(
        &self,
        reader: &Reader,
        keep: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let lacking =
            self.segments.iter().enumerate().filter(|(at, it)| keep(*at) && !it.has_directory());
        let reads: Vec<_> =
            lacking.map(|(_, it)| it.read_directory(reader, it.all_pages().collect())).collect();
        try_join_all(reads).await.map(drop)
    }

    /// Every row group of the segments that `keep` accepts, in order.
    pub(crate) async fn row_groups(
        &self,
        reader: &Reader,
        keep: impl Fn(usize) -> bool,
    ) -> Result<Vec<RowGroupRef>> {
        let kept: Vec<_> = self.segments.iter().enumerate().filter(|(at, _)| keep(*at)).collect();
        self.read_directories(reader, keep).await?;
        let of = |(segment, it): (usize, &Segment)| {
            it.row_groups().map(|&row_group| RowGroupRef { segment, row_group }).collect::<Vec<_>>()
        };
        Ok(kept.into_iter().flat_map(of).collect())
    }

    /// Reads the blocks of some row groups, in one round trip.
    pub(crate) async fn open_row_groups(
        &self,
        reader: &Reader,
        row_groups: &[RowGroupRef],
    ) -> Result<Vec<Arc<OpenGroup>>> {
        let wanted = |it: &RowGroupRef| {
            let segment = &self.segments[it.segment];
            Ok((&segment.bundle, it.row_group.block, segment.shortcut(it.row_group.first)?))
        };
        let blocks =
            reader.load_by(&row_groups.iter().map(wanted).collect::<Result<Vec<_>>>()?).await?;
        let open =
            |(&RowGroupRef { segment, row_group }, block): (&RowGroupRef, Arc<LinkedBlock>)| {
                let expected = (self.dim(), self.track.shape.ids, row_group.rows as usize);
                if (block.dim, block.ids.kind(), block.ids.len()) != expected {
                    return Err(
                        self.segments[segment].damaged("a block does not fit its row group")
                    );
                }
                Ok(Arc::new(OpenGroup { segment, row_group, block }))
            };
        row_groups.iter().zip(blocks).map(open).collect()
    }

    /// Reads the blocks of the rows at these segments and positions.
    pub(crate) async fn locate(
        &self,
        reader: &Reader,
        rows: &[(usize, u32)],
    ) -> Result<Vec<RowRef>> {
        let lacking = self.segments.iter().enumerate().filter(|(_, it)| !it.has_directory());
        let reads = lacking.map(|(at, segment)| {
            let own = rows.iter().filter(|(group, _)| *group == at);
            let pages = own.map(|&(_, position)| segment.root.page_of_position(position));
            segment.read_directory(reader, pages.collect())
        });
        try_join_all(reads.collect::<Vec<_>>()).await?;

        let mut row_groups = Distinct::default();
        let mut slots = Vec::with_capacity(rows.len());
        for &(segment, position) in rows {
            let row_group = *self.segments[segment].row_group_at(position)?;
            slots.push(
                row_groups.slot((segment, row_group.first), || RowGroupRef { segment, row_group }),
            );
        }
        let opened = self.open_row_groups(reader, &row_groups.items).await?;
        let locate = |(&(_, position), slot): (&(usize, u32), usize)| {
            let group = opened[slot].clone();
            RowRef { row: (position - group.row_group.first) as usize, group }
        };
        Ok(rows.iter().zip(slots).map(locate).collect())
    }

    /// Removes from `rows`, and returns, those whose pages are cached.
    pub(crate) fn take_resident(&self, rows: &mut Vec<RowRef>) -> Vec<LoadedRow> {
        for RowRef { group, row } in rows.iter() {
            group.block.shortcuts[group.block.place_of(*row).0].prefetch();
        }
        let mut resident = Vec::with_capacity(rows.len());
        for at in std::mem::take(rows) {
            let (number, row) = at.group.block.place_of(at.row);
            match at.group.block.shortcuts[number].get() {
                Some(page) if self.fits(&page, at.group.block.rows_of(number)) => {
                    prefetch(page.vector(row));
                    resident.push(LoadedRow { at, page, row });
                }
                _ => rows.push(at),
            }
        }
        resident
    }

    /// Reads the pages of some rows, in one round trip.
    pub(crate) async fn load(&self, reader: &Reader, rows: Vec<RowRef>) -> Result<Vec<LoadedRow>> {
        let mut pages = Distinct::default();
        let mut places = Vec::with_capacity(rows.len());
        for row in &rows {
            let OpenGroup { segment, row_group, block } = &*row.group;
            let page = block.page_of(row.row, row_group.pages);
            let key = (*segment, row_group.first + page.rows.start as u32);
            let slot = pages.slot(key, || {
                (&self.segments[*segment].bundle, page.extent, &block.shortcuts[page.number])
            });
            places.push((slot, page.rows));
        }
        let pages = reader.load_by(&pages.items).await?;
        let load = |(at, (slot, rows)): (RowRef, (usize, Range<usize>))| {
            let page = pages[slot].clone();
            if !self.fits(&page, rows.clone()) {
                return Err(self.segment_of(&at).damaged("a row page does not fit its block"));
            }
            Ok(LoadedRow { row: at.row - rows.start, at, page })
        };
        rows.into_iter().zip(places).map(load).collect()
    }

    fn fits(&self, page: &Page, rows: Range<usize>) -> bool {
        (page.dim(), page.rows()) == (self.dim(), rows.len())
    }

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
            ColumnKind::Vector => {
                let vectors: Vec<&[f32]> = rows.iter().map(LoadedRow::vector).collect();
                vector_column(vectors.concat(), self.dim())
            }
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

    /// The object's URL, and in the fragment what an HTTP `Range` header would say.
    fn uri_of(&self, reader: &Reader, row: &LoadedRow) -> Result<String> {
        let OpenGroup { row_group, block, .. } = &*row.at.group;
        let page: Extent = block.page_of(row.at.row, row_group.pages).extent;
        let object = self.segment_of(&row.at).bundle.object_of(&page)?;
        let (start, within) = (page.range().start, row.page.vector_bytes(row.row));
        let (first, last) = (start + within.start, start + within.end - 1);
        Ok(format!("{}#bytes={first}-{last}", reader.url_of(&object)))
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

/// Cuts row groups into *waves*: runs whose rows take about `bytes`, to be read together.
pub(crate) fn waves(
    row_groups: &[RowGroupRef],
    bytes: usize,
) -> impl Iterator<Item = &[RowGroupRef]> {
    let mut rest = row_groups;
    std::iter::from_fn(move || {
        let mut total = 0;
        let fitting = rest.iter().take_while(|it| {
            total += it.row_group.bytes as usize;
            total <= bytes
        });
        rest.split_off(..fitting.count().max(1))
    })
}
