//! The SDK as its users meet it.

mod back_ends;
mod blobs;
mod cartridges;
mod crowds;
mod data;
mod distributed;
mod documents;
mod faults;
mod filters;
mod hdc;
mod history;
mod indexes;
mod keywords;
mod memory_history;
mod merges;
mod model;
mod queries;
mod stale;
mod writes;
