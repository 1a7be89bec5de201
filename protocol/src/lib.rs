//! The bytes and maths of hashlake.
