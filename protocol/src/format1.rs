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
    for kind in ["tracks", "memories"] {
        let all = field(manifest, "registry").and_then(|registry| field(registry, kind));
        entries(all).for_each(|entry| add(entry, "lineage", vec![Value::from(0)].into()));
    }
}

fn field<'a>(map: &'a mut Value, name: &str) -> Option<&'a mut Value> {
    let mut fields = map.as_map_mut()?.iter_mut();
    fields.find(|(key, _)| key.as_text() == Some(name)).map(|(_, value)| value)
}

fn entries(map: Option<&mut Value>) -> impl Iterator<Item = &mut Value> {
    map.and_then(Value::as_map_mut).into_iter().flatten().map(|(_, value)| value)
}

fn add(map: &mut Value, name: &str, value: Value) {
    if let Some(fields) = map.as_map_mut() {
        fields.push((name.into(), value));
    }
}
