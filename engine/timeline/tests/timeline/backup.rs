//! A lost head, copies, and the count of space.

use std::time::Duration;

use futures::future::{join, select};
use hashlake_connector::Connector;
use hashlake_timeline::{Collection, Copied, Error, RefKind, Result, Timeline};
use tokio::time::sleep;

use crate::collection::everything;
use crate::history::{FROM_MAIN, at};
use crate::lake::{Lake, MAIN, TRIP, compact, prepare, write};

/// Commits a and b, the tag v1 at a, and c on the branch side.
async fn filled() -> Lake {
    let lake = Lake::new().await;
    let timeline = lake.process();
    write(&timeline, MAIN, "a").await;
    timeline.create_ref(RefKind::Tag, "v1", FROM_MAIN).await.unwrap();
    timeline.create_ref(RefKind::Branch, "side", FROM_MAIN).await.unwrap();
    write(&timeline, "side", "c").await;
    write(&timeline, MAIN, "b").await;
    lake
}

fn bucket(lake: &Lake) -> Connector {
    lake.process().connector().clone()
}

async fn copy(from: &Lake, to: &Lake) -> Result<Copied> {
    from.process().copy(bucket(to), None, &|_, _| {}).await
}

#[tokio::test(start_paused = true)]
async fn a_lost_or_damaged_head_is_refused_and_then_comes_back_byte_for_byte() {
    let lake = filled().await;
    let (bucket, head) = (bucket(&lake), bucket(&lake).get("head").await.unwrap());
    let refusal = lake.process().recover(false).await.unwrap_err();
    assert!(refusal.to_string().contains("is sound"), "{refusal}");

    for damaged in [None, Some(head.slice(..100))] {
        match damaged {
            Some(bytes) => bucket.put("head", bytes).await.unwrap(),
            None => bucket.delete(["head"]).await.unwrap(),
        }
        let before = lake.keys("").await;
        let is_refused = |error| matches!(error, Error::HeadLost(_) | Error::HeadDamaged { .. });
        assert!(is_refused(lake.process().create().await.unwrap_err()));
        assert!(is_refused(lake.process().collect(everything()).await.unwrap_err()));
        let planned = lake.process().recover(true).await.unwrap();
        assert_eq!(lake.keys("").await, before);

        assert_eq!(lake.process().recover(false).await.unwrap(), planned);
        assert_eq!([planned.branches, planned.tags, planned.losses], [&["side"][..], &["v1"], &[]]);
        assert_eq!(bucket.get("head").await.unwrap(), head);
    }
}

#[tokio::test(start_paused = true)]
async fn the_spare_of_a_swap_that_lost_is_never_recovered() {
    let lake = filled().await;
    let loser = lake.process();
    let tip = loser.open().await.unwrap().tip().id;
    let refused = prepare(&loser, MAIN, "refused").await.if_unchanged_since(tip);
    write(&lake.process(), MAIN, "won").await;
    assert!(matches!(loser.commit(MAIN, refused).await, Err(Error::Changed { .. })));

    bucket(&lake).delete(["head"]).await.unwrap();
    assert_eq!(lake.process().recover(false).await.unwrap().losses, [""; 0]);
    assert_eq!(lake.messages(MAIN).await, ["a", "b", "won"]);
}

