//! Tests of the hyperdimensional memory, with no store.

mod adapters;
mod branches;
mod conformance;
mod consolidation;
mod kmf;
mod operations;
mod recall;
mod rig;
