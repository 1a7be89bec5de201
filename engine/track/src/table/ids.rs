//! From ids to positions, through each segment's id index.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_schema::DataType;
use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::pack::Bundle;
use hashlake_protocol::segment::{IdIndex, IdPage, Root};
use hashlake_protocol::track::Entry;
use hashlake_protocol::{Checksum, Id, IdRef};

use super::contents::read_root;
use super::{LoadedRow, Segment, Table};
use crate::read::Reader;

/// Every id that one segment writes or deletes.
pub(crate) struct IdSet {
    /// Its key in the cache.
    pub key: Checksum,
    index: Arc<IdIndex>,
    pages: Vec<Arc<IdPage>>,
    base: i64,
}

impl IdSet {
    pub async fn read(reader: &Reader, entry: &Entry) -> Result<Arc<Self>> {
        if let Some(known) = reader.recall(key_of(entry)) {
            return Ok(known);
        }
        let (bundle, root) = read_root(reader, entry).await?;
        let ids = Self::of(reader, entry, &bundle, &root).await?;
        let size = ids.pages.iter().map(|page| page.size()).sum();
        Ok(reader.remember(ids.key, ids, size))
    }

    pub async fn of(reader: &Reader, entry: &Entry, bundle: &Bundle, root: &Root) -> Result<Self> {
        let index = reader.load_one::<IdIndex>(bundle, root.ids).await?;
        let wanted: Vec<_> = index.pages.iter().map(|extent| (bundle, *extent)).collect();
        Ok(Self {
            key: key_of(entry),
            pages: reader.load(&wanted).await?,
            index,
            base: entry.id_base(),
        })
    }

    pub fn len(&self) -> usize {
        self.pages.iter().map(|page| page.ids.len()).sum()
    }

    #[inline]
    pub fn contains(&self, id: IdRef<'_>) -> bool {
        let stored = id.offset(self.base.wrapping_neg());
        self.index.page_of(stored).is_some_and(|page| self.pages[page].ids.find(stored).is_some())
    }

    /// Each id in order, with its row's position, or `None` for a tombstone.
    pub fn iter(&self) -> impl Iterator<Item = (IdRef<'_>, Option<u32>)> {
        self.pages.iter().flat_map(|page| {
            page.ids.iter().enumerate().map(|(at, id)| (id.offset(self.base), page.position(at)))
        })
    }
}

fn key_of(entry: &Entry) -> Checksum {
    Checksum::of(&[&entry.stored.address.digest()[..], &entry.id_base().to_le_bytes()].concat())
}

impl Segment {
    /// The position of the row with each id, whether it is live or not.
    pub async fn positions(&self, reader: &Reader, ids: &[IdRef<'_>]) -> Result<Vec<Option<u32>>> {
        let range = self.entry.id_range();
        let may_hold = |id: &IdRef<'_>| match (id, range) {
            _ if self.entry.rows == 0 => false,
            (IdRef::Integer(id), Some((least, most))) => (least..=most).contains(id),
            _ => true,
        };
        if !ids.iter().any(may_hold) {
            return Ok(vec![None; ids.len()]);
        }
        let index = reader.load_one::<IdIndex>(&self.bundle, self.root.ids).await?;
        let shift = self.entry.id_base().wrapping_neg();
        let homes: Vec<Option<usize>> = ids
            .iter()
            .map(|&id| index.page_of(id.offset(shift)).filter(|_| may_hold(&id)))
            .collect();
        let mut needed: Vec<usize> = homes.iter().flatten().copied().collect();
        needed.sort_unstable();
        needed.dedup();
        let wanted: Vec<_> = needed.iter().map(|&page| (&self.bundle, index.pages[page])).collect();
        let pages = reader.load::<IdPage>(&wanted).await?;
        let position = |(&id, group): (&IdRef<'_>, Option<usize>)| {
            let page = &pages[needed.binary_search(&group?).ok()?];
            page.position(page.ids.find(id.offset(shift))?)
        };
        Ok(ids.iter().zip(homes).map(position).collect())
    }
}

impl Table {
    /// The live rows with these ids, in the same order.
    pub(crate) async fn get(&self, reader: &Reader, ids: &[Id]) -> Result<Vec<LoadedRow>> {
        let kind = self.track.shape.ids;
        let ids: Vec<Id> = ids.iter().filter_map(|id| id.clone().coerce(kind)).collect();
        let ids: Vec<IdRef<'_>> = ids.iter().map(IdRef::from).collect();
        let places: Vec<_> = self.find(reader, &ids).await?.into_iter().flatten().collect();
        self.load(reader, self.locate(reader, &places).await?).await
    }

    /// The segment and position of the live row with each id.
    pub(crate) async fn find(
        &self,
        reader: &Reader,
        ids: &[IdRef<'_>],
    ) -> Result<Vec<Option<(usize, u32)>>> {
        let found = try_join_all(self.segments.iter().map(|it| it.positions(reader, ids))).await?;
        let live = |(at, id): (usize, &IdRef<'_>)| {
            self.segments.iter().zip(&found).enumerate().find_map(|(place, (segment, found))| {
                let stored = id.offset(segment.entry.id_base().wrapping_neg());
                Some((place, found[at].filter(|&position| segment.is_live(position, stored))?))
            })
        };
        Ok(ids.iter().enumerate().map(live).collect())
    }
}

/// The ids in a column that was read from a track.
pub fn ids_in(column: &ArrayRef) -> Result<Vec<Id>> {
    Ok(if column.data_type().is_integer() {
        let numbers = arrow_cast::cast(column, &DataType::Int64)?;
        numbers.as_primitive::<Int64Type>().values().iter().copied().map(Id::Integer).collect()
    } else {
        let texts = arrow_cast::cast(column, &DataType::LargeUtf8)?;
        texts.as_string::<i64>().iter().flatten().map(Id::from).collect()
    })
}
