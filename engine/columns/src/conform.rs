//! Schema evolution: fits a batch to a track's columns, by converting it or widening their types.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type};
use arrow_array::{Array, ArrayRef, Int64Array, StructArray, UInt64Array, new_null_array};
use arrow_cast::display::array_value_to_string;
use arrow_cast::{CastOptions, cast, cast_with_options};
use arrow_schema::{ArrowError, DataType, Field, FieldRef, Fields};
use arrow_select::take::take;

use crate::lists::{Lists, fixed_len, item_field, struct_field};
use crate::{Encoder, Error, Result, decode, describe_type, temporal};

/// Converts a batch's column `name` to the track's type, or fails with [`Error::Clash`] if that
/// would lose information. Try [`widen`] first.
pub fn conform(name: &str, array: &ArrayRef, stored: &DataType) -> Result<ArrayRef> {
    convert(array, stored).map_err(|Loss(why)| Error::Clash {
        column: name.to_owned(),
        stored: describe_type(stored),
        incoming: describe_type(array.data_type()),
        why,
    })
}

/// The wider type that a track's column needs to hold `incoming`, or `None` if it needs no change.
///
/// Values and zone maps written under `stored` stay valid: `null` becomes any type, a struct gains
/// trailing fields, and a nested field becomes nullable. The batch still needs [`conform`].
pub fn widen(stored: &DataType, incoming: &DataType) -> Option<DataType> {
    Some(union(stored, incoming)).filter(|wider| wider != stored)
}

/// Whether value bytes of the type `written` can be decoded as `wanted` with no conversion.
pub fn reads_as(written: &DataType, wanted: &DataType) -> bool {
    union(written, wanted) == *wanted
}

/// Converts one encoded value of the column `name` to another type. Fails as [`conform`] does.
pub fn recode(name: &str, value: &[u8], from: &DataType, to: &DataType) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Encoder::new(&conform(name, &decode(from, &[Some(value)])?, to)?)?.encode(0, &mut bytes);
    Ok(bytes)
}

fn union(stored: &DataType, incoming: &DataType) -> DataType {
    use DataType::*;
    let field = |old: &FieldRef, new: &FieldRef| {
        let data_type = union(old.data_type(), new.data_type());
        Arc::new(Field::new(old.name(), data_type, old.is_nullable() || new.is_nullable()))
    };
    let nullable = |field: &FieldRef| Arc::new(field.as_ref().clone().with_nullable(true));
    match (stored, incoming, item_field(incoming)) {
        (Null, ..) => incoming.clone(),
        (Struct(old), Struct(new), _) if old != new => {
            let kept = old.iter().map(|f| match new.find(f.name()) {
                Some((_, same)) => field(f, same),
                None => nullable(f),
            });
            let added = new.iter().filter(|f| old.find(f.name()).is_none()).map(nullable);
            Struct(kept.chain(added).collect())
        }
        (Map(old, sorted), Map(new, also_sorted), _) => match (old.data_type(), new.data_type()) {
            (Struct(old_pair), Struct(new_pair)) => {
                let pair: Fields =
                    old_pair.iter().zip(new_pair).map(|(a, b)| field(a, b)).collect();
                Map(Arc::new(Field::new_struct(old.name(), pair, false)), *sorted && *also_sorted)
            }
            _ => stored.clone(),
        },
        (List(old), _, Some(new)) => List(field(old, new)),
        (LargeList(old), _, Some(new)) => LargeList(field(old, new)),
        (FixedSizeList(old, len), _, Some(new)) => FixedSizeList(field(old, new), *len),
        _ => stored.clone(),
    }
}

/// Why a conversion was refused.
struct Loss(String);

impl From<ArrowError> for Loss {
    fn from(error: ArrowError) -> Self {
        Self(error.to_string())
    }
}

const STRICT: CastOptions<'static> =
    CastOptions { safe: false, format_options: arrow_cast::display::FormatOptions::new() };

