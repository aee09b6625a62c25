//! Aggregates that need an order: lists, percentiles, and the first value of each group.

use arrow::datatypes::DataType::{self, Float64, Int64, LargeUtf8};
use rand::Rng;
use rand::rngs::SmallRng;

use crate::choice::Choice;
use crate::keys::{Column, Key, random_options};
use crate::relation::Relation;
use crate::windows::null_treatment;

/// What the calls of one query mostly have in common.
struct Shared {
    /// Leaves no ties.
    order: Vec<Key>,
    number: Column,
}

type Call = fn(&mut SmallRng, &Relation, &Shared) -> Column;

pub fn lists(rng: &mut SmallRng, relation: &mut Relation) {
    aggregate(rng, relation, list);
}

pub fn percentiles(rng: &mut SmallRng, relation: &mut Relation) {
    if rng.random_bool(0.03) {
        multiply(relation);
    }
    aggregate(rng, relation, percentile);
}

/// Enough rows to have a percentile guessed from a sample, with only the columns that are numbers.
fn multiply(relation: &mut Relation) {
    const ROWS: usize = 120_000;
    relation.columns.retain(|column| column.data_type.is_numeric());
    let (copies, rest) = (ROWS / relation.rows.max(1), Column::list(&relation.columns[1..]));
    let source = format!(" CROSS JOIN range({copies})");
    relation.select(&format!("uid * {copies} + value AS copied, {rest}"), &source);
    relation.select(&format!("copied AS uid, {rest}"), "");
    relation.order = vec![Key::new(&relation.columns[1], relation.order[0].options)];
    (relation.rows, relation.bytes) = (ROWS, ROWS * 16 * relation.columns.len());
}

/// What DataFusion makes of `DISTINCT ON`, and its near misses.
pub fn first_values(rng: &mut SmallRng, relation: &mut Relation) {
    aggregate(rng, relation, first_value);
}

fn aggregate(rng: &mut SmallRng, relation: &mut Relation, main: Call) {
    if rng.random_bool(0.03) {
        relation.select("*", " WHERE uid % 2 = 5");
    }
    let mut groups = Key::columns(&relation.keys(rng, false));
    groups.truncate(rng.pick(&[0, 1, 1, 1, 2]));
    let mut calls = vec![main; rng.pick(&[1, 1, 2, 3])];
    for _ in 0..rng.pick(&[0, 0, 0, 1, 2]) {
        let other = rng.pick::<Call>(&[plain, plain, plain, list, percentile, first_value]);
        calls.insert(rng.random_range(0..=calls.len()), other);
    }
    let (mut results, mut shared) = (groups.clone(), Shared::random(rng, relation));
    for call in calls {
        results.push(call(rng, relation, &shared));
        if rng.random_bool(0.25) {
            shared = Shared::random(rng, relation);
        }
    }
    let has_sets = !groups.is_empty() && rng.random_bool(0.06);
    let clause = match Column::list(&groups) {
        keys if keys.is_empty() => keys,
        keys if has_sets => format!(" GROUP BY {}({keys})", rng.pick(&["ROLLUP", "CUBE"])),
        keys => format!(" GROUP BY {keys}"),
    };
    let (mut list, mut columns) = relation.named(results);
    let first = Key::new(&columns[0], relation.order[0].options);
    // Later steps need `uid` and `num`, but a query should also come with no aggregate beside.
    if has_sets || rng.random_bool(0.6) {
        relation.select(&list, &clause);
    } else {
        relation.select(&format!("min(uid) AS least, count(*) AS members, {list}"), &clause);
        list = format!("least AS uid, members AS num, {}", Column::list(&columns));
        relation.select(&list, "");
        columns.splice(0..0, relation.columns[..2].to_vec());
    }
    relation.columns = columns;
    relation.sorted_by(&[first]);
}

impl Shared {
    fn random(rng: &mut SmallRng, relation: &mut Relation) -> Self {
        let number = relation.argument(rng, |column| column.data_type.is_numeric());
        let mut order = relation.keys(rng, true);
        if order.len() > 1 && order[0].column.sql != "uid" && rng.random() {
            // The first is likely to be the key of the groups.
            order.remove(0);
        }
        Self { order, number }
    }
}

