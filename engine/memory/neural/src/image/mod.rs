//! A graph's file, mapped: sections of plain records, on pages that are checked when first read.
//!
//! The mapping is private, so the file changes only in a flush. A process that dies leaves the file
//! as of its last flush, whatever it was in the middle of.

mod file;
mod layout;
mod log;

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytemuck::Pod;
pub use file::GraphFile;
use layout::{Layout, SECTIONS};
pub(crate) use layout::{PAGE, Section};
use memmap2::{MmapMut, MmapOptions};

use crate::{Error, Result};

pub(crate) struct Image {
    map: MmapMut,
    layout: Layout,
    /// The pages that have passed their checksum, unless all are known to be sound.
    checked: Pages,
    all_checked: AtomicBool,
    /// Work that met a damaged page stopped half way, and must not reach the file.
    met_damage: AtomicBool,
    /// The pages that differ from the file, or `None` if no file has this layout.
    dirty: Option<Pages>,
}

impl Image {
    pub fn empty() -> Result<Self> {
        Self::anonymous(Layout::new([0; SECTIONS], [0; SECTIONS]))
    }

    fn anonymous(layout: Layout) -> Result<Self> {
        let map = MmapMut::map_anon(layout.len())?;
        // A search jumps all over the map, and misses the TLB far less on large pages.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        let (checked, all_checked) = (Pages::new(0), true.into());
        Ok(Self { map, layout, checked, all_checked, met_damage: false.into(), dirty: None })
    }

    /// Maps a file, reading only its header and its page checksums. Also returns its state.
    #[allow(unsafe_code)]
    pub fn map(file: &File) -> Result<(Self, Vec<u8>)> {
        // SAFETY: the file is either never written again or locked by its `GraphFile`, and a flush
        // writes only pages that the mapping has already copied.
        let map = unsafe { MmapOptions::new().map_copy(file)? };
        let (layout, state) = Layout::read(&map)?;
        let (state, pages) = (state.to_vec(), layout.len() / PAGE);
        let (checked, dirty) = (Pages::new(pages), Some(Pages::new(pages)));
        let (all_checked, met_damage) = (false.into(), false.into());
        Ok((Self { map, layout, checked, all_checked, met_damage, dirty }, state))
    }

    /// How many `T`s are in a section.
    #[inline]
    pub fn count<T>(&self, section: Section) -> usize {
        self.layout.used[section as usize] / size_of::<T>()
    }

    /// The size of the file, with no room to grow.
    pub fn bytes(&self) -> usize {
        Layout::new(self.layout.used, [0; SECTIONS]).len()
    }

    /// `count` items of a section, from the item `first`.
    #[inline(always)]
    pub fn read<T: Pod>(&self, section: Section, first: usize, count: usize) -> Result<&[T]> {
        let range = self.range::<T>(section, first, count)?;
        self.check(&range)?;
        Ok(bytemuck::cast_slice(&self.map[range]))
    }

    pub fn all<T: Pod>(&self, section: Section) -> Result<&[T]> {
        self.read(section, 0, self.count::<T>(section))
    }

    /// The same items, to change.
    pub fn write<T: Pod>(
        &mut self,
        section: Section,
        first: usize,
        count: usize,
    ) -> Result<&mut [T]> {
        let range = self.range::<T>(section, first, count)?;
        self.check(&range)?;
        if let Some(dirty) = &self.dirty {
            pages(&range).for_each(|page| dirty.insert(page));
        }
        Ok(bytemuck::cast_slice_mut(&mut self.map[range]))
    }

    /// Appends `count` copies of an item, and returns the place of the first.
    pub fn fill<T: Pod>(&mut self, section: Section, item: T, count: usize) -> Result<usize> {
        let first = self.grow::<T>(section, count)?;
        self.write(section, first, count)?.fill(item);
        Ok(first)
    }

    /// Appends items, and returns the place of the first.
    pub fn extend<T: Pod>(&mut self, section: Section, items: &[T]) -> Result<usize> {
        let first = self.grow::<T>(section, items.len())?;
        self.write(section, first, items.len())?.copy_from_slice(items);
        Ok(first)
    }

    /// Replaces a section's items with these.
    pub fn set<T: Pod>(&mut self, section: Section, items: &[T]) -> Result<()> {
        self.layout.used[section as usize] = 0;
        self.extend(section, items).map(drop)
    }

    /// Makes room for so many more bytes in some sections. That may move every section.
    pub fn reserve(&mut self, more: &[(Section, usize)]) -> Result<()> {
        let Layout { used, .. } = self.layout;
        let fits = |&(it, more): &(Section, usize)| {
            used[it as usize] + more <= self.layout.room(it as usize)
        };
        if more.iter().all(fits) {
            return Ok(());
        }
        let mut room: [_; SECTIONS] =
            std::array::from_fn(|at| self.layout.room(at).max(used[at] + used[at] / 2));
        for &(section, more) in more {
            room[section as usize] = room[section as usize].max(used[section as usize] + more);
        }
        let mut moved = Self::anonymous(Layout::new(used, room))?;
        for section in 0..SECTIONS {
            self.check(&self.layout.span(section))?;
            moved.map[moved.layout.span(section)]
                .copy_from_slice(&self.map[self.layout.span(section)]);
        }
        moved.met_damage = self.met_damage.load(Relaxed).into();
        *self = moved;
        Ok(())
    }

    /// Asks the system to start reading the page of a byte, if nothing has read it yet.
    #[inline]
    pub fn expect(&self, section: Section, byte: usize) {
        let at = self.layout.start(section as usize).saturating_add(byte);
        if !self.checked.contains(at / PAGE) {
            self.advise(at..at.saturating_add(1));
        }
    }

