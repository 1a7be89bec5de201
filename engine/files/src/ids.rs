//! Checking an id column: integers or text, and none missing.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_array::{Array, ArrayRef, Int64Array, StringArray};
use arrow_cast::cast;
use arrow_schema::DataType;

use crate::chunk::Faults;
use crate::text::whole;
use crate::{Error, Result};

/// The column as ids. A row without one is added to `faults`.
pub(crate) fn checked(name: &str, column: &ArrayRef, faults: &mut Faults) -> Result<ArrayRef> {
    let ids: ArrayRef = match column.data_type() {
        plain if plain.is_integer() || plain.is_string() => column.clone(),
        DataType::Null => cast(column, &DataType::Int64)?,
        DataType::Dictionary(_, values) => return checked(name, &cast(column, values)?, faults),
        DataType::FixedSizeBinary(16) => Arc::new(
            column.as_fixed_size_binary().iter().map(|id| id.map(uuid)).collect::<StringArray>(),
        ),
        // pandas turns integers into floats as soon as one is missing.
        number if number.is_numeric() => {
            let floats = cast(column, &DataType::Float64)?;
            let integer = |(row, id): (usize, Option<f64>)| {
                let id = id?;
                whole(id).or_else(|| {
                    let problem = format!("{id} is not a valid id: an id is an integer or text");
                    faults.add(row, name, Error::bad_row(problem));
                    None
                })
            };
            let floats = floats.as_primitive::<Float64Type>().iter();
            Arc::new(floats.enumerate().map(integer).collect::<Int64Array>())
        }
        other => {
            let problem = format!("an id is an integer or text, and this column holds {other}");
            return Err(Error::invalid(problem)
                .in_column(name)
                .with_hint("choose another with --id"));
        }
    };
    if ids.null_count() > 0 {
        for row in (0..ids.len()).filter(|&row| ids.is_null(row)) {
            faults.add(row, name, Error::bad_row("the id is missing"));
        }
    }
    Ok(ids)
}

fn uuid(bytes: &[u8]) -> String {
    let digits = |(at, byte): (usize, &u8)| {
        format!("{}{byte:02x}", if matches!(at, 4 | 6 | 8 | 10) { "-" } else { "" })
    };
    bytes.iter().enumerate().map(digits).collect()
}
