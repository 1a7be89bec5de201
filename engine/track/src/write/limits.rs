//! Refuses a track's columns and settings if they are too many, or cannot go together. No I/O.

use arrow_schema::DataType;
use hashlake_base::{Error, Result};
use hashlake_columns::{decode_type, describe_type, is_sortable};
use hashlake_protocol::segment::{SEQUENCE, TIME};
use hashlake_protocol::track::Shape;

use super::IndexSpec;
use crate::table::{QUERY, SCORE, URI};

const MAX_COLUMNS: usize = 4096;
const MAX_VECTOR_COLUMNS: usize = 64;
const MAX_KEY_COLUMNS: usize = 16;

pub(super) fn check_shape(shape: &Shape) -> Result<()> {
    let key = shape.cluster_by.as_deref().unwrap_or_default();
    for (what, count, limit) in [
        ("columns", shape.columns.len(), MAX_COLUMNS),
        ("vector columns", shape.vectors.len(), MAX_VECTOR_COLUMNS),
        ("columns in its cluster key", key.len(), MAX_KEY_COLUMNS),
    ] {
        if count > limit {
            return Err(Error::invalid(format!("a track can have at most {limit} {what}")));
        }
    }
    for vectors in &shape.vectors {
        let name = vectors.name.as_str();
        if [QUERY, SCORE, SEQUENCE, TIME, URI, &shape.id].contains(&name) {
            return Err(Error::invalid(format!("a vector column cannot be called {name:?}")));
        }
        IndexSpec::check(vectors)?;
    }
    for (at, name) in key.iter().enumerate() {
        let data_type = shape.column(name).map(|it| decode_type(&it.data_type)).transpose()?;
        let why = match data_type {
            _ if key[..at].contains(name) => "is in the key twice".to_owned(),
            _ if shape.vector(name).is_some() => "holds vectors, which have no order".to_owned(),
            Some(other) if !is_sortable(&other) => {
                format!("is {}, which has no order", describe_type(&other))
            }
            _ => continue,
        };
        return Err(Error::invalid(format!("cannot cluster the rows: the column {name:?} {why}")));
    }
    let Some(column) = shape.keywords.as_ref().and_then(|name| shape.column(name)) else {
        return Ok(());
    };
    if column.name == shape.id {
        return Err(Error::invalid(
            "keyword search cannot cover the id column: copy it to another",
        ));
    }
    check_text(&column.name, &decode_type(&column.data_type)?)
}

pub(super) fn check_text(name: &str, data_type: &DataType) -> Result<()> {
    match data_type {
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View | DataType::Null => Ok(()),
        DataType::Dictionary(_, values) => check_text(name, values),
        other => Err(Error::invalid(format!(
            "the column {name:?} is {}, and not text",
            describe_type(other)
        ))),
    }
}
