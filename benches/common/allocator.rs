//! mimalloc, or the system's allocator if `SYSTEM_HEAP` is set, with a count of the bytes in use that costs next to nothing while it is off.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_char;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

static COUNTING: AtomicBool = AtomicBool::new(false);
static IN_USE: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

/// Starts counting from zero, for the whole process.
pub fn start_counting() {
    IN_USE.store(0, Relaxed);
    PEAK.store(0, Relaxed);
    COUNTING.store(true, Relaxed);
}

/// Stops counting, and returns the most bytes that were in use beyond those at the start.
pub fn peak_bytes() -> usize {
    COUNTING.store(false, Relaxed);
    PEAK.load(Relaxed).unsigned_abs()
}

struct Counting;

/// Chosen at the first allocation. The standard library's way to read a variable would allocate.
static HEAP: LazyLock<&(dyn GlobalAlloc + Sync)> = LazyLock::new(|| {
    unsafe extern "C" {
        fn getenv(name: *const c_char) -> *const c_char;
    }
    // SAFETY: the name ends with a zero, and no benchmark changes the environment.
    if unsafe { getenv(c"SYSTEM_HEAP".as_ptr()) }.is_null() { &MiMalloc } else { &System }
});

#[inline]
fn count(bytes: isize) {
    if COUNTING.load(Relaxed) {
        PEAK.fetch_max(IN_USE.fetch_add(bytes, Relaxed) + bytes, Relaxed);
    }
}

// SAFETY: each method hands its arguments to one allocator, which has the same contract, and returns
// its result.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: see above.
        unsafe { HEAP.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: see above.
        unsafe { HEAP.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: see above.
        unsafe { HEAP.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count(new_size as isize - layout.size() as isize);
        // SAFETY: see above.
        unsafe { HEAP.realloc(pointer, layout, new_size) }
    }
}