fn filter(rng: &mut SmallRng) -> &'static str {
    rng.weighted(&[(20, ""), (1, " FILTER (WHERE uid % 3 = 0)"), (1, " FILTER (WHERE num > 0)")])
}

fn list(rng: &mut SmallRng, relation: &Relation, shared: &Shared) -> Column {
    let is_text = rng.random_bool(0.35);
    let mut argument = relation.argument(rng, |column| !is_text || column.is_text());
    if is_text && !argument.is_text() {
        argument = Column::new(format!("{}::text", argument.sql), LargeUtf8);
    }
    let (own, total) =
        (Key::new(&argument, random_options(rng)).to_string(), Key::list(&shared.order));
    let by_itself = u32::from(argument.has_one_order());
    let (distinct, order) = rng.weighted(&[
        (12, ("", &total)),
        (3 * by_itself, ("", &own)),
        (by_itself, ("DISTINCT ", &own)),
    ]);
    let Column { sql, data_type, .. } = argument;
    if is_text {
        let separator = rng.pick(&["','", "','", "''", "' é '", "NULL"]);
        let call = format!("string_agg({distinct}{sql}, {separator} ORDER BY {order})");
        return Column::new(call + filter(rng), LargeUtf8);
    }
    let call = format!("array_agg({distinct}{sql} ORDER BY {order})");
    Column::new(call + filter(rng) + null_treatment(rng), DataType::new_list(data_type, true))
}

fn percentile(rng: &mut SmallRng, _: &Relation, shared: &Shared) -> Column {
    let Column { sql, data_type, .. } = &shared.number;
    let mut shares = vec!["0.5", "0.25", "0.9", "0.99", "0.001", "0.3333333", "0.9999999"];
    // These become `min` and `max`, which in a group take a NaN or a zero by its place.
    shares.extend(if data_type.is_floating() { &[][..] } else { &["0", "1.0"] });
    let share = if rng.random_bool(0.01) { "1.5" } else { rng.pick(&shares) };
    let distinct = if rng.random_bool(0.04) { "DISTINCT " } else { "" };
    // Stock's median of an even number of values depends on where a negative NaN lies.
    let has_median = !data_type.is_floating() || sql == "real";
    let call = match rng.random_range(0..5) {
        0 | 1 if has_median => format!("median({distinct}{sql})"),
        0..3 => format!("percentile_cont({distinct}{sql}, {share})"),
        3 => format!("percentile_cont({share}) WITHIN GROUP (ORDER BY {sql} DESC)"),
        _ => format!("quantile_cont({share}) WITHIN GROUP (ORDER BY {sql})"),
    };
    Column::new(call + filter(rng), Float64)
}

fn first_value(rng: &mut SmallRng, relation: &Relation, shared: &Shared) -> Column {
    let Column { sql, data_type, .. } = relation.argument(rng, |_| true);
    let name = rng.pick(&["first_value", "first_value", "first_value", "last_value"]);
    let call = format!("{name}({sql} ORDER BY {})", Key::list(&shared.order));
    Column::new(call + filter(rng) + null_treatment(rng), data_type)
}

fn plain(rng: &mut SmallRng, relation: &Relation, _: &Shared) -> Column {
    let name = rng.pick(&["count", "count", "sum", "avg", "min", "max", "bit_xor"]);
    let Column { sql, data_type, .. } = relation.argument(rng, |column| match name {
        "min" | "max" => column.has_plain_equality(),
        "bit_xor" => column.data_type.is_integer(),
        _ => column.is_exact_in(name),
    });
    let (argument, data_type) = match name {
        "count" => (rng.pick(&["*".into(), format!("DISTINCT {sql}"), sql]), Int64),
        _ => (sql, data_type),
    };
    Column::new(format!("{name}({argument}){}", filter(rng)), data_type).into_result_of(name)
}
