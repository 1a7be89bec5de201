//! Commits, branches and tags, and the upkeep of a whole store.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use futures::TryStreamExt;
use hashlake::face::{Given, SIDES};
use hashlake::{Collection, Commit, ConnectOptions, Difference, MergeOptions, Name};
use pyo3::prelude::*;
use pyo3::types::IntoPyDict;

use crate::arrow::Batch;
use crate::call::{Answer, Call};
use crate::convert::{Id, Seconds, one_of};
use crate::error::raise;
use crate::record::record;
use crate::store::Store;
use crate::stream::Stream;

#[pyclass(frozen, module = "hashlake._native")]
pub struct History(Store);

#[pymethods]
impl History {
    #[new]
    fn new(store: &Store) -> Self {
        Self(Store(store.0.clone()))
    }

    fn at(&self, revision: String) -> Call {
        self.0.call(|store| async move { Ok(Store(store.at(revision).await?)) })
    }

    fn branch(&self, name: String) -> Call {
        self.0.call(|store| async move { Ok(Store(store.branch(&name).await?)) })
    }

    fn create_branch(&self, name: String) -> Call {
        self.0.call(|store| async move { Ok(Store(store.create_branch(&name).await?)) })
    }

    fn create_tag(&self, name: String) -> Call {
        self.0.call(|store| async move { Ok(store.create_tag(&name).await?.to_string()) })
    }

    fn delete_branch(&self, name: String) -> Call {
        self.0.call(|store| async move { store.delete_branch(&name).await })
    }

    fn delete_tag(&self, name: String) -> Call {
        self.0.call(|store| async move { store.delete_tag(&name).await })
    }

    fn branches(&self) -> Call {
        self.0.call(|store| async move { Ok(names(store.branches().await?)) })
    }

    fn tags(&self) -> Call {
        self.0.call(|store| async move { Ok(names(store.tags().await?)) })
    }

    fn log(&self) -> Call {
        self.0.call(|store| async move { Ok(Stream::new(store.log().await?.map_ok(commit))) })
    }

    fn diff(&self, old: String, new: String) -> Call {
        self.0.call(|store| async move {
            Ok(Stream::new(store.diff(old, new).await?.map_ok(difference)))
        })
    }

    /// Each item is a commit and the stream of its differences.
    fn follow(&self, poll: Seconds) -> Call {
        let parts = |it: hashlake::Update| {
            (commit(it.commit.clone()), Stream::new(it.changes().map_ok(difference)))
        };
        self.0
            .call(|store| async move { Ok(Stream::new(store.follow(poll.0).await?.map_ok(parts))) })
    }

    fn revert(&self, revision: String) -> Call {
        self.0.call(|store| async move { Ok(store.revert(revision).await?.to_string()) })
    }

    fn merge(
        &self,
        branch: String,
        prefer: Option<&str>,
        message: Option<String>,
        dry_run: bool,
        base: Option<String>,
    ) -> PyResult<Call> {
        let prefer = one_of("prefer", prefer, SIDES)?;
        let options = (MergeOptions::new().dry_run(dry_run))
            .given(prefer, MergeOptions::prefer)
            .given(base, MergeOptions::base)
            .given(message, MergeOptions::message);
        Ok(self.0.call(|store| async move {
            let it = store.merge(&branch, &options).await?;
            let conflicts = it.conflicts.into_iter().map(|it| (it.track, it.id.map(Id)));
            let in_memories = it.memory_conflicts.into_iter().map(|it| (it.memory, it.key));
            Ok(record!(Merged {
                commit: it.commit.map(|commit| commit.to_string()),
                conflicts: conflicts.collect::<Vec<_>>(),
                memory_conflicts: in_memories.collect::<Vec<_>>(),
                skipped: it.skipped,
            }))
        }))
    }

    fn gc(&self, grace: Option<Seconds>, keep: Option<Seconds>, dry_run: bool) -> Call {
        let collection = (Collection::default().dry_run(dry_run))
            .given(grace, |collection, it| collection.grace(it.0))
            .given(keep, |collection, it| collection.keep(it.0));
        self.0.call(|store| async move {
            let it = store.gc(collection).await?;
            Ok(record!(Collected {
                deleted_objects: it.deleted_objects,
                deleted_bytes: it.deleted_bytes,
                kept_objects: it.kept_objects,
                kept_bytes: it.kept_bytes,
            }))
        })
    }

    fn du(&self) -> Call {
        self.0.call(|store| async move {
            let it = store.du().await?;
            Ok(record!(Usage {
                live: it.live(),
                total: it.total(),
                branches: dict(it.branches),
                tags: dict(it.tags),
                history: it.history,
                garbage: it.garbage,
            }))
        })
    }

    fn copy(
        &self,
        destination: String,
        storage_options: BTreeMap<String, String>,
    ) -> PyResult<Call> {
        let connect = ConnectOptions::from_settings(storage_options).map_err(raise)?;
        Ok(self.0.call(|store| async move {
            let it = store.copy(&destination, &connect).await?;
            Ok(record!(Copied {
                commit: it.commit.to_string(),
                sent_objects: it.sent_objects,
                sent_bytes: it.sent_bytes,
                present_objects: it.present_objects,
            }))
        }))
    }

    #[staticmethod]
    fn recover(
        url: String,
        storage_options: BTreeMap<String, String>,
        dry_run: bool,
    ) -> PyResult<Call> {
        let connect = ConnectOptions::from_settings(storage_options).map_err(raise)?;
        Ok(Call::new(async move {
            let it = hashlake::Store::recover(&url, &connect, dry_run).await?;
            Ok(record!(Recovered {
                commit: it.commit.to_string(),
                branches: it.branches,
                tags: it.tags,
                losses: it.losses,
            }))
        }))
    }

    fn verify(&self) -> Call {
        self.0.call(|store| async move {
            let it = store.verify().await?;
            let damage = it.damage.into_iter().map(|it| (it.key, it.fault.to_string()));
            Ok(record!(Verified {
                commits: it.commits,
                objects: it.objects,
                bytes: it.bytes,
                damage: dict(damage.collect()),
            }))
        })
    }
}

fn commit(it: Commit) -> Answer {
    record!(Commit {
        id: it.id.to_string(),
        time: it.time.max(UNIX_EPOCH),
        author: it.author,
        message: it.message,
        merged: it.merged,
    })
}

fn names(names: Vec<Name>) -> Answer {
    dict(names.into_iter().map(|it| (it.name, commit(it.commit))).collect())
}

fn dict(pairs: Vec<(String, impl for<'py> IntoPyObject<'py> + Send + 'static)>) -> Answer {
    Answer::with(|py| Ok(pairs.into_py_dict(py)?.into_any().unbind()))
}

fn difference(it: Difference) -> Answer {
    let (kind, track, memory, ids, rows) = match it {
        Difference::Rows { track, kind, ids, rows, .. } => {
            (kind, Some(track), None, ids, Some(rows))
        }
        Difference::Memory { name, kind, .. } => (kind, None, Some(name), Vec::new(), None),
        _ => unreachable!("the package is built with this version of the SDK"),
    };
    record!(Difference {
        kind: kind.to_string(),
        track: track,
        memory: memory,
        ids: ids.into_iter().map(Id).collect::<Vec<_>>(),
        rows: rows.map(|rows| record!(Rows { batch: Batch(rows) })),
    })
}
