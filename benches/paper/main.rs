//! The experiments of the FractalSortCPU paper, on the standalone histogram, each beside the paper's
//! own figure. The paper's are from a four-core laptop and Numba, so only ratios carry over.

#[path = "../common/allocator.rs"]
mod allocator;
#[path = "../../src/patterns.rs"]
#[expect(dead_code, reason = "only some patterns are measured here")]
mod patterns;
#[path = "../common/report.rs"]
mod report;
mod sorts;

use std::error::Error;
use std::path::PathBuf;
use std::time::Instant;

use clap::Parser;
use datafusion_fractal_sort::FractalHistogram;
use patterns::Pattern;
use rayon::prelude::*;
use report::{bar_chart, header};
use sorts::{BATCH_KEYS, Key, Sort, measure};

/// Runs the paper's experiments. `RAYON_NUM_THREADS` sets the threads.
#[derive(Parser)]
struct Arguments {
    /// Run only these of: sizes, headline, batches, bandwidth, distributions, medians
    experiments: Vec<String>,
    /// The sizes, as powers of two. At 30, 64-bit keys need 25 GB
    #[arg(long, value_delimiter = ',', default_value = "10,15,20,25,30", value_parser = clap::value_parser!(u32).range(0..40))]
    sizes: Vec<u32>,
    /// The key widths of the sweep of sizes
    #[arg(long, value_delimiter = ',', default_value = "16,32,64")]
    bits: Vec<u32>,
    /// Leave out a size whose keys alone take more gigabytes than this; a sort takes three times that
    #[arg(long, default_value_t = 4.3)]
    most_gigabytes: f64,
    /// The size of the headline, as a power of two
    #[arg(long, default_value_t = 29, value_parser = clap::value_parser!(u32).range(16..40))]
    headline: u32,
    /// Draw the distributions to this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments = Arguments::parse();
    let wants = |name: &str| {
        arguments.experiments.is_empty()
            || arguments.experiments.iter().any(|wanted| wanted == name)
    };
    if wants("sizes") {
        println!(
            "\nNanoseconds per key (peak bytes per key). Paper: fastest from 2^21 keys on; 13.4 s, or 12.5 ns, and 9 bytes at 2^30 keys of 32 bits."
        );
        header(
            &[&["keys"][..], &u32::sorts().iter().map(|sort| sort.name).collect::<Vec<_>>()]
                .concat(),
        );
        sizes::<u16>(&arguments);
        sizes::<u32>(&arguments);
        sizes::<u64>(&arguments);
    }
    if wants("headline") {
        headline(1 << arguments.headline);
    }
    if wants("batches") {
        batches(1 << (arguments.headline - 3));
    }
    if wants("bandwidth") {
        println!(
            "\nPaper: 41% at 16 bits. Time and size are measured; traffic is modelled, as the input, the output, and the histogram written once and read once."
        );
        header(&["bits", "histogram bytes/key", "useful GB/s", "modelled efficiency"]);
        bandwidth::<u16>(1 << (arguments.headline - 2));
        bandwidth::<u32>(1 << (arguments.headline - 2));
        bandwidth::<u64>(1 << (arguments.headline - 2));
    }
    if wants("distributions") {
        let ratios = distributions(1 << (arguments.headline - 5));
        arguments.chart.map_or(Ok(()), |path| {
            bar_chart(&path, "Speed-up over the fastest radix sort, 64-bit keys", &ratios)
        })?;
    }
    if wants("medians") {
        medians();
    }
    Ok(())
}

/// What it costs to ask for the median after each of 200 inserts, and not only after the last.
fn medians() {
    header(&["keys", "once ms", "each time ms", "ratio"]);
    for pattern in [
        Pattern::Uniform,
        Pattern::Normal,
        Pattern::Zipf,
        Pattern::Events,
        Pattern::Sorted,
        Pattern::Dense,
    ] {
        let keys = pattern.words::<u64>(200 * 50_000, 1);
        let milliseconds = |every: usize| {
            let (start, mut histogram) = (Instant::now(), FractalHistogram::new());
            for (batch, number) in keys.chunks(50_000).zip(1..) {
                histogram.insert(batch);
                std::hint::black_box((number % every == 0).then(|| histogram.quantile(0.5)));
            }
            start.elapsed().as_secs_f64() * 1e3
        };
        let [once, each] =
            [200, 1].map(|every| (0..5).map(|_| milliseconds(every)).fold(f64::MAX, f64::min));
        println!("| {pattern:?} | {once:.1} | {each:.1} | {:.1}× |", each / once);
    }
}

fn uniform<K: Key>(len: usize) -> Vec<K> {
    let batches = (0..len.div_ceil(BATCH_KEYS)).into_par_iter();
    batches
        .flat_map_iter(|batch| {
            Pattern::Uniform.words(BATCH_KEYS.min(len - batch * BATCH_KEYS), batch as u64)
        })
        .collect()
}

