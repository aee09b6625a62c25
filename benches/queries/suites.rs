//! What is measured. Each suite prints one Markdown table.

use std::fs::File;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, Int64Array};
use datafusion::arrow::ipc::writer::FileWriter;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion_fractal_sort::FractalSortExt;

use crate::answer::{Answer, seconds};
use crate::groups::GROUPS;
use crate::measure::{Sessions, Times, best_seconds, peak_megabytes, session, session_spilling_to};
use crate::patterns::Pattern;
use crate::report::{bar_chart, header};
use crate::store::RemoteStore;
use crate::workloads::{
    Data, KEYS, LINEITEM_BY_SUPPLIER, PAIR, ROWS, SORT_TPCH, TWO_KEYS, Tables, UNIFORM, WORKLOADS,
    Workload, keyed, tpch_tables,
};
use crate::{Arguments, tpch_queries};

/// Calls `visit` with each chosen workload and its tables, which neighbours share.
async fn each_workload(
    workloads: impl IntoIterator<Item = &Workload>,
    arguments: &Arguments,
    mut visit: impl AsyncFnMut(&Workload, &Tables) -> Result<()>,
) -> Result<()> {
    let chosen: Vec<_> =
        workloads.into_iter().filter(|workload| arguments.wants(workload.name)).collect();
    for group in chosen.chunk_by(|a, b| a.data == b.data) {
        let tables = group[0].data.tables(arguments.rows)?;
        for workload in group {
            visit(workload, &tables).await?;
        }
    }
    Ok(())
}

pub async fn workloads(workloads: &[Workload], arguments: &Arguments) -> Result<()> {
    header(&["workload", "stock s", "fractal s", "speed-up", "stock MB", "fractal MB"]);
    let mut ratios = Vec::new();
    each_workload(
        workloads,
        arguments,
        async |Workload { name, sql, pool_megabytes, .. }, tables| {
            let sessions = Sessions::new(tables, *pool_megabytes)?;
            let ratio = print_row(&format!("`{name}`"), &sessions, sql, arguments).await?;
            ratios.push((name.to_string(), ratio));
            Ok(())
        },
    )
    .await?;
    arguments
        .chart
        .as_ref()
        .map_or(Ok(()), |path| bar_chart(path, "Speed-up over stock DataFusion", &ratios))
        .map_err(|error| DataFusionError::Execution(error.to_string()))
}

/// Prints the times and the peak heaps of one query, and returns its speed-up.
async fn print_row(
    name: &str,
    sessions: &Sessions,
    sql: &str,
    arguments: &Arguments,
) -> Result<f64> {
    let times = sessions.compare(sql, arguments.runs).await?;
    let (ratio, Times { stock, fractal, applied, peak_megabytes: [stock_peak, peak] }) =
        (times.ratio(), times);
    let verdict = if applied { "" } else { " (same plan)" };
    println!(
        "| {name} | {stock:.3} | {fractal:.3} | {ratio:.1}×{verdict} | {stock_peak:.0} | {peak:.0} |"
    );
    Ok(ratio)
}

/// One integer key beside each kind of row.
pub async fn rows(arguments: &Arguments) -> Result<()> {
    header(&["beside the key", "stock s", "fractal s", "speed-up", "stock MB", "fractal MB"]);
    for (name, percent, columns) in ROWS.into_iter().filter(|(name, ..)| arguments.wants(name)) {
        let rows = (arguments.rows / 100 * percent).max(arguments.rows / 1000).max(1);
        let source = session(&UNIFORM.tables(rows)?, None)?;
        let batches = source.sql(&format!("SELECT k, {columns} FROM t")).await?.collect().await?;
        let sessions = Sessions::new(&vec![("t", batches)], None)?;
        print_row(
            &format!("{name}, {rows} rows"),
            &sessions,
            "SELECT * FROM t ORDER BY k",
            arguments,
        )
        .await?;
    }
    Ok(())
}

