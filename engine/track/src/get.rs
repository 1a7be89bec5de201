//! Rows by id.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::Schema;
use hashlake_base::Result;
use hashlake_protocol::Id;
use tracing::{Instrument, debug_span};

use crate::read::Reader;
use crate::table::OpenTrack;

/// The rows with these ids, in the same order: their id and the named columns, or else every
/// column.
pub async fn get(
    track: Option<Arc<OpenTrack>>,
    reader: Reader,
    ids: &[Id],
    columns: Option<&[String]>,
) -> Result<RecordBatch> {
    let Some(track) = track else { return Ok(RecordBatch::new_empty(Arc::new(Schema::empty()))) };
    let projection = match columns {
        Some(names) => track.columns.select(names, true)?,
        None => track.columns.all.clone(),
    };
    let table = track.table(&reader).await?;
    let span = debug_span!("read_rows", rows = ids.len());
    let rows = table.get(&reader, ids).instrument(span).await?;
    let columns = table.project(&reader, &rows, &projection).instrument(debug_span!("project"));
    projection.batch(columns.await?, rows.len())
}
