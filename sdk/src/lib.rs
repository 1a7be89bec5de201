//! A versioned vector database in a bucket, with no server.
