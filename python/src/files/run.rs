//! One run of the command: read, sort, write, and read back. All of them share the threads.

use std::fs::File;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::exec_datafusion_err;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::LexOrdering;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::budget::Budget;
use super::checksum::Checksum;
use super::describe::{Description, Opened};
use super::promise::Promise;
use super::read::{Added, Part, Source, Stamp, parts};
use super::undisguise::decoder;
use super::write::layout::Layout;
use super::write::target::Target;
use super::write::{Writer, Written, hive};
use crate::errors::{Attempt, Failure, Fault, Result, on_file};
use crate::keys::{Decode, Key, ordering};
use crate::sort::{Batches, Settings, start};

/// The rows so far.
#[derive(Default)]
pub struct Progress {
    pub read: AtomicUsize,
    pub written: AtomicUsize,
    pub verified: Arc<AtomicUsize>,
}

pub struct Run {
    pub progress: Progress,
    pub layout: Arc<Layout>,
    sources: Vec<Arc<Source>>,
    schema: SchemaRef,
    ordering: LexOrdering,
    settings: Settings,
    target: Arc<Target>,
    budget: usize,
    held_bytes: usize,
    promise: Promise,
    /// Of the rows that the output must have.
    expected: Checksum,
    /// The first that an input had. It passes through the operator only as the news that there is one.
    fault: Mutex<Option<Fault>>,
}

impl Run {
    pub fn new(
        sources: &[Arc<Source>],
        description: &Description,
        schema: &SchemaRef,
        keys: &[Key],
        settings: Settings,
        target: Target,
    ) -> Result<Self> {
        let refused = |error: Failure| Fault::value(error.to_string());
        let mut decoders = Vec::<(usize, Decode)>::new();
        for &column in &target.partition_by {
            let noted = description.note.as_ref().map(|note| &*note[column]);
            hive::check(schema.field(column), &description.columns()[column], noted)
                .map_err(refused)?;
            decoders.extend(
                schema
                    .field(column)
                    .data_type()
                    .is_floating()
                    .then_some((column, hive::text as Decode)),
            );
        }
        decoders.extend(
            keys.iter().filter_map(|key| Some((key.column, decoder(schema.field(key.column))?))),
        );
        let partition = |&column: &usize| Key {
            column,
            fields: Vec::new(),
            descending: false,
            nulls_first: false,
        };
        let within = keys.iter().filter(|key| !target.partition_by.contains(&key.column)).cloned();
        let keys: Vec<_> = target.partition_by.iter().map(partition).chain(within).collect();

        let rows = sources.iter().map(|source| source.rows).fold(0, usize::saturating_add);
        let layout = Layout::new(description, schema.fields(), &target, rows).map_err(refused)?;
        let budget = Budget::new(settings.memory_limit);
        Ok(Self {
            progress: Progress::default(),
            sources: sources.to_vec(),
            schema: Arc::clone(schema),
            ordering: ordering(schema, &keys, &decoders)?,
            settings: Settings { memory_limit: budget.sort, ..settings },
            target: Arc::new(target),
            budget: budget.files,
            held_bytes: description.held_bytes,
            promise: Promise::new(&keys, description, schema.fields(), &layout),
            layout: Arc::new(layout),
            expected: Checksum::default(),
            fault: Mutex::default(),
        })
    }

    /// Returns the bytes spilled.
    pub async fn run(self: Arc<Self>) -> Result<usize> {
        self.refuse_earlier_result().await?;
        let inputs = self.parts(&self.sources).into_iter().map(|part| self.input(part)).collect();
        let (sorted, plan) = start(&self.schema, inputs, self.ordering.clone(), &self.settings)?;
        let written = self.write(sorted).await;
        let input_fault = self.fault.lock().unwrap_or_else(PoisonError::into_inner).take();
        let written = input_fault.map_or(written, Err)?;
        let spilled = plan.metrics().and_then(|metrics| metrics.spilled_bytes()).unwrap_or(0);
        drop(plan);
        if self.target.verify {
            self.verify(written).await?;
        }
        self.sources
            .iter()
            .try_for_each(|source| on_file("read", &source.name, || source.open().map(drop)))?;
        Ok(spilled)
    }

    fn parts(&self, sources: &[Arc<Source>]) -> Vec<Part> {
        parts(sources, &self.schema, &self.settings, self.budget, self.held_bytes)
    }

