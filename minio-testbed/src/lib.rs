//! A real S3 server and a faulty proxy, for tests.
