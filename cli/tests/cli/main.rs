//! The binary, run as a user runs it.

mod history;
mod reference;
mod shell;
mod upkeep;
