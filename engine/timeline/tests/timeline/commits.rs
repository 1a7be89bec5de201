//! Landing commits, alone and in crowds.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use hashlake_connector::{Connector, Options};
use hashlake_timeline::{Env, Error, Prepared, Timeline};
use tokio::time::{Instant, sleep, timeout};

use crate::lake::{Lake, MAIN, TRIP, append, compact, note, prepare, segment, write};

#[tokio::test(start_paused = true)]
async fn a_lone_commit_takes_three_round_trips_and_then_two() {
    let lake = Lake::new().await;
    for number in 0..3 {
        let timeline = lake.process();
        assert!(write(&timeline, MAIN, &format!("cold {number}")).await.swapped);
        assert_eq!(timeline.connector().cost().round_trips, 3);
        write(&timeline, MAIN, &format!("warm {number}")).await;
        assert_eq!(timeline.connector().cost().round_trips, 5);
    }
    let reader = lake.process();
    assert_eq!(reader.open().await.unwrap().tip().registry.tracks["rows"].segments.len(), 6);
    assert_eq!(reader.connector().cost().requests, 1);
}

#[tokio::test]
async fn racing_creators_all_open_one_store() {
    let connector = Connector::open("memory://", &Options::default()).unwrap();
    let handle = || Timeline::new(connector.clone(), Env::system());
    assert!(matches!(handle().open().await, Err(Error::NoStore(_))));
    let racers = (0..8).map(|_| handle()).map(|it| tokio::spawn(async move { it.create().await }));
    let stores = join_all(racers).await.into_iter().map(|it| it.unwrap().unwrap().store());
    assert_eq!(stores.collect::<BTreeSet<_>>().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn sixty_four_processes_share_swaps_and_none_starves() {
    let lake = &Lake::new().await;
    let start = Instant::now();
    let writers = (0..64).map(|writer| async move {
        let (timeline, mut seen) = (lake.process(), Vec::new());
        for number in 0..4 {
            let began = Instant::now();
            let committed = note(&timeline, MAIN, format!("{writer}.{number}")).await;
            seen.push((committed, began.elapsed()));
        }
        seen
    });
    let seen: Vec<_> = join_all(writers).await.into_iter().flatten().collect();
    // The clock is simulated, so these count round trips.
    assert!(start.elapsed() < TRIP * 100, "{:?}", start.elapsed());
    assert!(seen.iter().all(|(_, took)| *took < TRIP * 50));
    assert!(seen.iter().filter(|(committed, _)| committed.swapped).count() < 40);
    let messages = lake.messages(MAIN).await;
    assert_eq!((messages.len(), BTreeSet::from_iter(&messages).len()), (256, 256));
    assert_eq!(lake.keys("waiting").await, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_never_pauses_carries_the_others() {
    let lake = Lake::new().await;
    let (hot, slow) = (lake.process(), lake.process());
    let unending = async {
        for number in 0..200 {
            note(&hot, MAIN, number).await;
        }
    };
    tokio::select! {
        () = unending => panic!("the slow writer starved"),
        _ = timeout(TRIP * 30, write(&slow, MAIN, "slow")) => {}
    }
    assert!(lake.messages(MAIN).await.contains(&"slow".to_owned()));
}

#[tokio::test(start_paused = true)]
async fn commits_of_one_process_share_a_swap_and_take_distinct_ids() {
    let lake = Lake::new().await;
    let timeline = &lake.process();
    let all =
        join_all((0..50).map(|it| async move { write(timeline, MAIN, &it.to_string()).await }));
    let all = all.await;
    assert!(all.iter().filter(|committed| committed.swapped).count() <= 2);
    let ids: BTreeSet<_> = all.iter().map(|committed| committed.assigned[0]).collect();
    assert_eq!(ids, (0..50).collect());
    lake.assert_sound().await;
}

#[tokio::test(start_paused = true)]
async fn a_caller_dropped_at_any_moment_harms_no_other() {
    for millis in (0..200).step_by(10) {
        let lake = Lake::new().await;
        let timeline = lake.process();
        let dropped = timeout(Duration::from_millis(millis), note(&timeline, MAIN, "dropped"));
        let _ = tokio::join!(dropped, note(&timeline, MAIN, "kept"));
        let messages = lake.messages(MAIN).await;
        assert_eq!(messages.iter().filter(|it| *it == "kept").count(), 1, "{millis}");
        assert!(messages.len() <= 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_writer_s_queued_commit_lands_before_a_later_one_or_never() {
    for (idle, expected) in [(1, &["dead", "later", "last"][..]), (20, &["later", "last"])] {
        let lake = Lake::new().await;
        let (dead, bucket) = (lake.process(), lake.process().connector().clone());
        // A note with no ticket in it makes the writer queue, and wait.
        let ahead = format!("waiting/{}.0.{:016x}", lake.env.now(), 1);
        bucket.put(&ahead, "".into()).await.unwrap();
        assert!(timeout(TRIP * 5, note(&dead, MAIN, "dead")).await.is_err());
        bucket.delete([ahead]).await.unwrap();
        assert_eq!(lake.keys("waiting").await.len(), 1);

        // After a quiet spell, a writer does not look at the queue.
        sleep(Duration::from_secs(idle)).await;
        for message in ["later", "last"] {
            note(&lake.process(), MAIN, message).await;
        }
        assert_eq!(lake.messages(MAIN).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_turn_holds_other_writers_back_until_it_is_used_or_lapses() {
    for is_used in [true, false] {
        let lake = Lake::new().await;
        let holder = lake.process();
        let mut attempts = holder.attempts(MAIN);
        while holder.open().await.unwrap().head().turns.is_empty() {
            attempts.again().await.unwrap();
        }
        let late = async {
            sleep(TRIP * 20).await;
            if is_used {
                let prepared = Prepared::new(Vec::new()).message("holder");
                holder.commit(MAIN, attempts.admit(prepared)).await.unwrap();
            }
        };
        let (began, other) = (Instant::now(), lake.process());
        tokio::join!(late, note(&other, MAIN, "other"));
        let expected = if is_used { &["holder", "other"][..] } else { &["other"] };
        assert_eq!(lake.messages(MAIN).await, expected);
        assert!((TRIP * 20..TRIP * 60).contains(&began.elapsed()), "{:?}", began.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn of_many_with_one_precondition_exactly_one_lands() {
    let lake = &Lake::new().await;
    let base = write(&lake.process(), MAIN, "base").await.commit;
    assert_eq!(compact(&lake.process()).await.commit, base);
    let racers = (0..12).map(|racer| async move {
        let timeline = lake.process();
        let prepared = prepare(&timeline, MAIN, &racer.to_string()).await;
        timeline.commit(MAIN, prepared.if_unchanged_since(base)).await
    });
    let outcomes = join_all(racers).await;
    assert_eq!(outcomes.iter().flatten().count(), 1);
    assert_eq!(outcomes.iter().filter(|it| matches!(it, Err(Error::Changed { .. }))).count(), 11);
    assert_eq!(lake.messages(MAIN).await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_commit_makes_all_of_its_changes_or_none() {
    let lake = Lake::new().await;
    let timeline = lake.process();
    let uploads = timeline.uploads(&timeline.open().await.unwrap(), MAIN);
    let entry = segment(&uploads, "rows").await;
    let prepared = Prepared::new(vec![append(entry.clone(), 2), append(entry, 3)]);
    let error = timeline.commit(MAIN, prepared).await.unwrap_err();
    assert!(error.to_string().contains("dimension is 2, but these rows have 3"), "{error}");
    assert!(lake.tip(MAIN).await.registry.tracks.is_empty());
    assert_eq!(write(&timeline, MAIN, "next").await.assigned, [0]);
}

#[tokio::test(start_paused = true)]
async fn a_key_writes_once_even_after_it_has_left_the_head() {
    let lake = &Lake::new().await;
    let keyed = |key: String| async move {
        lake.process().commit(MAIN, Prepared::new(Vec::new()).key(key, Vec::new())).await.unwrap()
    };
    let racers = join_all((0..8).map(|_| keyed("first".into()))).await;
    assert_eq!(racers.iter().filter(|it| !it.repeated).count(), 1);
    assert!(racers.iter().all(|it| it.commit == racers[0].commit));

    for number in 0..140 {
        assert!(!keyed(number.to_string()).await.repeated);
    }
    lake.process().collect(crate::collection::everything()).await.unwrap();
    let again = keyed("first".into()).await;
    assert_eq!((again.repeated, again.commit), (true, racers[0].commit));
    assert!(again.snapshot.head().encode().len() < 3000);
}

#[tokio::test(start_paused = true)]
async fn uploads_for_a_store_since_replaced_are_refused() {
    let lake = Lake::new().await;
    let timeline = lake.process();
    let prepared = prepare(&timeline, MAIN, "late").await;
    timeline.connector().delete(lake.keys("").await).await.unwrap();
    lake.process().create().await.unwrap();
    let error = timeline.commit(MAIN, prepared).await.unwrap_err();
    assert!(error.to_string().contains("created again"), "{error}");
    assert_eq!(lake.messages(MAIN).await, [""; 0]);
}
