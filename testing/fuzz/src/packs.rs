//! Each kind of range in a segment's packs, and SpatialIndex objects.

use std::hint::black_box;

use bytes::Bytes;
use hashlake_protocol::codes::{Caution, Codes, Quantiser, Rotation, Scanner};
use hashlake_protocol::kernel::Kernel;
use hashlake_protocol::pack::{Bundle, BundleOffset, Extent, PackWriter, Stored};
use hashlake_protocol::segment::{
    Block, ColumnDirectory, EncodedRowGroup, IdIndex, IdPage, Layout, ListKind, ListNumbers, Page,
    Record, Root, Row, RowCodes, RowGroup, Rows, SegmentWriter, Stripe, VectorLayout, VectorPlace,
    decode_row_groups, pages_of_cells,
};
use hashlake_protocol::spatial::{Kind, SpatialIndex, Training};
use hashlake_protocol::text::{self, Spans, Vocabulary, query_tokens};
use hashlake_protocol::{Checksum, IdKind, IdRef, Ids, Metric, Precision, wire};

use crate::{Run, Target, tagged};

pub const TARGET: Target = Target { name: "packs", seeds, run };

const DIM: usize = 4;
const START: BundleOffset = BundleOffset { pack: 1, offset: 0 };
const BLOCK: Extent = Extent { pack: 1, offset: 0, len: 0, checksum: Checksum([0; 16]) };
const ENTRY: RowGroup =
    RowGroup { cell: 0, first: 0, rows: 0, block: BLOCK, pages: START, bytes: 0 };
/// A block of one row in one page, with no codes.
const ONE_PAGE: &[u8] = b"\0\x01\0\x01\0\x01\0\x090123456789abcdef";

/// In the order in which [`ranges`] gives them, and then the index.
const DECODERS: [Run; 16] = [
    bundle,
    root,
    directory,
    block,
    page,
    id_index,
    id_page,
    |bytes| ColumnDirectory::decode(bytes).ok().map(drop),
    |bytes| Stripe::decode(bytes).ok().map(|it| it.values().for_each(drop)),
    |bytes| text::Root::decode(bytes).ok().map(|it| _ = it.page("pager")),
    postings,
    vocabulary,
    block,
    |bytes| ListNumbers::decode(bytes).ok().map(|it| _ = it.get(3)),
    |bytes| Block::decode_format1_list(bytes).ok().map(follow),
    index,
];

fn run(input: &[u8]) -> Option<()> {
    let (&tag, bytes) = input.split_first()?;
    DECODERS.get(usize::from(tag))?(bytes)
}

/// The number of its packs, and a root object.
fn bundle(input: &[u8]) -> Option<()> {
    let (&packs, bytes) = input.split_first()?;
    let stored = Stored { packs: packs.into(), ..Stored::plain(bytes, 0) };
    let bundle = Bundle::decode(stored, Bytes::copy_from_slice(bytes)).ok()?;
    let root = Root::decode(bundle.root(), None).ok()?;
    bundle.inline(&root.ids).ok().map(drop)
}

fn root(bytes: &[u8]) -> Option<()> {
    let root = Root::decode(bytes, None)
        .or_else(|_| Root::decode(bytes, Some(&("vector".to_owned(), 4))))
        .ok()?;
    black_box(pages_of_cells(&root.directory, &(1..9)));
    (0..root.stripes.len()).for_each(|at| _ = black_box(root.stripe(at).len()));
    root.vectors
        .iter()
        .flat_map(|it| &it.curve)
        .for_each(|curve| _ = black_box(curve.probes_for(0.95, 30)));
    Some(())
}

fn directory(bytes: &[u8]) -> Option<()> {
    decode_row_groups(bytes).ok()?.iter().for_each(|it| _ = (it.positions(), it.block.range()));
    Some(())
}

fn block(bytes: &[u8]) -> Option<()> {
    Block::decode(bytes).ok().map(follow)
}