    fn input(self: &Arc<Self>, part: Part) -> Batches {
        let run = Arc::clone(self);
        let noted = move |batch: Result<RecordBatch>| match batch {
            Ok(batch) => {
                run.progress.read.fetch_add(batch.num_rows(), Relaxed);
                run.promise.observe(&batch)?;
                if run.target.verify && run.settings.limit.is_none() {
                    run.expected.add(&batch);
                }
                Ok(batch)
            }
            Err(fault) => {
                run.fault.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(fault);
                Err(exec_datafusion_err!("a file could not be read"))
            }
        };
        yielding(part).map(noted).boxed()
    }

    async fn write(&self, mut sorted: SendableRecordBatchStream) -> Result<Vec<Written>> {
        let failed = |error: Failure| Fault::of_file("write", &self.target.name, &*error);
        // By the first row, all have been read, and it is known what can be promised.
        let mut next = sorted.try_next().await?;
        let (target, layout, schema) =
            (Arc::clone(&self.target), Arc::clone(&self.layout), Arc::clone(&self.schema));
        let (ordering, sorting) = (self.ordering.clone(), self.promise.sorting_columns());
        let mut writer = Writer::new(
            target,
            layout,
            schema,
            ordering,
            sorting,
            self.budget,
            self.settings.threads,
        );
        while let Some(batch) = next {
            // Which rows are the first is known only now.
            if self.target.verify && self.settings.limit.is_some() {
                self.expected.add(&batch);
            }
            writer.write(&batch).await.map_err(failed)?;
            self.progress.written.fetch_add(batch.num_rows(), Relaxed);
            drop(batch);
            tokio::task::consume_budget().await;
            next = sorted.try_next().await?;
        }
        drop(sorted);
        writer.finish().await.map_err(failed)
    }

    /// Reads the finished files by their own footers, and compares their rows with those that went in.
    async fn verify(&self, written: Vec<Written>) -> Result<()> {
        let name = &self.target.name;
        let source = |Written { path, partition }| -> Attempt<_> {
            let file = File::open(&path)?;
            let (stamp, rows) = (Stamp::of(&file)?, Opened::new(file)?.rows()?);
            let added =
                partition.into_iter().map(|(name, value)| (name, Added::Constant(value))).collect();
            Ok(Arc::new(Source { path, name: name.clone(), rows, added, stamp }))
        };
        let sources: Vec<_> =
            on_file("read back", name, || written.into_iter().map(source).collect())?;
        let found = self.checksum(&sources, &self.progress.verified).await?;
        let rows = self.progress.read.load(Relaxed).min(self.settings.limit.unwrap_or(usize::MAX));
        if (rows, self.expected.get()) != (self.progress.verified.load(Relaxed), found) {
            let name = name.display();
            return Err(Fault::value(format!(
                "the rows written for {name} differ from those that were read, so nothing has been changed"
            )));
        }
        Ok(())
    }

    /// A glob that the shell expands a second time names the output too. Unlike a file that others are
    /// merged into, that has exactly their rows.
    async fn refuse_earlier_result(&self) -> Result<()> {
        let Ok(output) = self.target.name.canonicalize() else { return Ok(()) };
        let is_output =
            |source: &Arc<Source>| source.path.canonicalize().is_ok_and(|path| path == output);
        let (own, others): (Vec<_>, Vec<_>) = self.sources.iter().cloned().partition(is_output);
        let rows = |sources: &[Arc<Source>]| {
            sources.iter().map(|source| source.rows).fold(0, usize::saturating_add)
        };
        if rows(&own) == 0 || rows(&own) != rows(&others) {
            return Ok(());
        }
        let unshown = Arc::default();
        if self.checksum(&own, &unshown).await? == self.checksum(&others, &unshown).await? {
            let name = self.target.name.display();
            return Err(Fault::value(format!(
                "{name} already has the rows of the other inputs, which would be doubled; leave it out of them"
            )));
        }
        Ok(())
    }

    /// Of all rows of `sources`, which are added to `count` as they are read.
    async fn checksum(&self, sources: &[Arc<Source>], count: &Arc<AtomicUsize>) -> Result<u64> {
        let found = Arc::new(Checksum::default());
        let read = |part: Part| {
            let (count, found) = (Arc::clone(count), Arc::clone(&found));
            SpawnedTask::spawn(yielding(part).try_for_each(move |batch| {
                found.add(&batch);
                count.fetch_add(batch.num_rows(), Relaxed);
                std::future::ready(Ok(()))
            }))
        };
        for task in self.parts(sources).into_iter().map(read).collect::<Vec<_>>() {
            task.join_unwind().await.map_err(std::io::Error::other)??;
        }
        Ok(found.get())
    }
}

/// Decoding never waits, so it must give way for the run to be stopped.
fn yielding(part: Part) -> impl Stream<Item = Result<RecordBatch>> + Send {
    stream::iter(part).then(|batch| async { (tokio::task::yield_now().await, batch).1 })
}
