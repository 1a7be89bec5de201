//! Types, values, filters and zone maps, through the crate's public functions.

mod conform;
mod duckdb;
mod expressions;
mod filters;
mod table;
mod values;
mod zone_maps;
