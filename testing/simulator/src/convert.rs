//! Converts the model's rows to and from the SDK's.

use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use hashlake::arrow_array::cast::AsArray;
use hashlake::arrow_array::types::{Float32Type, Float64Type, Int64Type};
use hashlake::arrow_array::{
    Array, ArrayRef, BinaryArray, Float64Array, Int64Array, RecordBatch, StringArray, StructArray,
};
use hashlake::arrow_schema::{DataType, Schema};
use hashlake::document::{Query, Value};
use hashlake::{Error, ErrorKind, Id, Result, Scan, Store, vector_column};

use crate::contents::{
    Columns, DOCUMENTS, DatasetId, DatasetState, FIELDS, Price, PriceType, Row, Rows,
};

/// The text in every row's `title`, by its shade.
pub const TITLES: [&str; Row::SHADES as usize] = ["red", "green", "blue", "grey"];

/// The size of a row's `padding`. A key has packs of its own from 32 such rows.
const PADDING_BYTES: usize = 8 << 10;

/// A batch of rows that all have the same columns. With no ids, the store numbers them.
pub fn batch(ids: &[Id], rows: &[Row]) -> Result<RecordBatch> {
    let integers = |cell: &dyn Fn(&Row) -> Option<i64>| -> ArrayRef {
        Arc::new(Int64Array::from_iter(rows.iter().map(cell)))
    };
    let texts = |cell: &dyn Fn(&Row) -> Option<String>| -> ArrayRef {
        Arc::new(StringArray::from_iter(rows.iter().map(cell)))
    };
    let number = |row: &Row| match row.price {
        Some(Price::Number(number)) => Some(number),
        _ => None,
    };
    let text = |row: &Row| match &row.price {
        Some(Price::Text(text)) => Some(text.clone()),
        _ => None,
    };

    let mut columns = Vec::from_iter(id_column(ids).map(|ids| ("id", ids)));
    columns.extend([
        ("vector", vector_column(Vec::from_iter(rows.iter().flat_map(Row::vector)), 4)?),
        ("value", integers(&|row| Some(row.value))),
        ("shade", integers(&|row| Some(row.shade()))),
        ("title", texts(&|row| Some(TITLES[row.shade() as usize].to_owned()))),
    ]);
    let Columns { names, price } = Columns::of(&rows[0]);
    let prices = price.map(|price| match price {
        PriceType::Integer => integers(&|row| Some(number(row)? as i64)),
        PriceType::Float => Arc::new(Float64Array::from_iter(rows.iter().map(number))),
        PriceType::Text => texts(&text),
    });
    columns.extend(prices.map(|prices| ("price", prices)));
    columns.extend(names.contains("label").then(|| ("label", texts(&|row| row.label.clone()))));
    if names.contains("padding") {
        let paddings = BinaryArray::from_iter_values(rows.iter().map(padding));
        columns.push(("padding", Arc::new(paddings)));
    }
    if names.contains("image") {
        let images = Vec::from_iter(rows.iter().filter_map(Row::image).flatten());
        columns.push(("image", vector_column(images, 4)?));
    }
    let fields = FIELDS.into_iter().enumerate().filter(|(_, name)| names.contains(name));
    let fields: Vec<_> =
        fields.map(|(at, name)| (name, integers(&|row| row.details[at]))).collect();
    if !fields.is_empty() {
        columns.push(("details", Arc::new(StructArray::try_from(fields)?)));
    }
    Ok(RecordBatch::try_from_iter(columns)?)
}

fn id_column(ids: &[Id]) -> Option<ArrayRef> {
    let integer = |id: &Id| if let Id::Integer(id) = id { Some(*id) } else { None };
    Some(match ids.first()? {
        Id::Integer(_) => Arc::new(Int64Array::from_iter(ids.iter().map(integer))),
        Id::Text(_) => Arc::new(StringArray::from_iter_values(ids.iter().map(Id::to_string))),
    })
}

