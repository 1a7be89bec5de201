//! The hashlake command.
