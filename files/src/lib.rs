//! File readers and writers for hashlake.
