//! The spatial indexes, through the crate's public face.

mod conformance;
mod data;
mod levers;
mod lineage;
mod objects;
mod pinned;
mod probes;
mod registry;
mod training;
