//! Chooses what transactions write.

use hashlake::Id;

use crate::client::Process;
use crate::client_log::{Edit, Write};
use crate::contents::{DatasetId, Price, Row, Settings, TRACK_IDS, TRACKS};
use crate::swarm::Feature;

/// Enough rows for an index, if the track asks for one.
const LOAD_ROWS: u64 = 280;
/// Enough ids for writers to bring the bitmaps of older segments up to date.
const PURGE_IDS: u64 = 8200;

impl Process<'_> {
    pub(super) fn any_write(&self) -> Write {
        let template = self.any_columns();
        let edit = |_| match self.any_dataset() {
            dataset if self.dice().chance(0.25) => (dataset, Edit::Delete(self.any_ids(dataset))),
            dataset => (dataset, self.put(dataset, self.any_ids(dataset), &template)),
        };
        Write::of((0..1 + self.dice().below(2)).map(edit))
    }

    /// Rows for every track, with the optional columns of `template`.
    pub(super) fn any_batch(&self, template: &Row) -> Write {
        let datasets = self.tracks().iter().map(|name| DatasetId::Track(name));
        Write::of(
            datasets.map(|dataset| (dataset, self.put(dataset, self.any_ids(dataset), template))),
        )
    }

    pub(super) fn any_filter(&self) -> Write {
        let shade = self.dice().below(Row::SHADES) as i64;
        let filter = (DatasetId::Track(self.any_track()), Edit::DeleteWhere { shade });
        let beside = self.dice().chance(0.3).then(|| self.any_put(self.any_dataset()));
        Write::of([filter].into_iter().chain(beside))
    }

    /// Rows with no ids, often beside rows whose ids are those that the store would give next.
    pub(super) fn any_append(&self) -> Write {
        let (dice, dataset) = (self.dice(), DatasetId::Track(self.dice().pick(&TRACKS[..2])));
        let rows = (0..1 + dice.below(3)).map(|_| Row::plain(self.client.unique() as i64));
        let (rows, settings) = (rows.collect(), Settings::default());
        let mut edits = vec![Edit::Put { ids: Vec::new(), rows, settings }];
        if dice.chance(0.4) {
            let id = dataset.id(self.client.next_id.get() + dice.below(TRACK_IDS));
            edits.insert(dice.below(2) as usize, self.put(dataset, vec![id], &Row::default()));
        }
        Write::of(edits.into_iter().map(|edit| (dataset, edit)))
    }

    pub(super) fn any_load(&self) -> Write {
        let (dataset, first) =
            (DatasetId::Track(self.any_track()), self.dice().below(LOAD_ROWS / 2));
        let ids: Vec<_> = (first..first + LOAD_ROWS).map(|number| dataset.id(number)).collect();
        let rows = ids.iter().map(|_| Row::plain(self.client.unique() as i64)).collect();
        let settings = Settings { cells: Some(self.dice().pick(&[4, 16])), keywords: None };
        Write::of([(dataset, Edit::Put { ids, rows, settings })])
    }

    /// Deletes the last rows of any load, and many ids that no row has.
    pub(super) fn any_purge(&self) -> Write {
        let (dataset, first) =
            (DatasetId::Track(self.any_track()), LOAD_ROWS - self.dice().below(20));
        let ids = (first..first + PURGE_IDS).map(|number| dataset.id(number));
        Write::of([(dataset, Edit::Delete(ids.collect()))])
    }

    pub(super) fn any_put(&self, dataset: DatasetId) -> (DatasetId, Edit) {
        (dataset, self.put(dataset, self.any_ids(dataset), &self.any_columns()))
    }

    pub(super) fn plain_put(&self, track: &'static str) -> (DatasetId, Edit) {
        let dataset = DatasetId::Track(track);
        let (ids, row) =
            (vec![self.dice().pick(&dataset.usual_ids())], self.client.unique() as i64);
        (dataset, Edit::Put { ids, rows: vec![Row::plain(row)], settings: Settings::default() })
    }

    /// Rows with the optional columns of `template`.
    fn put(&self, dataset: DatasetId, ids: Vec<Id>, template: &Row) -> Edit {
        // Values that recur let two branches make the same change, and two blobs share content.
        let recurring = match dataset {
            DatasetId::Track(_) => 0.1,
            DatasetId::Documents => 0.0,
            DatasetId::Blobs => 0.5,
        };
        let row = |_| {
            let recurs = self.dice().chance(recurring);
            let value =
                if recurs { -1 - self.dice().below(2) as i64 } else { self.client.unique() as i64 };
            if dataset.is_track() { Row { value, ..template.clone() } } else { Row::plain(value) }
        };
        let rows = ids.iter().map(row).collect();
        let mut settings = Settings::default();
        if dataset.is_track() && self.client.may(Feature::Schemas, 0.06) {
            let column = if template.label.is_some() { "label" } else { "title" };
            settings.keywords = Some(column.to_owned());
        }
        if dataset.is_track() && self.client.may(Feature::Schemas, 0.04) {
            settings.cells = Some(self.dice().pick(&[4, 16]));
        }
        Edit::Put { ids, rows, settings }
    }

    fn any_ids(&self, dataset: DatasetId) -> Vec<Id> {
        let usual = dataset.usual_ids();
        let mut ids =
            Vec::from_iter((0..1 + self.dice().below(2)).map(|_| self.dice().pick(&usual)));
        ids.dedup();
        ids
    }

    pub(super) fn any_columns(&self) -> Row {
        let (dice, mut row) = (self.dice(), Row::default());
        if self.client.may(Feature::Schemas, 0.4) {
            let number = 1.0 + dice.below(99) as f64;
            let prices =
                [Price::Number(number), Price::Number(number + 0.5), Price::Text("cheap".into())];
            // A client mostly keeps to one type, or nearly every such write would be refused.
            let usual = prices[(self.client.number % 3) as usize].clone();
            row.price = Some(if dice.chance(0.7) { usual } else { dice.pick(&prices) });
        }
        if self.client.may(Feature::Schemas, 0.15) {
            row.label = Some("new".to_owned());
        }
        if self.client.may(Feature::Schemas, 0.3) {
            row.details[dice.below(3) as usize] = Some(dice.below(99) as i64);
        }
        row
    }
}
