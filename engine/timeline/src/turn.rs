//! Prevents starvation of a read-modify-write commit. A writer that keeps losing races takes a
//! *turn*: a short advisory lock on its branch, during which other writers wait.

use std::time::Duration;

use hashlake_protocol::head::Turn;
use hashlake_protocol::manifest::Nonce;
use tokio::time::Instant;

use crate::draft::Refusal;
use crate::env::micros;
use crate::ticket::Action;
use crate::{Error, Prepared, Result, Snapshot, Timeline};

/// How many races a writer may lose before it takes a turn.
const FREE_LOSSES: u32 = 2;
const MAX_LOSSES: u32 = 64;
const SHORTEST_TURN: Duration = Duration::from_secs(1);
const LONGEST_TURN: Duration = Duration::from_secs(60);
const LONGEST_POLL: Duration = Duration::from_millis(250);

/// The retry state of a commit that must be recomputed whenever it loses a race.
#[derive(Debug)]
pub struct Attempts {
    timeline: Timeline,
    branch: String,
    losses: u32,
    began: Instant,
    /// The current attempt's turn, if any: its holder nonce and its length.
    turn: Option<(Nonce, Duration)>,
}

impl Timeline {
    /// Begins the first attempt at a commit to `branch`.
    pub fn attempts(&self, branch: &str) -> Attempts {
        let (timeline, branch) = (self.clone(), branch.to_owned());
        Attempts { timeline, branch, losses: 0, began: Instant::now(), turn: None }
    }

    /// Waits up to `patience` for another writer's turn to end. Returns the patience left.
    pub(crate) async fn wait_for_turn(
        &self,
        branch: &str,
        turn: Turn,
        patience: Duration,
    ) -> Result<Duration> {
        let began = Instant::now();
        while began.elapsed() < patience && self.env().now() < turn.until {
            let pause = (began.elapsed() / 4).clamp(Duration::from_millis(10), LONGEST_POLL);
            self.env().pause(pause).await;
            if self.refresh().await?.head().turns.get(branch) != Some(&turn) {
                break;
            }
        }
        Ok(patience.saturating_sub(began.elapsed()))
    }
}

impl Attempts {
    /// Lets a commit use this attempt's turn, which ends when the commit lands.
    pub fn admit(&self, prepared: Prepared) -> Prepared {
        prepared.in_turn(self.turn.map(|(holder, _)| holder))
    }

    /// Counts a lost race. Returns the snapshot for the next attempt, or `None` after too many.
    pub async fn again(&mut self) -> Result<Option<Snapshot>> {
        self.losses += 1;
        if self.losses >= MAX_LOSSES {
            return Ok(None);
        }
        let snapshot = match self.losses {
            ..=FREE_LOSSES => self.timeline.refresh().await?,
            _ => self.take_turn().await?,
        };
        self.began = Instant::now();
        Ok(Some(snapshot))
    }

    /// Releases the turn, if no commit has ended it. If that fails, the turn expires by itself.
    pub async fn end(self) {
        let Some(((holder, _), latest)) = self.turn.zip(self.timeline.latest()) else { return };
        if latest.head().turns.get(&self.branch).is_some_and(|turn| turn.holder == holder) {
            let action = Action::Turn { branch: self.branch, turn: None, after: Some(holder) };
            if let Err(error) = self.timeline.perform(Some(&latest), action).await {
                tracing::debug!(%error, "cannot give up a turn");
            }
        }
    }

    /// Takes a turn four times as long as the last attempt, and at least twice the last turn.
    async fn take_turn(&mut self) -> Result<Snapshot> {
        let (timeline, env) = (&self.timeline, self.timeline.env());
        let (mut after, earlier) = self.turn.unzip();
        let length = (self.began.elapsed() * 4).max(earlier.unwrap_or_default() * 2);
        let (holder, length) = (env.nonce(), length.clamp(SHORTEST_TURN, LONGEST_TURN));
        let (store, began) = (timeline.open().await?.head().store, Instant::now());
        self.turn = Some((holder, length));
        while began.elapsed() < 2 * LONGEST_TURN {
            let until = env.now().saturating_add(2 * micros(length));
            let turn = Some(Turn { holder, until, millis: length.as_millis() as u32 });
            let action = Action::Turn { branch: self.branch.clone(), turn, after };
            match timeline.submit(store, action).await {
                Ok(landed) => return Ok(landed.snapshot),
                Err(Refusal::TurnTaken(other)) => {
                    timeline.wait_for_turn(&self.branch, other, length_of(other)).await?;
                    after = Some(other.holder);
                }
                // Carry on without the turn: the caller would take this error to be about its
                // commit.
                Err(Refusal::Failed(Error::OutcomeUnknown(_))) => break,
                Err(refusal) => return Err(refusal.into_error()),
            }
        }
        timeline.refresh().await
    }
}

pub(crate) fn length_of(turn: Turn) -> Duration {
    Duration::from_millis(turn.millis.into()).min(LONGEST_TURN)
}
