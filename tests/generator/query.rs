//! A whole query: a relation, and what reads it. A new reader is a function, and a line in the list.

use arrow::compute::SortOptions;
use rand::Rng;
use rand::rngs::SmallRng;

use crate::choice::Choice;
use crate::keys::{Column, Key, random_options};
use crate::relation::{Doubts, Relation, Step};
use crate::tables::Tables;
use crate::{aggregates, windows};

type Maker = fn(&mut SmallRng, &Tables) -> Query;
type Reader = fn(&mut SmallRng, Relation) -> Query;

/// Each with its name and its weight.
pub const KINDS: &[(&str, u32, Maker)] = &[
    ("sorts", 12, sort),
    ("limits", 1, small_limit),
    ("first_rows", 3, first_rows),
    ("windows", 4, |rng, tables| reading(rng, tables, windows::functions)),
    ("lists", 2, |rng, tables| reading(rng, tables, aggregates::lists)),
    ("percentiles", 2, |rng, tables| reading(rng, tables, aggregates::percentiles)),
];

const READERS: &[(u32, Reader)] =
    &[(12, ordered), (3, functions), (3, later_limit), (3, unordered)];

pub struct Query {
    pub sql: String,
    /// Gives the rows before the last `ORDER BY` and `LIMIT`: the columns of `sql`, then the keys.
    pub unsorted_sql: String,
    pub keys: Vec<SortOptions>,
    pub skip: usize,
    pub fetch: usize,
    pub input: Relation,
}

impl Query {
    /// Of one of the `kinds`.
    pub fn random(rng: &mut SmallRng, tables: &Tables, kinds: &[&str]) -> Self {
        let wanted = KINDS.iter().filter(|(name, ..)| kinds.contains(name));
        let makers: Vec<_> = wanted.map(|&(_, weight, maker)| (weight, maker)).collect();
        rng.weighted(&makers)(rng, tables)
    }

    pub fn doubts(&self) -> Doubts {
        self.input.doubts
    }

    /// `sql` must give `list` for each row of `input`, in the order of `keys`.
    fn new(sql: String, list: &str, keys: &[Key], input: Relation) -> Self {
        let named = |(at, key): (usize, &Key)| format!(", {} AS by_{at}", key.column.sql);
        let key_list: String = keys.iter().enumerate().map(named).collect();
        Self {
            sql,
            unsorted_sql: format!("SELECT {list}{key_list} FROM {}", input.sql),
            keys: keys.iter().map(|key| key.options).collect(),
            skip: 0,
            fetch: usize::MAX,
            input,
        }
    }
}

fn sort(rng: &mut SmallRng, tables: &Tables) -> Query {
    if rng.random_bool(0.2) {
        let input = Relation::source(rng, tables);
        return as_declared(rng, input);
    }
    let input = Relation::random(rng, tables);
    rng.weighted(READERS)(rng, input)
}

/// Often over rows that arrive best first, or best last.
fn small_limit(rng: &mut SmallRng, tables: &Tables) -> Query {
    let mut input = Relation::source(rng, tables);
    if rng.random() {
        input.order.iter_mut().for_each(|key| key.options = !key.options);
    }
    let (keys, list) = (input.keys(rng, false), Column::list(&input.columns));
    let (skip, fetch) = (rng.pick(&[0, 0, 0, 1, 50]), rng.pick(&[1, 2, 10, 100, 900]));
    let (from, order) = (&input.sql, Key::list(&keys));
    let sql = format!("SELECT {list} FROM {from} ORDER BY {order} LIMIT {fetch} OFFSET {skip}");
    Query { skip, fetch, ..Query::new(sql, &list, &keys, input) }
}

fn first_rows(rng: &mut SmallRng, tables: &Tables) -> Query {
    let steps: [(u32, Step); 3] =
        [(6, windows::best_ranks), (3, windows::distinct_on), (1, aggregates::first_values)];
    let step = rng.weighted(&steps);
    reading(rng, tables, step)
}

/// Mostly shows all that `step` computes.
fn reading(rng: &mut SmallRng, tables: &Tables, step: Step) -> Query {
    let input = Relation::around(rng, tables, step);
    let readers: [(u32, Reader); 4] = [
        (8, |_, input| Query::new(format!("SELECT * FROM {}", input.sql), "*", &[], input)),
        (6, ordered),
        (1, any_rows),
        (u32::from(input.takes_steps()), unordered),
    ];
    rng.weighted(&readers)(rng, input)
}

