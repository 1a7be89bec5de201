//! The connector against real stores, and against mocks where no real one can be had.

mod credentials;
mod faults;
mod folder;
mod http2;
mod mock;
mod pacing;
mod providers;
mod s3;
mod suite;

use std::process::Command;
use std::time::Duration;

use bytes::Bytes;

/// What has not happened by then is taken never to happen.
const NEVER: Duration = Duration::from_secs(30);

/// Bytes that do not repeat, so that a range from the wrong place cannot pass.
fn noise(len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes.into()
}

/// Runs one ignored test of this binary as a process that knows nothing of the user's accounts.
fn child(test: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--ignored", "--exact", "--nocapture", test]).env_clear();
    command.env("HOME", "/nonexistent").env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

/// A setting that a test gave its [`child`].
fn from_parent(name: &str) -> String {
    std::env::var(name).expect("this is no test by itself: another one starts it")
}

async fn until(condition: impl Fn() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(NEVER, wait).await.expect("it never happened");
}

#[track_caller]
fn assert_says(message: impl ToString, words: &str) {
    let message = message.to_string();
    assert!(message.contains(words), "{message:?} does not say {words:?}");
}
