//! `lexsort_to_indices` beside Arrow's, on a million rows and one thread.

#[path = "common/allocator.rs"]
#[expect(dead_code, reason = "memory is not measured here")]
mod allocator;
#[path = "../src/patterns.rs"]
#[expect(dead_code, reason = "only some patterns are measured here")]
mod patterns;

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::{ArrayRef, Int32Array, Int64Array, StringArray};
use arrow::compute::{SortColumn, take};
use patterns::Pattern;

const ROWS: usize = 1_000_000;
const RUNS: usize = 15;

fn main() -> Result<(), arrow::error::ArrowError> {
    let int32 =
        |pattern: Pattern| Arc::new(Int32Array::from(pattern.words::<i32>(ROWS, 1))) as ArrayRef;
    let int64 =
        |pattern: Pattern| Arc::new(Int64Array::from(pattern.words::<i64>(ROWS, 2))) as ArrayRef;
    let texts = |text: fn(u128) -> String| {
        Arc::new(StringArray::from_iter_values(
            Pattern::Uniform.words(ROWS, 3).into_iter().map(text),
        )) as ArrayRef
    };
    let cases = [
        ("32 hex digits", vec![texts(|bits| format!("{bits:032x}"))]),
        (
            "paths with a shared prefix",
            vec![texts(|bits| {
                let (month, day, part) = (bits % 12, (bits >> 8) % 31, (bits >> 64) as u32);
                format!("/warehouse/sales/orders/month={month:02}/day={day:02}/part-{part}.parquet")
            })],
        ),
        ("`Int32`, uniform", vec![int32(Pattern::Uniform)]),
        ("`Int64`, uniform", vec![int64(Pattern::Uniform)]),
        ("`Int64`, Zipf", vec![int64(Pattern::Zipf)]),
        ("`Int32` below 1,000, then `Int64`", vec![int32(Pattern::Dense), int64(Pattern::Uniform)]),
    ];
    println!("| keys | Arrow ms | fractal ms | speed-up |\n|---|--:|--:|--:|");
    for (name, arrays) in cases {
        let columns: Vec<_> =
            arrays.into_iter().map(|values| SortColumn { values, options: None }).collect();
        let sorts =
            [arrow::compute::lexsort_to_indices, datafusion_fractal_sort::lexsort_to_indices];
        let (expected, found) = (sorts[0](&columns, None)?, sorts[1](&columns, None)?);
        for SortColumn { values, .. } in &columns {
            assert_eq!(&take(values, &found, None)?, &take(values, &expected, None)?);
        }
        let mut best = [f64::MAX; 2];
        for _ in 0..RUNS {
            for (best, sort) in best.iter_mut().zip(sorts) {
                let start = Instant::now();
                black_box(sort(&columns, None)?);
                *best = best.min(start.elapsed().as_secs_f64() * 1e3);
            }
        }
        println!("| {name} | {:.1} | {:.1} | {:.1}× |", best[0], best[1], best[0] / best[1]);
    }
    Ok(())
}
