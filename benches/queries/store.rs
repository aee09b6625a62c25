//! A model of an object store to spill to. It keeps files in memory, and takes its time.

use std::io::{self, Write};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::{SpillFile, SpillWriter, TempFileFactory};
use futures::stream::{self, BoxStream, StreamExt};
use tokio::time::{Instant, sleep_until};

/// What each request waits before its first byte.
const LATENCY: Duration = Duration::from_millis(20);

/// Of each request, however many are under way.
const BYTES_PER_SECOND: f64 = 200e6;

const PART_BYTES: usize = 64 << 10;

fn request_time(bytes: usize) -> Duration {
    LATENCY + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)
}

pub struct RemoteStore;

#[derive(Clone, Default)]
struct Object(Arc<OnceLock<Bytes>>);

struct Upload(Object, Vec<u8>);

impl TempFileFactory for RemoteStore {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        Ok(Arc::new(Object::default()))
    }
}

impl SpillFile for Object {
    fn size(&self) -> Option<u64> {
        self.0.get().map(|bytes| bytes.len() as u64)
    }

    fn read_stream(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        let bytes = self.0.get().ok_or_else(|| exec_datafusion_err!("no such object"))?.clone();
        let (asked, starts) = (Instant::now(), (0..bytes.len()).step_by(PART_BYTES));
        let part = move |start: usize| {
            let part = bytes.slice(start..bytes.len().min(start + PART_BYTES));
            async move {
                let arrival = asked + request_time(start + part.len());
                // Even a timer that is due may wait for the next tick.
                if arrival > Instant::now() {
                    sleep_until(arrival).await;
                }
                Ok(part)
            }
        };
        Ok(stream::iter(starts).then(part).boxed())
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Upload(self.clone(), Vec::new())))
    }
}

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for Upload {
    fn finish(&mut self) -> Result<()> {
        tokio::task::block_in_place(|| std::thread::sleep(request_time(self.1.len())));
        self.0.0.get_or_init(|| std::mem::take(&mut self.1).into());
        Ok(())
    }
}
