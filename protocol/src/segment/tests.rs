use std::collections::HashMap;

use bytes::Bytes;

use super::*;
use crate::codes::Quantiser;
use crate::kernel::Kernel;
use crate::pack::{Bundle, Extent, PackWriter};
use crate::seeded::Rng;
use crate::{Checksum, IdKind, IdRef, Ids, Metric, Precision, wire};

const DIM: usize = 6;
const CELLS: i64 = 300;

fn note(id: i64) -> Option<Vec<u8>> {
    let len = if id == 78 { 20_000 } else { id as usize % 9 };
    (id % 5 != 0).then(|| vec![b'a' + (id % 26) as u8; len])
}

/// The places of the two vector columns in the rows that are written.
const FULL: VectorPlace = VectorPlace { place: 0, dim: DIM, precision: Precision::F32 };
const SPARSE: VectorPlace = VectorPlace { place: 2, dim: 2, precision: Precision::F16 };

/// A third of the rows have a second vector, which half precision holds exactly.
fn second(id: i64) -> Option<[f32; 2]> {
    (id % 3 == 0).then_some([(id % 1000) as f32, -0.5])
}

fn layout() -> Layout {
    let vector = |column: &str, source: VectorPlace, row_codes| VectorLayout {
        column: column.to_owned(),
        source,
        metric: Metric::L2,
        row_codes,
        quantiser: Quantiser::new(Kernel::best(), Metric::L2, source.dim),
    };
    Layout {
        ids: IdKind::Integer,
        columns: vec![("note".to_owned(), "utf8".to_owned())],
        vectors: vec![
            vector("full", FULL, RowCodes::Inline),
            vector("sparse", SPARSE, RowCodes::Listed),
        ],
        vector_places: vec![FULL.place, SPARSE.place],
        keywords: None,
        order: Vec::new(),
        rows: 9000,
        build_zone_map: Some(Box::new(|_, values| values.len().to_string().into_bytes())),
    }
}