fn follow(block: Block) {
    for row in 0..block.ids.len() {
        black_box(block.position(row, &ENTRY));
        black_box((block.page_count() > 0).then(|| block.page(block.place_of(row).0, &ENTRY)));
    }
    block.codes.inspect(|codes| scan(codes, block.dim));
}

fn scan(codes: &Codes, dim: usize) {
    let rotation = Rotation::new(dim);
    let mut scanner =
        Scanner::new(Kernel::best(), Metric::Dot, &rotation, Caution::for_recall(0.9));
    scanner.start(&vec![0.5; dim], 3);
    scanner.scan(0, codes, &mut |_| true);
    scanner.finish(10);
}

fn page(bytes: &[u8]) -> Option<()> {
    let page = Page::decode(bytes).ok()?;
    let block = Block::decode(ONE_PAGE).expect("it is a block");
    for (row, column) in (0..page.rows()).flat_map(|row| [(row, 0), (row, 1)]) {
        page.vector(column, row).inspect(|it| it.append_to(&mut Vec::new()));
        black_box((
            page.vector_bytes(column, row),
            page.record(row).get(column),
            page.apart(row, column, (&block, &ENTRY, 0)),
        ));
    }
    Some(())
}

fn id_index(bytes: &[u8]) -> Option<()> {
    let index = IdIndex::decode(bytes).ok()?;
    for id in [IdRef::Integer(5), IdRef::Text("row 5")] {
        black_box(index.page_of(id).map(|at| index.pages[at]));
    }
    Some(())
}

fn id_page(bytes: &[u8]) -> Option<()> {
    let page = IdPage::decode(bytes).ok()?;
    page.ids.iter().for_each(|id| _ = page.ids.find(id).map(|at| page.position(at)));
    Some(())
}

/// The length of the postings, the postings, and their positions.
fn postings(bytes: &[u8]) -> Option<()> {
    let mut reader = wire::Reader::new("input", bytes);
    let (postings, tokens) = (reader.bytes().ok()?, query_tokens("page cache"));
    let spans = tokens.iter().map(|token| Spans::decode(postings, reader.rest(), token).ok());
    let spans: Vec<_> = spans.collect::<Option<_>>()?;
    black_box((Spans::phrase(tokens.iter().zip(&spans)), spans[0].near(&spans[1], 3)));
    Some(())
}

fn vocabulary(bytes: &[u8]) -> Option<()> {
    let words = Vocabulary::decode(Bytes::copy_from_slice(bytes)).ok()?;
    black_box((words.starting_with("pa", 10), words.similar("cahce", 2)));
    Some(())
}

fn index(bytes: &[u8]) -> Option<()> {
    let index = SpatialIndex::decode(bytes).ok()?;
    let vector = vec![0.5; index.dim()];
    index.probes(&vector, 9, &mut vec![index.key(&vector)]);
    Some(())
}

fn seeds() -> Vec<Vec<u8>> {
    let vectors: Vec<f32> = (0..40 * DIM).map(|at| (at as f32).sin()).collect();
    let names: Vec<_> = (0..40).map(|row| format!("row {row}")).collect();
    let integers = Ids::collect(IdKind::Integer, (0..40).map(IdRef::Integer));
    let text = Ids::collect(IdKind::Text, names.iter().map(|it| IdRef::Text(it)));
    let mut seeds = Vec::new();
    for (kind, ids) in [(IdKind::Integer, integers), (IdKind::Text, text)] {
        let ranges = ranges(kind, &ids, &vectors);
        seeds.extend(ranges.iter().enumerate().map(|(tag, bytes)| tagged(tag, bytes)));
    }
    for kind in [Kind::Ivf, Kind::Imi, Kind::Lsh] {
        for metric in [Metric::Cosine, Metric::L2, Metric::Dot] {
            let (sample, kernel) = (&vectors[..], Kernel::best());
            let training = Training { metric, dim: DIM, sample, cells: 4, seed: 0, kernel };
            let index = training.run(&kind.algorithm(metric)).expect("it trains");
            seeds.push(tagged(DECODERS.len() - 1, &index.encode()));
        }
    }
    seeds
}

