//! The allocator, and how it is held to a limit on the whole process.
//!
//! mimalloc keeps the pages that a sort has just freed, which the system's allocator would clear again.
//! That is fast, but it can hold several times what is in use: freed pages stay for a second, and each
//! thread has pages of 4 MiB for each size of block.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use mimalloc::MiMalloc;

/// The sizes of blocks that share mimalloc's pages of 4 MiB.
const SHARING: std::ops::RangeInclusive<usize> = 64 << 10..=512 << 10;
/// In this time a few threads can touch only a few megabytes more.
const INTERVAL: Duration = Duration::from_millis(4);

// SAFETY: these are mimalloc's signatures. Any thread may call them, and the pointer is not followed.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
    safe fn mi_is_in_heap_region(block: *const c_void) -> bool;
}

/// Whether new blocks of those sizes come from the system. It is never switched off again.
static IS_THRIFTY: AtomicBool = AtomicBool::new(false);

pub struct Allocator;

fn goes_to_system(size: usize) -> bool {
    SHARING.contains(&size) && IS_THRIFTY.load(Ordering::Relaxed)
}

fn is_from_system(block: *mut u8, size: usize) -> bool {
    goes_to_system(size) && !mi_is_in_heap_region(block.cast())
}

// SAFETY: each block goes back to the allocator that it came from, with the caller's own promises.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe {
            if goes_to_system(layout.size()) {
                System.alloc(layout)
            } else {
                MiMalloc.alloc(layout)
            }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe {
            if goes_to_system(layout.size()) {
                System.alloc_zeroed(layout)
            } else {
                MiMalloc.alloc_zeroed(layout)
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe {
            if is_from_system(block, layout.size()) {
                System.dealloc(block, layout)
            } else {
                MiMalloc.dealloc(block, layout)
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above. The caller promises that `size` makes a layout, and a new block is apart
        // from the old one.
        unsafe {
            if !is_from_system(block, layout.size()) && !goes_to_system(size) {
                return MiMalloc.realloc(block, layout, size);
            }
            let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new.is_null() {
                block.copy_to_nonoverlapping(new, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            new
        }
    }
}

/// Runs `work`. Whenever the process holds more than `bytes`, what is free is given back, and from the
/// first time on, thrift comes before speed.
pub fn trimming<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    std::thread::scope(|scope| {
        let (_running, ended) = channel::<()>();
        scope.spawn(move || {
            while ended.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if resident_bytes().is_some_and(|resident| resident > bytes) {
                    IS_THRIFTY.store(true, Ordering::Relaxed);
                    mi_collect(true);
                }
            }
        });
        work()
    })
}

/// Only Linux tells this way.
fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.split_once("VmRSS:")?.1.split_whitespace().next()?;
    Some(kilobytes.parse::<usize>().ok()? << 10)
}
