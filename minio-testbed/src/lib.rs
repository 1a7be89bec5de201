//! A real S3 server, and a proxy in front of it that counts requests and adds delay and faults.
//!
//! ```no_run
//! use minio_testbed::{Fault, FaultKind, Settings, TestBed};
//!
//! let site = TestBed::shared().site();
//! let lost = Fault::new(FaultKind::LoseResponse).method("PUT").key("head").rate(0.3);
//! site.proxy().set(Settings::s3_like().fault(lost));
//! // Open `site.url()` with `site.options()`, or run a command with `site.env()`.
//! assert_eq!(site.proxy().counts().requests, 0);
//! ```
//!
//! Everything listens on loopback. Every call blocks, and works with or without a tokio runtime.
//! This crate is internal to hashlake and may change in any release.

#![expect(clippy::disallowed_methods, reason = "the server and the proxy run in real time")]

mod background;
mod bed;
mod control;
mod install;
mod proxy;
mod server;

pub use bed::{Site, TestBed};
pub use control::Control;
pub use proxy::{Counts, Fault, FaultKind, Logged, Proxy, Settings};

/// The bucket that every test bed has.
pub const BUCKET: &str = "testbed";
/// The region that requests are signed for.
pub const REGION: &str = "us-east-1";
/// The access key that the server takes.
pub const ACCESS_KEY_ID: &str = "testbed";
/// The secret key that the server takes.
pub const SECRET_ACCESS_KEY: &str = "testbed-secret";