/// One range of each kind, from a segment of these rows.
fn ranges(kind: IdKind, ids: &Ids, vectors: &[f32]) -> Vec<Vec<u8>> {
    let quantiser = Quantiser::new(Kernel::best(), Metric::Dot, DIM);
    let source = VectorPlace { place: 1, dim: DIM, precision: Precision::F16 };
    let mut rows = Rows::new(kind);
    for (at, (id, vector)) in ids.iter().zip(vectors.chunks(DIM)).enumerate() {
        let (mut record, mut half) = (Vec::new(), Vec::new());
        source.precision.encode(vector, &mut half);
        wire::put_frame(&mut record, Some(b"the page cache of the pager"));
        wire::put_frame(&mut record, (at < 30).then_some(&half));
        rows.push(Row { id, record: Record(&record) });
    }
    let (column, metric, row_codes) = ("vector".to_owned(), Metric::Dot, RowCodes::Listed);
    let layout = Layout {
        ids: kind,
        columns: vec![("note".to_owned(), "utf8".to_owned())],
        vectors: vec![VectorLayout {
            column,
            source,
            metric,
            row_codes,
            quantiser: quantiser.clone(),
        }],
        vector_places: vec![source.place],
        keywords: Some(0),
        order: Vec::new(),
        rows: ids.len(),
        build_zone_map: Some(Box::new(|_, _| vec![1])),
    };
    let mut writer = SegmentWriter::new(&layout, PackWriter::new(0));
    writer.push(EncodedRowGroup::new(&layout, 3, &Vec::from_iter(rows.iter()), false, |_| {}));
    let positions = Vec::from_iter(0..30);
    let list = writer.encode_list(&quantiser, &vectors[..30 * DIM], &positions);
    writer.push_list((0, ListKind::Home), 3, &positions, &list);
    let finished = writer.finish(&Ids::collect(kind, []));
    let mut old_list = vec![u8::from(kind == IdKind::Text), 40, DIM as u8];
    quantiser.encode(vectors, &mut old_list);
    ids.write(&mut old_list);
    wire::put_packed(&mut old_list, 0..40);
    let object = |stored: Stored| {
        let pack = finished.packs.iter().find(|it| it.stored.address == stored.address);
        pack.expect("it was written").bytes.clone()
    };
    let ranges = || -> hashlake_protocol::Result<_> {
        let bundle = Bundle::decode(finished.stored, object(finished.stored))?;
        let read = |it: &Extent| {
            let object = object(bundle.object_of(it).expect("it is in the bundle"));
            object[it.offset as usize..][..it.len as usize].to_vec()
        };
        let root = Root::decode(bundle.root(), None)?;
        let numbers =
            ColumnDirectory::decode(&read(&root.vectors[0].numbers.expect("it has lists")))?;
        let row_group = decode_row_groups(&read(&root.directory[0].extent))?[0];
        let column = ColumnDirectory::decode(&read(&root.directories[1]))?;
        let words = text::Root::decode(&read(&root.keywords.expect("it has keywords")))?;
        let mut postings = Vec::new();
        wire::put_bytes(&mut postings, &read(&words.pages()[0].postings));
        postings.extend(read(&words.pages()[0].positions));
        Ok(vec![
            [&[finished.stored.packs as u8], &object(finished.stored)[..]].concat(),
            bundle.root().to_vec(),
            read(&root.directory[0].extent),
            read(&row_group.block),
            read(&Block::decode(&read(&row_group.block))?.page(0, &row_group)),
            read(&root.ids),
            read(&IdIndex::decode(&read(&root.ids))?.pages[0]),
            read(&root.directories[1]),
            read(&column.0[0].values.expect("its values are small")),
            read(&root.keywords.expect("it has keywords")),
            postings,
            read(&words.vocabulary()),
            list.clone(),
            read(&numbers.0[0].values.expect("it has a stripe")),
            old_list.clone(),
        ])
    };
    ranges().expect("what was written can be read")
}
