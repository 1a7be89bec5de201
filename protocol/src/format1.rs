//! Reads heads and manifests of format 1, by upgrading their CBOR to format 2.
//!
//! Nothing writes format 1.

use ciborium::Value;

/// Format 2 records the sequence at which a tag was made, so use 0.
pub(crate) fn head(head: &mut Value) {
    for tag in entries(field(head, "tags")) {
        *tag = vec![tag.clone(), 0.into()].into();
    }
}

/// Format 1 has no `lineage` or `last_merge`, so assume that every track and memory is as old as
/// the store, and that any commit may be a merge.
pub(crate) fn manifest(manifest: &mut Value) {
    if let Some(format) = field(manifest, "format") {
        *format = 2.into();
    }
    let number = field(manifest, "id").and_then(|id| id.as_array()?.first().cloned());
    add(manifest, "last_merge", number.unwrap_or(Value::Null));
    let tracks = field(manifest, "registry").and_then(|registry| field(registry, "tracks"));
    entries(tracks).for_each(|it| _ = track(it));
    for kind in ["tracks", "memories"] {
        let all = field(manifest, "registry").and_then(|registry| field(registry, kind));
        entries(all).for_each(|entry| add(entry, "lineage", vec![Value::from(0)].into()));
    }
}

/// A track of format 1 has one vector column, which its shape, indexes and entries all imply.
/// `None` if it is malformed, which decoding it then reports.
fn track(track: &mut Value) -> Option<()> {
    let shape = field(track, "shape")?;
    let (name, dim) = (remove(shape, "vector")?, field(shape, "dim")?.clone());
    let mut vector = split_off(shape, &["dim", "metric", "embedding"]);
    add(&mut vector, "name", name.clone());
    let indexing = split_off(shape, &["index", "cells", "tables", "replicate_probes"]);
    add(&mut vector, "indexing", indexing);
    add(shape, "vectors", vec![vector].into());
    items(field(track, "indexes")).for_each(|index| add(index, "column", name.clone()));
    for entry in items(field(track, "segments")) {
        if let Some(index) = remove(entry, "index") {
            add(entry, "indexes", Value::Map(vec![(name.clone(), index)]));
        }
        add(entry, "format1", vec![name.clone(), dim.clone()].into());
    }
    Some(())
}

fn field<'a>(map: &'a mut Value, name: &str) -> Option<&'a mut Value> {
    let mut fields = map.as_map_mut()?.iter_mut();
    fields.find(|(key, _)| key.as_text() == Some(name)).map(|(_, value)| value)
}

fn entries(map: Option<&mut Value>) -> impl Iterator<Item = &mut Value> {
    map.and_then(Value::as_map_mut).into_iter().flatten().map(|(_, value)| value)
}

fn items(array: Option<&mut Value>) -> impl Iterator<Item = &mut Value> {
    array.and_then(Value::as_array_mut).into_iter().flatten()
}

fn remove(map: &mut Value, name: &str) -> Option<Value> {
    let fields = map.as_map_mut()?;
    let at = fields.iter().position(|(key, _)| key.as_text() == Some(name))?;
    Some(fields.remove(at).1)
}

/// Moves some fields of a map to a new one.
fn split_off(map: &mut Value, names: &[&str]) -> Value {
    Value::Map(names.iter().filter_map(|&name| Some((name.into(), remove(map, name)?))).collect())
}

fn add(map: &mut Value, name: &str, value: Value) {
    if let Some(fields) = map.as_map_mut() {
        fields.push((name.into(), value));
    }
}
