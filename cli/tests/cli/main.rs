//! The binary, run as a user runs it.

mod backup;
mod bad_input;
mod bucket;
mod cartridges;
mod completions;
mod conventions;
mod hdc;
mod history;
mod indexes;
mod layout;
mod memories;
mod neural;
mod reference;
mod rows;
mod shell;
mod tracks;
mod upkeep;
