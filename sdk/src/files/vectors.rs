//! Tells a file reader which columns are vectors, and then the write which of those it found.

use arrow_array::RecordBatch;
use hashlake_files::{ReadOptions, VectorColumn};
use hashlake_protocol::track::{Shape, VectorShape};
use hashlake_track::write::USUAL_VECTOR;

use crate::{Error, Metric, Result, VectorOptions, WriteOptions};

/// Leaves the reader to find the vectors if the track has one column of them, which every row
/// needs, or is new and the write names at most one. Otherwise it lists them.
pub(super) fn describe(read: &mut ReadOptions, write: &WriteOptions, shape: Option<&Shape>) {
    let known = shape.map_or(&[][..], |shape| &shape.vectors);
    let is_cosine = |given: Option<Metric>, known: Option<&VectorShape>| {
        known.map(|it| it.metric).or(given).or(write.common.metric).unwrap_or_default()
            == Metric::Cosine
    };
    read.embed.clone_from(&write.common.embed);
    read.known_embed = known.iter().find_map(|it| Some(it.embedding.as_ref()?.column.clone()));
    read.text_columns.extend(write.vectors.iter().filter_map(|it| it.embed.clone()));
    let is_simple = match known {
        [only] => !(only.optional || (write.optional_vectors && write.vector.is_some())),
        _ => shape.is_none(),
    };
    if is_simple && write.vectors.is_empty() && (write.vector.is_none() || read.embed.is_none()) {
        (read.vector, read.optional_vectors) = (write.vector.clone(), write.optional_vectors);
        read.refuse_zero_vectors = is_cosine(None, known.first());
        read.known_vector = known.first().map(|it| it.name.clone());
        read.dimension = known.first().map(|it| it.dim as usize);
        return;
    }

    let is_new = |name: &str| shape.is_none_or(|shape| shape.column(name).is_none());
    let mut named: Vec<_> =
        write.vector.iter().map(VectorOptions::new).chain(write.vectors.clone()).collect();
    if named.is_empty() && known.is_empty() && read.embed.is_none() {
        named.push(USUAL_VECTOR.into());
    }
    let added = named
        .into_iter()
        .filter(|it| it.embed.is_none() && is_new(&it.name))
        .filter(|it| known.iter().all(|known| known.name.to_lowercase() != it.name.to_lowercase()));
    let added = added.map(|it| VectorColumn {
        refuse_zero: is_cosine(it.metric, None),
        optional: write.optional_vectors || shape.is_some(),
        dimension: None,
        name: it.name,
    });
    let known = known.iter().map(|it| VectorColumn {
        name: it.name.clone(),
        dimension: (it.dim > 0).then_some(it.dim as usize),
        refuse_zero: is_cosine(None, Some(it)),
        optional: write.optional_vectors || it.optional || it.embedding.is_some(),
    });
    read.vectors = Some(known.chain(added).collect());
    // Text may be missing wherever its vector may be, which the write decides.
    if write.optional_vectors || shape.is_some() {
        read.text_columns.extend(read.embed.take().into_iter().chain(read.known_embed.take()));
    }
}

/// The options for one batch. They name only the vector columns that it has, since a later file may
/// bring the others. `found` is the one that the reader found by itself.
pub(super) fn options_for(
    batch: &RecordBatch,
    write: &WriteOptions,
    found: Option<&str>,
) -> WriteOptions {
    let has = |name: &str| batch.schema_ref().fields().iter().any(|it| is_same(it.name(), name));
    let mut options = write.clone();
    options.vector = found.map(str::to_owned).or(options.vector).filter(|name| has(name));
    options.vectors.retain(|it| it.embed.is_some() || has(&it.name));
    options
}

/// Refuses a write that names a vector column which neither the track nor any file has.
pub(super) fn check_found(
    write: &WriteOptions,
    shape: Option<&Shape>,
    found: &[String],
    is_listed: bool,
) -> Result<()> {
    let known = shape.into_iter().flat_map(|shape| &shape.vectors).map(|it| &it.name);
    let is_found = |name: &String| found.iter().chain(known.clone()).any(|it| is_same(it, name));
    // Unless it had a list of them, the reader may have given a lone column the track's name.
    let keeps_name = is_listed || found.is_empty();
    let lone = write.vector.iter().filter(|_| keeps_name && write.common.embed.is_none());
    let named = write.vectors.iter().filter(|it| it.embed.is_none()).map(|it| &it.name);
    match lone.chain(named).find(|name| !is_found(name)) {
        Some(name) => {
            Err(Error::invalid(format!("the files have no column of vectors called {name:?}")))
        }
        None => Ok(()),
    }
}

fn is_same(a: &str, b: &str) -> bool {
    a == b || a.to_lowercase() == b.to_lowercase()
}
