//! Rows by id.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::Schema;
use hashlake_protocol::{Id, IdRef};

use crate::read::Reader;
use crate::table::{Loaded, Table};
use crate::{Result, Store};

impl Store {
    /// The rows with these ids, in the same order, with every column. Ids with no row are left out.
    pub async fn get(&self, ids: impl IntoIterator<Item: Into<Id>>) -> Result<RecordBatch> {
        self.get_rows(ids.into_iter().map(Into::into).collect(), None).await
    }

    /// As [`get`](Self::get), with only the id and the named columns.
    pub async fn get_columns(
        &self,
        ids: impl IntoIterator<Item: Into<Id>>,
        columns: impl IntoIterator<Item: Into<String>>,
    ) -> Result<RecordBatch> {
        let columns = columns.into_iter().map(Into::into).collect();
        self.get_rows(ids.into_iter().map(Into::into).collect(), Some(columns)).await
    }

    async fn get_rows(&self, ids: Vec<Id>, columns: Option<Vec<String>>) -> Result<RecordBatch> {
        let (ids, columns) = (&ids, &columns);
        self.read(|state, reader| async move {
            let Some(table) = state.table(&reader, &self.track, false).await? else {
                return Ok(RecordBatch::new_empty(Arc::new(Schema::empty())));
            };
            let projection = match columns {
                Some(names) => table.columns.select(names, true)?,
                None => table.columns.all.clone(),
            };
            let rows = table.get(&reader, ids).await?;
            projection.batch(table.project(&reader, &rows, &projection).await?, rows.len())
        })
        .await
    }
}

impl Table {
    /// The live rows with these ids, in the same order.
    pub(crate) async fn get(&self, reader: &Reader, ids: &[Id]) -> Result<Vec<Loaded>> {
        let kind = self.track.shape.ids;
        let ids: Vec<Id> = ids.iter().filter_map(|id| id.clone().coerce(kind)).collect();
        let ids: Vec<IdRef<'_>> = ids.iter().map(IdRef::from).collect();
        let places: Vec<_> = self.find(reader, &ids).await?.into_iter().flatten().collect();
        self.load(reader, self.locate(reader, &places).await?).await
    }
}
