//! The engine, against brute force.

mod file;
mod learning;
mod rig;
mod search;
mod tiers;
