//! The redo log, which makes a flush all or nothing.
//!
//! The changed pages are first appended to the file, with a trailer, and synced. Only then are they
//! written in place, and the log cut off. A log with a sound trailer is played again at the next
//! open; any other is from a flush that changed nothing yet.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use bytemuck::{Pod, Zeroable};

use super::PAGE;

const MAGIC: [u8; 8] = *b"HLNEULOG";
/// A page's number, and then the page.
const ENTRY: usize = 8 + PAGE;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Trailer {
    /// Where the log starts, which is where the image ends.
    start: u64,
    /// BLAKE3 of the entries.
    checksum: [u8; 32],
    magic: [u8; 8],
}

/// Appends pages to an image of `start` bytes. Once it returns, they will survive a crash.
pub(super) fn append<'a>(
    mut file: &File,
    start: u64,
    pages: impl Iterator<Item = (usize, &'a [u8])>,
) -> io::Result<()> {
    file.set_len(start)?;
    file.seek(SeekFrom::Start(start))?;
    let (mut out, mut hasher) = (BufWriter::with_capacity(64 * ENTRY, file), blake3::Hasher::new());
    for (number, page) in pages {
        for part in [&(number as u64).to_le_bytes()[..], page] {
            hasher.update(part);
            out.write_all(part)?;
        }
    }
    let trailer = Trailer { start, checksum: hasher.finalize().into(), magic: MAGIC };
    out.write_all(bytemuck::bytes_of(&trailer))?;
    out.flush()?;
    file.sync_data()
}

/// If the file ends in a whole log, writes its pages in place and cuts it off.
pub(super) fn play(mut file: &File) -> io::Result<()> {
    let Some((start, entries)) = find(file)? else { return Ok(()) };
    let mut entry = [0; ENTRY];
    for at in 0..entries {
        file.seek(SeekFrom::Start(start + at * ENTRY as u64))?;
        file.read_exact(&mut entry)?;
        let (number, page) = entry.split_at(8);
        let number: u64 = bytemuck::pod_read_unaligned(number);
        if number < start / PAGE as u64 {
            file.seek(SeekFrom::Start(number * PAGE as u64))?;
            file.write_all(page)?;
        }
    }
    file.sync_data()?;
    file.set_len(start)
}

/// Where a whole log starts, and how many entries it has.
fn find(mut file: &File) -> io::Result<Option<(u64, u64)>> {
    let Some(end) = file.metadata()?.len().checked_sub(size_of::<Trailer>() as u64) else {
        return Ok(None);
    };
    let mut trailer = Trailer::zeroed();
    file.seek(SeekFrom::Start(end))?;
    file.read_exact(bytemuck::bytes_of_mut(&mut trailer))?;
    let Some(len) = end.checked_sub(trailer.start).filter(|_| trailer.magic == MAGIC) else {
        return Ok(None);
    };
    file.seek(SeekFrom::Start(trailer.start))?;
    let checksum = blake3::Hasher::new().update_reader(BufReader::new(file).take(len))?.finalize();
    Ok((checksum == trailer.checksum).then_some((trailer.start, len / ENTRY as u64)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_cut_anywhere_leaves_all_the_old_pages_or_all_the_new() {
        let (old, new) = (vec![1; 3 * PAGE], [2; PAGE]);
        let whole = 3 * PAGE + 2 * ENTRY + size_of::<Trailer>();
        for cut in (3 * PAGE..whole).step_by(509).chain([whole - 1, whole]) {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(&old).unwrap();
            append(&file, old.len() as u64, [(0, &new[..]), (2, &new[..])].into_iter()).unwrap();
            file.set_len(cut as u64).unwrap();

            play(&file).unwrap();
            let mut found = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut found)).unwrap();
            let firsts = [found[0], found[PAGE], found[2 * PAGE]];
            assert_eq!(firsts, if cut == whole { [2, 1, 2] } else { [1, 1, 1] }, "cut at {cut}");
        }
    }
}
