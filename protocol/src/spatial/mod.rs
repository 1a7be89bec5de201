//! Spatial indexes: functions from a vector to the key of a cell, such that near vectors tend to
//! share one. `spec/spatial-index.md` defines their objects and their arithmetic.

mod codebook;
mod imi;
mod index;
mod ivf;
mod key;
mod kmeans;
mod lineage;
mod lsh;
mod modality;
mod object;
mod order;
mod registry;
mod tables;
mod train;

pub use index::SpatialIndex;
pub use key::key_text;
pub use lineage::{MAX_ANCESTORS, Step, reusable_cells};
pub use modality::Modality;
pub use object::{MAX_BITS, MAX_DIM, Object, Params};
pub use registry::{Algorithm, Kind, Partition, Probe, is_registered, register};
pub use tables::{Cell, CellRange, IndexTables, Levers};
pub use train::{Training, sample_size, train};