    /// Whether every page is known to be sound.
    #[inline]
    pub fn is_checked(&self) -> bool {
        self.all_checked.load(Relaxed)
    }

    /// Reads and checks every page.
    pub fn prefetch(&self) -> Result<()> {
        let body = PAGE..self.layout.checksums().start;
        self.advise(body.clone());
        self.check(&body)?;
        self.all_checked.store(true, Relaxed);
        Ok(())
    }

    /// Writes a whole file with no room to grow.
    pub fn export(&self, state: &[u8], out: &mut dyn Write) -> Result<()> {
        self.refuse_damage()?;
        let layout = Layout::new(self.layout.used, [0; SECTIONS]);
        let body = (0..SECTIONS).map(|section| {
            let start = self.layout.start(section);
            start..start + layout.room(section)
        });
        let mut checksums = vec![0];
        for range in body.clone() {
            self.check(&range)?;
            checksums.extend(self.map[range].chunks(PAGE).map(crc32fast::hash));
        }
        checksums.resize(layout.checksums().len() / 4, 0);
        out.write_all(&layout.header(state, bytemuck::cast_slice(&checksums))?)?;
        body.into_iter().try_for_each(|range| out.write_all(&self.map[range]))?;
        Ok(out.write_all(bytemuck::cast_slice(&checksums))?)
    }

    /// Brings the header and the checksums up to date, and lists the pages that the file lacks.
    fn seal(&mut self, state: &[u8]) -> Result<Vec<usize>> {
        self.refuse_damage()?;
        if self.dirty.is_none() {
            self.prefetch()?;
        }
        let (checksums, dirty) = (self.layout.checksums(), self.dirty.as_ref());
        let is_dirty = |page: &usize| dirty.is_none_or(|dirty| dirty.contains(*page));
        for page in (1..checksums.start / PAGE).filter(is_dirty) {
            let (sum, at) = (crc32fast::hash(self.page(page)), checksums.start + page * 4);
            self.map[at..at + 4].copy_from_slice(&sum.to_le_bytes());
            dirty.inspect(|dirty| dirty.insert(at / PAGE));
        }
        let header = self.layout.header(state, &self.map[checksums.clone()])?;
        if header != self.page(0) {
            self.map[..PAGE].copy_from_slice(&header);
            dirty.inspect(|dirty| dirty.insert(0));
        }
        Ok((0..checksums.end / PAGE).filter(is_dirty).collect())
    }

    /// Has the next flush write every page, since it is to another file.
    pub fn forget_file(&mut self) {
        self.dirty = None;
    }

    fn page(&self, page: usize) -> &[u8] {
        &self.map[page * PAGE..][..PAGE]
    }

    fn grow<T>(&mut self, section: Section, count: usize) -> Result<usize> {
        self.reserve(&[(section, count * size_of::<T>())])?;
        let first = self.count::<T>(section);
        self.layout.used[section as usize] += count * size_of::<T>();
        Ok(first)
    }

    #[inline(always)]
    fn range<T>(&self, section: Section, first: usize, count: usize) -> Result<Range<usize>> {
        if first.saturating_add(count) > self.count::<T>(section) {
            return Err(self.damage(format_args!("a record lies outside the section {section:?}")));
        }
        let start = self.layout.start(section as usize) + first * size_of::<T>();
        Ok(start..start + count * size_of::<T>())
    }

    #[inline(always)]
    fn check(&self, range: &Range<usize>) -> Result<()> {
        if self.is_checked() {
            return Ok(());
        }
        let mut unchecked = pages(range).filter(|&page| !self.checked.contains(page));
        unchecked.try_for_each(|page| self.check_page(page))
    }

    #[cold]
    fn check_page(&self, page: usize) -> Result<()> {
        let stored = &self.map[self.layout.checksums().start + page * 4..][..4];
        if crc32fast::hash(self.page(page)).to_le_bytes() != stored {
            return Err(self.damage(format_args!("page {page} fails its checksum")));
        }
        self.checked.insert(page);
        Ok(())
    }

    #[cold]
    fn damage(&self, why: std::fmt::Arguments<'_>) -> Error {
        self.met_damage.store(true, Relaxed);
        Error::damaged(why)
    }

    fn refuse_damage(&self) -> Result<()> {
        match self.met_damage.load(Relaxed) {
            true => Err(Error::damaged("an earlier call met a bad page, so it is not written")),
            false => Ok(()),
        }
    }

    #[cold]
    fn advise(&self, range: Range<usize>) {
        #[cfg(unix)]
        if range.end <= self.map.len() {
            _ = self.map.advise_range(memmap2::Advice::WillNeed, range.start, range.len());
        }
    }
}

#[inline(always)]
fn pages(range: &Range<usize>) -> Range<usize> {
    if range.is_empty() { 0..0 } else { range.start / PAGE..range.end.div_ceil(PAGE) }
}

/// A set of pages that threads can add to.
struct Pages(Vec<AtomicU64>);

impl Pages {
    fn new(count: usize) -> Self {
        Self(std::iter::repeat_with(AtomicU64::default).take(count.div_ceil(64)).collect())
    }

    #[inline(always)]
    fn contains(&self, page: usize) -> bool {
        self.0.get(page / 64).is_some_and(|word| word.load(Relaxed) >> (page % 64) & 1 == 1)
    }

    fn insert(&self, page: usize) {
        self.0[page / 64].fetch_or(1 << (page % 64), Relaxed);
    }
}
