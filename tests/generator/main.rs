//! Seeded SQL queries over generated tables, checked against a plain reference and against stock.
//!
//! It counts the heap of the whole process, so it is one test in a binary of its own.
//! `CONTRIBUTING.md` has the variables that choose the seeds.

mod aggregates;
#[path = "../../benches/common/allocator.rs"]
mod allocator;
mod answer;
#[expect(dead_code, reason = "the integration tests use the rest")]
#[path = "../integration/support/arrays.rs"]
mod arrays;
mod choice;
mod engine;
mod fault;
mod impostors;
mod keys;
#[path = "../../src/patterns.rs"]
mod patterns;
mod plans;
#[path = "../integration/support/pool.rs"]
mod pool;
mod query;
mod relation;
mod settings;
mod tables;
mod trial;
mod windows;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use datafusion::physical_plan::displayable;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::engine::Engine;
use crate::fault::Fault;
use crate::query::{KINDS, Query};
use crate::settings::Settings;
use crate::tables::Tables;
use crate::trial::{Event, Trial};

/// What `arrays` makes tables of.
type Partitions = Vec<Vec<arrow::array::RecordBatch>>;

const FIXED_SEEDS: Range<u64> = 0..500;

/// So many seeds in a row share their tables, which cost more than a query does.
const SEEDS_PER_TABLES: u64 = 16;

/// One in so many sets of tables has a large one.
const TABLES_PER_LARGE: u64 = 12;

/// The least percentage of queries for each event, or the test would prove little.
const LEAST_SHARES: [(Event, usize); 3] =
    [(Event::Ran, 60), (Event::Matched, 45), (Event::Spilled, 5)];

/// The same for each of our nodes.
const LEAST_NODE_SHARES: [(&str, usize); 5] = [
    ("FractalSortExec", 20),
    ("FractalMergeExec", 3),
    ("FractalWindowExec", 10),
    ("FractalFirstRowsExec", 2),
    ("FractalAggregateExec", 5),
];

#[test]
fn generated_queries_keep_the_contract() {
    let (seeds, duration) = (std::env::var("SEEDS").ok(), seconds("SECONDS_TO_RUN"));
    let names = std::env::var("KINDS").ok();
    let kinds = parse_kinds(names.as_deref());
    let is_fixed = seeds.is_none() && duration.is_none();
    let seeds = if is_fixed { FIXED_SEEDS } else { parse_seeds(seeds.as_deref().unwrap_or("0..")) };
    let patience = seconds("SECONDS_TO_HANG").unwrap_or(Duration::from_secs(30));
    let is_alone = seeds.end - seeds.start == 1;

    let (start, mut queries) = (Instant::now(), 0);
    let mut seeds_of: BTreeMap<Event, Vec<u64>> = BTreeMap::new();
    let mut current = None;
    for seed in seeds.take_while(|_| duration.is_none_or(|duration| start.elapsed() < duration)) {
        if seed % SEEDS_PER_TABLES == 0 {
            current = None;
        }
        let (tables, engine) = current.get_or_insert_with(|| set_up(seed, patience));
        let events = try_seed(seed, &kinds, tables, engine, is_alone);
        assert!(!(is_fixed && events.iter().any(is_failure)), "run it alone with SEEDS={seed}");
        events.into_iter().for_each(|event| seeds_of.entry(event).or_default().push(seed));
        queries += 1;
    }

    println!("{queries} queries in {:.1?}", start.elapsed());
    for (event, seeds) in &seeds_of {
        println!("{:>7} {event:?}, first {:?}", seeds.len(), &seeds[..seeds.len().min(12)]);
    }
    assert!(!seeds_of.keys().any(is_failure), "run one alone with SEEDS=its seed");
    if queries >= FIXED_SEEDS.count() && names.is_none() {
        let nodes = LEAST_NODE_SHARES.map(|(name, share)| (Event::Had(name.into()), share));
        for (event, share) in LEAST_SHARES.into_iter().chain(nodes) {
            let count = seeds_of.get(&event).map_or(0, Vec::len);
            assert!(count * 100 >= queries * share, "{event:?} for under {share}% of the queries");
        }
        let needed_more = seeds_of.get(&Event::NeededMore).map_or(0, Vec::len);
        assert!(needed_more * 50 <= queries, "over 2% of the queries need more memory than stock");
    }
}

fn set_up(seed: u64, patience: Duration) -> (Tables, Engine) {
    let number = seed / SEEDS_PER_TABLES;
    let has_large = number % TABLES_PER_LARGE == TABLES_PER_LARGE - 1;
    let tables = Tables::new(&mut SmallRng::seed_from_u64(!number), has_large);
    let engine = Engine::new(&tables, [2, 1, 2, 4, 2][number as usize % 5], patience);
    (tables, engine)
}

/// Prints the query if it fails. If it `is_alone`, prints it anyway, and its plan.
fn try_seed(
    seed: u64,
    kinds: &[&str],
    tables: &Tables,
    engine: &mut Engine,
    is_alone: bool,
) -> Vec<Event> {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let query = &Query::random(rng, tables, kinds);
    let settings = &Settings::random(rng, &query.input);
    let mut trial = Trial { engine, tables, query, settings, events: Vec::new() };
    let (result, mut events) = (trial.hold(), trial.events);
    if result.is_err() || is_alone {
        let outcome = result.as_ref().map_or_else(Fault::to_string, |()| format!("{events:?}"));
        println!("seed {seed}: {outcome}\n  {}\n  {settings}\n  {tables}\n", query.sql);
    }
    if is_alone {
        let plan = engine.plan(&query.sql, settings);
        plan.iter().for_each(|plan| println!("{}", displayable(plan.as_ref()).indent(false)));
    }
    events.extend(result.err().map(|fault| Event::Failed(fault.kind)));
    events
}

fn is_failure(event: &Event) -> bool {
    matches!(event, Event::Failed(_))
}

fn parse_seeds(text: &str) -> Range<u64> {
    let number = |text: &str| text.parse().expect("SEEDS is like 7, 0..50000 or 1000..");
    let seeds = match text.split_once("..") {
        None => number(text)..number(text) + 1,
        Some((start, "")) => number(start)..u64::MAX,
        Some((start, end)) => number(start)..number(end),
    };
    assert!(!seeds.is_empty(), "SEEDS={text} has no seed");
    seeds
}

fn parse_kinds(text: Option<&str>) -> Vec<&str> {
    let all: Vec<_> = KINDS.iter().map(|kind| kind.0).collect();
    let kinds = text.map_or(all.clone(), |text| text.split(',').collect());
    assert!(kinds.iter().all(|kind| all.contains(kind)), "KINDS is some of {}", all.join(","));
    kinds
}

fn seconds(variable: &str) -> Option<Duration> {
    let text = std::env::var(variable).ok()?;
    Some(Duration::from_secs(text.parse().unwrap_or_else(|_| panic!("{variable} is no number"))))
}
