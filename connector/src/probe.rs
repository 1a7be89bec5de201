//! Finds out whether a store honours conditional writes. One that ignores them would lose commits.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use crate::{Connector, Error, ErrorKind, Expect, Result, Swap, Version};

const ATTEMPTS: u32 = 10;

impl Connector {
    /// Fails with [`ErrorKind::Unsupported`] unless the store accepts writes whose condition holds
    /// and refuses the rest. Takes three round trips, on keys under `probe/` that it then deletes.
    pub async fn probe_conditional_writes(&self) -> Result<()> {
        // Concurrent probes need distinct keys. Nothing depends on the names, so a simulation still
        // replays, as long as its faults do not depend on them either.
        let nonce = RandomState::new().hash_one(std::process::id());
        let keys = ["taken", "swapped", "missing"].map(|role| format!("probe/{nonce:016x}-{role}"));
        let verdict = self.probe(&keys).await;
        if verdict.as_ref().is_err_and(|error| error.kind() != ErrorKind::Unsupported) {
            return verdict;
        }
        // A writer may lack permission to delete, and what is left behind is only a few bytes.
        if let Err(error) = self.delete(&keys).await {
            tracing::debug!(%error, "the probe's objects remain");
        }
        verdict
    }

    async fn probe(&self, [taken, swapped, missing]: &[String; 3]) -> Result<()> {
        let (_, current) = tokio::try_join!(self.create(taken), self.create(swapped))?;
        let wrong = Version(object_store::UpdateVersion {
            e_tag: Some(format!("\"{:032x}\"", 1)),
            version: current.0.version.as_ref().map(|_| "1".to_owned()),
        });
        tokio::try_join!(
            self.must_refuse(taken, Expect::Absent, "If-None-Match"),
            self.must_refuse(taken, Expect::Version(wrong), "If-Match"),
            self.must_refuse(
                missing,
                Expect::Version(current.clone()),
                "If-Match on a missing key"
            ),
            self.must_accept(swapped, Expect::Version(current)),
        )?;
        Ok(())
    }

    async fn create(&self, key: &str) -> Result<Version> {
        self.put_until_known(key, "created", Expect::Absent).await?.ok_or_else(|| self.refuses())
    }

    async fn must_accept(&self, key: &str, expect: Expect) -> Result<()> {
        self.put_until_known(key, "swapped", expect).await?.map(drop).ok_or_else(|| self.refuses())
    }

    async fn must_refuse(&self, key: &str, expect: Expect, condition: &str) -> Result<()> {
        match self.put_until_known(key, "overwritten", expect).await? {
            None => Ok(()),
            Some(_) => Err(self.unfit(format_args!("ignores {condition}"))),
        }
    }

    /// Repeats a conditional write until it is known to have landed (`Some`) or not.
    async fn put_until_known(
        &self,
        key: &str,
        body: &'static str,
        expect: Expect,
    ) -> Result<Option<Version>> {
        let mut doubt = None;
        for attempt in 0..ATTEMPTS {
            match self.put_if(key, Bytes::from(body), expect.clone()).await? {
                Swap::Done(version) => return Ok(Some(version)),
                Swap::Refused if doubt.is_none() => return Ok(None),
                Swap::Refused => {
                    let stored = self.get_versioned(key).await?;
                    return Ok(stored
                        .filter(|(bytes, _)| bytes == body)
                        .map(|(_, version)| version));
                }
                Swap::Throttled => {}
                Swap::Unknown(error) => doubt = Some(error),
            }
            sleep(Duration::from_millis(50) * attempt * attempt.min(4)).await;
        }
        Err(doubt.unwrap_or_else(|| {
            Error::new(ErrorKind::Throttled, format_args!("{} throttles every write", self.url()))
        }))
    }

    fn refuses(&self) -> Error {
        self.unfit(format_args!("refuses a write whose condition holds"))
    }

    fn unfit(&self, fault: std::fmt::Arguments<'_>) -> Error {
        let message = format!(
            "{} {fault}, so it cannot hold commits safely; use a store with conditional writes",
            self.url()
        );
        Error::new(ErrorKind::Unsupported, message)
    }
}
