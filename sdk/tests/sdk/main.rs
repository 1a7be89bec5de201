//! The SDK as its users meet it.

mod back_ends;
mod data;
mod faults;
mod filters;
mod keywords;
mod model;
mod queries;
mod writes;
