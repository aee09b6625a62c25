//! Vector instructions, chosen at run time.
//!
//! A kernel is an ordinary loop in an `#[inline(always)]` closure. [`run`] has it compiled once
//! for each instruction set (AVX-512, AVX2 and the baseline on x86; NEON on ARM) and picks one.

use pulp::Arch;

/// Runs `kernel` with the widest vectors that this processor has.
#[inline(always)]
pub(crate) fn run<R>(kernel: impl FnOnce() -> R) -> R {
    #[cfg(test)]
    if let Some(arch) = testing::FORCED.get() {
        return arch.dispatch(kernel);
    }
    Arch::new().dispatch(kernel)
}

/// Proof that this processor has AVX2, for a kernel that the compiler cannot vectorise alone.
#[cfg(target_arch = "x86_64")]
pub(super) fn avx2() -> Option<pulp::x86::V3> {
    #[cfg(test)]
    if let Some(Arch::Scalar) = testing::FORCED.get() {
        return None;
    }
    pulp::x86::V3::try_new()
}

/// Writes `map(value)` for each of `values` to `out`.
#[inline]
pub(crate) fn map_into<T: Copy, U>(values: &[T], out: &mut [U], map: impl Fn(T) -> U) {
    debug_assert_eq!(values.len(), out.len());
    run(
        #[inline(always)]
        move || {
            for (out, &value) in out.iter_mut().zip(values) {
                *out = map(value);
            }
        },
    );
}

/// Appends `map(value)` for each of `values` to `out`, without writing the new space twice.
#[inline]
pub(crate) fn map_append<T: Copy, U>(values: &[T], out: &mut Vec<U>, map: impl Fn(T) -> U) {
    out.reserve(values.len());
    let spare = &mut out.spare_capacity_mut()[..values.len()];
    map_into(values, spare, move |value| std::mem::MaybeUninit::new(map(value)));
    // SAFETY: the `values.len()` slots after the old length were all written just above.
    unsafe { out.set_len(out.len() + values.len()) };
}

/// Slices are short and far apart, so the processor cannot guess the next one. This many slices
/// of notice cover the latency of DRAM.
pub(crate) const PREFETCH_SLICES: usize = 4;

/// Starts loading the head of `values` into cache; the processor follows a longer slice itself.
#[inline(always)]
pub(crate) fn prefetch<T>(values: &[T]) {
    for offset in (0..size_of_val(values).min(1024) + 63).step_by(64) {
        prefetch_line(values.as_ptr().cast::<u8>().wrapping_add(offset));
    }
}

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch never faults, whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    // The intrinsic for this is not stable yet.
    #[cfg(target_arch = "aarch64")]
    // SAFETY: `prfm` is a hint: it never faults, and changes no register, flag or memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

#[cfg(test)]
pub(crate) mod testing {
    use std::cell::Cell;

    use pulp::Arch;

    thread_local! {
        pub(super) static FORCED: Cell<Option<Arch>> = const { Cell::new(None) };
    }

    /// Calls `test` once for each instruction set that this processor has.
    pub(crate) fn for_each_instruction_set(mut test: impl FnMut()) {
        let sets = [
            Some(Arch::Scalar),
            Some(Arch::new()),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V3::try_new().map(Arch::V3),
        ];
        for set in sets.into_iter().flatten() {
            FORCED.set(Some(set));
            test();
        }
        FORCED.set(None);
    }

    #[test]
    fn maps_match_plain_iterators() {
        for_each_instruction_set(|| {
            for len in 0..200_u64 {
                let values: Vec<u64> =
                    (0..len).map(|i| i.wrapping_mul(0x9e37_79b9_7f4a_7c15)).collect();
                let map = |value: u64| (value >> 41) as u16;
                let mut expected = vec![7];
                expected.extend(values.iter().copied().map(map));
                let mut out = vec![7];
                super::prefetch(&values);
                super::map_append(&values, &mut out, map);
                assert_eq!(out, expected);
            }
        });
    }
}
