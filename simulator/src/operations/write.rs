//! Transactions: choosing them, and committing them.

use futures::future::join_all;
use hashlake::{DEFAULT_BRANCH, Id, Param, Result, Store, Transaction, WriteOptions, Written};

use crate::client::{Handle, Process, cut_short, refreshes};
use crate::contents::{DOCUMENTS, Place, Price, Row, Settings, TRACK_IDS, TRACKS};
use crate::ledger::{CallId, Edit, Intent, Outcome, Write};
use crate::swarm::Feature;
use crate::tables;

/// Few keys, so that different writes share them.
const SHARED_KEYS: u64 = 5;
/// A few short of what makes the head replace its object of older keys.
const MANY_KEYS: u64 = 124;
/// Enough rows for an index, if the track asks for one.
const LOAD_ROWS: u64 = 280;
/// Enough ids for writers to bring the bitmaps of older segments up to date.
const PURGE_IDS: u64 = 8200;

impl Process<'_> {
    /// Gives a new store its first rows. Some tables are left for the clients to make.
    pub async fn fill(&self) -> Result<()> {
        let (handle, swarm) = (self.handle(DEFAULT_BRANCH).await?, &self.client.stage.swarm);
        for _ in 0..self.dice().below(4) {
            self.commit(&handle, Write::of([self.any_put(self.any_place())])).await;
        }
        if swarm.has(Feature::Indexes) {
            self.commit(&handle, self.any_load()).await;
        }
        for number in (0..MANY_KEYS).filter(|_| swarm.has(Feature::ManyKeys)) {
            let write = Write::of([self.plain_put(TRACKS[0])]);
            self.commit(&handle, Write { key: Some(format!("old {number}")), ..write }).await;
        }
        Ok(())
    }

    /// Commits a write as an application would: perhaps under a key or a precondition, and once
    /// more if the handle was refused.
    pub(super) async fn submit(&self, handle: &Handle, mut write: Write) {
        let (client, dice) = (self.client, self.dice());
        write.key = if client.may(Feature::ManyKeys, 0.2) {
            Some(format!("old {}", dice.below(MANY_KEYS)))
        } else if client.may(Feature::Keys, 0.25) {
            Some(format!("shared {}", dice.below(SHARED_KEYS)))
        } else {
            let is_keyed = client.may(Feature::Keys, 0.3) || client.may(Feature::ManyKeys, 0.8);
            is_keyed.then(|| format!("own {}", client.unique()))
        };
        if dice.chance(0.06) {
            write.only_after = handle.store.commit_id().await.ok();
        }
        if write.key.is_some() {
            client.in_doubt.replace(Some((handle.branch, write.clone())));
        }
        let attempts = async {
            match self.commit(handle, write.clone()).await {
                refused if refreshes(&refused) => self.commit(handle, write).await,
                outcome => outcome,
            }
        };
        let outcome = match client.may(Feature::Cancels, 0.2) {
            true => cut_short(dice.span(8), attempts).await,
            false => Some(attempts.await),
        };
        if outcome.is_some_and(|outcome| !outcome.is_unknown()) {
            client.in_doubt.take();
        }
    }

    pub async fn repeat_write_in_doubt(&self) -> Result<()> {
        if let Some((branch, write)) = self.client.in_doubt.take() {
            let handle = self.handle(branch).await?;
            self.client.in_doubt.replace(Some((branch, write.clone())));
            if !self.commit(&handle, write).await.is_unknown() {
                self.client.in_doubt.take();
            }
        }
        Ok(())
    }

    pub(super) async fn write_at_once(&self, handle: &Handle) {
        let siblings = (0..2 + self.dice().below(3)).map(|_| async {
            tokio::time::sleep(self.dice().span(5)).await;
            self.submit(handle, self.any_write()).await;
        });
        join_all(siblings).await;
    }

    /// One commit with a row for each track.
    pub async fn write_each_track(&self, handle: &Handle) {
        self.commit(handle, Write::of(self.tracks().iter().map(|it| self.plain_put(it)))).await;
    }

    /// A commit for each track, all at once.
    pub async fn write_each_track_at_once(&self, handle: &Handle) {
        join_all(TRACKS.map(|track| self.commit(handle, Write::of([self.plain_put(track)])))).await;
    }

    async fn commit(&self, handle: &Handle, write: Write) -> Outcome {
        let call = async |id| Ok(Outcome::Wrote(transact(&handle.store, id, &write).await?));
        let outcome = self.call(handle, Intent::Write(write.clone()), call).await;
        if let Outcome::Wrote(Written { commit, first_id, repeated: false, .. }) = outcome {
            first_id.inspect(|first| self.client.next_id.set(first.cast_unsigned() + 1));
            // Any other branch may since have been made again from an older commit.
            if handle.branch == DEFAULT_BRANCH
                && let Ok(read) = handle.store.commit_id().await
                && read < commit
            {
                let detail = format!("a handle that wrote {commit} still reads {read}");
                self.client.stage.violate("wrong-read", detail);
            }
        }
        outcome
    }

    pub(super) fn any_write(&self) -> Write {
        let template = self.any_columns();
        let edit = |_| match self.any_place() {
            place if self.dice().chance(0.25) => (place, Edit::Delete(self.any_ids(place))),
            place => (place, self.put(place, self.any_ids(place), &template)),
        };
        Write::of((0..1 + self.dice().below(2)).map(edit))
    }

    pub(super) fn any_filter(&self) -> Write {
        let shade = self.dice().below(Row::SHADES) as i64;
        let filter = (Place::Track(self.any_track()), Edit::DeleteWhere { shade });
        let beside = self.dice().chance(0.3).then(|| self.any_put(self.any_place()));
        Write::of([filter].into_iter().chain(beside))
    }

    /// Rows with no ids, often beside rows whose ids are those that the store would give next.
    pub(super) fn any_append(&self) -> Write {
        let (dice, place) = (self.dice(), Place::Track(self.dice().pick(&TRACKS[..2])));
        let rows = (0..1 + dice.below(3)).map(|_| Row::plain(self.client.unique() as i64));
        let (rows, settings) = (rows.collect(), Settings::default());
        let mut edits = vec![Edit::Put { ids: Vec::new(), rows, settings }];
        if dice.chance(0.4) {
            let id = place.id(self.client.next_id.get() + dice.below(TRACK_IDS));
            edits.insert(dice.below(2) as usize, self.put(place, vec![id], &Row::default()));
        }
        Write::of(edits.into_iter().map(|edit| (place, edit)))
    }

    pub(super) fn any_load(&self) -> Write {
        let (place, first) = (Place::Track(self.any_track()), self.dice().below(LOAD_ROWS / 2));
        let ids: Vec<_> = (first..first + LOAD_ROWS).map(|number| place.id(number)).collect();
        let rows = ids.iter().map(|_| Row::plain(self.client.unique() as i64)).collect();
        let settings = Settings { cells: Some(self.dice().pick(&[4, 16])), keywords: None };
        Write::of([(place, Edit::Put { ids, rows, settings })])
    }

    /// Deletes the last rows of any load, and many ids that no row has.
    pub(super) fn any_purge(&self) -> Write {
        let (place, first) = (Place::Track(self.any_track()), LOAD_ROWS - self.dice().below(20));
        let ids = (first..first + PURGE_IDS).map(|number| place.id(number));
        Write::of([(place, Edit::Delete(ids.collect()))])
    }

    fn any_put(&self, place: Place) -> (Place, Edit) {
        (place, self.put(place, self.any_ids(place), &self.any_columns()))
    }

    fn plain_put(&self, track: &'static str) -> (Place, Edit) {
        let place = Place::Track(track);
        let (ids, row) = (vec![self.dice().pick(&place.usual_ids())], self.client.unique() as i64);
        (place, Edit::Put { ids, rows: vec![Row::plain(row)], settings: Settings::default() })
    }

    /// Rows with the optional columns of `template`.
    fn put(&self, place: Place, ids: Vec<Id>, template: &Row) -> Edit {
        // Values that recur let two branches make the same change, and two blobs share content.
        let recurring = match place {
            Place::Track(_) => 0.1,
            Place::Documents => 0.0,
            Place::Blobs => 0.5,
        };
        let row = |_| {
            let recurs = self.dice().chance(recurring);
            let value =
                if recurs { -1 - self.dice().below(2) as i64 } else { self.client.unique() as i64 };
            if place.is_track() { Row { value, ..template.clone() } } else { Row::plain(value) }
        };
        let rows = ids.iter().map(row).collect();
        let mut settings = Settings::default();
        if place.is_track() && self.client.may(Feature::Schemas, 0.06) {
            let column = if template.label.is_some() { "label" } else { "title" };
            settings.keywords = Some(column.to_owned());
        }
        if place.is_track() && self.client.may(Feature::Schemas, 0.04) {
            settings.cells = Some(self.dice().pick(&[4, 16]));
        }
        Edit::Put { ids, rows, settings }
    }

    fn any_ids(&self, place: Place) -> Vec<Id> {
        let usual = place.usual_ids();
        let mut ids =
            Vec::from_iter((0..1 + self.dice().below(2)).map(|_| self.dice().pick(&usual)));
        ids.dedup();
        ids
    }

    fn any_columns(&self) -> Row {
        let (dice, mut row) = (self.dice(), Row::default());
        if self.client.may(Feature::Schemas, 0.3) {
            let number = 1.0 + dice.below(99) as f64;
            let prices =
                [Price::Number(number), Price::Number(number + 0.5), Price::Text("cheap".into())];
            row.price = Some(dice.pick(&prices));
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

async fn transact(store: &Store, id: CallId, write: &Write) -> Result<Written> {
    let mut transaction = store.transaction();
    transaction.message(id.to_string());
    if let Some(key) = &write.key {
        transaction.idempotency_key(key);
    }
    if let Some(tip) = write.only_after {
        transaction.if_unchanged_since(tip);
    }
    for (place, edit) in &write.edits {
        match place {
            Place::Track(name) => edit_track(transaction.track(name), edit).await?,
            memory => edit_memory(&mut transaction, *memory, edit)?,
        }
    }
    transaction.commit().await
}

async fn edit_track(transaction: &mut Transaction, edit: &Edit) -> Result<()> {
    match edit {
        Edit::Put { ids, rows, settings } => {
            let options =
                settings.keywords.iter().fold(WriteOptions::new(), WriteOptions::keywords);
            let options = settings.cells.into_iter().fold(options, WriteOptions::cells);
            transaction.options(options).upsert(tables::batch(ids, rows)?).await
        }
        Edit::Delete(ids) => transaction.delete(ids.clone()).await,
        Edit::DeleteWhere { shade } => {
            transaction.delete_where("shade = ?", [Param::from(*shade)]).await
        }
    }
}

fn edit_memory(transaction: &mut Transaction, place: Place, edit: &Edit) -> Result<()> {
    for (at, id) in edit.ids().iter().enumerate() {
        let row = if let Edit::Put { rows, .. } = edit { Some(&rows[at]) } else { None };
        let name = &id.to_string();
        match (place, row) {
            (Place::Blobs, Some(row)) => transaction.put_blob(name, tables::content(row))?,
            (Place::Blobs, None) => transaction.delete_blob(name)?,
            (_, Some(row)) => transaction.put_document(DOCUMENTS, name, row.value)?,
            (_, None) => transaction.delete_document(DOCUMENTS, name)?,
        }
    }
    Ok(())
}
