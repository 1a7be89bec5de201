//! Later batches fit a track's columns, or clash with a message that says why.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, NullArray, StringArray, StructArray};
use arrow_cast::cast;
use hashlake_columns::{conform, decode_type, describe_type, widen};

use crate::values::{decode_all, encode};

/// One value and a null, as this type.
fn column(value: &str, data_type: &str) -> ArrayRef {
    cast(&StringArray::from(vec![Some(value), None]), &decode_type(data_type).unwrap()).unwrap()
}

#[test]
fn what_loses_nothing_is_converted() {
    for (value, from, to) in [
        ("7", "int64", "int8"),
        ("7", "int64", "float64"),
        ("7", "float64", "uint16"),
        ("0.1", "float64", "float32"),
        ("NaN", "float64", "float32"),
        ("1.25", "decimal128[9, 2]", "decimal64[12, 4]"),
        ("é", "utf8_view", "large_utf8"),
        ("é", "dictionary<int32, utf8>", "utf8"),
        ("é", "utf8", "dictionary<int32, utf8>"),
        ("é", "binary", "large_binary"),
        ("2024-01-31", "date32", "timestamp[ms]"),
        ("2024-01-31", "timestamp[ns]", "date32"),
        ("2024-01-31T09:00:00Z", "timestamp[s, +00:00]", "timestamp[us]"),
        ("09:30:00", "time[us]", "time[s]"),
        ("7", "large_list<int64>", "list<float32>"),
        ("7", "list<int8>", "fixed_list<int32>[1]"),
    ] {
        let converted = conform("c", &column(value, from), &decode_type(to).unwrap());
        assert_eq!(&converted.unwrap(), &column(value, to), "{value} from {from} to {to}");
    }
}

#[test]
fn what_would_lose_something_names_the_column() {
    for (value, from, to, why) in [
        ("300", "int64", "int8", "300 does not fit"),
        ("-1", "int8", "uint64", "-1 does not fit"),
        ("1.5", "float64", "int64", "1.5 does not fit"),
        ("9007199254740993", "int64", "float64", "does not fit"),
        ("0.123456789012", "float64", "float32", "does not fit"),
        ("007", "utf8", "int64", "utf8 does not convert to int64"),
        ("7", "int64", "utf8", "does not convert"),
        ("true", "bool", "int8", "does not convert"),
        ("2024-01-31T09:00:00", "timestamp[s]", "date32", "does not fit"),
        ("2024-01-31T09:00:00", "timestamp[s]", "timestamp[s, +02:00]", "time zone"),
        ("7", "list<int8>", "fixed_list<int8>[2]", "1 items, not 2"),
    ] {
        let error = conform("price", &column(value, from), &decode_type(to).unwrap()).unwrap_err();
        let error = error.to_string();
        assert!(error.starts_with("column \"price\" is ") && error.contains(why), "{error}");
    }
}

#[test]
fn widening_keeps_old_values_readable() {
    let record = |fields: Vec<(&str, ArrayRef)>| {
        Arc::new(StructArray::try_from(fields).unwrap()) as ArrayRef
    };
    let old = record(vec![("a", column("1", "int64")), ("b", Arc::new(NullArray::new(2)))]);
    let new = record(vec![("c", column("x", "utf8")), ("b", column("2", "list<int8>"))]);
    let wider = widen(old.data_type(), new.data_type()).unwrap();
    assert_eq!(describe_type(&wider), "struct<a: int64, b: list<int8>, c: utf8>");
    assert_eq!(widen(&wider, new.data_type()), None);
    assert_eq!(&decode_all(&wider, &encode(&old)).unwrap(), &conform("c", &old, &wider).unwrap());
    assert_eq!(conform("c", &new, &wider).unwrap().as_struct().column(2), &column("x", "utf8"));
    assert!(conform("c", &new, old.data_type()).is_err());
}
