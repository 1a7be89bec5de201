//! A growing run of lines that moves to huge pages once it is large.
//!
//! A scan is bound by memory, and on small pages over a third of its time goes to TLB misses.

use memmap2::MmapMut;

use crate::popcount::Line;

const HUGE_PAGE: usize = 2 << 20;

#[derive(Debug, Default)]
pub(super) struct Arena {
    len: usize,
    /// The lines, while there is no map.
    small: Vec<Line>,
    map: Option<MmapMut>,
}

impl Arena {
    pub(super) fn lines(&self) -> &[Line] {
        &self.room()[..self.len]
    }

    pub(super) fn reserve(&mut self, more: usize) {
        let needed = self.len + more;
        if needed <= self.room().len() {
            return;
        }
        let capacity = needed.max(2 * self.len);
        let mut grown = Self { map: map_huge(capacity * size_of::<Line>()), ..Self::default() };
        if grown.map.is_none() {
            grown.small = vec![Line::ZERO; capacity];
        }
        grown.extend(self.lines());
        *self = grown;
    }

    pub(super) fn extend(&mut self, lines: &[Line]) {
        self.reserve(lines.len());
        let end = self.len..self.len + lines.len();
        self.len = end.end;
        self.room_mut()[end].copy_from_slice(lines);
    }

    /// Removes `count` lines from `start`, and moves the last ones into their place.
    pub(super) fn swap_remove(&mut self, start: usize, count: usize) {
        let last = self.len - count..self.len;
        self.len = last.start;
        self.room_mut().copy_within(last, start);
    }

    fn room(&self) -> &[Line] {
        self.map.as_deref().map_or(&self.small, bytemuck::cast_slice)
    }

    fn room_mut(&mut self) -> &mut [Line] {
        self.map.as_deref_mut().map_or(&mut self.small, bytemuck::cast_slice_mut)
    }
}

fn map_huge(bytes: usize) -> Option<MmapMut> {
    if bytes < HUGE_PAGE {
        return None;
    }
    // Pages cost nothing until they are written, and the spare ones put off the next copy.
    let map = MmapMut::map_anon((2 * bytes).next_multiple_of(HUGE_PAGE)).ok()?;
    // A kernel with no huge pages refuses the advice, and the map works as it is.
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::HugePage);
    Some(map)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_survive_the_move_to_a_map_and_its_growth() {
        let (mut arena, mut model) = (Arena::default(), Vec::new());
        for n in 0..200u8 {
            let lines = [bytemuck::cast([n; 64]); 1000];
            arena.extend(&lines);
            model.push(lines.to_vec());
            if n % 7 == 6 {
                arena.swap_remove(2000, 1000);
                model.swap_remove(2);
            }
        }
        assert!(arena.map.is_some() && arena.lines() == model.concat());
    }
}
