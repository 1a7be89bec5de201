//! Chooses what transactions write.

use std::ops::Range;

use hashlake::Id;

use crate::client::Process;
use crate::client_log::{Edit, Write};
use crate::contents::{DatasetId, Price, Row, Settings, TRACK_IDS, TRACKS, idle_tracks};
use crate::swarm::Feature;

/// Enough rows for an index, if the track asks for one.
const LOAD_ROWS: u64 = 280;
/// Enough ids for writers to bring the bitmaps of older segments up to date.
const PURGE_IDS: u64 = 8200;
/// Enough padded rows for each shade to have a pack of its own.
const BULK_ROWS: u64 = 144;
/// The first three give each shade of a bulk load its own packs.
const CLUSTER_KEYS: [&[&str]; 5] = [&["shade"], &["shade", "value"], &["title"], &["value"], &[]];
/// More tracks than a manifest with pages keeps inline.
const IDLE_WRITES: usize = 9;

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
        let settings = Settings { cells: Some(self.dice().pick(&[4, 16])), ..Settings::default() };
        Write::of([(dataset, Edit::Put { ids, rows, settings })])
    }

    /// Deletes the last rows of any load, and many ids that no row has.
    pub(super) fn any_purge(&self) -> Write {
        let (dataset, first) =
            (DatasetId::Track(self.any_track()), LOAD_ROWS - self.dice().below(20));
        let ids = (first..first + PURGE_IDS).map(|number| dataset.id(number));
        Write::of([(dataset, Edit::Delete(ids.collect()))])
    }

    /// Padded rows, mostly under a key by which a delete can free them.
    pub(super) fn any_bulk_load(&self) -> Write {
        let (dataset, numbers) = self.any_bulk();
        let ids: Vec<_> = numbers.map(|number| dataset.id(number)).collect();
        let template = Row { is_padded: true, ..self.any_columns() };
        let row = |_| Row { value: self.client.unique() as i64, ..template.clone() };
        let cluster_by = self.dice().chance(0.9).then(|| self.any_key(&CLUSTER_KEYS[..3]));
        let cells = self.dice().chance(0.2).then_some(4);
        let settings = Settings { cluster_by, cells, keywords: None };
        Write::of([(dataset, Edit::Put { rows: ids.iter().map(row).collect(), ids, settings })])
    }

    /// Deletes one shade by filter, one shade of a bulk load by id, or all of a bulk load.
    pub(super) fn any_bulk_delete(&self) -> Write {
        let ((dataset, numbers), shade) = (self.any_bulk(), self.dice().below(Row::SHADES));
        let ids = numbers.map(|number| dataset.id(number));
        let edit = match self.dice().below(5) {
            0 | 1 => Edit::DeleteWhere { shade: shade as i64 },
            // A load's values are consecutive, so its shades take turns.
            2 | 3 => Edit::Delete(ids.skip(shade as usize).step_by(Row::SHADES as usize).collect()),
            _ => Edit::Delete(ids.collect()),
        };
        Write::of([(dataset, edit)])
    }

    /// The track and the ids of a bulk load. There are few choices, so that deletes find the rows.
    fn any_bulk(&self) -> (DatasetId, Range<u64>) {
        let track = if self.dice().chance(0.7) { self.tracks().last().copied() } else { None };
        let first = self.dice().pick(&[0, 0, 0, BULK_ROWS / 2, BULK_ROWS]);
        (DatasetId::Track(track.unwrap_or_else(|| self.any_track())), first..first + BULK_ROWS)
    }

    fn any_key(&self, among: &[&[&str]]) -> Vec<String> {
        self.dice().pick(among).iter().map(ToString::to_string).collect()
    }

    /// Writes to enough idle tracks to push every other track into a page. The row is always the
    /// same, or most merges would conflict.
    pub(super) fn any_idle_write(&self) -> Write {
        let first = self.dice().below((idle_tracks().count() - IDLE_WRITES + 1) as u64);
        idle_write(idle_tracks().skip(first as usize).take(IDLE_WRITES))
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
        if dataset.is_track() && self.client.may(Feature::ClusterKeys, 0.2) {
            // A key must name columns that exist. Other rows are null in these two.
            let mut keys = CLUSTER_KEYS.to_vec();
            keys.extend(template.label.as_ref().map(|_| &["label", "shade"][..]));
            keys.extend(template.price.as_ref().map(|_| &["price"][..]));
            settings.cluster_by = Some(self.any_key(&keys));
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
        row.has_image = self.client.may(Feature::SecondVectors, 0.3);
        row
    }
}

pub(super) fn idle_write(tracks: impl Iterator<Item = &'static str>) -> Write {
    Write::of(tracks.map(DatasetId::Track).map(|dataset| {
        let (ids, rows) = (vec![dataset.id(0)], vec![Row::plain(0)]);
        (dataset, Edit::Put { ids, rows, settings: Settings::default() })
    }))
}
