//! The SDK as its users meet it.

mod back_ends;
mod blobs;
mod data;
mod documents;
mod faults;
mod filters;
mod keywords;
mod crowds;
mod history;
mod hdc;
mod model;
mod queries;
mod writes;
