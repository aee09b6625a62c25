//! Exact latency percentiles over a stream, in far less memory than its samples.

use datafusion_fractal_sort::FractalHistogram;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, LogNormal};

const BATCH: usize = 10_000;

fn main() {
    let microseconds = LogNormal::new(7.0_f64, 0.6).expect("valid parameters");
    let mut stream =
        microseconds.sample_iter(SmallRng::seed_from_u64(1)).map(|latency| latency as u32);

    let mut latencies = FractalHistogram::new();
    println!(
        "{:>10}{:>8}{:>8}{:>8}{:>8}{:>12}{:>12}",
        "requests", "p50", "p99", "p99.99", "max", "over 5 ms", "bytes held"
    );
    for _report in 0..5 {
        for _batch in 0..200 {
            latencies.extend(stream.by_ref().take(BATCH));
        }
        let [p50, p99, p9999, max] =
            [0.5, 0.99, 0.9999, 1.0].map(|fraction| latencies.quantile(fraction).unwrap_or(0));
        let (slow, bytes) = (latencies.count(5001..), latencies.size_in_bytes());
        println!("{:>10}{p50:>8}{p99:>8}{p9999:>8}{max:>8}{slow:>12}{bytes:>12}", latencies.len());
    }
}