/// DataFusion's own sort benchmark: `lineitem` in Parquet, the scan included.
pub async fn sort_tpch(arguments: &Arguments) -> Result<()> {
    header(&["query", "stock s", "fractal s", "speed-up", "stock MB", "fractal MB"]);
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("lineitem.parquet").display().to_string();
    // As the generator writes it: in order of `l_orderkey`, but not declared so.
    for (_, batches) in tpch_tables(&["lineitem"], arguments.rows)? {
        let options = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        let mut file =
            ArrowWriter::try_new(File::create(&path)?, batches[0].schema(), Some(options))?;
        batches.iter().try_for_each(|batch| file.write(batch))?;
        file.close()?;
    }
    let sessions = Sessions::new(&Vec::new(), None)?;
    for ctx in [&sessions.stock, &sessions.fractal] {
        ctx.register_parquet("lineitem", &path, Default::default()).await?;
    }
    for (number, (keys, others)) in (1..).zip(SORT_TPCH) {
        if arguments.wants(&format!("q{number}")) {
            let sql = format!("SELECT {keys}{others} FROM lineitem ORDER BY {keys}");
            print_row(&format!("q{number}"), &sessions, &sql, arguments).await?;
        }
    }
    Ok(())
}

/// The fractal sort alone, for a profiler or for `peers.py`.
pub async fn alone(arguments: &Arguments) -> Result<()> {
    header(&["workload", "fractal s", "query"]);
    let all = WORKLOADS.iter().chain(&GROUPS);
    each_workload(all, arguments, async |Workload { name, sql, pool_megabytes, .. }, tables| {
        let ctx = session(tables, *pool_megabytes)?.with_fractal_sort();
        println!("| `{name}` | {:.4} | {sql} |", best_seconds(&ctx, sql, arguments.runs).await?);
        let Some(folder) = &arguments.export else { return Ok(()) };
        for (table, batches) in tables {
            let mut file = FileWriter::try_new_buffered(
                File::create(folder.join(format!("{table}.arrow")))?,
                &batches[0].schema(),
            )?;
            batches.iter().try_for_each(|batch| file.write(batch))?;
            file.finish()?;
        }
        Ok(())
    })
    .await
}

/// Each pattern against uniform keys: as the only column, with payload, and as the first of two keys.
pub async fn shapes(arguments: &Arguments) -> Result<()> {
    header(&["pattern", "keys s", "× uniform", "pair s", "× uniform", "two keys s", "× uniform"]);
    let second: ArrayRef =
        Arc::new(Int64Array::from(Pattern::Uniform.words::<i64>(arguments.rows, 2)));
    let mut uniform = Vec::new();
    for pattern in Pattern::ALL
        .into_iter()
        .filter(|&pattern| pattern == Pattern::Uniform || arguments.wants(&format!("{pattern:?}")))
    {
        let keys = Arc::new(Int64Array::from(pattern.words::<i64>(arguments.rows, 1)));
        let ctx = session(&keyed(vec![("k", keys), ("b", Arc::clone(&second))])?, None)?
            .with_fractal_sort();
        print!("| {pattern:?} |");
        for (query, sql) in
            [KEYS, PAIR, "SELECT k, b, v FROM t ORDER BY k, b"].into_iter().enumerate()
        {
            let seconds = best_seconds(&ctx, sql, arguments.runs).await?;
            uniform.extend((pattern == Pattern::Uniform).then_some(seconds));
            print!(" {seconds:.3} | {:.2} |", seconds / uniform[query]);
        }
        println!();
    }
    Ok(())
}

/// A first key that decides next to nothing.
pub async fn flags(arguments: &Arguments) -> Result<()> {
    header(&["keys", "stock s", "fractal s", "speed-up"]);
    let flags = Int32Array::from_iter_values(
        Pattern::Uniform.words::<u32>(arguments.rows, 1).into_iter().map(|key| (key % 3) as i32),
    );
    let ids = Int64Array::from(Pattern::Uniform.words::<i64>(arguments.rows, 2));
    let mut tables = keyed(vec![("a", Arc::new(flags)), ("k", Arc::new(ids))])?;
    tables.extend(tpch_tables(&["lineitem"], arguments.rows)?);
    let sessions = Sessions::new(&tables, None)?;
    let text = "SELECT l_linenumber > 2 AS flag, l_comment FROM lineitem ORDER BY flag, l_comment";
    for (name, sql) in [("three values, then `Int64`", TWO_KEYS), ("two values, then text", text)] {
        let times = sessions.compare(sql, arguments.runs).await?;
        println!("| {name} | {:.3} | {:.3} | {:.1}× |", times.stock, times.fractal, times.ratio());
    }
    Ok(())
}

