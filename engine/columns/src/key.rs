//! Sort keys: every comparable value as an integer or a byte string that sorts as SQL does.

use std::borrow::Cow;

use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_array::{Array, ArrayRef, Float64Array};
use arrow_buffer::{ArrowNativeType, ScalarBuffer};
use arrow_schema::DataType;

use crate::temporal::{self, Clock};

/// What a type's values can be compared with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Null,
    Bool,
    /// An integer or a decimal, with its number of decimal places.
    Exact(i8),
    Float,
    /// A temporal type, with the nanoseconds in its unit.
    Time(Clock, i128),
    Text,
    Binary,
    /// Lists, structs, maps and intervals have no keys.
    Unordered,
}

impl Kind {
    pub fn of(data_type: &DataType) -> Self {
        use DataType::*;
        match plain(data_type) {
            Null => Self::Null,
            Boolean => Self::Bool,
            Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) => Self::Exact(*scale),
            Float16 | Float32 | Float64 | Decimal256(..) => Self::Float,
            other if other.is_integer() => Self::Exact(0),
            other if other.is_string() => Self::Text,
            other if other.is_binary() => Self::Binary,
            other => temporal::scale(other).map_or(Self::Unordered, |(c, t)| Self::Time(c, t)),
        }
    }

    pub fn is_number(self) -> bool {
        matches!(self, Self::Exact(_) | Self::Float)
    }
}

/// The type of a dictionary's values, or any other type itself.
pub(crate) fn plain(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain(values),
        other => other,
    }
}

/// A sort key. The keys of one column are all of one variant.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Key<'a> {
    Int(i128),
    Bytes(Cow<'a, [u8]>),
}

impl Key<'_> {
    /// Below every key of either variant.
    pub const LEAST: Key<'static> = Key::Int(i128::MIN);

    /// The least key above this one.
    pub fn next(&self) -> Key<'static> {
        match self {
            Self::Int(n) => Key::Int(n.saturating_add(1)),
            Self::Bytes(bytes) => Key::Bytes([bytes, &[0][..]].concat().into()),
        }
    }

    /// Whether `other` is [`next`](Self::next).
    pub fn precedes(&self, other: &Key) -> bool {
        match (self, other) {
            (Self::Bytes(a), Key::Bytes(b)) => b.strip_suffix(&[0]) == Some(a),
            _ => self.next() == *other,
        }
    }

    /// The least key above all that start with `prefix`, if there is one.
    pub fn past(prefix: &[u8]) -> Option<Key<'static>> {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
        Some(Key::Bytes([&prefix[..last], &[prefix[last] + 1]].concat().into()))
    }

    pub fn owned(&self) -> Key<'static> {
        match self {
            Self::Int(n) => Key::Int(*n),
            Self::Bytes(bytes) => Key::Bytes(bytes.to_vec().into()),
        }
    }

    /// How many leading bytes two keys have in common.
    pub fn shared_prefix(&self, other: &Key) -> usize {
        self.bytes().iter().zip(other.bytes()).take_while(|(a, b)| a == b).count()
    }

    /// A number for measuring distances among keys that share their first `skip` bytes.
    pub fn scale(&self, skip: usize) -> i128 {
        let Self::Bytes(bytes) = self else { return self.int() };
        (skip..skip + 8).fold(0, |n, at| n << 8 | i128::from(bytes.get(at).copied().unwrap_or(0)))
    }

    pub fn int(&self) -> i128 {
        match self {
            Self::Int(n) => *n,
            Self::Bytes(_) => 0,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Int(_) => &[],
            Self::Bytes(bytes) => bytes,
        }
    }
}

/// The two zeros are equal, and NaN equals itself and is above infinity.
pub(crate) fn float_key(value: f64) -> i64 {
    let bits = (value + 0.0).to_bits() as i64;
    if value.is_nan() { i64::MAX } else { bits ^ ((bits >> 63) & i64::MAX) }
}

/// Any numbers as floats.
pub(crate) fn floats(array: &dyn Array) -> Float64Array {
    match arrow_cast::cast(array, &DataType::Float64) {
        Ok(floats) => floats.as_primitive::<Float64Type>().clone(),
        Err(_) => Float64Array::new_null(array.len()),
    }
}

/// Work on integer keys, compiled for each width so that its loops are vectorised.
pub(crate) trait OnIntegers {
    type Output;
    fn run<T: ArrowNativeType + Into<i128> + TryFrom<i128>>(
        self,
        keys: ScalarBuffer<T>,
    ) -> Self::Output;
}

/// Runs `work` on the keys of an array of numbers or times.
pub(crate) fn on_integers<W: OnIntegers>(array: &dyn Array, work: W) -> Option<W::Output> {
    fn buffer<T: ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<T> {
        let data = array.to_data();
        ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
    }
    let data_type = array.data_type();
    Some(match (Kind::of(data_type), data_type.primitive_width()?) {
        (Kind::Unordered, _) => return None,
        (Kind::Float, _) => {
            work.run(floats(array).values().iter().map(|&x| float_key(x)).collect())
        }
        (_, width) => match (data_type.is_unsigned_integer(), width) {
            (true, 1) => work.run(buffer::<u8>(array)),
            (true, 2) => work.run(buffer::<u16>(array)),
            (true, 4) => work.run(buffer::<u32>(array)),
            (true, _) => work.run(buffer::<u64>(array)),
            (false, 1) => work.run(buffer::<i8>(array)),
            (false, 2) => work.run(buffer::<i16>(array)),
            (false, 4) => work.run(buffer::<i32>(array)),
            (false, 8) => work.run(buffer::<i64>(array)),
            (false, _) => work.run(buffer::<i128>(array)),
        },
    })
}

pub(crate) type Keys<'a> = Box<dyn Fn(usize) -> Key<'a> + 'a>;

/// The key of each row. That of a null, or of an unordered value, is arbitrary.
pub(crate) fn keys<'a>(array: &'a ArrayRef) -> Keys<'a> {
    struct Widen<'a>(std::marker::PhantomData<&'a ()>);
    impl<'a> OnIntegers for Widen<'a> {
        type Output = Keys<'a>;
        fn run<T: ArrowNativeType + Into<i128>>(self, keys: ScalarBuffer<T>) -> Keys<'a> {
            Box::new(move |row| Key::Int(keys[row].into()))
        }
    }
    macro_rules! bytes {
        ($array:expr) => {{
            let array = $array;
            Box::new(move |row| Key::Bytes(Cow::Borrowed(array.value(row).as_ref())))
        }};
    }
    match array.data_type() {
        DataType::Boolean => {
            let bits = array.as_boolean();
            Box::new(move |row| Key::Int(bits.value(row).into()))
        }
        DataType::Utf8 => bytes!(array.as_string::<i32>()),
        DataType::LargeUtf8 => bytes!(array.as_string::<i64>()),
        DataType::Utf8View => bytes!(array.as_string_view()),
        DataType::Binary => bytes!(array.as_binary::<i32>()),
        DataType::LargeBinary => bytes!(array.as_binary::<i64>()),
        DataType::BinaryView => bytes!(array.as_binary_view()),
        DataType::FixedSizeBinary(_) => bytes!(array.as_fixed_size_binary()),
        DataType::Dictionary(..) if !array.as_any_dictionary().values().is_empty() => {
            let dictionary = array.as_any_dictionary();
            let (places, key) = (dictionary.normalized_keys(), keys(dictionary.values()));
            Box::new(move |row| key(places[row]))
        }
        _ => on_integers(array, Widen(Default::default())).unwrap_or(Box::new(|_| Key::LEAST)),
    }
}
