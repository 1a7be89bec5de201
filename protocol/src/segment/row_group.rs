//! Encodes one row group. That needs neither the others nor its final offset, so many encode in
//! parallel.

use std::ops::Range;

use super::block::{EncodedCodes, encode_run};
use super::{Layout, Row, RowCodes, Rows, VectorLayout, VectorPlace, Vectors, nearness, page};
use crate::{Checksum, wire};

/// A row group that is ready for [`SegmentWriter::push`](super::SegmentWriter::push).
#[derive(Debug)]
pub struct EncodedRowGroup {
    /// For each row as it is stored, its index among the rows that were given.
    pub order: Vec<usize>,
    pub(super) cell: u64,
    /// In their stored order, and without their vectors.
    pub(super) rows: Rows,
    pub(super) block: Vec<u8>,
    pub(super) block_checksum: Checksum,
    /// The row pages, then the large values.
    pub(super) bytes: Vec<u8>,
    pub(super) pages: Vec<(Range<usize>, Checksum)>,
    pub(super) rows_a_page: usize,
    /// For each vector column, the rows that have one, and their codes if those go in a list.
    pub(super) vectors: Vec<(Vec<u32>, Option<EncodedCodes>)>,
}

impl EncodedRowGroup {
    /// Encodes some rows. If they `may_move`, those whose first vectors are near share pages.
    /// `observe` is shown those vectors.
    pub fn new(
        layout: &Layout,
        cell: u64,
        given: &[Row<'_>],
        may_move: bool,
        observe: impl FnOnce(&[f32]),
    ) -> Self {
        let gather = |order: &[usize]| -> Vec<(VectorPlace, Vectors)> {
            let rows = || order.iter().map(|&at| given[at]);
            layout.vectors.iter().map(|it| (it.source, it.source.gather(rows()))).collect()
        };
        let mut order: Vec<usize> = (0..given.len()).collect();
        let (mut rows, mut vectors) = (without_vectors(layout, given, &order), gather(&order));
        let bytes = vectors.iter().map(|(it, own)| own.elements.len() * it.precision.bytes());
        let rows_a_page = page::rows_a_page(&rows, bytes.sum());
        if let Some((first, (_, own))) = layout.vectors.first().zip(vectors.first()) {
            observe(&own.elements);
            if may_move && own.rows.len() == given.len() {
                order = nearness::order(first.metric, first.source.dim, &own.elements, rows_a_page);
                (rows, vectors) = (without_vectors(layout, given, &order), gather(&order));
            }
        }

        let (bytes, pages) = page::encode(&rows, &vectors, rows_a_page);
        let pages: Vec<_> =
            pages.into_iter().map(|it| (it.clone(), Checksum::of(&bytes[it]))).collect();
        let codes = |column: &VectorLayout, own: &Vectors, wanted: RowCodes| {
            (column.row_codes == wanted && !own.rows.is_empty()).then(|| {
                let mut codes = Vec::new();
                column.quantiser.encode(&own.elements, &mut codes);
                (column.source.dim, codes)
            })
        };
        let columns = || layout.vectors.iter().zip(&vectors);
        let inline = columns().find_map(|(it, (_, own))| codes(it, own, RowCodes::Inline));
        let block = encode_run(&rows.ids, inline.as_ref(), rows_a_page, &pages);
        let listed =
            columns().map(|(it, (_, own))| (own.rows.clone(), codes(it, own, RowCodes::Listed)));
        let (block_checksum, vectors) = (Checksum::of(&block), listed.collect());
        Self { order, cell, rows, block, block_checksum, bytes, pages, rows_a_page, vectors }
    }
}

fn without_vectors(layout: &Layout, given: &[Row<'_>], order: &[usize]) -> Rows {
    let is_vector = |place: usize| layout.vector_places.contains(&place);
    let mut rows = Rows::new(layout.ids);
    for row in order.iter().map(|&at| given[at]) {
        let others = row.record.values().enumerate().filter(|(place, _)| !is_vector(*place));
        others.for_each(|(_, value)| wire::put_frame(&mut rows.records, value));
        rows.ids.push(row.id);
        rows.ends.push(rows.records.len());
    }
    rows
}
