//! The binary, run as a user runs it.

mod reference;
mod shell;