fn convert(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, Loss> {
    use DataType::*;
    let from = array.data_type();
    if from == to {
        return Ok(array.clone());
    }
    if array.logical_null_count() == array.len() {
        return Ok(new_null_array(to, array.len()));
    }
    let via = |plain: &DataType| convert(&cast_with_options(array, plain, &STRICT)?, to);
    match (from, to) {
        (Dictionary(_, values), _) => via(values),
        (RunEndEncoded(_, values), _) => via(values.data_type()),
        (ListView(item) | LargeListView(item), _) => via(&LargeList(item.clone())),
        (_, Dictionary(_, values)) => Ok(cast_with_options(&convert(array, values)?, to, &STRICT)?),
        (Struct(_), Struct(fields)) => convert_struct(array.as_struct(), fields),
        _ if from.is_string() && to.is_string() => Ok(cast_with_options(array, to, &STRICT)?),
        _ if from.is_binary() && to.is_binary() => {
            Ok(cast_with_options(&cast(array, &LargeBinary)?, to, &STRICT)?)
        }
        _ if from.is_numeric() && to.is_numeric() => convert_numbers(array, to),
        _ => match (Lists::of(array), item_field(to)) {
            (Some(lists), Some(item)) => convert_lists(array, &lists, item, to),
            _ => convert_times(array, to),
        },
    }
}

fn does_not_fit(array: &dyn Array, row: usize) -> Loss {
    let value = array_value_to_string(array, row).unwrap_or_else(|_| "a value".to_owned());
    Loss(format!("{value} does not fit exactly"))
}

/// Converts numbers, if each survives a round trip.
fn convert_numbers(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, Loss> {
    let converted = cast(array, to)?;
    let back = cast(&converted, array.data_type())?;
    if &back == array {
        return Ok(converted);
    }
    // Also accept a float64 such as 0.1, whose nearest float32 prints as the same decimal.
    let reads_the_same = |row| {
        let pair = array
            .as_primitive_opt::<Float64Type>()
            .zip(converted.as_primitive_opt::<Float32Type>());
        pair.is_some_and(|(wide, narrow)| {
            narrow.value(row).to_string().parse() == Ok(wide.value(row))
        })
    };
    let (before, after) = (array.to_data(), back.to_data());
    let changed = |&row: &usize| {
        array.is_valid(row) && !reads_the_same(row) && before.slice(row, 1) != after.slice(row, 1)
    };
    (0..array.len())
        .find(changed)
        .map_or(Ok(converted.clone()), |row| Err(does_not_fit(array, row)))
}

fn convert_times(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, Loss> {
    let from = array.data_type();
    let (from_tick, to_tick) = match (temporal::scale(from), temporal::scale(to)) {
        (Some((a, from_tick)), Some((b, to_tick))) if a == b => (from_tick, to_tick),
        _ => {
            let (from, to) = (describe_type(from), describe_type(to));
            return Err(Loss(format!("{from} does not convert to {to}")));
        }
    };
    let zone = |data_type: &DataType| match data_type {
        DataType::Timestamp(_, zone) => zone.clone(),
        _ => None,
    };
    if zone(from).xor(zone(to)).is_some_and(|zone| !temporal::is_utc(&zone)) {
        return Err(Loss("only one of them has a time zone".to_owned()));
    }
    let narrow = to.primitive_width() == Some(4);
    let rescale = |(row, ticks): (usize, Option<i64>)| {
        let Some(nanos) = ticks.map(|ticks| i128::from(ticks) * from_tick) else { return Ok(None) };
        i64::try_from(nanos / to_tick)
            .ok()
            .filter(|&ticks| nanos % to_tick == 0 && (!narrow || i32::try_from(ticks).is_ok()))
            .map(Some)
            .ok_or_else(|| does_not_fit(array, row))
    };
    let ticks: Int64Array =
        temporal::ticks(array).iter().enumerate().map(rescale).collect::<Result<_, _>>()?;
    let ticks = cast(&ticks, if narrow { &DataType::Int32 } else { &DataType::Int64 })?;
    Ok(arrow_array::make_array(ticks.to_data().into_builder().data_type(to.clone()).build()?))
}

fn convert_struct(array: &StructArray, fields: &Fields) -> Result<ArrayRef, Loss> {
    let mut columns = vec![None; fields.len()];
    for (i, field) in array.fields().iter().enumerate() {
        // The fields of a null struct hold arbitrary values, which must not fail the conversion.
        let (name, column) = (field.name(), struct_field(array, i)?);
        let place = (0..fields.len()).find(|&i| fields[i].name() == name && columns[i].is_none());
        if let Some(i) = place {
            let converted = convert(&column, fields[i].data_type());
            columns[i] = Some(converted.map_err(|Loss(why)| Loss(format!("in {name:?}, {why}")))?);
        } else if column.logical_null_count() < column.len() {
            return Err(Loss(format!("there is no field {name:?}")));
        }
    }
    let columns = columns.into_iter().zip(fields).map(|(column, field)| {
        column.unwrap_or_else(|| new_null_array(field.data_type(), array.len()))
    });
    let (nulls, rows) = (array.nulls().cloned(), array.len());
    Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), columns.collect(), nulls, rows)?))
}

fn convert_lists(
    array: &dyn Array,
    lists: &Lists,
    item: &Field,
    to: &DataType,
) -> Result<ArrayRef, Loss> {
    let mut bounds = vec![0];
    let mut kept = UInt64Array::builder(lists.items.len());
    for row in 0..array.len() {
        let range = lists.range(row);
        let len = match fixed_len(to) {
            fixed if array.is_null(row) => fixed.unwrap_or(0),
            Some(len) if len != range.len() => {
                return Err(Loss(format!("a list has {} items, not {len}", range.len())));
            }
            _ => range.len(),
        };
        match array.is_null(row) {
            true => kept.append_nulls(len),
            false => range.for_each(|i| kept.append_value(i as u64)),
        }
        bounds.push(bounds[row] + len);
    }
    let mut items = take(&lists.items, &kept.finish(), None)?;
    if let (DataType::Map(..), DataType::Map(..), DataType::Struct(pair)) =
        (array.data_type(), to, item.data_type())
    {
        // Writers disagree on what to call a map's key and value, so those go by position.
        let named = pair.iter().map(|field| field.name()).zip(items.as_struct().columns());
        let named = named.map(|(name, column)| (name.as_str(), column.clone()));
        items = Arc::new(StructArray::try_from(named.collect::<Vec<_>>())?);
    }
    let items = convert(&items, item.data_type())?;
    Ok(Lists { bounds, items }.into_array(to, array.nulls().cloned())?)
}