/// Bytes that do not compress, since upkeep goes by stored sizes.
fn padding(row: &Row) -> Vec<u8> {
    let mut bytes = vec![0; PADDING_BYTES];
    blake3::Hasher::new().update(&row.value.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// A blob's bytes.
pub fn content(row: &Row) -> Bytes {
    row.value.to_string().into()
}

/// Adds a batch's rows to those read so far.
pub fn gather(rows: &mut Rows, batch: &RecordBatch) -> Result<()> {
    for (id, row) in rows_of(batch)? {
        if rows.insert(id.clone(), row).is_some() {
            return Err(garbled(&id, "was read twice"));
        }
    }
    Ok(())
}

/// A batch's rows, in its order.
pub fn rows_of(batch: &RecordBatch) -> Result<Vec<(Id, Row)>> {
    let mut rows = Vec::new();
    let (Some(ids), Some(vectors)) = (batch.column_by_name("id"), batch.column_by_name("vector"))
    else {
        return Ok(rows);
    };
    let details = batch.column_by_name("details").map(|column| column.as_struct());
    for at in 0..batch.num_rows() {
        let cell = |name| batch.column_by_name(name).filter(|column| column.is_valid(at));
        let integer = |column: &ArrayRef| column.as_primitive::<Int64Type>().value(at);
        let text = |column: &ArrayRef| column.as_string::<i32>().value(at).to_owned();
        let price = |column: &ArrayRef| match column.data_type() {
            DataType::Int64 => Price::Number(integer(column) as f64),
            DataType::Float64 => Price::Number(column.as_primitive::<Float64Type>().value(at)),
            _ => Price::Text(text(column)),
        };
        let field = |name| {
            let field = details.filter(|details| details.is_valid(at))?.column_by_name(name)?;
            field.is_valid(at).then(|| integer(field))
        };
        let id = match ids.data_type() {
            DataType::Int64 => Id::Integer(integer(ids)),
            _ => Id::Text(text(ids)),
        };
        let row = Row {
            value: cell("value").map(integer).ok_or_else(|| garbled(&id, "has no value"))?,
            price: cell("price").map(price),
            label: cell("label").map(text),
            details: FIELDS.map(field),
            is_padded: cell("padding").is_some(),
            has_image: cell("image").is_some(),
        };
        let vector = |column: &ArrayRef| {
            column.as_fixed_size_list().value(at).as_primitive::<Float32Type>().values().to_vec()
        };
        if vector(vectors) != row.vector()
            || cell("image").map(vector) != row.image().map(Vec::from)
        {
            return Err(garbled(&id, "has another row's vector"));
        }
        if cell("padding").is_some_and(|it| it.as_binary::<i32>().value(at) != padding(&row)) {
            return Err(garbled(&id, "has another row's padding"));
        }
        rows.push((id, row));
    }
    Ok(rows)
}

/// The rows and columns that a scan gives.
pub async fn scan(track: &Store, scan: &Scan) -> Result<DatasetState> {
    let mut batches = track.scan(scan).await?;
    let mut state = DatasetState { columns: columns(&batches.schema()), ..DatasetState::default() };
    while let Some(batch) = batches.try_next().await? {
        gather(&mut state.rows, &batch)?;
    }
    Ok(state)
}

fn columns(schema: &Schema) -> Columns {
    let data_type = |name| schema.field_with_name(name).ok().map(|field| field.data_type());
    let has_field = |name: &&str| match data_type("details") {
        Some(DataType::Struct(fields)) => fields.find(name).is_some(),
        _ => false,
    };
    let plain =
        ["price", "label", "padding", "image"].into_iter().filter(|name| data_type(name).is_some());
    Columns {
        names: plain.chain(FIELDS.into_iter().filter(has_field)).collect(),
        price: data_type("price").map(|data_type| match data_type {
            DataType::Int64 => PriceType::Integer,
            DataType::Float64 => PriceType::Float,
            _ => PriceType::Text,
        }),
    }
}

/// All of a dataset, less its settings. The handle must be pinned, since this takes several reads.
pub async fn read(store: &Store, dataset: DatasetId) -> Result<DatasetState> {
    let mut state = DatasetState::default();
    match dataset {
        DatasetId::Track(name) => return scan(&store.track(name), &Scan::new()).await,
        DatasetId::Documents => {
            let documents = store.documents(DOCUMENTS);
            for document in documents.query(&Query::new()).await? {
                let id = Id::Text(document.key);
                let Value::Integer(value) = document.value else {
                    return Err(garbled(&id, "is no integer"));
                };
                state.rows.insert(id.clone(), Row::plain(value));
                state.events.insert(id, document.event);
            }
            for id in dataset.usual_ids().into_iter().filter(|id| !state.rows.contains_key(id)) {
                let writes = documents.why(&id.to_string()).await?;
                state.events.extend(writes.first().map(|latest| (id, latest.event)));
            }
        }
        DatasetId::Blobs => {
            for blob in store.blobs().list("").await? {
                let (bytes, id) = (store.blobs().get(&blob.name).await?, Id::Text(blob.name));
                let value = String::from_utf8_lossy(&bytes).parse();
                let value = value.map_err(|_| garbled(&id, "is no integer"))?;
                state.rows.insert(id, Row::plain(value));
            }
        }
    }
    Ok(state)
}

fn garbled(id: &Id, how: &str) -> Error {
    Error::new(ErrorKind::Corrupt, format!("the row {id} {how}"))
}
