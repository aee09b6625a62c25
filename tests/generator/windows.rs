//! Window functions, and the first rows of each key.

use std::fmt;

use arrow::compute::SortOptions;
use arrow::datatypes::DataType::{self, Float64, Int64, UInt64};
use rand::Rng;
use rand::rngs::SmallRng;

use crate::choice::Choice;
use crate::keys::{Column, Key};
use crate::relation::Relation;

/// As the bound of a frame, `UNBOUNDED`.
const ENDLESS: i64 = i64::MAX;

/// What stands in `OVER (…)`, but for the frame.
struct Window {
    /// First those of `PARTITION BY`.
    keys: Vec<Key>,
    partitioned_by: usize,
    /// Whether no rows tie, other than twins.
    is_total: bool,
}

impl Window {
    fn random(rng: &mut SmallRng, relation: &mut Relation, is_total: bool) -> Self {
        let mut keys = relation.keys(rng, is_total);
        if !is_total && rng.random_bool(0.08) {
            keys.clear();
        }
        let is_ordered = !keys.is_empty() && rng.random_bool(0.8);
        let most = keys.len() - usize::from(is_ordered);
        Self { partitioned_by: rng.pick(&[0, 1, 1, 1, 2]).min(most), keys, is_total }
    }

    /// A call whose results do not depend on the order of ties.
    fn function(&self, rng: &mut SmallRng, relation: &Relation) -> Column {
        match rng.random_range(0..if self.is_total { 10 } else { 7 }) {
            0..4 => self.aggregate(rng, relation),
            4 => self.value(rng, relation),
            5 => self.frameless(rng.pick(&["rank()", "dense_rank()"]), UInt64),
            6 => self.frameless(rng.pick(&["percent_rank()", "cume_dist()"]), Float64),
            7 if rng.random() => self.frameless("row_number()", UInt64),
            7 => {
                let tiles = rng.pick(&[0, 1, 2, 3, 4, 7, 10, 100, 1000, i64::MAX]);
                self.frameless(&format!("ntile({tiles})"), UInt64)
            }
            _ => self.shift(rng, relation),
        }
    }

    fn call(&self, function: &str, frame: &str, data_type: DataType) -> Column {
        Column::new(format!("{function} OVER ({self}{frame})"), data_type)
    }

    /// For a function that ignores its frame. Stock refuses the default one for some types of key.
    fn frameless(&self, function: &str, data_type: DataType) -> Column {
        let is_usual = |key: &Key| key.column.data_type.is_numeric() || key.column.is_text();
        let has_default = self.keys.get(self.partitioned_by).is_none_or(is_usual);
        self.call(function, if has_default { "" } else { " ROWS 1 PRECEDING" }, data_type)
    }

    fn shift(&self, rng: &mut SmallRng, relation: &Relation) -> Column {
        let argument = relation.argument(rng, |_| true);
        let offset = rng.pick(&[0, 1, 1, 1, 2, 3, -1, -2, 50, -700, 20_000, i64::MAX]);
        let fitting = match &argument.data_type {
            _ if argument.is_text() => "'a default that is long'",
            other if other.is_numeric() || other.is_null() => "7",
            _ => "NULL",
        };
        let rest = rng.weighted(&[
            (12, String::new()),
            (14, format!(", {offset}")),
            (12, format!(", {offset}, {fitting}")),
            (1, ", NULL".into()),
            (1, ", 1, 'x'".into()),
            (1, ", 1, num".into()),
        ]);
        let name = rng.pick(&["lag", "lead"]);
        let function = format!("{name}({}{rest}){}", argument.sql, null_treatment(rng));
        self.frameless(&function, argument.data_type)
    }

    fn value(&self, rng: &mut SmallRng, relation: &Relation) -> Column {
        let argument = match self.keys.last() {
            _ if self.is_total => relation.argument(rng, |_| true),
            Some(key) => key.column.clone(),
            None => Column::new("1", Int64),
        };
        let function = match rng.random_range(0..3) {
            0 => format!("first_value({})", argument.sql),
            1 => format!("last_value({})", argument.sql),
            _ => format!("nth_value({}, {})", argument.sql, rng.pick(&[0, 1, 2, 3, 90, -1, -2])),
        };
        self.call(&(function + null_treatment(rng)), &self.frame(rng), argument.data_type)
    }

    fn aggregate(&self, rng: &mut SmallRng, relation: &Relation) -> Column {
        let name = rng.pick(&["count", "sum", "sum", "avg", "min", "max"]);
        let mut argument = relation.argument(rng, |column| column.is_exact_in(name));
        if name == "count" {
            argument = Column::new(rng.pick(&["*", &argument.sql, &argument.sql]), Int64);
        }
        let (distinct, filter) = rng.weighted(&[
            (30, ("", "")),
            (1, ("", " FILTER (WHERE uid % 3 = 0)")),
            // Stock goes through all the distinct values for each row.
            (u32::from(argument.sql == "num" && relation.rows < 3000), ("DISTINCT ", "")),
        ]);
        let function = format!("{name}({distinct}{}){filter}", argument.sql);
        let call = self.call(&function, &self.frame(rng), argument.data_type);
        // A running extreme or unsigned sum is held to have its nulls last, and has them first.
        Column { misleads: !matches!(name, "count" | "avg"), ..call }.into_result_of(name)
    }

