//! The SDK as its users meet it.

mod back_ends;
mod data;
mod faults;
mod model;
mod queries;
mod writes;
