//! What one sort does with its columns: which are keys, and which travel as payload.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr};

use crate::histogram::Content;
use crate::keys::{Codec, KeyColumn, SortKeys, key_array, key_type};
use crate::payload::bytes_of;

#[derive(Debug)]
pub(crate) struct Shape {
    /// The input's columns, then each key that is not one of them as it stands. Such a key is
    /// evaluated once, so even a volatile one sorts consistently.
    pub schema: SchemaRef,
    pub keys: SortKeys,
    pub(super) content: Content,
    computed: Vec<Arc<dyn PhysicalExpr>>,
}

impl Shape {
    /// Fails with the reason if the histogram cannot sort by `ordering`.
    pub fn try_new(input: &Schema, ordering: &LexOrdering) -> Result<Self, String> {
        // Whether a column may hold nulls is the output schema's business.
        let bare = |data_type, position: usize| Field::new(position.to_string(), data_type, true);
        let mut fields: Vec<Field> = input
            .fields()
            .iter()
            .zip(0..)
            .map(|(field, at)| bare(field.data_type().clone(), at))
            .collect();
        let (mut keys, mut computed) = (Vec::new(), Vec::new());
        for key in ordering {
            let own_type = key.expr.data_type(input).map_err(|error| error.to_string())?;
            let data_type = key_type(&own_type);
            let column = match key.expr.downcast_ref::<Column>() {
                Some(column) if data_type == own_type => column.index(),
                _ => {
                    computed.push(Arc::clone(&key.expr));
                    fields.push(bare(data_type.clone(), fields.len()));
                    fields.len() - 1
                }
            };
            keys.push(KeyColumn { column, data_type, options: key.options });
        }
        let keys = SortKeys::try_new(keys)?;
        let content = match (keys.columns.len(), keys.codecs[0].words(), fields.len()) {
            (1, 1, 1) => Content::Keys,
            (1, 1, _) => Content::KeyedRows,
            _ => Content::Rows,
        };
        Ok(Self { schema: Arc::new(Schema::new(fields)), keys, content, computed })
    }

    /// Appends the computed keys to a batch of the input.
    pub fn prepare(&self, input: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = input.columns().to_vec();
        for expr in &self.computed {
            let values = expr.evaluate(input)?.into_array(input.num_rows())?;
            columns.push(key_array(&values)?);
        }
        self.batch(columns, input.num_rows())
    }

    pub(super) fn batch(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }

    /// The first key, whose word the histogram folds.
    pub fn lead(&self) -> (&KeyColumn, Codec) {
        (&self.keys.columns[0], self.keys.codecs[0])
    }

    /// The column that is held by the histogram's entries, and so not by the payload.
    pub(super) fn implied_column(&self) -> Option<usize> {
        (self.content != Content::Rows).then(|| self.lead().0.column)
    }

    /// The side of the rows whose first key is null.
    pub(super) fn null_side(&self) -> usize {
        usize::from(!self.lead().0.options.nulls_first)
    }

    /// Whether every row has the same size.
    pub fn is_fixed_width(&self) -> bool {
        self.schema.fields().iter().all(|field| field.data_type().primitive_width().is_some())
    }

    /// The buffers that folding or finishing a row takes, beside the row itself.
    pub fn scratch_per_row(&self, row_bytes: usize) -> usize {
        let widths =
            self.schema.fields().iter().filter_map(|field| field.data_type().primitive_width());
        let (column, picks) =
            (widths.max().unwrap_or(0), if self.is_fixed_width() { 0 } else { 32 });
        let words: usize = self.keys.codecs.iter().map(|codec| 8 * codec.words()).sum();
        // The bytes of trailing keys are at most the row's, in a buffer that grows by doubling.
        let tail =
            if self.keys.codecs.len() < self.keys.columns.len() { 24 + 2 * row_bytes } else { 0 };
        match self.content {
            Content::Keys => 16,
            Content::KeyedRows => 32 + column + picks,
            Content::Rows => 32 + column + picks + words + tail,
        }
    }
}

/// What `batch` would take if it owned its buffers.
pub(crate) fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| bytes_of(column, 0..batch.num_rows())).sum()
}
