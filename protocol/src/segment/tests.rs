use std::collections::HashMap;

use bytes::Bytes;

use super::*;
use crate::codes::Quantiser;
use crate::kernel::Kernel;
use crate::pack::{Bundle, Extent, PackWriter};
use crate::seeded::Rng;
use crate::{Checksum, IdKind, IdRef, Ids, Metric, wire};

const DIM: usize = 6;
const CELLS: i64 = 300;

fn note(id: i64) -> Option<Vec<u8>> {
    let len = if id == 77 { 20_000 } else { id as usize % 9 };
    (id % 5 != 0).then(|| vec![b'a' + (id % 26) as u8; len])
}

/// 300 cells of 30 rows, in which row `id` has the vector `[id; DIM]`, and two tombstones.
fn sample() -> Bundle {
    let layout = Layout {
        ids: IdKind::Integer,
        columns: vec![("note".to_owned(), "utf8".to_owned())],
        keywords: None,
        rows: 9000,
        build_zone_map: Some(Box::new(|_, values| values.len().to_string().into_bytes())),
    };
    let mut writer = SegmentWriter::new(layout, PackWriter::new(1).pack_bytes(100_000));
    let quantiser = Quantiser::new(Kernel::best(), Metric::L2, DIM);
    for cell in 0..CELLS {
        let mut rows = Rows::new(IdKind::Integer, DIM);
        for id in (0..30).map(|row| row * CELLS + cell) {
            let mut record = Vec::new();
            wire::put_frame(&mut record, note(id).as_deref());
            let (vector, record) = (&[id as f32; DIM], Record(&record));
            rows.push(Row { id: IdRef::Integer(id), vector, record });
        }
        writer.push(EncodedRowGroup::new(cell as u64 * 3, rows, Metric::L2, Some(&quantiser)));
    }
    let finished = writer.finish(&Ids::Integer(vec![-4, 10_000]), None);
    assert_eq!(finished.ids, Some((-4, 10_000)));
    let objects: HashMap<_, _> =
        finished.packs.into_iter().map(|it| (it.stored.key(), it.bytes)).collect();
    let bundle = Bundle::decode(finished.stored, objects[&finished.stored.key()].clone()).unwrap();
    bundle.with_packs(bundle.packs().map(|pack| objects[&pack.key()].clone()).collect())
}

fn read(bundle: &Bundle, extent: &Extent) -> Bytes {
    let bytes = bundle.inline(extent).unwrap().unwrap();
    assert_eq!(Checksum::of(&bytes), extent.checksum);
    bytes
}

#[test]
fn every_row_is_reached_by_id_by_cell_and_by_stripe() {
    let bundle = sample();
    let root = Root::decode(bundle.root()).unwrap();
    assert_eq!((root.rows, root.directory.len(), root.stripes.len()), (9000, 2, 3));

    let mut ids_by_position = Vec::new();
    for (at, fence) in root.directory.iter().enumerate() {
        for row_group in decode_row_groups(&read(&bundle, &fence.extent)).unwrap() {
            assert_eq!(root.pages_of_cells(&(row_group.cell..row_group.cell + 1)), at..at + 1);
            assert_eq!(root.page_of_position(row_group.first), at);
            let block = Block::decode(&read(&bundle, &row_group.block)).unwrap();
            for (row, id) in block.ids.iter().enumerate() {
                let IdRef::Integer(id) = id else { panic!("the ids are integers") };
                let found = block.page_of(row, row_group.pages);
                let page = Page::decode(&read(&bundle, &found.extent)).unwrap();
                let row = row - found.rows.start;
                assert_eq!(page.vector(row), [id as f32; DIM]);
                let value = match page.value(row, 0, block.large_values(row_group.pages)) {
                    Value::Null => None,
                    Value::Inline(bytes) => Some(bytes.to_vec()).filter(|_| id != 77),
                    Value::Large(extent) => Some(read(&bundle, &extent).to_vec()),
                };
                assert_eq!(value, note(id));
                ids_by_position.push(id);
            }
        }
    }

    let index = IdIndex::decode(&read(&bundle, &root.ids)).unwrap();
    for (id, is_row) in [(-4, false), (0, true), (4095, true), (8999, true), (10_000, false)] {
        let extent = &index.pages[index.page_of(IdRef::Integer(id)).unwrap()];
        let page = IdPage::decode(&read(&bundle, extent)).unwrap();
        let position = page.position(page.ids.find(IdRef::Integer(id)).unwrap());
        assert_eq!(position.map(|at| ids_by_position[at as usize]), is_row.then_some(id));
    }

    let notes = ColumnDirectory::decode(&read(&bundle, &root.directories[1])).unwrap();
    for (at, entry) in notes.0.iter().enumerate() {
        assert_eq!(entry.zone_map, root.stripe(at).len().to_string().as_bytes());
        let stripe = Stripe::decode(&read(&bundle, &entry.values.unwrap())).unwrap();
        let expected = root.stripe(at).map(|position| note(ids_by_position[position as usize]));
        assert!(stripe.values().map(|value| value.map(<[u8]>::to_vec)).eq(expected));
    }
}

