//! Commits that need pages which are gone.

use futures::future::join_all;
use hashlake_timeline::{Change, Committed, Error, Prepared, Result, Timeline};

use crate::collection::everything;
use crate::lake::{Lake, MAIN, append, segment};

/// Adds a segment to each of these tracks, in one commit.
async fn write_to(timeline: &Timeline, tracks: impl Iterator<Item = u32>) -> Result<Committed> {
    let uploads = timeline.uploads(&timeline.open().await?, MAIN);
    let Change::Track { change, .. } = append(segment(&uploads, "rows").await, 2) else {
        unreachable!("it appends to a track")
    };
    let changes =
        tracks.map(|it| Change::Track { name: format!("{it:05}"), change: change.clone() });
    timeline.commit(MAIN, Prepared::new(changes.collect()).uploads(uploads)).await
}

async fn paged() -> Lake {
    let lake = Lake::new().await;
    write_to(&lake.process(), 0..5000).await.unwrap();
    lake
}

#[tokio::test(start_paused = true)]
async fn a_missing_page_refuses_only_its_own_commits_of_a_group() {
    let lake = paged().await;
    let page = lake.tip(MAIN).await.registry.page_of("00000").unwrap().key();
    let timeline = lake.process();
    timeline.connector().delete([&page]).await.unwrap();
    let writes = [4000, 0, 4001, 4000].map(|track| write_to(&timeline, track..=track));
    let mut outcomes = join_all(writes).await;
    assert!(matches!(outcomes.remove(1), Err(Error::Missing(key)) if key == page));
    let mut ids: Vec<_> = outcomes.into_iter().map(|it| it.unwrap().assigned[0]).collect();
    ids.sort_unstable();
    assert_eq!(ids, [1, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn collected_pages_expire_a_revert_and_only_delay_a_write() {
    let lake = paged().await;
    let [reverter, writer] = [lake.process(), lake.process()];
    let old = lake.tip(MAIN).await;
    writer.open().await.unwrap();
    write_to(&lake.process(), 0..20).await.unwrap();
    lake.process().collect(everything()).await.unwrap();

    let revert = Prepared::new(vec![Change::Restore(old.registry.clone())]).source(&old);
    assert!(matches!(reverter.commit(MAIN, revert).await, Err(Error::Expired(_))));
    assert_eq!(write_to(&writer, 0..1).await.unwrap().assigned, [2]);
    lake.assert_sound().await;
}
