//! Hyperdimensional memory and the KMF format.