#[tokio::test(start_paused = true)]
async fn commits_that_no_spare_knows_of_come_back_as_branches() {
    let lake = filled().await;
    let spares = lake.keys("heads").await;
    for message in ["d", "e"] {
        write(&lake.process(), "side", message).await;
    }
    let later = lake.keys("heads").await.into_iter().filter(|key| !spares.contains(key));
    bucket(&lake).delete(later.chain(["head".to_owned()])).await.unwrap();
    let recovered = lake.process().recover(false).await.unwrap();
    assert_eq!(recovered.branches, ["recovered-7", "side"]);
    assert_eq!(lake.messages("recovered-7").await, ["a", "c", "d", "e"]);
    assert_eq!(write(&lake.process(), MAIN, "next").await.assigned, [5]);

    bucket(&lake).delete(lake.keys("heads").await).await.unwrap();
    bucket(&lake).delete(["head"]).await.unwrap();
    let recovered = lake.process().recover(false).await.unwrap();
    assert!(recovered.losses[0].contains("no spare head"), "{recovered:?}");
    assert_eq!(lake.messages(MAIN).await, ["a", "c", "d", "e"]);
    assert_eq!(lake.messages(&recovered.branches[0]).await, ["a", "b"]);
    lake.process().collect(everything()).await.unwrap();
    lake.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn a_head_that_goes_backwards_is_an_error_until_it_is_recovered() {
    let lake = filled().await;
    let (live, old) = (lake.process(), bucket(&lake).get("head").await.unwrap());
    for message in ["d", "e", "f"] {
        write(&live, MAIN, message).await;
    }
    bucket(&lake).put("head", old.clone()).await.unwrap();
    let is_rewound = |error| matches!(error, Error::Rewound { .. });
    assert!(is_rewound(live.refresh().await.unwrap_err()));
    assert!(is_rewound(live.commit(MAIN, prepare(&live, MAIN, "g").await).await.unwrap_err()));
    assert!(is_rewound(lake.process().collect(everything()).await.unwrap_err()));
    assert!(is_rewound(lake.process().verify().await.unwrap_err()));
    assert!(is_rewound(lake.process().usage().await.unwrap_err()));
    assert!(is_rewound(copy(&lake, &Lake::empty()).await.unwrap_err()));
    sleep(Duration::from_secs(11)).await;
    let new = lake.process();
    for to in [MAIN, MAIN, "side"] {
        assert!(is_rewound(new.commit(to, prepare(&new, to, "g").await).await.unwrap_err()));
    }
    lake.process().recover(false).await.unwrap();
    write(&live, MAIN, "h").await;
    assert_eq!(lake.messages(MAIN).await, ["a", "b", "d", "e", "f", "h"]);
}

#[tokio::test(start_paused = true)]
async fn of_two_histories_neither_is_given_up_unasked_or_in_silence() {
    let (lake, backup) = (filled().await, Lake::empty());
    let (live, old) = (lake.process(), bucket(&lake).get("head").await.unwrap());
    for message in ["d", "e", "f"] {
        write(&live, MAIN, message).await;
    }
    copy(&lake, &backup).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    bucket(&lake).put("head", old).await.unwrap();
    write(&lake.process(), "side", "other").await;
    assert!(
        lake.process().recover(false).await.unwrap_err().to_string().contains("written to since")
    );
    let other = bucket(&lake).get("head").await.unwrap();
    bucket(&lake).delete(["head"]).await.unwrap();
    let losses = lake.process().recover(true).await.unwrap().losses;
    assert!(losses.iter().any(|loss| loss.contains("went backwards")), "{losses:?}");

    bucket(&lake).put("head", other).await.unwrap();
    for message in ["1", "2", "3", "4"] {
        write(&lake.process(), "side", message).await;
    }
    assert!(matches!(live.refresh().await, Err(Error::Rewound { .. })));
    assert!(copy(&lake, &backup).await.unwrap_err().to_string().contains("has since lost"));
}

#[tokio::test(start_paused = true)]
async fn with_nothing_to_rebuild_from_no_empty_store_is_made() {
    let lake = Lake::new().await;
    write(&lake.process(), MAIN, "a").await;
    let keys = lake.keys("").await.into_iter().filter(|key| !key.starts_with("objects"));
    bucket(&lake).delete(keys).await.unwrap();
    assert!(lake.process().recover(false).await.unwrap_err().to_string().contains("no manifest"));
    assert_eq!(lake.keys("").await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_second_copy_sends_only_what_is_new_and_a_foreign_store_is_left_alone() {
    let (lake, backup) = (filled().await, Lake::empty());
    let first = copy(&lake, &backup).await.unwrap();
    assert_eq!((first.sent_objects, first.present_objects), (9, 0));
    assert_eq!(at(&backup.process(), "v1").await.unwrap().message, "a");
    let reader: Timeline = backup.process();
    let store = reader.open().await.unwrap().store();
    assert_ne!(store, lake.process().open().await.unwrap().store());

    write(&lake.process(), MAIN, "d").await;
    backup.process().collect(Collection::default().grace(Duration::ZERO)).await.unwrap();
    let second = copy(&lake, &backup).await.unwrap();
    assert_eq!((second.sent_objects, second.present_objects), (3, 9));
    assert_eq!(copy(&lake, &backup).await.unwrap().sent_objects, 0);
    assert_eq!(reader.refresh().await.unwrap().store(), store);
    assert_eq!(backup.messages(MAIN).await, ["a", "b", "d"]);
    backup.assert_sound().await;

    write(&backup.process(), MAIN, "its own").await;
    for target in [&backup, &filled().await, &lake] {
        let before = target.keys("").await;
        assert!(matches!(copy(&lake, target).await, Err(Error::Invalid(_))));
        assert_eq!(target.keys("").await, before);
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_is_cut_short_never_looks_whole() {
    let (lake, mut unfinished) = (filled().await, 0);
    for trips in 1..20 {
        let backup = Lake::empty();
        drop(select(Box::pin(copy(&lake, &backup)), Box::pin(sleep(TRIP * trips))).await);
        match backup.process().open().await {
            Ok(_) => backup.assert_sound().await,
            Err(Error::NoStore(_)) => assert_eq!(backup.keys("objects").await, [""; 0]),
            Err(error) => {
                assert!(matches!(error, Error::Unfinished(_)), "{error}");
                assert!(backup.process().create().await.is_err());
                assert!(backup.process().recover(false).await.is_err());
                assert!(copy(&filled().await, &backup).await.is_err());
                unfinished += 1;
            }
        }
        copy(&lake, &backup).await.unwrap();
        assert_eq!(backup.messages("side").await, ["a", "c"]);
        backup.assert_sound().await;
    }
    assert!(unfinished > 3, "{unfinished}");
}

#[tokio::test(start_paused = true)]
async fn a_copy_is_whole_beside_a_writer_and_a_hasty_collector() {
    for delay in 0..12 {
        let (lake, backup) = (filled().await, Lake::empty());
        let churn = async {
            write(&lake.process(), MAIN, "d").await;
            compact(&lake.process()).await;
            lake.process().collect(everything()).await.unwrap();
        };
        let copying = async {
            sleep(TRIP * delay).await;
            copy(&lake, &backup).await.unwrap()
        };
        let ((), copied) = join(churn, copying).await;
        assert_eq!(backup.tip(MAIN).await.id, copied.commit);
        backup.assert_sound().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_of_one_commit_has_no_history_and_takes_writes() {
    let (lake, alone, whole) = (filled().await, Lake::empty(), Lake::empty());
    let only = Some(("side", lake.tip("side").await.id));
    lake.process().copy(bucket(&alone), only, &|_, _| {}).await.unwrap();
    assert_eq!((alone.keys("objects").await.len(), alone.keys("manifests").await.len()), (4, 0));
    copy(&lake, &whole).await.unwrap();
    assert!(lake.process().copy(bucket(&whole), only, &|_, _| {}).await.is_err());
    assert!(copy(&alone, &whole).await.is_err());

    assert_eq!(write(&alone.process(), MAIN, "next").await.assigned, [3]);
    assert_eq!(alone.messages(MAIN).await, ["c", "next"]);
    alone.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn usage_adds_up_and_foretells_what_the_collector_frees() {
    let lake = filled().await;
    let timeline = lake.process();
    timeline.delete_ref(RefKind::Branch, "side").await.unwrap();
    compact(&timeline).await;
    drop(prepare(&timeline, MAIN, "abandoned").await);
    let usage = timeline.usage().await.unwrap();
    let listed = bucket(&lake).list("").await.unwrap();
    assert_eq!(usage.total(), listed.iter().map(|it| it.size).sum::<u64>());
    assert!(usage.live() > 0 && usage.tags[0].1 > 0 && usage.history > 0, "{usage:?}");
    let now = Collection::default().grace(Duration::ZERO).dry_run(true);
    assert_eq!(timeline.collect(now).await.unwrap().deleted_bytes, usage.garbage);
}
