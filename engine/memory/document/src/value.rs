//! The nine kinds of value, and the one encoding of each.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use ciborium::Value as Cbor;
use hashlake_protocol::{Address, Error, Result, cbor};

/// The most lists and maps that may lie within each other.
pub const MAX_DEPTH: usize = 100;
/// The largest value, as encoded. A larger one belongs in a blob, with a [`Value::Ref`] to it.
pub const MAX_VALUE_BYTES: usize = 16 << 20;

const WHAT: &str = "document value";
/// CBOR's tag for an identifier.
const REF_TAG: u64 = 39;

/// The value of a document.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Value {
    /// Nothing, which is not the same as a deleted document.
    #[default]
    Null,
    /// True or false.
    Bool(bool),
    /// A whole number.
    Integer(i64),
    /// A float. Once stored, -0.0 is 0.0 and all NaNs are one.
    Float(f64),
    /// Text.
    String(String),
    /// Raw bytes.
    Bytes(Vec<u8>),
    /// Values in order.
    List(Vec<Value>),
    /// Values by name.
    Map(BTreeMap<String, Value>),
    /// The hash of something else, such as a blob or another document.
    Ref(Address),
}

/// The kind of a [`Value`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[expect(missing_docs, reason = "each is the variant of `Value` with its name")]
pub enum ValueType {
    Null,
    Bool,
    Integer,
    Float,
    String,
    Bytes,
    List,
    Map,
    Ref,
}

impl ValueType {
    const NAMES: [(Self, &'static str); 9] = [
        (Self::Null, "null"),
        (Self::Bool, "bool"),
        (Self::Integer, "integer"),
        (Self::Float, "float"),
        (Self::String, "string"),
        (Self::Bytes, "bytes"),
        (Self::List, "list"),
        (Self::Map, "map"),
        (Self::Ref, "ref"),
    ];
}

impl fmt::Display for ValueType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize].1)
    }
}

impl FromStr for ValueType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text));
        found.map(|(kind, _)| *kind).ok_or_else(|| {
            let names = Self::NAMES.map(|(_, name)| name).join(", ");
            Error::Invalid(format!("{text:?} is not a type of value: choose from {names}"))
        })
    }
}

impl Value {
    /// Its kind.
    pub fn value_type(&self) -> ValueType {
        match self {
            Self::Null => ValueType::Null,
            Self::Bool(_) => ValueType::Bool,
            Self::Integer(_) => ValueType::Integer,
            Self::Float(_) => ValueType::Float,
            Self::String(_) => ValueType::String,
            Self::Bytes(_) => ValueType::Bytes,
            Self::List(_) => ValueType::List,
            Self::Map(_) => ValueType::Map,
            Self::Ref(_) => ValueType::Ref,
        }
    }

    /// What is reached by a map's key, or a list's position, for each step of `path`.
    pub fn at(&self, path: &[impl AsRef<str>]) -> Option<&Self> {
        path.iter().try_fold(self, |value, step| match value {
            Self::Map(fields) => fields.get(step.as_ref()),
            Self::List(items) => items.get(step.as_ref().parse::<usize>().ok()?),
            _ => None,
        })
    }

    /// The hash of a document with this value. It fails for a value past the limits.
    pub fn hash(&self) -> Result<Address> {
        Ok(Address::of(&self.encode()?))
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        ciborium::into_writer(&self.to_cbor(MAX_DEPTH)?, &mut bytes)
            .expect("a vector takes any write");
        if bytes.len() > MAX_VALUE_BYTES {
            return Err(Error::Invalid(format!(
                "the value is too large: {} bytes, where the limit is {MAX_VALUE_BYTES}; \
                 store it as a blob",
                bytes.len()
            )));
        }
        Ok(bytes)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        Self::from_cbor(cbor::decode(WHAT, bytes)?)
    }

