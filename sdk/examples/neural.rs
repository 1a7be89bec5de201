//! Teaches a neural index that its users want rows of the query's own colour, which the vectors
//! hardly show.
//!
//!     cargo run --release -p hashlake --features neural --example neural

use hashlake::arrow_array::RecordBatch;
use hashlake::blocking::Store;
use hashlake::neural::{Config, Feedback, Mode, Query};
use hashlake::{Id, vector_column};

const DIM: usize = 8;

/// A point in a cube. The last element is its colour: that of even rows, or of odd ones.
fn point(row: i64) -> Vec<f32> {
    let place = [2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0].map(|it| (row as f32 * f32::sqrt(it)).sin());
    place.into_iter().chain([if row % 2 == 0 { 0.1 } else { -0.1 }]).collect()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store = Store::create("memory://")?;
    let vectors = vector_column((0..2000).flat_map(point).collect(), DIM)?;
    store.upsert([RecordBatch::try_from_iter([("vector", vectors)])?])?;
    let index = store.neural("colours");
    index.build(&Config::default())?;

    let wanted = |row: i64, mode: Mode, k: usize| -> hashlake::Result<Vec<Id>> {
        let hits = index.search(&Query::vector(point(row)).mode(mode).k(k))?.remove(0).ids;
        Ok(hits
            .into_iter()
            .filter(|id| matches!(id, Id::Integer(it) if it % 2 == row % 2))
            .collect())
    };
    let judge = |row| Ok(Feedback::new(point(row), wanted(row, Mode::Vector, 30)?));
    index.train((2000..2400).map(judge).collect::<hashlake::Result<Vec<_>>>()?)?;
    index.publish()?;

    for mode in [Mode::Vector, Mode::Neural] {
        let found = (3000..3100).map(|row| wanted(row, mode, 10).map(|hits| hits.len()));
        println!(
            "{mode:?}: {} of 1000 hits have the right colour",
            found.sum::<hashlake::Result<usize>>()?
        );
    }
    Ok(())
}
