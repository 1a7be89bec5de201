//! Aligned columns for a terminal. The first rows fix the widths, and the rest stream.

use std::io::Write;

use arrow_array::RecordBatch;
use arrow_schema::Schema;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::escape::printable;
use super::json::ValueFormatter;
use super::{Output, Sink};
use crate::Result;

const ROWS_MEASURED: usize = 1000;
/// Longer lists of numbers show their first few and their length.
const LIST_ITEMS: usize = 8;
/// A column is not cut narrower than this to fit a terminal.
const MIN_WIDTH: usize = 12;
/// The widest that a column is padded, so that one long value does not widen every row.
const MAX_PADDING: usize = 120;
const GAP: &str = "  ";

pub(super) struct TableSink {
    output: Output,
    terminal_width: Option<usize>,
    /// Numbers are aligned to the right, and never cut.
    numeric: Vec<bool>,
    /// The header and the rows that are buffered until the widths are known.
    waiting: Vec<Vec<String>>,
    widths: Option<Vec<usize>>,
}

impl TableSink {
    pub fn new(output: Output, schema: &Schema, terminal_width: Option<usize>) -> Self {
        let fields = || schema.fields().iter();
        let header = fields().map(|field| printable(field.name()).into_owned()).collect();
        let numeric = fields().map(|field| field.data_type().is_numeric()).collect();
        Self { output, terminal_width, numeric, waiting: vec![header], widths: None }
    }

    fn measure(&self) -> Vec<usize> {
        let widest = |column: usize| self.waiting.iter().map(|row| row[column].width()).max();
        let natural: Vec<usize> = (0..self.numeric.len()).filter_map(widest).collect();
        let capped = |cap: usize| {
            let widths = natural.iter().zip(&self.numeric);
            widths.map(move |(&width, &numeric)| if numeric { width } else { width.min(cap) })
        };
        let cap = self.terminal_width.map_or(MAX_PADDING, |room| {
            let fits = |&cap: &usize| {
                capped(cap).map(|w| w + GAP.len()).sum::<usize>() <= room + GAP.len()
            };
            (MIN_WIDTH..=room).rev().find(fits).unwrap_or(MIN_WIDTH)
        });
        capped(cap).collect()
    }

    fn flush_rows(&mut self) -> Result<()> {
        let widths = self.widths.take().unwrap_or_else(|| {
            let widths = self.measure();
            self.waiting.insert(1, widths.iter().map(|&width| "─".repeat(width)).collect());
            widths
        });
        for row in self.waiting.drain(..).filter(|row| !row.is_empty()) {
            let mut line = String::new();
            for ((mut cell, &width), &numeric) in row.into_iter().zip(&widths).zip(&self.numeric) {
                if self.terminal_width.is_some() && !numeric {
                    cut(&mut cell, width);
                }
                let padding = " ".repeat(width.saturating_sub(cell.width()));
                line.extend(if numeric {
                    [&*padding, &cell, GAP]
                } else {
                    [&*cell, &padding, GAP]
                });
            }
            writeln!(self.output, "{}", line.trim_end())?;
        }
        self.widths = Some(widths);
        Ok(())
    }
}

fn cut(cell: &mut String, width: usize) {
    if cell.width() > width {
        let mut used = 0;
        let overflows = |c: char| {
            used += c.width().unwrap_or(0);
            used >= width
        };
        cell.truncate(cell.find(overflows).unwrap_or(cell.len()));
        cell.push('…');
    }
}

fn cell(column: &ValueFormatter, row: usize, is_score: bool) -> String {
    let mut text = String::new();
    match (column.list(row), column.float(row)) {
        _ if column.is_null(row) => {}
        (Some((items, span)), _)
            if span.len() > LIST_ITEMS && items.float(span.start).is_some() =>
        {
            let first = span.clone().take(3).filter_map(|item| items.float(item));
            let first: String = first.map(|x| format!("{x:.3}, ")).collect();
            text = format!("[{first}… {} in all]", span.len());
        }
        // Adding zero turns -0, the negated distance to itself, into 0.
        (_, Some(score)) if is_score => text = format!("{:.4}", score + 0.0),
        _ => column.plain(row, &mut text),
    }
    printable(&text).into_owned()
}

impl Sink for TableSink {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let columns =
            batch.columns().iter().map(ValueFormatter::new).collect::<Result<Vec<_>>>()?;
        let is_score = |name: &str| name == "_score";
        for row in 0..batch.num_rows() {
            let cells = columns.iter().zip(batch.schema_ref().fields());
            self.waiting
                .push(cells.map(|(c, field)| cell(c, row, is_score(field.name()))).collect());
            if self.waiting.len() > ROWS_MEASURED {
                self.flush_rows()?;
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<Output> {
        self.flush_rows()?;
        Ok(self.output)
    }
}
