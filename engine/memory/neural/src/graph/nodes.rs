//! Each node's record, id and links.

use std::collections::HashMap;

use bytemuck::{Pod, Zeroable};
use hashlake_protocol::{Id, IdKind, IdRef};

use super::Graph;
use crate::image::Section;
use crate::tiers::{Place, Usage};
use crate::{Error, Result};

/// No node. It fills the unused end of a list of links.
pub(crate) const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Node {
    /// An integer id, or where a text id starts among the names.
    pub id: i64,
    /// A hash of the row's vector, which tells whether a later version is the same.
    pub fingerprint: [u8; 8],
    /// Which of the upper lists is that of its level 1.
    pub upper: u32,
    pub id_len: u16,
    pub level: u8,
    pub status: Status,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Status(u8);

impl Status {
    /// It has a vector, and no links yet.
    pub const STAGED: Self = Self(0);
    pub const LIVE: Self = Self(1);
    /// Searches pass through it, and never return it.
    pub const REMOVED: Self = Self(2);
}

impl Graph {
    /// How many nodes there are, of any status.
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.image.count::<Node>(Section::Nodes)
    }

    /// The sections that have a record for every node, and its size.
    pub(crate) fn columns(&self) -> impl Iterator<Item = (Section, usize)> + use<> {
        let own = [
            (Section::Nodes, size_of::<Node>()),
            (Section::Ground, self.width(0) * size_of::<u32>()),
            (Section::Places, size_of::<Place>()),
            (Section::Usage, size_of::<Usage>()),
        ];
        own.into_iter().chain(self.learned_columns())
    }

    #[inline]
    pub(crate) fn node(&self, node: u32) -> Result<&Node> {
        Ok(&self.image.read(Section::Nodes, node as usize, 1)?[0])
    }

    pub(crate) fn set_status(&mut self, node: u32, status: Status) -> Result<()> {
        self.image.write::<Node>(Section::Nodes, node as usize, 1)?[0].status = status;
        Ok(())
    }

    pub(crate) fn is_live(&self, node: u32) -> Result<bool> {
        Ok(self.node(node)?.status == Status::LIVE)
    }

    /// The nodes from `first` on whose status passes a test.
    pub(crate) fn nodes(&self, first: u32, wanted: impl Fn(Status) -> bool) -> Result<Vec<u32>> {
        let rest = self.count() - first as usize;
        let nodes = self.image.read::<Node>(Section::Nodes, first as usize, rest)?.iter();
        Ok(nodes.zip(first..).filter(|(it, _)| wanted(it.status)).map(|(_, at)| at).collect())
    }

    pub(crate) fn live_nodes(&self) -> Result<Vec<u32>> {
        self.nodes(0, |status| status == Status::LIVE)
    }

    /// The highest level, unless nothing is linked.
    pub(crate) fn top(&self) -> Result<Option<usize>> {
        let entry = Some(self.state.entry).filter(|&entry| entry != NONE);
        entry.map(|entry| Ok(self.node(entry)?.level.into())).transpose()
    }

    pub(crate) fn id(&self, node: u32) -> Result<IdRef<'_>> {
        let &Node { id, id_len, .. } = self.node(node)?;
        if self.source().ids == IdKind::Integer {
            return Ok(IdRef::Integer(id));
        }
        let name = self.image.read(Section::Names, id as usize, id_len.into())?;
        str::from_utf8(name).map(IdRef::Text).map_err(|_| Error::damaged("an id is not UTF-8"))
    }

    /// The fields `id` and `id_len` of a node with this id.
    pub(super) fn store_id(&mut self, id: IdRef<'_>) -> Result<(i64, u16)> {
        Ok(match id {
            IdRef::Integer(number) => (number, 0),
            IdRef::Text(text) => {
                let len = text.len().try_into().map_err(|_| Error::invalid("an id is too long"))?;
                (self.image.extend(Section::Names, text.as_bytes())? as i64, len)
            }
        })
    }

    /// The id of every row, in no order.
    pub fn ids(&self) -> Result<impl Iterator<Item = &Id>> {
        Ok(self.by_id()?.keys())
    }

    /// The node of a row. The id may be a number for a text, or a text for a number.
    pub(crate) fn find(&self, id: &Id) -> Result<Option<u32>> {
        let by_id = self.by_id()?;
        Ok(id.clone().coerce(self.source().ids).and_then(|id| by_id.get(&id).copied()))
    }

    /// The same for a row that must exist.
    pub(crate) fn locate(&self, id: &Id) -> Result<u32> {
        let missing = || format!("the index has no row with the id {:?}", format!("{id:.80}"));
        self.find(id)?.ok_or_else(|| Error::Invalid(missing()))
    }

    fn by_id(&self) -> Result<&HashMap<Id, u32>> {
        if let Some(known) = self.by_id.get() {
            return Ok(known);
        }
        let nodes = self.nodes(0, |status| status != Status::REMOVED)?.into_iter();
        let all = nodes.map(|node| Ok((self.id(node)?.to_id(), node))).collect::<Result<_>>()?;
        Ok(self.by_id.get_or_init(|| all))
    }

    pub(super) fn by_id_mut(&mut self) -> Result<&mut HashMap<Id, u32>> {
        self.by_id()?;
        Ok(self.by_id.get_mut().expect("it has just been filled"))
    }

    /// The most links that a node has on a level.
    #[inline]
    pub(crate) fn width(&self, level: usize) -> usize {
        self.settings().hnsw_m * if level == 0 { 2 } else { 1 }
    }

    /// A node's list on a level, with the [`NONE`]s at its end.
    #[inline(always)]
    pub(super) fn slots(&self, node: u32, level: usize) -> Result<&[u32]> {
        let (section, first) = self.list(node, level)?;
        self.image.read(section, first, self.width(level))
    }

    #[inline]
    pub(crate) fn links(&self, node: u32, level: usize) -> Result<&[u32]> {
        let slots = self.slots(node, level)?;
        Ok(&slots[..slots.iter().position(|&it| it == NONE).unwrap_or(slots.len())])
    }

    pub(super) fn set_links(&mut self, node: u32, level: usize, links: &[u32]) -> Result<()> {
        let ((section, first), width) = (self.list(node, level)?, self.width(level));
        let (used, unused) = self.image.write(section, first, width)?.split_at_mut(links.len());
        used.copy_from_slice(links);
        unused.fill(NONE);
        Ok(())
    }

    #[inline(always)]
    fn list(&self, node: u32, level: usize) -> Result<(Section, usize)> {
        if level == 0 {
            return Ok((Section::Ground, node as usize * self.width(0)));
        }
        let record = self.node(node)?;
        if level > record.level.into() {
            return Err(Error::damaged("a link leads to a node that is not on its level"));
        }
        Ok((Section::Upper, (record.upper as usize + level - 1) * self.width(level)))
    }
}