#[test]
fn no_decoder_panics_on_damaged_bytes() {
    let bundle = sample();
    let root = Root::decode(bundle.root()).unwrap();
    let row_group = decode_row_groups(&read(&bundle, &root.directory[0].extent)).unwrap()[77];
    let block = Block::decode(&read(&bundle, &row_group.block)).unwrap();
    let index = IdIndex::decode(&read(&bundle, &root.ids)).unwrap();
    let column = ColumnDirectory::decode(&read(&bundle, &root.directories[1])).unwrap();
    type Decodes = fn(&[u8]) -> bool;
    let decoders: [(Bytes, Decodes); 8] = [
        (bundle.root().clone(), |bytes| Root::decode(bytes).is_ok()),
        (read(&bundle, &root.directory[1].extent), |bytes| decode_row_groups(bytes).is_ok()),
        (read(&bundle, &row_group.block), |bytes| Block::decode(bytes).is_ok()),
        (read(&bundle, &block.page_of(0, row_group.pages).extent), |bytes| {
            Page::decode(bytes).is_ok()
        }),
        (read(&bundle, &root.ids), |bytes| IdIndex::decode(bytes).is_ok()),
        (read(&bundle, &index.pages[2]), |bytes| IdPage::decode(bytes).is_ok()),
        (read(&bundle, &root.directories[1]), |bytes| ColumnDirectory::decode(bytes).is_ok()),
        (read(&bundle, &column.0[2].values.unwrap()), |bytes| Stripe::decode(bytes).is_ok()),
    ];
    let mut rng = Rng::derive("damage", 1);
    for (bytes, decodes) in decoders {
        assert!(decodes(&bytes));
        for _ in 0..300 {
            assert!(!decodes(&bytes[..rng.below(bytes.len() as u64) as usize]));
            let (mut damaged, reach) = (bytes.to_vec(), 1 + rng.below(bytes.len() as u64));
            damaged[rng.below(reach) as usize] = rng.u32() as u8;
            decodes(&damaged);
        }
    }
}

#[test]
fn a_newer_segment_is_refused_by_name() {
    let error = Root::decode(&[FORMAT + 1, 0xff]).unwrap_err();
    assert!(error.to_string().contains("segment has format version 3"), "{error}");
}

#[test]
fn more_neighbours_or_more_recall_take_more_probes() {
    let points = [(4, 0.8, 0.6), (8, 0.97, 0.9), (16, 0.995, 0.97), (32, 0.999, 0.995)];
    let curve = Curve(points.map(Point::from).to_vec());
    assert_eq!([1, 10, 32, 100].map(|k| curve.probes_for(0.95, k)), [8, 8, 12, 16].map(Some));
    assert_eq!(curve.probes_for(0.99, 10), Some(16));
    assert_eq!(curve.probes_for(0.9999, 10), None);
}
