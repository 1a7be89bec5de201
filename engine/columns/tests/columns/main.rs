//! Types, values, filters and summaries, through the crate's public functions.

mod conform;
mod duckdb;
mod expressions;
mod filters;
mod summaries;
mod table;
mod values;
