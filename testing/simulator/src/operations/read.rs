//! Reads. Each records what it saw, and at which commit.

use futures::{Stream, StreamExt, TryStreamExt};
use hashlake::{Difference, Param, Query, Result, Scan, Store};

use crate::client::{Handle, Process, cut_short};
use crate::client_log::{Changes, Observation, Order, Search, Selection};
use crate::contents::{DatasetId, Row, Rows, track_named};
use crate::convert::{self, TITLES};
use crate::swarm::Feature;

impl Process<'_> {
    pub(super) async fn read(&self, handle: &Handle) -> Result<()> {
        let (store, dataset) = (self.any_revision(handle).await?, self.any_dataset());
        let DatasetId::Track(name) = dataset else {
            return self.read_whole(&store.pinned().await?, dataset).await;
        };
        let (track, mut rows) = (store.track(name), Rows::new());
        let selection = match self.dice().below(3) {
            0 => {
                rows = convert::scan(&track, &Scan::new()).await?.rows;
                Selection::All
            }
            1 => {
                let shade = self.any_shade();
                let scan = Scan::new().filter("shade = ?", [Param::from(shade)]);
                rows = convert::scan(&track, &scan).await?.rows;
                Selection::Shade(shade)
            }
            _ => {
                let mut ids = dataset.usual_ids();
                ids.retain(|_| self.dice().chance(0.5));
                convert::gather(&mut rows, &track.get(ids.clone()).await?)?;
                Selection::Ids(ids)
            }
        };
        // Ask for the commit afterwards: a read whose snapshot expires retries on a newer one.
        self.saw(track.commit_id().await?, Observation::Rows(dataset, selection, rows));
        Ok(())
    }

    pub(super) async fn count(&self, handle: &Handle) -> Result<()> {
        let name = self.any_track();
        let track = self.any_revision(handle).await?.track(name);
        let (selection, filter) = self.any_selection();
        let count = match filter {
            Some((sql, param)) => track.count_where(sql, [param]).await?,
            None => track.count().await?,
        };
        let observation = Observation::Count(DatasetId::Track(name), selection, count);
        self.saw(track.commit_id().await?, observation);
        Ok(())
    }

    pub(super) async fn scan_in_order(&self, handle: &Handle) -> Result<()> {
        let (dice, name) = (self.dice(), self.any_track());
        let track = self.any_revision(handle).await?.track(name);
        let (selection, filter) = self.any_selection();
        let (order, columns) = dice.pick(&[
            (Order::Any, None),
            (Order::Value, Some("value")),
            (Order::ValueDescending, Some("value desc")),
            (Order::ShadeThenValueDescending, Some("shade, value desc")),
            (Order::TitleDescending, Some("title desc")),
        ]);
        let limit = dice.pick(&[None, Some(0), Some(1), Some(2), Some(5), Some(50)]);
        let scan = filter.into_iter().fold(Scan::new(), |scan, (sql, it)| scan.filter(sql, [it]));
        let scan =
            limit.into_iter().fold(columns.into_iter().fold(scan, Scan::order_by), Scan::limit);
        let (mut batches, mut rows) = (track.scan(&scan).await?, Vec::new());
        while let Some(batch) = batches.try_next().await? {
            rows.extend(convert::rows_of(&batch)?);
        }
        let dataset = DatasetId::Track(name);
        let observation = Observation::Ordered { dataset, selection, order, limit, rows };
        self.saw(track.commit_id().await?, observation);
        Ok(())
    }

    pub(super) async fn list_tracks(&self, handle: &Handle) -> Result<()> {
        let store = self.any_revision(handle).await?;
        let names = store.tracks().await?;
        self.saw(store.commit_id().await?, Observation::Tracks(names));
        Ok(())
    }

    pub async fn read_whole(&self, pinned: &Store, dataset: DatasetId) -> Result<()> {
        let rows = convert::read(pinned, dataset).await?.rows;
        self.saw(pinned.commit_id().await?, Observation::Rows(dataset, Selection::All, rows));
        Ok(())
    }

    pub(super) async fn search(&self, handle: &Handle) -> Result<()> {
        let (dice, name) = (self.dice(), self.any_track());
        let track = self.any_revision(handle).await?.track(name).pinned().await?;
        let search = if dice.chance(0.5) && track.info().await?.keywords.as_deref() == Some("title")
        {
            Search::Keyword { shade: self.any_shade() }
        } else {
            let by_image = self.client.may(Feature::SecondVectors, 0.5)
                && track.info().await?.vectors.iter().any(|column| column.name == "image");
            Search::Nearest {
                by_image,
                to: Row::plain(dice.below(10_000) as i64).vector(),
                k: 1 + dice.below(6) as usize,
                shade: dice.chance(0.4).then(|| self.any_shade()),
                exact: dice.chance(0.5),
            }
        };
        let hits = track.search(&query(search)).await?.ids().to_vec();
        self.saw(track.commit_id().await?, Observation::Hits(DatasetId::Track(name), search, hits));
        Ok(())
    }

    pub(super) async fn diff(&self) -> Result<()> {
        let (from, to) = (self.any_commit(), self.any_commit());
        let rows = changes(self.store.diff(from, to).await?).await?;
        self.saw(to, Observation::Changes { since: from.number(), rows });
        Ok(())
    }

    pub(super) async fn log(&self, handle: &Handle) -> Result<()> {
        let log = handle.store.log().await?.take(6).map_ok(|commit| commit.id);
        if let [tip, ancestors @ ..] = &log.try_collect::<Vec<_>>().await?[..] {
            self.saw(
                *tip,
                Observation::Ancestors(ancestors.iter().map(|it| it.number()).collect()),
            );
        }
        Ok(())
    }

    /// Follows a branch for a few commits, or until it has waited long enough.
    pub(super) async fn follow(&self, handle: &Handle) -> Result<()> {
        let mut last = handle.store.commit_id().await?.number();
        let patience = self.dice().span(12);
        let follow = async {
            let mut updates = handle.store.follow(patience / 4).await?.take(4);
            while let Some(update) = updates.try_next().await? {
                let (commit, rows) = (update.commit.id, changes(update.changes()).await?);
                self.saw(commit, Observation::Ancestors(vec![last]));
                self.saw(commit, Observation::Changes { since: last, rows });
                last = commit.number();
            }
            Ok(())
        };
        cut_short(patience, follow).await.unwrap_or(Ok(()))
    }

    /// Some rows, and the filter that picks them.
    fn any_selection(&self) -> (Selection, Option<(&'static str, Param)>) {
        match self.dice().below(3) {
            0 => (Selection::All, None),
            1 => {
                let shade = self.any_shade();
                (Selection::Shade(shade), Some(("shade = ?", shade.into())))
            }
            _ => {
                // Among this client's recent values, so that it often falls within a load.
                let least = self.client.unique() as i64 - self.dice().below(200) as i64;
                (Selection::From(least), Some(("value >= ?", least.into())))
            }
        }
    }

    fn any_shade(&self) -> i64 {
        self.dice().below(Row::SHADES) as i64
    }
}

fn query(search: Search) -> Query {
    match search {
        Search::Keyword { shade } => Query::keywords(TITLES[shade as usize]),
        Search::Nearest { to, k, shade, exact, by_image } => {
            let query = if exact { Query::vector(to).k(k).exact() } else { Query::vector(to).k(k) };
            let query = if by_image { query.using("image") } else { query };
            shade.into_iter().fold(query, |query, it| query.filter("shade = ?", [Param::from(it)]))
        }
    }
}

async fn changes(mut stream: impl Stream<Item = Result<Difference>> + Unpin) -> Result<Changes> {
    let mut changes = Changes::new();
    while let Some(difference) = stream.try_next().await? {
        let Difference::Rows { track, kind, rows: batch, .. } = difference else { continue };
        let name = track_named(&track).expect("clients make no other");
        let mut rows = Rows::new();
        convert::gather(&mut rows, &batch)?;
        changes
            .extend(rows.into_iter().map(|(id, row)| ((DatasetId::Track(name), id), (kind, row))));
    }
    Ok(changes)
}