fn sizes<K: Key>(arguments: &Arguments) {
    let fits = |power: &&u32| (size_of::<K>() << **power) as f64 <= arguments.most_gigabytes * 1e9;
    for power in arguments.sizes.iter().filter(fits).filter(|_| arguments.bits.contains(&K::BITS)) {
        let keys = uniform::<K>(1 << power);
        print!("| 2^{power} of {} bits |", K::BITS);
        for sort in K::sorts() {
            let measured = measure(&keys, sort.run);
            print!(
                " {:.1} ({:.1}) |",
                measured.seconds * 1e9 / keys.len() as f64,
                measured.bytes_per_key
            );
        }
        println!();
    }
}

fn radix_sorts<K: Key>() -> impl Iterator<Item = Sort<K>> {
    K::sorts().into_iter().skip(3)
}

fn headline(len: usize) {
    println!(
        "\n{len} keys of 32 bits. Paper, at 2^29: 5.53 s, 1.52× its radix sort, 9 bytes a key, and up to 25 M keys/s a core."
    );
    header(&["sort", "threads", "s", "bytes/key", "M keys/s a core"]);
    let keys = uniform::<u32>(len);
    let threads = rayon::current_num_threads();
    let into_new_vec = |keys: &mut Vec<u32>| {
        let mut histogram = FractalHistogram::new();
        histogram.par_insert(keys.par_chunks(BATCH_KEYS));
        *keys = histogram.to_sorted_vec();
    };
    let ours = [
        Sort { name: "fractal, in place", threads, run: sorts::fractal },
        Sort { name: "fractal, into a new `Vec`", threads, run: into_new_vec },
    ];
    for Sort { name, threads, run } in ours.into_iter().chain(radix_sorts()) {
        let measured = measure(&keys, run);
        let per_core = len as f64 / measured.seconds / threads as f64 / 1e6;
        println!(
            "| {name} | {threads} | {:.2} | {:.2} | {per_core:.0} |",
            measured.seconds, measured.bytes_per_key
        );
    }

    allocator::start_counting();
    let (start, mut histogram) = (Instant::now(), FractalHistogram::new());
    keys.chunks(8192).for_each(|batch| histogram.insert(batch));
    assert_eq!(histogram.sorted_chunks().map(|chunk| chunk.len()).sum::<usize>(), len);
    let (seconds, bytes) = (start.elapsed().as_secs_f64(), allocator::peak_bytes());
    println!(
        "| fractal, streamed in and out | 1 | {seconds:.2} | {:.2} | {:.0} |",
        bytes as f64 / len as f64,
        len as f64 / seconds / 1e6
    );
}

fn batches(len: usize) {
    println!(
        "\n{len} keys of 32 bits. Paper, at 2^29: 7.63 s in one serial batch and about 5.6 s in 2 to 20, with 20% less memory at 20; parallel batches change little."
    );
    header(&["batches", "serial s", "bytes/key", "parallel s", "bytes/key"]);
    let keys = uniform::<u32>(len);
    for batches in [1, 2, 5, 20, 1000, 100_000] {
        print!("| {batches} |");
        for parallel in [false, true] {
            let measured = measure(&keys, |keys| {
                let (mut histogram, batch_keys) = (FractalHistogram::new(), len.div_ceil(batches));
                match parallel {
                    true => histogram.par_insert(keys.par_chunks(batch_keys)),
                    false => keys.chunks(batch_keys).for_each(|batch| histogram.insert(batch)),
                }
                histogram.write_sorted(keys);
            });
            print!(" {:.3} | {:.2} |", measured.seconds, measured.bytes_per_key);
        }
        println!();
    }
}

/// The paper's definition: the bytes of keys read and written, over all the traffic to DRAM.
fn bandwidth<K: Key>(len: usize) {
    let keys = uniform::<K>(len);
    let mut histogram = FractalHistogram::new();
    histogram.insert(&keys);
    let (held, useful) =
        (histogram.size_in_bytes() as f64, 2.0 * size_of_val(keys.as_slice()) as f64);
    drop(histogram);
    let rate = useful / measure(&keys, sorts::fractal).seconds / 1e9;
    println!(
        "| {} | {:.2} | {rate:.1} | {:.0}% |",
        K::BITS,
        held / len as f64,
        100.0 * useful / (useful + 2.0 * held)
    );
}

fn distributions(len: usize) -> Vec<(String, f64)> {
    println!(
        "\n{len} keys of 64 bits, in nanoseconds per key. The paper leaves all but the first open."
    );
    header(&["keys", "fractal", "fastest radix sort", "speed-up"]);
    let ratio = |pattern: Pattern| {
        let keys = pattern.words::<u64>(len, 1);
        let per_key = |run| measure(&keys, run).seconds * 1e9 / len as f64;
        let (ours, theirs) = (
            per_key(sorts::fractal as fn(&mut Vec<u64>)),
            radix_sorts().map(|sort| per_key(sort.run)).fold(f64::MAX, f64::min),
        );
        println!("| {pattern:?} | {ours:.1} | {theirs:.1} | {:.1}× |", theirs / ours);
        (format!("{pattern:?}"), theirs / ours)
    };
    [Pattern::Uniform, Pattern::Zipf, Pattern::Normal, Pattern::Clustered, Pattern::NearlySorted]
        .map(ratio)
        .into()
}
