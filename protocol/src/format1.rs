//! Reads the heads and manifests of format 1, by rewriting their CBOR as format 2 has it.
//!
//! Nothing writes format 1, and nothing else knows how it differs.

use ciborium::Value;

/// A tag gains the sequence at which it was made.
pub(crate) fn head(head: &mut Value) {
    for tag in entries(field(head, "tags")) {
        *tag = vec![tag.clone(), 0.into()].into();
    }
}

/// Every track and memory counts as being as old as the store, and any commit as a merge.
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