/// A limit with no order, which DataFusion may push through a window into its sort.
fn any_rows(rng: &mut SmallRng, input: Relation) -> Query {
    let (skip, fetch) = input.limit(rng);
    let sql = format!("SELECT * FROM {} LIMIT {fetch} OFFSET {skip}", input.sql);
    Query { skip, fetch, ..Query::new(sql, "*", &[], input) }
}

fn ordered(rng: &mut SmallRng, mut input: Relation) -> Query {
    let keys = input.keys(rng, false);
    ordered_by(rng, &keys, 3, input)
}

/// Where a claim counts for most: it is all of the keys, or the first of them.
fn as_declared(rng: &mut SmallRng, input: Relation) -> Query {
    let mut keys = input.order.clone();
    if rng.random() {
        keys.truncate(1);
        keys.push(Key::new(&input.columns[0], random_options(rng)));
        return ordered_by(rng, &keys, 3, input);
    }
    // A limit makes even a small merge stop within its streams.
    ordered_by(rng, &keys, 7, input)
}

/// `limited` in ten of these have a limit.
fn ordered_by(rng: &mut SmallRng, keys: &[Key], limited: u32, input: Relation) -> Query {
    let list = match rng.random_range(0..8) {
        0 => rng.pick(&input.columns).sql,
        1 => keys[0].column.sql.clone(),
        _ => Column::list(&input.columns),
    };
    let (skip, fetch) = input.limit(rng);
    let (clause, skip, fetch) = match rng.random_range(0..10) {
        draw if draw < limited => (format!(" LIMIT {fetch} OFFSET {skip}"), skip, fetch),
        draw if draw == limited => (format!(" OFFSET {skip}"), skip, usize::MAX),
        _ => (String::new(), 0, usize::MAX),
    };
    let sql = format!("SELECT {list} FROM {} ORDER BY {}{clause}", input.sql, Key::list(keys));
    Query { skip, fetch, ..Query::new(sql, &list, keys, input) }
}

/// Functions above a sort, which DataFusion would like to spread over partitions.
fn functions(rng: &mut SmallRng, mut input: Relation) -> Query {
    let (mut keys, (skip, fetch)) = (input.keys(rng, false), input.limit(rng));
    if rng.random() {
        // DataFusion keeps the order only if it can follow the key through the function.
        keys = vec![Key::new(&rng.pick(&input.columns[..2]), keys[0].options)];
    }
    let read = if rng.random_bool(0.7) { keys[0].column.clone() } else { rng.pick(&input.columns) };
    let list = format!("{} AS result{}", read.expression(rng).sql, rng.pick(&["", ", uid"]));
    let (from, order) = (&input.sql, Key::list(&keys));
    let sql = format!(
        "SELECT {list} FROM (SELECT * FROM {from} ORDER BY {order} LIMIT {fetch} OFFSET {skip})"
    );
    Query { skip, fetch, ..Query::new(sql, &list, &keys, input) }
}

/// A limit that the sort cannot see, and so a stream that is dropped midway.
fn later_limit(rng: &mut SmallRng, mut input: Relation) -> Query {
    let (keys, fetch) = (input.keys(rng, false), rng.pick(&[1, 10, 300]));
    let (from, order) = (&input.sql, Key::list(&keys));
    // One row divides by zero. A merge must not fail for it unless stock's gets that far too.
    let bad_row = match rng.random_bool(0.3) && order == Key::list(&input.order) {
        true => format!(" WHERE 1 / (uid - {}) < 2", rng.random_range(0..=input.rows)),
        false => String::new(),
    };
    let sorted = format!("(SELECT * FROM {from}{bad_row} ORDER BY {order} LIMIT 1000000)");
    let sql = format!("SELECT * FROM {sorted} WHERE uid % 7 < 5 LIMIT {fetch}");
    input.sql += " WHERE uid % 7 < 5";
    Query { fetch, ..Query::new(sql, "*", &keys, input) }
}

/// The rows in any order, or aggregates of them, where a step has a sort to offer.
fn unordered(rng: &mut SmallRng, input: Relation) -> Query {
    if !input.doubts.rows_need_order {
        return ordered(rng, input);
    }
    let last = &input.columns[input.columns.len() - 1].sql;
    let aggregates = format!("count({last}), sum(uid), median(num), count(DISTINCT {last})");
    let list = if rng.random() { "*" } else { &aggregates };
    Query::new(format!("SELECT {list} FROM {}", input.sql), list, &[], input)
}
