//! The collector and the verifier.

use std::cell::Cell;
use std::time::Duration;

use futures::future::join_all;
use hashlake_timeline::{Change, Collection, Error, Fault, Prepared, RefKind, Start};
use tokio::time::sleep;

use crate::history::{FROM_MAIN, at};
use crate::lake::{Lake, MAIN, append, compact, prepare, segment, write};

const HOUR: Duration = Duration::from_secs(3600);

pub fn everything() -> Collection {
    Collection::default().grace(Duration::ZERO).keep(Duration::ZERO)
}

/// A store with three commits whose segments have been merged.
async fn compacted() -> Lake {
    let lake = Lake::new().await;
    for message in ["a", "b", "c"] {
        write(&lake.process(), MAIN, message).await;
    }
    compact(&lake.process()).await;
    lake
}

#[tokio::test(start_paused = true)]
async fn only_the_tip_is_left_and_a_dry_run_counts_the_same() {
    let lake = compacted().await;
    let (timeline, before) = (lake.process(), lake.keys("").await);
    assert_eq!(timeline.collect(Collection::default()).await.unwrap().deleted_objects, 0);
    let dry = timeline.collect(everything().dry_run(true)).await.unwrap();
    assert_eq!((lake.keys("").await, timeline.refresh().await.unwrap().sequence()), (before, 4));
    assert_eq!(timeline.collect(everything()).await.unwrap(), dry);
    assert_eq!((lake.keys("objects").await.len(), lake.keys("manifests").await.len()), (2, 0));
    assert_eq!(lake.messages(MAIN).await, ["c"]);
    lake.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn history_goes_by_keep_and_never_within_the_grace_period() {
    let lake = Lake::new().await;
    let timeline = lake.process();
    for message in ["a", "b", "c", "d"] {
        write(&timeline, MAIN, message).await;
        sleep(HOUR).await;
    }
    let collect = async |grace: f32, keep: f32| {
        let collection = Collection::default().grace(HOUR.mul_f32(grace)).keep(HOUR.mul_f32(keep));
        timeline.collect(collection).await.unwrap();
        lake.assert_sound().await;
        lake.messages(MAIN).await
    };
    assert_eq!(collect(0.0, 9.0).await, ["a", "b", "c", "d"]);
    assert_eq!(collect(2.5, 0.0).await, ["b", "c", "d"]);
    assert_eq!(collect(0.0, 1.5).await, ["c", "d"]);
}

#[tokio::test(start_paused = true)]
async fn what_upkeep_or_a_deleted_branch_released_stays_for_the_grace_period() {
    let lake = Lake::new().await;
    let timeline = lake.process();
    write(&timeline, MAIN, "a").await;
    timeline.create_ref(RefKind::Branch, "side", FROM_MAIN).await.unwrap();
    write(&timeline, "side", "theirs").await;
    write(&timeline, MAIN, "b").await;
    sleep(HOUR * 5).await;
    compact(&timeline).await;
    timeline.delete_ref(RefKind::Branch, "side").await.unwrap();

    let patient = everything().grace(HOUR);
    timeline.collect(patient).await.unwrap();
    assert_eq!(lake.keys("objects").await.len(), 8);
    sleep(HOUR * 2).await;
    timeline.collect(patient).await.unwrap();
    assert_eq!(lake.keys("objects").await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn an_old_tag_keeps_only_what_it_needs() {
    let lake = compacted().await;
    let timeline = lake.process();
    let first = at(&timeline, "1").await.unwrap();
    timeline
        .create_ref(RefKind::Tag, "v1", Start { commit: Some(&first), ..FROM_MAIN })
        .await
        .unwrap();
    timeline.collect(everything()).await.unwrap();
    assert_eq!(lake.keys("objects").await.len(), 5, "two bundles, and the ancestry");
    assert_eq!(at(&lake.process(), "v1").await.unwrap().message, "a");
    assert!(at(&lake.process(), "2").await.unwrap_err().to_string().contains("collected"));
    lake.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn nothing_starts_from_a_commit_that_was_let_go() {
    let lake = compacted().await;
    let timeline = lake.process();
    let old = at(&timeline, "2").await.unwrap();
    lake.process().collect(everything()).await.unwrap();
    let tag =
        timeline.create_ref(RefKind::Tag, "late", Start { commit: Some(&old), ..FROM_MAIN }).await;
    assert!(matches!(tag, Err(Error::Expired(_))));
    let revert = Prepared::new(vec![Change::Restore(old.registry.clone())]).source(&old);
    assert!(matches!(timeline.commit(MAIN, revert).await, Err(Error::Expired(_))));
    let parent = lake.process().load(&old.snapshot, *old.parent().unwrap()).await;
    assert!(parent.unwrap_err().to_string().contains("snapshot has expired"));
}

#[tokio::test(start_paused = true)]
async fn a_slow_writer_stores_its_objects_again_or_fails_cleanly() {
    let lake = Lake::new().await;
    let slow = lake.process();
    let retained = prepare(&slow, MAIN, "retained").await;
    let elsewhere = slow.uploads(&slow.open().await.unwrap(), MAIN);
    let foreign = Prepared::new(vec![append(segment(&elsewhere, "foreign").await, 2)]);
    assert_eq!(lake.process().collect(everything()).await.unwrap().deleted_objects, 4);

    assert!(matches!(slow.commit(MAIN, foreign).await, Err(Error::Expired(_))));
    slow.commit(MAIN, retained).await.unwrap();
    assert_eq!(lake.messages(MAIN).await, ["retained"]);
    assert_eq!(lake.keys("holds").await, [""; 0]);
    lake.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn a_new_object_is_spared_though_its_stamp_is_below_the_watermark() {
    let lake = compacted().await;
    let idle = lake.process();
    let uploads = idle.uploads(&idle.open().await.unwrap(), MAIN).retain(0);
    lake.process().collect(everything()).await.unwrap();
    let prepared = Prepared::new(vec![append(segment(&uploads, "slow").await, 2)]).uploads(uploads);
    assert_eq!(lake.process().collect(everything().grace(HOUR)).await.unwrap().deleted_objects, 0);
    idle.commit(MAIN, prepared).await.unwrap();
    lake.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_made_again_shares_no_key_with_the_last() {
    let lake = compacted().await;
    let old = lake.keys("").await;
    lake.process().connector().delete(&old).await.unwrap();
    lake.process().create().await.unwrap();
    write(&lake.process(), MAIN, "a").await;
    assert!(lake.keys("").await.iter().all(|key| key == "head" || !old.contains(key)));
}

#[tokio::test(start_paused = true)]
async fn a_collector_in_a_loop_refuses_no_writer() {
    let lake = &Lake::new().await;
    let done = Cell::new(false);
    let writers = async {
        let writers = (0..4).map(|writer| async move {
            for number in 0..20 {
                let timeline = lake.process();
                let prepared = prepare(&timeline, MAIN, &format!("{writer}.{number}")).await;
                sleep(Duration::from_millis(100 * writer)).await;
                timeline.commit(MAIN, prepared).await.unwrap();
            }
        });
        join_all(writers).await;
        done.set(true);
    };
    let collector = || async {
        while !done.get() {
            lake.process().collect(everything()).await.unwrap();
            lake.assert_sound().await;
        }
    };
    tokio::join!(writers, collector(), collector());
    lake.process().collect(everything()).await.unwrap();
    assert_eq!(lake.keys("objects").await.len(), 2 * 80);
    lake.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn verify_names_each_damaged_object_and_damage_stops_the_collector() {
    let lake = compacted().await;
    let timeline = lake.process();
    let sound = timeline.verify().await.unwrap();
    assert_eq!((sound.commits, sound.objects, sound.damage.len()), (3, 13, 0));

    let connector = timeline.connector();
    for key in lake.keys("").await.into_iter().filter(|key| !key.starts_with("head")) {
        let bytes = connector.get(&key).await.unwrap();
        connector.put(&key, bytes.slice(1..)).await.unwrap();
        let damage = timeline.verify().await.unwrap().damage;
        assert!(
            matches!(&damage[..], [it] if it.key == key && it.fault != Fault::Missing),
            "{key}"
        );
        connector.delete([&key]).await.unwrap();
        let damage = timeline.verify().await.unwrap().damage;
        assert!(
            matches!(&damage[..], [it] if it.key == key && it.fault == Fault::Missing),
            "{key}"
        );
        if key.starts_with("manifests") {
            let before = lake.keys("").await;
            let patient = Collection::default().grace(HOUR);
            assert!(matches!(lake.process().collect(patient).await, Err(Error::Missing(_))));
            assert_eq!(lake.keys("").await, before);
        }
        connector.put(&key, bytes).await.unwrap();
    }
    connector.put("head", "not a head".into()).await.unwrap();
    assert!(matches!(lake.process().collect(everything()).await, Err(Error::HeadDamaged { .. })));
}
