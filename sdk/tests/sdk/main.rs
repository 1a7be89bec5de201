//! The SDK as its users meet it.

mod back_ends;
mod blobs;
mod cartridges;
mod crowds;
mod data;
mod distributed;
mod documents;
mod errors;
mod faults;
mod filters;
mod hdc;
mod history;
mod hosts;
mod indexes;
mod keywords;
mod layout;
mod many_tracks;
mod memory_history;
mod merges;
mod model;
mod plans;
mod queries;
mod stale;
mod track_names;
mod vectors;
mod writes;
