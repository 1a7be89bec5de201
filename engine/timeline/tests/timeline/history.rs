//! Branches, tags and revisions.

use std::time::{Duration, UNIX_EPOCH};

use hashlake_timeline::{Error, Prepared, RefKind, Result, Revision, Start, Timeline, View};

use crate::collection::everything;
use crate::lake::{Lake, MAIN, compact, note, prepare, write};

pub const FROM_MAIN: Start<'_> = Start { branch: MAIN, commit: None };

pub async fn at(timeline: &Timeline, revision: impl Into<Revision>) -> Result<View> {
    timeline.resolve(&timeline.refresh().await?, MAIN, Some(&revision.into())).await
}

async fn merge(lake: &Lake, into: &str, from: &str) {
    let prepared = Prepared::new(Vec::new()).merges(&lake.tip(into).await, &lake.tip(from).await);
    lake.process().commit(into, prepared.message("merge")).await.unwrap();
}

async fn base(lake: &Lake, ours: &str, theirs: &str) -> Result<String> {
    let found = lake.process().merge_base(&lake.tip(ours).await, &lake.tip(theirs).await).await?;
    Ok(Vec::from_iter(found.commits[..found.best].iter().map(|it| &*it.message)).join(" and "))
}

#[tokio::test(start_paused = true)]
async fn any_old_commit_is_found_in_logarithmically_many_reads() {
    let lake = Lake::new().await;
    let (writer, mut commits) = (lake.process(), Vec::new());
    for number in 0..1000 {
        commits.push(note(&writer, MAIN, number).await);
    }
    assert!(commits[999].snapshot.head().encode().len() < 1600);
    for (number, committed) in commits.iter().enumerate().step_by(37) {
        let time = UNIX_EPOCH + Duration::from_micros(committed.time as u64 + 1);
        let start = &committed.commit.to_string()[..8];
        for revision in [Revision::from(committed.commit), start.into(), time.into()] {
            let reader = lake.process();
            assert_eq!(at(&reader, revision).await.unwrap().message, number.to_string());
            assert!(reader.connector().cost().requests <= 13, "{:?}", reader.connector().cost());
        }
    }

    let reader = lake.process();
    let (mut log, mut count) = (reader.log(&lake.tip(MAIN).await), 0);
    while let Some(commit) = log.next().await.unwrap() {
        count += 1;
        assert_eq!(commit.id, commits[1000 - count].commit);
    }
    let cost = reader.connector().cost();
    assert!(count == 1000 && cost.requests < 1020 && cost.round_trips < 100, "{cost:?}");
}

#[tokio::test(start_paused = true)]
async fn a_wrong_revision_says_so() {
    let lake = Lake::new().await;
    let timeline = lake.process();
    note(&timeline, MAIN, "only").await;
    for (text, says) in [
        ("nonesuch", "no branch, tag, commit or time"),
        ("9", "no commit"),
        ("1-00000000", "no commit"),
        ("1999-01-01", "no commit from 1999-01-01T00:00:00Z"),
    ] {
        let error = at(&timeline, text).await.unwrap_err();
        assert!(matches!(&error, Error::NotFound(it) if it.contains(says)), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn upkeep_keeps_the_commits_id_and_adds_none() {
    let lake = Lake::new().await;
    let timeline = lake.process();
    write(&timeline, MAIN, "a").await;
    let second = write(&timeline, MAIN, "b").await.commit;
    compact(&timeline).await;
    write(&timeline, MAIN, "c").await;
    assert_eq!(lake.messages(MAIN).await, ["a", "b", "c"]);
    assert_eq!(at(&timeline, second).await.unwrap().registry.tracks["rows"].segments.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn branches_part_and_share_one_counter_of_ids() {
    let lake = Lake::new().await;
    let (timeline, stale) = (lake.process(), lake.process());
    write(&stale, MAIN, "shared").await;
    timeline.create_ref(RefKind::Branch, "side", FROM_MAIN).await.unwrap();
    let side = write(&stale, "side", "theirs").await;
    assert_eq!([side.assigned[0], write(&timeline, MAIN, "ours").await.assigned[0]], [1, 2]);
    assert_eq!(lake.messages("side").await, ["shared", "theirs"]);
    assert_eq!(lake.messages(MAIN).await, ["shared", "ours"]);

    for name in ["side", MAIN, "", "two words"] {
        let made = timeline.create_ref(RefKind::Tag, name, FROM_MAIN).await;
        assert!(matches!(made, Err(Error::Invalid(_))), "{name}");
    }
    assert!(timeline.delete_ref(RefKind::Branch, MAIN).await.is_err());
    assert!(timeline.delete_ref(RefKind::Tag, "side").await.is_err());

    merge(&lake, MAIN, "side").await;
    timeline.delete_ref(RefKind::Branch, "side").await.unwrap();
    assert_eq!(at(&timeline, side.commit).await.unwrap().message, "theirs");
    let late = stale.commit("side", Prepared::new(Vec::new())).await;
    assert!(matches!(late, Err(Error::NotFound(_))));
}

#[tokio::test(start_paused = true)]
async fn a_write_does_not_land_on_a_new_branch_of_the_same_name() {
    let lake = Lake::new().await;
    let timeline = lake.process();
    timeline.create_ref(RefKind::Branch, "side", FROM_MAIN).await.unwrap();
    let prepared = prepare(&timeline, "side", "late").await;
    timeline.delete_ref(RefKind::Branch, "side").await.unwrap();
    timeline.create_ref(RefKind::Branch, "side", FROM_MAIN).await.unwrap();
    let error = timeline.commit("side", prepared).await.unwrap_err();
    assert!(error.to_string().contains("made again"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn the_merge_base_follows_merges_and_outlives_the_floor() {
    let lake = Lake::new().await;
    let timeline = lake.process();
    note(&timeline, MAIN, "fork").await;
    for name in ["x", "y"] {
        timeline.create_ref(RefKind::Branch, name, FROM_MAIN).await.unwrap();
        note(&timeline, name, name).await;
    }
    note(&timeline, MAIN, "ours").await;
    assert_eq!(base(&lake, MAIN, "x").await.unwrap(), "fork");
    merge(&lake, "y", "x").await;
    merge(&lake, MAIN, "y").await;
    note(&timeline, "x", "x again").await;
    assert_eq!(base(&lake, MAIN, "x").await.unwrap(), "x");

    merge(&lake, MAIN, "x").await;
    for branch in [MAIN, "x", MAIN, "x"] {
        note(&timeline, branch, "later").await;
    }
    timeline.collect(everything()).await.unwrap();
    assert_eq!(base(&lake, MAIN, "x").await.unwrap(), "x again");
    assert_eq!(base(&lake, "x", "y").await.unwrap(), "x");
}
