//! Inputs that hand over their batches exactly as given, and are always ready.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};

use super::{Keys, Partitions, Plan, ordering};

type Generate = dyn Fn(usize, usize) -> Option<Result<RecordBatch>> + Send + Sync;

#[derive(Clone)]
pub struct Source {
    schema: SchemaRef,
    partition: usize,
    generate: Arc<Generate>,
}

impl Source {
    /// `generate` is given a partition and a batch number, and ends the partition with `None`.
    pub fn plan(
        schema: SchemaRef,
        partitions: usize,
        generate: impl Fn(usize, usize) -> Option<Result<RecordBatch>> + Send + Sync + 'static,
    ) -> Plan {
        Self::ordered(schema, partitions, &[], generate)
    }

    /// The same, declared to be in order of `keys`.
    pub fn ordered(
        schema: SchemaRef,
        partitions: usize,
        keys: Keys<'_>,
        generate: impl Fn(usize, usize) -> Option<Result<RecordBatch>> + Send + Sync + 'static,
    ) -> Plan {
        let ordering = ordering(keys, &schema);
        let first =
            Self { schema: Arc::clone(&schema), partition: 0, generate: Arc::new(generate) };
        let partitions = (0..partitions)
            .map(|partition| Arc::new(Self { partition, ..first.clone() }) as _)
            .collect();
        Arc::new(
            StreamingTableExec::try_new(schema, partitions, None, ordering, false, None).unwrap(),
        )
    }
}

pub fn source(partitions: &Partitions) -> Plan {
    let (schema, batches) =
        (partitions.iter().flatten().next().unwrap().schema(), partitions.clone());
    Source::plan(schema, partitions.len(), move |partition, batch| {
        batches[partition].get(batch).cloned().map(Ok)
    })
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Source")
    }
}

impl PartitionStream for Source {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let this = self.clone();
        let batches = (0..).map_while(move |batch| (this.generate)(this.partition, batch));
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&self.schema),
            futures::stream::iter(batches),
        ))
    }
}
