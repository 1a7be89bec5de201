//! Arrow IPC files, which are also Feather files.
//!
//! A file has one dictionary for each column, which may only grow, but each batch brings its own.
//! So text dictionaries are re-encoded against one dictionary of all the text so far.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::builder::LargeStringBuilder;
use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, DictionaryArray, Int64Array, RecordBatch};
use arrow_cast::cast;
use arrow_ipc::writer::{DictionaryHandling, FileWriter, IpcWriteOptions, StreamWriter};
use arrow_schema::{DataType, Schema};

use super::{Output, Sink};
use crate::Result;

pub(super) fn sink(output: Output, schema: &Schema) -> Result<Box<dyn Sink>> {
    let is_text =
        |data_type: &DataType| matches!(data_type, DataType::Dictionary(_, v) if v.is_string());
    let texts = schema.fields().iter().enumerate().filter(|(_, field)| is_text(field.data_type()));
    let dictionaries: Vec<_> = texts.map(|(column, _)| (column, Dictionary::default())).collect();
    let all = schema
        .flattened_fields()
        .into_iter()
        .filter(|f| matches!(f.data_type(), DataType::Dictionary(..)));
    // Other dictionaries must be replaced for each batch, which only the stream format allows.
    if all.count() > dictionaries.len() {
        return Ok(Box::new(StreamWriter::try_new(output, schema)?));
    }
    let options = IpcWriteOptions::default().with_dictionary_handling(DictionaryHandling::Delta);
    let writer = FileWriter::try_new_with_options(output, schema, options)?;
    Ok(Box::new(FileSink { writer, dictionaries }))
}

struct FileSink {
    writer: FileWriter<Output>,
    dictionaries: Vec<(usize, Dictionary)>,
}

impl Sink for FileSink {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let mut columns = batch.columns().to_vec();
        for (column, dictionary) in &mut self.dictionaries {
            columns[*column] = dictionary.encode(&columns[*column])?;
        }
        Ok(self.writer.write(&RecordBatch::try_new(batch.schema(), columns)?)?)
    }

    fn finish(self: Box<Self>) -> Result<Output> {
        Ok(self.writer.into_inner()?)
    }
}

impl Sink for StreamWriter<Output> {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        Ok(StreamWriter::write(self, batch)?)
    }

    fn finish(self: Box<Self>) -> Result<Output> {
        Ok(self.into_inner()?)
    }
}

#[derive(Default)]
struct Dictionary {
    keys: HashMap<String, i64>,
    values: LargeStringBuilder,
}

impl Dictionary {
    fn encode(&mut self, column: &ArrayRef) -> Result<ArrayRef> {
        let texts = cast(column, &DataType::LargeUtf8)?;
        let keys: Int64Array =
            texts.as_string::<i64>().iter().map(|text| Some(self.key(text?))).collect();
        let encoded = DictionaryArray::try_new(keys, Arc::new(self.values.finish_cloned()))?;
        Ok(cast(&encoded, column.data_type())?)
    }

    fn key(&mut self, text: &str) -> i64 {
        self.keys.get(text).copied().unwrap_or_else(|| {
            let key = self.keys.len() as i64;
            self.keys.insert(text.to_owned(), key);
            self.values.append_value(text);
            key
        })
    }
}
