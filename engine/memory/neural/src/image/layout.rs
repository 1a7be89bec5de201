//! The header page, and where it puts each section.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::{Error, Result};

/// The unit of alignment, of checksums and of flushes.
pub(crate) const PAGE: usize = 4096;
pub(super) const MAGIC: [u8; 8] = *b"HLNEURAL";
const VERSION: u32 = 1;
/// Keeps every sum of sizes far from overflowing.
const MAX_SECTION: u64 = 1 << 44;

/// The parts of the file, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Section {
    Hot,
    Warm,
    Cool,
    Cold,
    Archive,
    Codebooks,
    /// The links of level 0.
    Ground,
    /// The links of the levels above.
    Upper,
    Nodes,
    /// Text ids, joined.
    Names,
    Places,
    Usage,
    Edges,
    Weights,
    Embeddings,
    Keys,
    Gradients,
}

pub(super) const SECTIONS: usize = Section::Gradients as usize + 1;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    /// The length of the graph's state, which follows the header in its page.
    state: u32,
    /// BLAKE3 of the rest of the page, and of the page checksums.
    checksum: [u8; 32],
    /// Each section's bytes in use, and its pages.
    sections: [[u64; 2]; SECTIONS],
}

const CHECKSUM: Range<usize> = 16..48;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Layout {
    /// Where each section starts, and then the page checksums.
    starts: [usize; SECTIONS + 1],
    pub used: [usize; SECTIONS],
}

impl Layout {
    pub fn new(used: [usize; SECTIONS], room: [usize; SECTIONS]) -> Self {
        let mut starts = [PAGE; SECTIONS + 1];
        for at in 0..SECTIONS {
            starts[at + 1] = starts[at] + room[at].max(used[at]).next_multiple_of(PAGE);
        }
        Self { starts, used }
    }

    /// The layout of a file, and the state in its header, once both are checked.
    pub fn read(file: &[u8]) -> Result<(Self, &[u8])> {
        let page = file.get(..PAGE).filter(|page| page.starts_with(&MAGIC));
        let page = page.ok_or_else(|| Error::damaged("the file does not start with its header"))?;
        let (header, rest) = page.split_at(size_of::<Header>());
        let header: Header = bytemuck::pod_read_unaligned(header);
        if header.version > VERSION {
            return Err(Error::Newer(header.version));
        }
        let fits = |&[used, pages]: &[u64; 2]| {
            pages <= MAX_SECTION / PAGE as u64 && used <= pages * PAGE as u64
        };
        let state = rest.get(..header.state as usize).filter(|_| header.sections.iter().all(fits));
        let state = state.ok_or_else(|| Error::damaged("its header gives an impossible size"))?;
        let used = header.sections.map(|[used, _]| used as usize);
        let layout = Self::new(used, header.sections.map(|[_, pages]| pages as usize * PAGE));
        let Some(checksums) = file.get(layout.checksums()) else {
            let (found, needed) = (file.len(), layout.len());
            return Err(Error::damaged(format!("it is cut short, at {found} of {needed} bytes")));
        };
        if checksum(page, checksums) != header.checksum {
            return Err(Error::damaged("its header fails its checksum"));
        }
        Ok((layout, state))
    }

    /// The header page of a file with this layout.
    pub fn header(&self, state: &[u8], checksums: &[u8]) -> Result<[u8; PAGE]> {
        let sections = std::array::from_fn(|at| [self.used[at], self.room(at) / PAGE]);
        let header = Header {
            magic: MAGIC,
            version: VERSION,
            state: state.len() as u32,
            checksum: [0; 32],
            sections: sections.map(|sizes| sizes.map(|size| size as u64)),
        };
        let mut page = [0; PAGE];
        let (start, rest) = page.split_at_mut(size_of::<Header>());
        start.copy_from_slice(bytemuck::bytes_of(&header));
        let room = rest.get_mut(..state.len());
        room.ok_or_else(|| Error::invalid("the names do not fit a header"))?.copy_from_slice(state);
        let checksum = checksum(&page, checksums);
        page[CHECKSUM].copy_from_slice(&checksum);
        Ok(page)
    }

    #[inline]
    pub fn start(&self, section: usize) -> usize {
        self.starts[section]
    }

    pub fn room(&self, section: usize) -> usize {
        self.starts[section + 1] - self.starts[section]
    }

    /// The bytes that a section uses.
    pub fn span(&self, section: usize) -> Range<usize> {
        self.starts[section]..self.starts[section] + self.used[section]
    }

    /// A CRC-32 for each page before it. The header's own entry is zero.
    pub fn checksums(&self) -> Range<usize> {
        let start = self.starts[SECTIONS];
        start..start + (start / PAGE * 4).next_multiple_of(PAGE)
    }

    pub fn len(&self) -> usize {
        self.checksums().end
    }
}

fn checksum(header: &[u8], checksums: &[u8]) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&header[..CHECKSUM.start]).update(&header[CHECKSUM.end..]).update(checksums);
    hasher.finalize().into()
}
