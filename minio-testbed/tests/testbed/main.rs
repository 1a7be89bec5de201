//! The test bed must itself be right, since other tests and the benchmarks believe it.

mod command;
mod proxy;
