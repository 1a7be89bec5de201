//! Encodes one row group. That needs neither the others nor its final offset, so many encode in
//! parallel.

use super::{Block, Rows, nearness, page};
use crate::codes::Quantiser;
use crate::{Checksum, Metric};

/// A row group that is ready for [`SegmentWriter::push`](super::SegmentWriter::push).
#[derive(Debug)]
pub struct EncodedRowGroup {
    pub(super) cell: u64,
    /// In their stored order.
    pub(super) rows: Rows,
    pub(super) block: Vec<u8>,
    pub(super) block_checksum: Checksum,
    /// The row pages, then the large values.
    pub(super) pages: Vec<u8>,
}

impl EncodedRowGroup {
    /// Encodes rows of one cell. With a quantiser they get codes, and near rows share pages.
    pub fn new(cell: u64, mut rows: Rows, metric: Metric, quantiser: Option<&Quantiser>) -> Self {
        let rows_a_page = page::rows_a_page(&rows);
        if quantiser.is_some() {
            let order = nearness::order(metric, rows.dim, &rows.vectors, rows_a_page);
            rows = Rows::collect(rows.ids.kind(), rows.dim, order.iter().map(|&at| rows.get(at)));
        }
        let mut pages = Vec::with_capacity(rows.size() + rows.len() * 4);
        let (mut large, mut listed) = (Vec::new(), Vec::new());
        for first in (0..rows.len()).step_by(rows_a_page) {
            let start = pages.len();
            page::encode(&rows, first..rows.len().min(first + rows_a_page), &mut pages, &mut large);
            listed.push((pages.len() - start, Checksum::of(&pages[start..])));
        }
        pages.extend_from_slice(&large);
        let block = Block::encode(&rows, quantiser, rows_a_page, &listed);
        Self { cell, rows, block_checksum: Checksum::of(&block), block, pages }
    }
}
