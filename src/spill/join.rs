//! Copying several streamed files into one, where they are too many to be open at once. Slices are
//! not decoded, and their runs stay apart.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::file::File;
use super::run::{Run, WRITE_BYTES};
use super::store::Spill;
use super::stream::Then;
use crate::tasks::joined;

/// Leaves `runs` in at most `streams` streamed files, and returns the bytes that it wrote. A joined
/// file has its slices in the order of `needed_at`, which is told a slice's run and bin.
pub(super) async fn join_files(
    spill: &Spill,
    runs: &mut [Run],
    needed_at: impl Fn(usize, u16) -> u32,
    streams: usize,
    threads: usize,
) -> Result<usize> {
    let is_streamed = |&run: &usize| matches!(&runs[run].files[..], [file] if !file.can_seek());
    // The runs in each file.
    let mut files: Vec<_> = (0..runs.len()).filter(is_streamed).map(|run| vec![run]).collect();
    let (width, mut written) = ((streams / threads).max(2), 0);
    while files.len() > streams {
        // The smallest first, so that the least is copied.
        let bytes = |file: &Vec<usize>| file.iter().map(|&run| runs[run].load().1).sum::<usize>();
        files.sort_by_cached_key(bytes);
        let (mut copies, mut joins) = (Vec::new(), Vec::new());
        while files.len() > 1 && files.len() + joins.len() > streams {
            let count = (files.len() + joins.len() - streams + 1).min(width).min(files.len());
            let parts: Vec<_> = files.drain(..count).collect();
            let sources = parts.iter().map(|part| Arc::clone(&runs[part[0]].files[0])).collect();
            let mut order = Vec::new();
            for (source, part) in parts.iter().enumerate() {
                for &run in part {
                    let slices = runs[run].slices.iter().enumerate();
                    order.extend(
                        slices.map(|(at, slice)| (needed_at(run, slice.bin), run, at, source)),
                    );
                }
            }
            order.sort_unstable();

            let target = Arc::new(File::create(&spill.disk)?);
            let (mut slices, mut end) = (Vec::new(), 0);
            for (_, run, at, source) in order {
                let slice = &mut runs[run].slices[at];
                slices.push((source, slice.stored()));
                slice.offset = end;
                end = slice.stored().end;
            }
            written += end as usize;
            parts.iter().flatten().for_each(|&run| runs[run].files[0] = Arc::clone(&target));
            copies.push(copy(sources, slices, target));
            joins.push(parts.concat());
        }
        let copies = stream::iter(copies).map(SpawnedTask::spawn);
        copies.buffer_unordered(streams / width).map(joined).try_collect::<()>().await?;
        files.extend(joins);
    }
    Ok(written)
}

/// Each of `slices` is the position of its source, and its bytes there.
async fn copy(
    sources: Vec<Arc<File>>,
    slices: Vec<(usize, Range<u64>)>,
    target: Arc<File>,
) -> Result<()> {
    try_join_all(sources.iter().map(|source| source.wind_to(0))).await?;
    let (mut bytes, count) = (Vec::new(), slices.len());
    for ((source, stored), number) in slices.into_iter().zip(1..) {
        bytes.extend_from_slice(&sources[source].read_streamed(stored, Then::GO_ON).await?);
        if bytes.len() >= WRITE_BYTES || number == count {
            target.append(&mut bytes).await?;
            bytes.clear();
            tokio::task::yield_now().await;
        }
    }
    target.finish().await
}
