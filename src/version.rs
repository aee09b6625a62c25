//! All that differs between the versions of DataFusion. Each module has the same items.

#[cfg(feature = "datafusion")]
pub(crate) use on_55::*;
#[cfg(not(feature = "datafusion"))]
pub(crate) use on_56::*;

#[cfg(feature = "datafusion")]
mod on_55 {
    use std::sync::Arc;

    use datafusion::common::Result;
    use datafusion::execution::{SpillFile, SpillWriter};
    use datafusion::physical_expr::expressions::{DynamicFilterPhysicalExpr, lit};

    /// Lets every row through again. Nothing here takes back that it was complete.
    pub fn reset_filter(filter: &DynamicFilterPhysicalExpr) -> Result<()> {
        filter.update(lit(true))
    }

    /// Appends to a spill file. It blocks.
    pub struct Sink(Box<dyn SpillWriter>);

    impl Sink {
        pub async fn open(file: &Arc<dyn SpillFile>) -> Result<Self> {
            file.open_writer().map(Self)
        }

        #[expect(clippy::ptr_arg, reason = "later versions take the vector")]
        pub async fn write(&mut self, bytes: &mut Vec<u8>) -> Result<()> {
            Ok(self.0.write_all(bytes)?)
        }

        pub async fn flush(&mut self) -> Result<()> {
            Ok(self.0.flush()?)
        }

        pub async fn finish(mut self) -> Result<()> {
            self.0.flush()?;
            self.0.finish()
        }
    }
}

#[cfg(not(feature = "datafusion"))]
mod on_56 {
    use std::sync::Arc;

    use bytes::Bytes;
    use datafusion::common::{Result, internal_datafusion_err};
    use datafusion::execution::{AsyncSpillWriter, SpillFile};
    use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
    use futures::FutureExt;
    use tokio::runtime::Handle;

    /// Lets every row through again, and has the scans watch it anew.
    pub fn reset_filter(filter: &DynamicFilterPhysicalExpr) -> Result<()> {
        filter.reset();
        Ok(())
    }

    /// Appends to a spill file, whose store may have no writer that blocks. Unless it is finished,
    /// it aborts when dropped, so that no upload is left open.
    pub struct Sink {
        unfinished: Option<Box<dyn AsyncSpillWriter>>,
        file: Arc<dyn SpillFile>,
        runtime: Handle,
    }

    impl Sink {
        pub async fn open(file: &Arc<dyn SpillFile>) -> Result<Self> {
            let unfinished = Some(file.open_async_writer().await?);
            Ok(Self { unfinished, file: Arc::clone(file), runtime: Handle::current() })
        }

        /// The store borrows `bytes`, so that their memory serves again without a copy.
        pub async fn write(&mut self, bytes: &mut Vec<u8>) -> Result<()> {
            let lent = Bytes::from(std::mem::take(bytes));
            self.writer()?.write_all(lent.clone()).await?;
            *bytes = lent.into();
            Ok(())
        }

        pub async fn flush(&mut self) -> Result<()> {
            self.writer()?.flush().await
        }

        pub async fn finish(mut self) -> Result<()> {
            self.writer()?.finish().await?;
            self.unfinished = None;
            Ok(())
        }

        fn writer(&mut self) -> Result<&mut Box<dyn AsyncSpillWriter>> {
            self.unfinished.as_mut().ok_or_else(|| internal_datafusion_err!("a sink is finished"))
        }
    }

    impl Drop for Sink {
        fn drop(&mut self) {
            let Some(mut writer) = self.unfinished.take() else { return };
            let file = Arc::clone(&self.file);
            let mut abort = Box::pin(async move {
                if let Err(error) = writer.abort().await {
                    log::warn!("FractalSortExec could not abort a spill file: {error}");
                }
                drop((writer, file));
            });
            // A local file is gone at once. Only a store that has to wait gets a task.
            let _within = self.runtime.enter();
            if abort.as_mut().now_or_never().is_none() {
                self.runtime.spawn(abort);
            }
        }
    }
}
