//! Every type's spelling and values come back as they went in.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef, Int8Array, StringArray, new_null_array};
use arrow_cast::cast;
use arrow_schema::DataType;
use hashlake_columns::{Encoder, Error, conform, decode, decode_type, encode_type};
use hashlake_protocol::seeded::Rng;

use crate::table::table;

pub fn encode(array: &ArrayRef) -> Vec<Option<Vec<u8>>> {
    let encoder = Encoder::new(array).unwrap();
    let value = |row| {
        let mut bytes = Vec::new();
        encoder.encode(row, &mut bytes).then_some(bytes)
    };
    (0..array.len()).map(value).collect()
}

pub fn decode_all(data_type: &DataType, values: &[Option<Vec<u8>>]) -> Result<ArrayRef, Error> {
    decode(data_type, &values.iter().map(Option::as_deref).collect::<Vec<_>>())
}

fn samples() -> Vec<ArrayRef> {
    let numbers: ArrayRef =
        Arc::new(Int8Array::from_iter((0..40).map(|n| (n % 5 > 0).then_some(n))));
    let long = |n: usize| (n % 5 != 1).then(|| "é".repeat(n * n * 7));
    let texts: ArrayRef = Arc::new(StringArray::from_iter((0..40).map(long)));
    let casts = [
        (&numbers, "int16 uint32 float16 decimal32[5,_1] decimal64[12,_3] decimal256[50,_4]"),
        (
            &numbers,
            "fixed_list<float32>[1] large_list<int64> list<list<bool>> dictionary<int32,_int64>",
        ),
        (&texts, "binary large_binary binary_view utf8_view list<large_utf8> fixed_list<utf8>[1]"),
    ];
    let mut arrays = table(&mut Rng::derive("values", 1), 40).columns().to_vec();
    for (source, names) in casts {
        for name in names.split(' ') {
            arrays.push(cast(source, &decode_type(&name.replace(",_", ", ")).unwrap()).unwrap());
        }
    }
    arrays
}

#[test]
fn values_of_every_type_come_back() {
    for whole in samples() {
        let data_type = whole.data_type();
        assert_eq!(&decode_type(&encode_type(data_type).unwrap()).unwrap(), data_type);
        for array in
            [whole.clone(), whole.slice(9, 22), whole.slice(3, 0), new_null_array(data_type, 3)]
        {
            assert_eq!(&decode_all(data_type, &encode(&array)).unwrap(), &array);
        }
    }
}

#[test]
fn value_bytes_are_pinned() {
    let bytes = |text: &str, to: &str| {
        let text: ArrayRef = Arc::new(StringArray::from(vec![text]));
        encode(&cast(&text, &decode_type(to).unwrap()).unwrap()).remove(0).unwrap()
    };
    assert_eq!(bytes("258", "int32"), [2, 1, 0, 0]);
    assert_eq!(bytes("258", "list<int16>"), [1, 2, 1]);
    assert_eq!(bytes("hi", "list<utf8>"), b"\0\x03hi");
}

#[test]
fn spellings_come_back_and_unknown_ones_are_refused() {
    for spelling in [
        "timestamp[ns, Europe/Paris]",
        "struct<>",
        r#"struct<"a ""b"", c": int8 not null, utf8: list<element: null>>"#,
        "sorted_map<utf8, v: fixed_binary[3] not null>[key_value]",
        "decimal128[10, -2]",
        "interval[month_day_nano]",
    ] {
        assert_eq!(encode_type(&decode_type(spelling).unwrap()).unwrap(), spelling);
    }
    let deep = "list<".repeat(10_000) + "int8" + &">".repeat(10_000);
    for spelling in ["", "int128", "list<int8", "int8 ", "dictionary<utf8, utf8>", &deep] {
        assert!(matches!(decode_type(spelling), Err(Error::Malformed { .. })), "{spelling:.40}");
    }
    let deep = (0..40).fold(DataType::Int8, |item, _| DataType::new_list(item, true));
    assert!(matches!(encode_type(&deep), Err(Error::Unsupported(_))));
}

#[test]
fn narrow_dictionaries_are_stored_with_room_to_grow() {
    let narrow = DataType::Dictionary(DataType::Int8.into(), DataType::Utf8.into());
    let array = cast(&StringArray::from(vec!["a", "b", "a"]), &narrow).unwrap();
    let stored = decode_type(&encode_type(&narrow).unwrap()).unwrap();
    assert_eq!(encode_type(&stored).unwrap(), "dictionary<int32, utf8>");
    assert_eq!(encode(&conform("c", &array, &stored).unwrap()), encode(&array));
}

#[test]
fn damaged_values_give_an_error_or_a_valid_array() {
    let mut rng = Rng::derive("damaged values", 1);
    let mut refused = 0;
    for array in samples() {
        for mut value in encode(&array.slice(0, 20)).into_iter().flatten() {
            let at = rng.below(value.len() as u64) as usize;
            match value.get_mut(at) {
                Some(byte) if rng.below(2) == 0 => *byte = rng.u32() as u8,
                _ => value.truncate(at),
            }
            match decode(array.data_type(), &[Some(&value)]) {
                Ok(decoded) => decoded.to_data().validate_full().unwrap(),
                Err(_) => refused += 1,
            }
        }
    }
    assert!(refused > 100);
    let vast = decode_type("fixed_list<fixed_list<int64>[2000000000]>[2000000000]").unwrap();
    assert!(decode(&vast, &[None]).is_err());
}
