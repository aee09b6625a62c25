//! The size of the cache that work is cut to fit.

use std::sync::LazyLock;

/// Where the processor does not say: about the least that a current server core has.
const USUAL_BYTES: usize = 1 << 20;

/// One core's L2 cache. A larger figure than the upper bound is that of a cache which cores share.
pub(crate) fn cache_bytes() -> usize {
    static BYTES: LazyLock<usize> =
        LazyLock::new(|| reported().unwrap_or(USUAL_BYTES).clamp(256 << 10, 2 << 20));
    *BYTES
}

#[cfg(target_arch = "x86_64")]
fn reported() -> Option<usize> {
    use std::arch::x86_64::__cpuid;
    const L2_LEAF: u32 = 0x8000_0006;
    let kilobytes = (__cpuid(0x8000_0000).eax >= L2_LEAF).then(|| __cpuid(L2_LEAF).ecx >> 16)?;
    (kilobytes > 0).then_some(kilobytes as usize * 1024)
}

/// Only Linux has this file.
#[cfg(not(target_arch = "x86_64"))]
fn reported() -> Option<usize> {
    let text = std::fs::read_to_string("/sys/devices/system/cpu/cpu0/cache/index2/size").ok()?;
    Some(text.trim().strip_suffix('K')?.parse::<usize>().ok()? * 1024)
}
