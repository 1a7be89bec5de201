//! Canonical CBOR: definite lengths, shortest numbers, and map keys sorted by length, then bytes.

use ciborium::Value;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// The deepest nesting that [`decode`] follows.
const MAX_DEPTH: usize = 128;

/// The canonical encoding of `value`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut tree = Value::serialized(value).expect("our objects are plain data");
    sort_keys(&mut tree);
    write(&tree)
}

/// Decodes a value that fills `bytes` exactly. `what` names it in errors.
pub fn decode<T: DeserializeOwned>(what: &'static str, mut bytes: &[u8]) -> Result<T> {
    use ciborium::de::Error as Fault;
    match ciborium::de::from_reader_with_recursion_limit(&mut bytes, MAX_DEPTH) {
        Ok(value) if bytes.is_empty() => Ok(value),
        Ok(_) => Err(Error::malformed(what, "it has trailing bytes")),
        Err(Fault::Io(_)) => Err(Error::malformed(what, "it is cut short")),
        Err(Fault::Syntax(at)) => Err(Error::malformed(what, format!("not CBOR at byte {at}"))),
        Err(Fault::Semantic(_, why)) => Err(Error::malformed(what, why)),
        Err(Fault::RecursionLimitExceeded) => Err(Error::malformed(what, "it is nested too deep")),
    }
}

/// Decodes a value from CBOR that has been parsed. `what` names it in errors.
pub(crate) fn from_value<T: DeserializeOwned>(what: &'static str, value: &Value) -> Result<T> {
    value.deserialized().map_err(|ciborium::value::Error::Custom(why)| Error::malformed(what, why))
}

fn write(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("a vector takes any write");
    bytes
}

fn sort_keys(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(sort_keys),
        Value::Tag(_, inner) => sort_keys(inner),
        Value::Map(entries) => {
            entries.iter_mut().for_each(|(_, inner)| sort_keys(inner));
            entries.sort_by_cached_key(|(key, _)| {
                let bytes = write(key);
                (bytes.len(), bytes)
            });
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn shorter_keys_come_first() {
        let map = BTreeMap::from([("aa", 1), ("b", 300)]);
        assert_eq!(encode(&map), b"\xa2\x61b\x19\x01\x2c\x62aa\x01");
    }

    #[test]
    fn hostile_lengths_and_depths_are_errors() {
        let huge = b"\x5b\x7f\xff\xff\xff\xff\xff\xff\xff";
        assert!(decode::<serde_bytes::ByteBuf>("sample", huge).is_err());
        assert!(decode::<Value>("sample", &[0x81; 100_000]).is_err());
        assert!(decode::<u8>("sample", b"\x01\x01").is_err());
    }
}