/// 300 cells of 30 rows, in which row `id` has the vector `[id; DIM]`, and two tombstones. The
/// second vectors are in seven lists, by their ids.
fn sample() -> Bundle {
    let (layout, mut ids) = (layout(), Vec::new());
    let mut writer = SegmentWriter::new(&layout, PackWriter::new(1).pack_bytes(100_000));
    for cell in 0..CELLS {
        let mut rows = Rows::new(IdKind::Integer);
        for id in (0..30).map(|row| cell * 30 + row * 7 % 30) {
            let (mut record, mut half) = (Vec::new(), Vec::new());
            second(id).inspect(|it| Precision::F16.encode(it, &mut half));
            wire::put_frame(&mut record, Some(bytemuck::cast_slice(&[id as f32; DIM])));
            wire::put_frame(&mut record, note(id).as_deref());
            wire::put_frame(&mut record, second(id).map(|_| &half[..]));
            rows.push(Row { id: IdRef::Integer(id), record: Record(&record) });
        }
        let encoded = EncodedRowGroup::new(
            &layout,
            cell as u64 * 3,
            &Vec::from_iter(rows.iter()),
            true,
            |_| {},
        );
        ids.extend(encoded.order.iter().map(|&row| cell * 30 + row as i64 * 7 % 30));
        writer.push(encoded);
    }
    for cell in 0..7 {
        let own = (0..).zip(&ids).filter(|(_, id)| *id % 7 == cell);
        let (positions, vectors): (Vec<u32>, Vec<_>) =
            own.filter_map(|(at, &id)| Some((at, second(id)?))).unzip();
        let list =
            writer.encode_list(&layout.vectors[1].quantiser, vectors.as_flattened(), &positions);
        writer.push_list((1, ListKind::Home), cell as u64, &positions, &list);
    }
    let finished = writer.finish(&Ids::Integer(vec![-4, 10_000]));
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

/// The id and the position of each row of a directory's blocks, whose values it checks on the way.
fn follow(bundle: &Bundle, directory: &[Fence]) -> Vec<Vec<(i64, u32)>> {
    let entries =
        directory.iter().flat_map(|it| decode_row_groups(&read(bundle, &it.extent)).unwrap());
    let rows_of = |entry: RowGroup| {
        let block = Block::decode(&read(bundle, &entry.block)).unwrap();
        let row = |(row, id): (usize, IdRef)| {
            let IdRef::Integer(id) = id else { panic!("the ids are integers") };
            let (position, (number, row)) = (block.position(row, &entry), block.place_of(row));
            let page = Page::decode(&read(bundle, &block.page(number, &entry))).unwrap();
            let floats =
                |column| page.vector(column, row).map(|it| it.floats(&mut Vec::new()).to_vec());
            assert_eq!(
                (floats(0), floats(1)),
                (Some(vec![id as f32; DIM]), second(id).map(Vec::from))
            );
            let value = match page.apart(row, 0, (&block, &entry, number)) {
                Value::Large(extent) => Some(read(bundle, &extent).to_vec()),
                _ => page.record(row).get(0).map(<[u8]>::to_vec).filter(|it| it.len() < 20_000),
            };
            assert_eq!(value, note(id));
            (id, position)
        };
        block.ids.iter().enumerate().map(row).collect()
    };
    entries.map(rows_of).collect()
}

#[test]
fn every_row_is_reached_by_id_by_cell_by_list_and_by_stripe() {
    let bundle = sample();
    let root = Root::decode(bundle.root(), None).unwrap();
    assert_eq!((root.rows, root.directory.len(), root.stripes.len()), (9000, 2, 3));
    assert_eq!(pages_of_cells(&root.directory, &(255 * 3..256 * 3)), 0..1);
    assert_eq!(pages_of_cells(&root.directory, &(256 * 3..257 * 3)), 1..2);
    let (ids_by_position, positions): (Vec<_>, Vec<_>) =
        follow(&bundle, &root.directory).concat().into_iter().unzip();
    assert_eq!(positions, Vec::from_iter(0..9000));

    let sparse = &root.vectors[1];
    let expected = Vec::from_iter(
        ids_by_position.iter().copied().zip(0..).filter(|it| second(it.0).is_some()),
    );
    assert_eq!((sparse.rows, follow(&bundle, &sparse.in_order).concat()), (3000, expected.clone()));
    for (cell, list) in (0..).zip(follow(&bundle, &sparse.lists)) {
        assert_eq!(list, Vec::from_iter(expected.iter().copied().filter(|it| it.0 % 7 == cell)));
    }
    let numbers = ColumnDirectory::decode(&read(&bundle, &sparse.numbers.unwrap())).unwrap();
    for (at, entry) in numbers.0.iter().enumerate() {
        let numbers = ListNumbers::decode(&read(&bundle, &entry.values.unwrap())).unwrap();
        for (row, id) in
            root.stripe(at).map(|position| ids_by_position[position as usize]).enumerate()
        {
            assert_eq!(numbers.get(row), second(id).map(|_| id as usize % 7));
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
    let root = Root::decode(bundle.root(), None).unwrap();
    let row_group = decode_row_groups(&read(&bundle, &root.directory[0].extent)).unwrap()[2];
    let block = Block::decode(&read(&bundle, &row_group.block)).unwrap();
    let index = IdIndex::decode(&read(&bundle, &root.ids)).unwrap();
    let column = ColumnDirectory::decode(&read(&bundle, &root.directories[1])).unwrap();
    let list = decode_row_groups(&read(&bundle, &root.vectors[1].lists[0].extent)).unwrap()[1];
    let numbers =
        ColumnDirectory::decode(&read(&bundle, &root.vectors[1].numbers.unwrap())).unwrap();
    type Decodes = fn(&[u8]) -> bool;
    let decoders: [(Bytes, Decodes); 10] = [
        (read(&bundle, &list.block), |bytes| Block::decode(bytes).is_ok()),
        (read(&bundle, &numbers.0[0].values.unwrap()), |bytes| ListNumbers::decode(bytes).is_ok()),
        (bundle.root().clone(), |bytes| Root::decode(bytes, None).is_ok()),
        (read(&bundle, &root.directory[1].extent), |bytes| decode_row_groups(bytes).is_ok()),
        (read(&bundle, &row_group.block), |bytes| Block::decode(bytes).is_ok()),
        (read(&bundle, &block.page(0, &row_group)), |bytes| Page::decode(bytes).is_ok()),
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
    let error = Root::decode(&[FORMAT + 1, 0xff], None).unwrap_err();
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
