//! Commits, history and collection for hashlake.
