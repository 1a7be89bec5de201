//! Immutable B-trees from byte keys to byte values, read a page at a time.
//!
//! The top page lies in the bundle's root object, and every page has the checksums of the pages
//! below it. Readers take several trees at once and descend them side by side, so that a memory of
//! many layers costs no more round trips than its deepest tree.

mod cursor;
mod page;
mod writer;

use std::collections::HashMap;

use bytes::Bytes;
pub use cursor::{Cursor, KeyRange, Row};
pub use page::{Child, Page};
pub use writer::BTreeWriter;

use crate::Source;
use hashlake_base::Result;
use hashlake_protocol::pack::{Extent, Stored};

/// The longest key. It keeps an inner page's fan-out above one.
pub const MAX_KEY_BYTES: usize = 8 << 10;

/// A tree in a bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BTree {
    /// The bundle.
    pub stored: Stored,
    /// Its top page, as [`BTreeWriter::finish`] returned it.
    pub top: Extent,
}

/// The value of `key` in each tree.
pub fn get(source: &dyn Source, trees: &[BTree], key: &[u8]) -> Result<Vec<Option<Bytes>>> {
    Ok(get_many(source, trees, &[key])?.pop().unwrap_or_default())
}

/// For each key, its value in each tree. Each page is read and walked once.
pub fn get_many(
    source: &dyn Source,
    trees: &[BTree],
    keys: &[impl AsRef<[u8]>],
) -> Result<Vec<Vec<Option<Bytes>>>> {
    let mut found = vec![vec![None; trees.len()]; keys.len()];
    let mut sorted: Vec<usize> = (0..keys.len()).collect();
    sorted.sort_by_key(|&key| keys[key].as_ref());

    // Each visit is a tree, one of its pages, and the sorted keys that may lie under that page.
    let mut visits: Vec<(usize, Extent, Vec<usize>)> =
        trees.iter().enumerate().map(|(at, tree)| (at, tree.top, sorted.clone())).collect();
    while !visits.is_empty() && !keys.is_empty() {
        let wanted: Vec<_> =
            visits.iter().map(|(at, page, _)| (trees[*at].stored, *page)).collect();
        let pages = source.read(&wanted)?;
        let mut below: Vec<(usize, Extent, Vec<usize>)> = Vec::new();
        let mut visit_of = HashMap::new();
        for ((tree, _, sought), bytes) in visits.into_iter().zip(pages) {
            let mut page = Page::open(bytes)?;
            for key in sought {
                let sought = keys[key].as_ref();
                if !page.seek(sought)? {
                    break;
                }
                if page.is_leaf() {
                    found[key][tree] = (page.key() == sought).then(|| page.shared_value());
                    continue;
                }
                let child = Child::read(&page)?;
                if child.first.as_slice() <= sought {
                    let visit = *visit_of.entry((tree, child.page)).or_insert_with(|| {
                        below.push((tree, child.page, Vec::new()));
                        below.len() - 1
                    });
                    below[visit].2.push(key);
                }
            }
        }
        visits = below;
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::Shelf;
    use hashlake_protocol::seeded::Rng;

    type Model = BTreeMap<Vec<u8>, Vec<u8>>;

    fn tree(shelf: &Shelf, model: &Model) -> BTree {
        let (stored, top) = shelf
            .bundle(|sink| {
                let mut writer = BTreeWriter::new(sink);
                model.iter().try_for_each(|(key, value)| writer.push(key, value))?;
                Ok((Vec::new(), writer.finish()?))
            })
            .unwrap();
        BTree { stored, top }
    }

    fn key(rng: &mut Rng) -> Vec<u8> {
        format!("key:{}", rng.u64() % 30_000).into_bytes()
    }

    fn models(rng: &mut Rng) -> Vec<Model> {
        let sizes = [(0, 1), (1, 100_000), (20, 40_000), (300, 50), (20_000, 3000)];
        let model = |(rows, longest): (usize, u64)| {
            (0..rows).map(|n| (key(rng), vec![n as u8; (rng.u64() % longest) as usize])).collect()
        };
        sizes.map(model).into()
    }

    #[test]
    fn lookups_and_ranges_agree_with_a_map() {
        let (shelf, mut rng) = (Shelf::default(), Rng::derive("B-tree", 1));
        let models = models(&mut rng);
        let trees: Vec<_> = models.iter().map(|model| tree(&shelf, model)).collect();
        let values = |key: &Vec<u8>| -> Vec<_> {
            models.iter().map(|model| model.get(key).cloned().map(Bytes::from)).collect()
        };

        let mut keys: Vec<_> = (0..500).map(|_| key(&mut rng)).collect();
        keys.extend(models.iter().flat_map(|model| model.keys().take(20).cloned()));
        keys.extend([b"".to_vec(), b"zz".to_vec(), keys[0].clone()]);
        let before = shelf.reads();
        let found = get_many(&shelf, &trees, &keys).unwrap();
        assert_eq!(shelf.reads() - before, 3, "one read for each level");
        assert_eq!(found, keys.iter().map(values).collect::<Vec<_>>());

        for prefix in ["", "key:1", "key:299", "key:12345", "nothing"] {
            let mut expected: Vec<_> = models.iter().flat_map(Model::keys).collect();
            expected.retain(|key| key.starts_with(prefix.as_bytes()));
            expected.sort();
            expected.dedup();
            let rows = Cursor::new(&shelf, &trees, KeyRange::prefix(prefix.as_bytes()));
            let rows: Vec<Row> = rows.collect::<Result<_>>().unwrap();
            assert_eq!(rows.iter().map(|row| &row.key).collect::<Vec<_>>(), expected);
            for row in rows {
                let present = values(&row.key).into_iter().enumerate();
                let present: Vec<_> = present.filter_map(|(at, v)| Some((at, v?))).collect();
                assert_eq!(row.values, present);
            }
        }
    }

    #[test]
    fn a_large_value_is_read_only_for_its_own_key() {
        let shelf = Shelf::default();
        let large = (b"b".to_vec(), vec![7; 1 << 20]);
        let beside = [(b"a".to_vec(), vec![1]), large.clone(), (b"d".to_vec(), vec![2])];
        let trees = [tree(&shelf, &[large].into()), tree(&shelf, &beside.into())];
        for key in [b"a", b"c", b"d", b"e"] {
            get(&shelf, &trees, key).unwrap();
        }
        assert!(shelf.bytes_read() < 1000, "{}", shelf.bytes_read());
    }

    #[test]
    fn keys_must_rise_and_fit() {
        let write = |keys: &[&[u8]]| {
            Shelf::default().bundle(|sink| {
                let mut writer = BTreeWriter::new(sink);
                keys.iter().try_for_each(|key| writer.push(key, b""))?;
                Ok((Vec::new(), writer.finish()?))
            })
        };
        assert!(write(&[b"", b"a"]).is_ok());
        assert!(write(&[b"a", b"a"]).is_err());
        assert!(write(&[&[0; MAX_KEY_BYTES + 1]]).is_err());
    }

    #[test]
    fn a_range_ends_after_its_prefix() {
        assert_eq!(KeyRange::prefix(b"a\xff").end, Some(b"b".to_vec()));
        assert_eq!(KeyRange::prefix(b"\xff").end, None);
    }
}
