//! The timeline on a store in memory, 25 ms away on tokio's paused clock.

mod backup;
mod collection;
mod commits;
mod history;
mod lake;
mod pages;
