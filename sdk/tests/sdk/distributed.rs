//! Work that is split among handles which share nothing but the store and messages.

use hashlake::blocking::{Store, wait};
use hashlake::distributed::{Message, Rewrite};
use hashlake::{ErrorKind, Query, Reindex, Scan};

use crate::data::*;

fn sent<T: Message>(message: &T) -> T {
    T::from_bytes(&message.to_bytes()).unwrap()
}

pub fn round(store: &Store, rewrite: &Rewrite) -> hashlake::Result<Rewrite> {
    let run = |task| sent(&wait(store.as_async().run_task(&sent(rewrite), task)).unwrap());
    wait(store.as_async().end_round(sent(rewrite), (0..rewrite.tasks()).map(run).collect()))
}

#[test]
fn writes_that_land_during_a_rewrite_are_kept() {
    let (store, base) = (memory(), clustered(4200, 4, 1));
    store.upsert([rows(0, &base)]).unwrap();
    let reindex = Reindex::new().cells(8);
    let mut rewrite = wait(store.as_async().plan_rewrite(Some(&reindex), 2)).unwrap().unwrap();
    let mut deleted = 0i64;
    while rewrite.tasks() > 0 {
        store.delete([deleted]).unwrap();
        deleted += 1;
        rewrite = round(&store, &rewrite).unwrap();
    }
    assert_eq!((deleted, rewrite.summary().segments_after), (4, 2));
    let mut ids = integers_of(&scanned(&store, Scan::new()), "id");
    ids.sort_unstable();
    assert!(ids.into_iter().eq(4..4200));
    assert_eq!(store.search(&Query::like(9i64).k(1)).unwrap().ids(), [9i64.into()]);
}

#[test]
fn a_round_needs_each_of_its_own_outcomes() {
    let store = memory();
    store.upsert([rows(0, &clustered(10, 4, 1))]).unwrap();
    let store = store.as_async();
    let sampling = wait(store.plan_rewrite(None, 4)).unwrap().unwrap();
    let sample = wait(store.run_task(&sampling, 0)).unwrap();
    let gathering = wait(store.end_round(sampling, vec![sample.clone()])).unwrap();
    for outcomes in [vec![], vec![sample]] {
        let error = wait(store.end_round(gathering.clone(), outcomes)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn a_part_is_refused_by_another_store() {
    let mut task = memory().as_async().transaction();
    wait(task.upsert(rows(0, &clustered(3, 4, 1)))).unwrap();
    let part = sent(&wait(task.into_part()).unwrap());
    let error = wait(memory().as_async().transaction().add_part(part)).unwrap_err();
    assert!(error.to_string().contains("another store"), "{error}");
}
