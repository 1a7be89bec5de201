//! The best rows of one query so far.

use crate::table::{LoadedRow, Table};

pub(super) struct Scored {
    pub score: f32,
    pub row: LoadedRow,
}

/// Keeps the `k` highest exact scores. Of equal scores, the lower id wins.
pub(super) struct TopK {
    /// The query's position in its search.
    pub query: usize,
    k: usize,
    rows: Vec<Scored>,
    /// No lower score can be among the best.
    pub floor: f32,
}

impl TopK {
    pub fn new(query: usize, k: usize) -> Self {
        Self { query, k, rows: Vec::new(), floor: f32::NEG_INFINITY }
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= self.k
    }

    #[inline]
    pub fn offer(&mut self, table: &Table, score: f32, row: impl FnOnce() -> LoadedRow) {
        if score >= self.floor {
            self.rows.push(Scored { score, row: row() });
            if self.rows.len() >= 2 * self.k + 16 {
                self.cut(table);
                self.floor = self.rows[self.k - 1].score;
            }
        }
    }

    /// Sorts the rows, and drops those beyond `k` so that their pages can be freed.
    pub fn cut(&mut self, table: &Table) {
        self.rows.sort_unstable_by(|a, b| {
            let by_id = || table.id_of(&a.row.at).cmp(&table.id_of(&b.row.at));
            b.score.partial_cmp(&a.score).unwrap_or(std::cmp::Ordering::Equal).then_with(by_id)
        });
        self.rows.truncate(self.k);
    }

    pub fn into_sorted(mut self, table: &Table) -> Vec<Scored> {
        self.cut(table);
        self.rows
    }
}
