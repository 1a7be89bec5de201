//! Object stores for hashlake.