    fn frame(&self, rng: &mut SmallRng) -> String {
        let far = rng.pick(&[700, 700, 20_000, 20_000, ENDLESS - 1]);
        let mut near = || rng.pick(&[0, 0, 1, 1, 2, 3, 20, far, ENDLESS]);
        let (a, b) = (near(), near());
        let (low, high) = (a.min(b).min(far), a.max(b));
        let offsets = rng.pick(&[(-a, b), (-a, b), (-a, 0), (-high, -low), (low, high)]);
        let order = &self.keys[self.partitioned_by..];
        let is_countable = matches!(order, [key] if key.column.data_type == Int64);
        let (rows, peers) = (u32::from(self.is_total), u32::from(!order.is_empty()));
        let frame = rng.weighted(&[
            (8, None),
            (2, Some(("ROWS", (-ENDLESS, ENDLESS)))),
            (1, Some(("RANGE", (-ENDLESS, ENDLESS)))),
            (2, Some(("RANGE", (-ENDLESS, 0)))),
            (1, Some(("RANGE", (0, ENDLESS)))),
            (1, Some(("RANGE", (0, 0)))),
            (5 * rows, Some(("ROWS", (-ENDLESS, 0)))),
            (18 * rows, Some(("ROWS", offsets))),
            (u32::from(is_countable), Some(("RANGE", offsets))),
            (peers, Some(("GROUPS", (-a.min(20), b.min(20))))),
        ]);
        frame.map_or(String::new(), |(units, (start, end))| {
            format!(" {units} BETWEEN {} AND {}", bound(start), bound(end))
        })
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (partition, order) = self.keys.split_at(self.partitioned_by);
        if !partition.is_empty() {
            write!(f, "PARTITION BY {} ", Column::list(&Key::columns(partition)))?;
        }
        if !order.is_empty() {
            write!(f, "ORDER BY {}", Key::list(order))?;
        }
        Ok(())
    }
}

fn bound(offset: i64) -> String {
    let side = if offset < 0 { "PRECEDING" } else { "FOLLOWING" };
    match offset.abs() {
        0 => "CURRENT ROW".into(),
        ENDLESS => format!("UNBOUNDED {side}"),
        rows => format!("{rows} {side}"),
    }
}

pub fn null_treatment(rng: &mut SmallRng) -> &'static str {
    rng.weighted(&[(20, ""), (1, " IGNORE NULLS"), (1, " RESPECT NULLS")])
}

/// A few functions, mostly over one window.
pub fn functions(rng: &mut SmallRng, relation: &mut Relation) {
    let is_total = rng.random_bool(0.65);
    let mut window = Window::random(rng, relation, is_total);
    let mut calls = vec![window.function(rng, relation)];
    for _ in 0..rng.pick(&[0, 0, 1, 1, 2, 3]) {
        if !relation.has_twins && rng.random_bool(0.15) {
            relation.sorted_by(&window.keys);
            window = Window::random(rng, relation, is_total);
        }
        calls.push(window.function(rng, relation));
    }
    let descending = calls[0].sql.starts_with("min");
    let first = relation.add(calls, "").swap_remove(0);
    relation.sorted_by(&window.keys);
    if window.partitioned_by == 0 && rng.random_bool(0.3) {
        relation.sorted_by(&[Key::new(&first, SortOptions { descending, nulls_first: false })]);
    }
}

/// A rank under a filter.
pub fn best_ranks(rng: &mut SmallRng, relation: &mut Relation) {
    let name = rng.pick(&["row_number()", "row_number()", "rank()", "dense_rank()"]);
    let is_total = name == "row_number()" || rng.random_bool(0.1);
    let window = Window::random(rng, relation, is_total);
    let (rank, most) =
        (window.frameless(name, UInt64), rng.pick(&[0, 1, 1, 2, 3, 3, 10, 90, 5000]));
    // `#` stands for the rank, and `?` for the bound.
    let condition = rng.weighted(&[
        (8, "# = 1"),
        (8, "# <= ?"),
        (2, "# < ?"),
        (2, "? >= #"),
        (1, "? > #"),
        (1, "# = ?"),
        (2, "# BETWEEN 2 AND ?"),
        (2, "# <= ? AND uid % 3 > 0"),
        (1, "num > 0 AND # <= ? AND # < 3"),
        (1, "# IN (1, ?)"),
        (1, "# <= ? OR num = 0"),
        (1, "# > ?"),
        (1, "# <= ?.5"),
        (1, "# <= num"),
    ]);
    let condition = |rank: &str| condition.replace('?', &most.to_string()).replace('#', rank);
    // These may need the rows that lose.
    let others = (0..rng.pick(&[0, 0, 0, 0, 1, 2])).map(|_| window.function(rng, relation));
    let mut calls: Vec<_> = others.collect();
    if rng.random_bool(0.25) {
        relation.add(calls, &format!(" QUALIFY {}", condition(&rank.sql)));
    } else {
        let at = rng.random_range(0..=calls.len());
        calls.insert(at, rank);
        let rank = relation.add(calls, "").swap_remove(at);
        if rng.random() {
            relation.columns.retain(|column| column.sql != rank.sql);
        }
        let list = Column::list(&relation.columns);
        relation.select(&list, &format!(" WHERE {}", condition(&rank.sql)));
    }
    relation.sorted_by(&window.keys);
}

pub fn distinct_on(rng: &mut SmallRng, relation: &mut Relation) {
    let keys = relation.keys(rng, true);
    let on = match relation.has_twins && rng.random() {
        true => keys.len(),
        false => rng.pick(&[1, 1, 1, 2]).min(keys.len()),
    };
    let is_ordered = on < keys.len() || rng.random_bool(0.3);
    let order = if is_ordered { format!(" ORDER BY {}", Key::list(&keys)) } else { String::new() };
    let (on, list) = (Column::list(&Key::columns(&keys[..on])), Column::list(&relation.columns));
    relation.select(&format!("DISTINCT ON ({on}) {list}"), &order);
    relation.sorted_by(&keys);
}