    fn to_cbor(&self, depth: usize) -> Result<Cbor> {
        let deeper = || depth.checked_sub(1).ok_or_else(too_deep);
        Ok(match self {
            Self::Null => Cbor::Null,
            Self::Bool(flag) => Cbor::Bool(*flag),
            Self::Integer(number) => Cbor::Integer((*number).into()),
            Self::Float(number) if number.is_nan() => Cbor::Float(f64::from_bits(0x7ff8 << 48)),
            // Adding zero turns -0.0 into 0.0, and changes nothing else.
            Self::Float(number) => Cbor::Float(number + 0.0),
            Self::String(text) => Cbor::Text(text.clone()),
            Self::Bytes(bytes) => Cbor::Bytes(bytes.clone()),
            Self::Ref(to) => Cbor::Tag(REF_TAG, Cbor::Bytes(to.to_bytes().into()).into()),
            Self::List(items) => {
                let depth = deeper()?;
                Cbor::Array(items.iter().map(|item| item.to_cbor(depth)).collect::<Result<_>>()?)
            }
            Self::Map(fields) => {
                let (depth, mut fields) = (deeper()?, Vec::from_iter(fields));
                fields.sort_by_key(|(name, _)| name.len());
                let fields = fields.into_iter();
                let fields =
                    fields.map(|(name, it)| Ok((name.as_str().into(), it.to_cbor(depth)?)));
                Cbor::Map(fields.collect::<Result<_>>()?)
            }
        })
    }

    fn from_cbor(item: Cbor) -> Result<Self> {
        let foreign = || Error::malformed(WHAT, "it is none of the nine types");
        Ok(match item {
            Cbor::Null => Self::Null,
            Cbor::Bool(flag) => Self::Bool(flag),
            Cbor::Integer(number) => Self::Integer(number.try_into().map_err(|_| foreign())?),
            Cbor::Float(number) => Self::Float(number),
            Cbor::Text(text) => Self::String(text),
            Cbor::Bytes(bytes) => Self::Bytes(bytes),
            Cbor::Tag(REF_TAG, to) => {
                Self::Ref(Address::from_bytes(to.as_bytes().ok_or_else(foreign)?)?)
            }
            Cbor::Array(items) => {
                Self::List(items.into_iter().map(Self::from_cbor).collect::<Result<_>>()?)
            }
            Cbor::Map(fields) => {
                let field = |(name, value): (Cbor, Cbor)| {
                    Ok((name.into_text().map_err(|_| foreign())?, Self::from_cbor(value)?))
                };
                Self::Map(fields.into_iter().map(field).collect::<Result<_>>()?)
            }
            _ => return Err(foreign()),
        })
    }
}

pub(crate) fn too_deep() -> Error {
    Error::Invalid(format!("the value is nested more than {MAX_DEPTH} deep"))
}

macro_rules! values_from {
    ($($from:ty => $variant:ident),*) => {$(
        impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

values_from!(
    bool => Bool, i32 => Integer, i64 => Integer, f64 => Float, &str => String, String => String,
    &[u8] => Bytes, Vec<Value> => List, BTreeMap<String, Value> => Map, Address => Ref
);

#[cfg(test)]
mod tests {
    use super::*;

    fn nested(depth: usize) -> Value {
        (0..depth).fold(Value::Ref(Address::of(b"")), |value, _| Value::List(vec![value]))
    }

    #[test]
    fn the_encoding_is_pinned() {
        let value = Value::parse_json(r#"{"bb":[1,-2,1.5,null,true],"c":{"$bytes":"AQ=="}}"#);
        let bytes = b"\xa2\x61c\x41\x01\x62bb\x85\x01\x21\xf9\x3e\x00\xf6\xf5";
        assert_eq!(value.unwrap().encode().unwrap(), bytes);
        assert_eq!(Value::Ref(Address::of(b"")).encode().unwrap()[..5], *b"\xd8\x27\x58\x21\x1e");
    }

    #[test]
    fn zeros_and_nans_have_one_encoding_each() {
        let encode = |number: f64| Value::Float(number).encode().unwrap();
        assert_eq!(encode(-0.0), b"\xf9\x00\x00");
        for nan in [f64::NAN, -f64::NAN, f64::from_bits(0x7ff0_0000_0000_0001)] {
            assert_eq!(encode(nan), b"\xf9\x7e\x00");
        }
        assert_ne!(encode(1.0), Value::Integer(1).encode().unwrap());
    }

    #[test]
    fn whatever_may_be_written_can_be_read() {
        assert_eq!(Value::decode(&nested(MAX_DEPTH).encode().unwrap()), Ok(nested(MAX_DEPTH)));
        assert_eq!(nested(MAX_DEPTH + 1).encode(), Err(too_deep()));
        let error = Value::Bytes(vec![0; MAX_VALUE_BYTES]).encode().unwrap_err();
        assert!(error.to_string().contains("too large"), "{error}");
    }

    #[test]
    fn types_are_known_by_name() {
        for (kind, name) in ValueType::NAMES {
            assert_eq!((kind.to_string().as_str(), name.parse()), (name, Ok(kind)));
        }
    }
}