pub async fn small(arguments: &Arguments) -> Result<()> {
    header(&["rows", "stock ms", "fractal ms", "speed-up"]);
    for rows in [10, 1000, 100_000] {
        let times = Sessions::new(&UNIFORM.tables(rows)?, None)?
            .compare(PAIR, 100 * arguments.runs)
            .await?;
        println!(
            "| {rows} | {:.3} | {:.3} | {:.2}× |",
            times.stock * 1e3,
            times.fractal * 1e3,
            times.ratio()
        );
    }
    Ok(())
}

pub async fn growth(arguments: &Arguments) -> Result<()> {
    header(&["rows", "`i64` ns/row", "bytes/row", "`pair` ns/row", "bytes/row"]);
    for rows in [arguments.rows / 10, arguments.rows, arguments.rows * 10] {
        let ctx = session(&UNIFORM.tables(rows)?, None)?.with_fractal_sort();
        print!("| {rows} |");
        for sql in [KEYS, PAIR] {
            let (seconds, peak) =
                (best_seconds(&ctx, sql, arguments.runs).await?, peak_megabytes(&ctx, sql).await?);
            print!(" {:.2} | {:.1} |", seconds * 1e9 / rows as f64, peak * 1e6 / rows as f64);
        }
        println!();
    }
    Ok(())
}

/// Where a limit is large enough for the histogram to beat TopK.
pub async fn crossover(arguments: &Arguments) -> Result<()> {
    header(&["limit", "TopK s", "fractal s", "speed-up"]);
    let sessions = Sessions::new(&UNIFORM.tables(arguments.rows)?, None)?;
    for limit in [10, 100, 1000, 2000, 4000, 10_000, 100_000] {
        let times = sessions.compare(&format!("{PAIR} LIMIT {limit}"), arguments.runs).await?;
        println!("| {limit} | {:.4} | {:.4} | {:.2}× |", times.stock, times.fractal, times.ratio());
    }
    Ok(())
}

/// Both sorts in the same `FairSpillPool`.
pub async fn limits(arguments: &Arguments) -> Result<()> {
    header(&["query", "pool MB", "stock's failures", "stock s", "fractal s"]);
    let sweeps: [(&str, Data, &str, &[usize]); 2] = [
        ("pair", UNIFORM, PAIR, &[20, 40, 80, 160, 300, 500, 900]),
        ("lineitem", Data::Tpch, LINEITEM_BY_SUPPLIER, &[100, 300, 600, 1000]),
    ];
    let mut disk = DiskManagerBuilder::default();
    if arguments.remote {
        disk = disk.with_temp_file_factory(Arc::new(RemoteStore));
    }
    for (name, data, sql, pools) in sweeps.into_iter().filter(|(name, ..)| arguments.wants(name)) {
        let tables = data.tables(arguments.rows)?;
        let expected = Answer::of(&session(&tables, None)?, sql).await?;
        for &pool in pools {
            let limited = || session_spilling_to(disk.clone(), &tables, Some(pool));
            let (stock, fractal) = (limited()?, limited()?.with_fractal_sort());
            let (mut stock_times, mut best) = (Vec::new(), f64::MAX);
            for _ in 0..arguments.runs {
                match seconds(&stock, sql).await {
                    Err(error)
                        if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) => {}
                    result => stock_times.push(result?),
                }
                best = best.min(seconds(&fractal, sql).await?);
            }
            let failures = arguments.runs - stock_times.len();
            let stock_best = stock_times.into_iter().reduce(f64::min);
            let stock_best = stock_best.map_or(String::new(), |best| format!("{best:.2}"));
            println!("| `{name}` | {pool} | {failures} | {stock_best} | {best:.2} |");
            assert!(
                Answer::of(&fractal, sql).await?.agrees_with(&expected),
                "the answers differ in {pool} MB"
            );
        }
    }
    Ok(())
}

pub async fn tpch(arguments: &Arguments) -> Result<()> {
    header(&["query", "hash joins: stock s", "speed-up", "merge joins: stock s", "speed-up"]);
    let sessions = Sessions::new(&tpch_tables(&tpch_queries::TABLES, arguments.rows)?, None)?;
    for (name, sql) in tpch_queries::all().filter(|(name, _)| arguments.wants(name)) {
        print!("| {name} |");
        for hash_joins in [true, false] {
            sessions.set(&format!("datafusion.optimizer.prefer_hash_join = {hash_joins}")).await?;
            let times = sessions.compare(&sql, arguments.runs).await?;
            print!(
                " {:.3} | {:.2}×{} |",
                times.stock,
                times.ratio(),
                if times.applied { "" } else { " (same plan)" }
            );
        }
        println!();
    }
    Ok(())
}
