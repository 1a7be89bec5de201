//! The engine, on layers that are kept in the process.

mod bad_input;
mod branches;
mod graph;
mod model;
mod questions;
mod rig;
mod topics;
