//! Column values, schemas and filters for hashlake.
