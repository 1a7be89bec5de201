//! Work that must change no row: compacting, reindexing, collecting and verifying.

use std::time::Duration;

use hashlake::{Collection, Reindex, Result, Store};
use tokio::time::sleep;

use crate::client::{Handle, Process};
use crate::client_log::{Intent, Outcome, Upkeep};
use crate::contents::DatasetId;
use crate::swarm::Feature;

impl Process<'_> {
    pub(super) async fn run_upkeep(&self, handle: &Handle, upkeep: Upkeep) {
        let dataset = match upkeep {
            Upkeep::Compact => self.any_dataset(),
            _ => DatasetId::Track(self.any_track()),
        };
        let call = async |_| {
            match dataset {
                DatasetId::Track(name) => {
                    self.run_track_upkeep(&handle.store.track(name), upkeep).await?
                }
                _ => _ = handle.store.compact_memories().await?,
            }
            Ok(Outcome::Done)
        };
        self.call(handle, Intent::Upkeep(upkeep, dataset), call).await;
    }

    async fn run_track_upkeep(&self, track: &Store, upkeep: Upkeep) -> Result<()> {
        let reindex = Reindex::new().cells(self.dice().pick(&[2, 8, 32]));
        match upkeep {
            Upkeep::Compact => track.compact().await.map(drop),
            Upkeep::Reindex => track.reindex(&reindex).await.map(drop),
            Upkeep::Step => track.reindex(&Reindex::step()).await.map(drop),
            Upkeep::Distributed => {
                self.distribute(track, self.dice().chance(0.5).then_some(&reindex)).await
            }
        }
    }

    /// Drives a rewrite whose tasks run in another process, while the driver's handle moves on.
    async fn distribute(&self, driver: &Store, reindex: Option<&Reindex>) -> Result<()> {
        let Some(mut rewrite) = driver.plan_rewrite(reindex, 2).await? else { return Ok(()) };
        let worker = self.client.start().await?.store.branch(driver.branch_name()).await?;
        let worker = worker.track(driver.track_name());
        while rewrite.tasks() > 0 {
            let mut outcomes = Vec::new();
            for task in 0..rewrite.tasks() {
                outcomes.push(worker.run_task(&rewrite, task).await?);
            }
            sleep(self.dice().span(11)).await;
            if self.dice().chance(0.5) {
                driver.refresh().await?;
            }
            rewrite = driver.end_round(rewrite, outcomes).await?;
        }
        Ok(())
    }

    pub(super) async fn collect(&self) -> Result<()> {
        let dice = self.dice();
        let age = || if dice.chance(0.6) { Duration::ZERO } else { dice.span(16) };
        let mut collection = Collection::default();
        if self.client.stage.swarm.has(Feature::HastyCollectors) {
            collection = collection.grace(age());
        }
        if dice.chance(0.5) {
            collection = collection.keep(age());
        }
        self.store.gc(collection).await.map(drop)
    }

    pub async fn verify(&self) -> Result<()> {
        if let Some(damage) = self.store.verify().await?.damage.first() {
            self.client.stage.violate("told-corrupt", format!("verify found {damage:?}"));
        }
        Ok(())
    }
}
