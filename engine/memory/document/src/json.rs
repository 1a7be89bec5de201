//! Values as JSON.
//!
//! What JSON lacks is a map of one field: `{"$bytes": base64}`, `{"$ref": address}` or
//! `{"$float": "NaN"}`. Such a map is taken for one of these only when spelled exactly as we would
//! spell it, so JSON always comes back as it was given, a JSON Schema's `$ref` included.

use std::collections::BTreeMap;

use data_encoding::BASE64;
use hashlake_protocol::{Address, Error, Result};
use serde_json::{Value as Json, json};

use crate::value::{MAX_DEPTH, Value, too_deep};

impl Value {
    /// Reads JSON text. A whole number that does not fit 64 bits is an error, and is not rounded.
    pub fn parse_json(text: &str) -> Result<Self> {
        let json: Json = serde_json::from_str(text).map_err(|why| match why.to_string() {
            why if why.starts_with("recursion limit") => too_deep(),
            why => Error::Invalid(format!("the value is not JSON: {why}")),
        })?;
        let whole = |number: &&str| !number.contains(['.', 'e', 'E']);
        match numbers(text).filter(whole).find(|number| number.parse::<i64>().is_err()) {
            Some(number) => Err(too_wide(number)),
            None => Self::try_from(json),
        }
    }

    /// The value as JSON.
    pub fn to_json(&self) -> Json {
        match self {
            Self::Null => Json::Null,
            Self::Bool(flag) => json!(flag),
            Self::Integer(number) => json!(number),
            Self::Float(number) if number.is_finite() => json!(number),
            Self::Float(number) => json!({ "$float": number.to_string() }),
            Self::String(text) => json!(text),
            Self::Bytes(bytes) => json!({ "$bytes": BASE64.encode(bytes) }),
            Self::Ref(to) => json!({ "$ref": to.to_string() }),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Map(fields) => fields.iter().map(|(name, it)| (name, it.to_json())).collect(),
        }
    }

    fn from_json(json: Json, depth: usize) -> Result<Self> {
        if let Some(value) = tagged(&json) {
            return Ok(value);
        }
        let deeper = |json| Self::from_json(json, depth.checked_sub(1).ok_or_else(too_deep)?);
        Ok(match json {
            Json::Null => Self::Null,
            Json::Bool(flag) => Self::Bool(flag),
            Json::Number(number) => match (number.as_i64(), number.as_f64()) {
                (Some(whole), _) => Self::Integer(whole),
                (None, Some(float)) if number.is_f64() => Self::Float(float),
                _ => return Err(too_wide(&number.to_string())),
            },
            Json::String(text) => Self::String(text),
            Json::Array(items) => Self::List(items.into_iter().map(deeper).collect::<Result<_>>()?),
            Json::Object(fields) => {
                let fields = fields.into_iter().map(|(name, json)| Ok((name, deeper(json)?)));
                Self::Map(fields.collect::<Result<BTreeMap<_, _>>>()?)
            }
        })
    }
}

impl TryFrom<Json> for Value {
    type Error = Error;

    fn try_from(json: Json) -> Result<Self> {
        Self::from_json(json, MAX_DEPTH)
    }
}

fn tagged(json: &Json) -> Option<Value> {
    let (tag, text) = json.as_object().filter(|fields| fields.len() == 1)?.iter().next()?;
    let value = match (tag.as_str(), text.as_str()?) {
        ("$bytes", text) => Value::Bytes(BASE64.decode(text.as_bytes()).ok()?),
        ("$ref", text) => Value::Ref(text.parse::<Address>().ok()?),
        ("$float", text) => Value::Float(text.parse().ok()?),
        _ => return None,
    };
    (value.to_json() == *json).then_some(value)
}

/// The numbers in valid JSON, as written. The parser itself turns a very long one into a float.
fn numbers(json: &str) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    let ends_token = move |c: char| {
        let inside = quoted;
        quoted ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        inside || !(c.is_ascii_alphanumeric() || "+-.".contains(c))
    };
    json.split(ends_token).filter(|token| token.starts_with(|c: char| c == '-' || c.is_numeric()))
}

fn too_wide(number: &str) -> Error {
    Error::Invalid(format!(
        "the integer {number:.40} does not fit in 64 signed bits: write it as a string or a float"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ValueType;

    #[test]
    fn json_comes_back_as_it_was_given() {
        let reference = format!(r#"{{"$ref":"{}"}}"#, Address::of(b""));
        for (text, kind) in [
            ("null", ValueType::Null),
            ("-9223372036854775808", ValueType::Integer),
            ("1.0", ValueType::Float),
            ("0.30000000000000004", ValueType::Float),
            (r#"{"$float":"NaN"}"#, ValueType::Float),
            (r#"{"$float":"-inf"}"#, ValueType::Float),
            (r#"{"$float":"1.5"}"#, ValueType::Map),
            (r#"{"$bytes":"AAE="}"#, ValueType::Bytes),
            (r#"{"$bytes":"not base64"}"#, ValueType::Map),
            (&reference, ValueType::Ref),
            (r##"{"$ref":"#/definitions/user"}"##, ValueType::Map),
            (r#"["\\","\" 99999999999999999999999",true]"#, ValueType::List),
        ] {
            let value = Value::parse_json(text).unwrap();
            assert_eq!((value.to_json().to_string().as_str(), value.value_type()), (text, kind));
        }
    }

    #[test]
    fn what_cannot_be_kept_is_refused_by_name() {
        for (text, cause) in [
            ("9223372036854775808", "64 signed bits"),
            (r#"{"a\\": [1, -99999999999999999999999]}"#, "-99999999999999999999999"),
            ("1e999", "out of range"),
            ("{'a': 1}", "column 2"),
            ("", "not JSON"),
            (&"[".repeat(100_000), "nested more than 100"),
            (&format!("{}1{}", "[".repeat(101), "]".repeat(101)), "nested more than 100"),
        ] {
            let error = Value::parse_json(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
