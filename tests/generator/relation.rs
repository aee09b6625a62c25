//! The body of a query: a source and a few steps. A new kind is a function, and a line in a list.
//!
//! SQL decides every row of a relation, so whatever depends on ties orders by `uid` last.

use arrow::compute::SortOptions;
use arrow::datatypes::DataType::Int64;
use rand::Rng;
use rand::rngs::SmallRng;

use crate::choice::Choice;
use crate::keys::{Column, Key, random_keys};
use crate::tables::{TABLES, Table, Tables};

type Source = fn(&mut SmallRng, &Tables) -> Relation;
type Step = fn(&mut SmallRng, &mut Relation);

const SOURCES: &[(u32, Source)] = &[(9, scan), (2, union), (1, merge_join)];
const STEPS: &[(u32, Step)] =
    &[(5, window), (3, first_rows), (2, compute), (1, filter), (1, group)];

pub struct Relation {
    /// What follows `FROM`.
    pub sql: String,
    /// First `uid`, which is unique, and `num`.
    pub columns: Vec<Column>,
    /// The order that the plan is likely to claim.
    pub order: Vec<Key>,
    /// About how large it is.
    pub rows: usize,
    pub bytes: usize,
    pub doubts: Doubts,
}

/// What may keep a query from having the right answer.
#[derive(Clone, Copy, Default)]
pub struct Doubts {
    /// A table is not in its declared order.
    pub table_lies: bool,
    /// DataFusion may derive a false order for a key.
    pub key_misleads: bool,
    /// The rows themselves depend on an order, as those of a window or a merge join do.
    pub rows_need_order: bool,
}

impl Relation {
    pub fn source(rng: &mut SmallRng, tables: &Tables) -> Self {
        rng.weighted(SOURCES)(rng, tables)
    }

    pub fn random(rng: &mut SmallRng, tables: &Tables) -> Self {
        let mut relation = Self::source(rng, tables);
        for _ in 0..rng.weighted(&[(6, 0), (4, 1), (1, 2)]) {
            rng.weighted(STEPS)(rng, &mut relation);
        }
        relation
    }

    pub fn keys(&mut self, rng: &mut SmallRng, is_total: bool) -> Vec<Key> {
        let keys = random_keys(rng, &self.columns, &self.order, is_total);
        self.doubts.key_misleads |= keys.iter().any(|key| key.column.misleads);
        keys
    }

    /// An offset and a limit, on either side of `fractal_sort.min_limit` and of the number of rows.
    pub fn limit(&self, rng: &mut SmallRng) -> (usize, usize) {
        let some = rng.random_range(1..self.rows + 2);
        let fetch = rng.pick(&[1, 10, 999, 1000, some, some, some, self.rows + 1, 200_000]);
        (rng.pick(&[0, 0, 0, 1, some / 2]), fetch)
    }

    fn select(&mut self, list: &str, clauses: &str) {
        self.sql = format!("(SELECT {list} FROM {}{clauses})", self.sql);
    }

    /// Adds `column` under a name, and returns that.
    fn add(&mut self, column: Column) -> Column {
        let name = format!("col_{}", self.columns.len());
        self.select(&format!("*, {} AS {name}", column.sql), "");
        self.columns.push(Column { sql: name, ..column });
        self.columns[self.columns.len() - 1].clone()
    }

    fn of(table: &Table, columns: &[Column], tables: &Tables) -> Self {
        let size = |column: &Column| table.rows[column.sql.as_str()].get_buffer_memory_size();
        Self {
            sql: format!("(SELECT {} FROM {})", Column::list(columns), table.name),
            columns: columns.to_vec(),
            order: tables.order.clone(),
            rows: table.rows.num_rows(),
            bytes: columns.iter().map(size).sum(),
            doubts: Doubts { table_lies: table.lies(), ..Doubts::default() },
        }
    }

    fn combine(&mut self, other: &Self, sql: String) {
        self.sql = sql;
        self.rows += other.rows;
        self.bytes += other.bytes;
        self.doubts.table_lies |= other.doubts.table_lies;
        self.doubts.key_misleads |= other.doubts.key_misleads;
        self.doubts.rows_need_order |= other.doubts.rows_need_order;
    }
}

fn some_columns(rng: &mut SmallRng, tables: &Tables) -> Vec<Column> {
    let is_kept = |(at, column): &(usize, &Column)| {
        *at < 2
            || tables.order.iter().any(|key| key.column.sql == column.sql)
            || rng.random_bool(0.6)
    };
    tables.columns.iter().enumerate().filter(is_kept).map(|(_, column)| column.clone()).collect()
}

fn scan(rng: &mut SmallRng, tables: &Tables) -> Relation {
    Relation::of(&tables.tables[rng.random_range(0..TABLES)], &some_columns(rng, tables), tables)
}

fn union(rng: &mut SmallRng, tables: &Tables) -> Relation {
    let (columns, first) = (some_columns(rng, tables), rng.random_range(0..TABLES));
    let [mut left, right] = [first, (first + 1) % TABLES].map(|number| {
        let mut side = Relation::of(&tables.tables[number], &columns, tables);
        if rng.random_bool(0.2) {
            first_rows(rng, &mut side);
        }
        side
    });
    left.combine(&right, format!("({} UNION ALL {})", left.sql, right.sql));
    left
}

fn merge_join(rng: &mut SmallRng, tables: &Tables) -> Relation {
    let columns = some_columns(rng, tables);
    let mut side = || Relation::of(&tables.tables[rng.random_range(0..TABLES)], &columns, tables);
    let (mut left, right) = (side(), side());
    let key = if rng.random() { tables.order[0].column.clone() } else { rng.pick(&columns) };
    let key = if key.has_plain_equality() { &key.sql } else { "num" };
    // Each row has two matches at most.
    let on = format!("l.{key} = r.{key} AND l.uid / {0} = r.uid / {0}", 2 * TABLES);
    let uid = "coalesce(l.uid, -1) * 1000000 + coalesce(r.uid, -1) AS uid, r.num";
    let rest: String = columns[2..].iter().map(|column| format!(", l.{}", column.sql)).collect();
    let kind = rng.pick(&["INNER", "LEFT", "RIGHT", "FULL"]);
    let join = format!("{} l {kind} JOIN {} r ON {on}", left.sql, right.sql);
    left.combine(&right, format!("(SELECT {uid}{rest} FROM {join})"));
    left.doubts.rows_need_order = true;
    left
}

fn window(rng: &mut SmallRng, relation: &mut Relation) {
    // The function, its frame, and whether the order of ties would show.
    let (function, frame, is_total) = rng.pick(&[
        ("row_number()", "", true),
        ("rank()", "", false),
        ("dense_rank()", "", false),
        ("lag(num, 2)", "", true),
        ("sum(num)", " ROWS 3 PRECEDING", true),
        ("count(num)", " ROWS BETWEEN CURRENT ROW AND 2 FOLLOWING", true),
        ("max(num)", " ROWS UNBOUNDED PRECEDING", true),
        ("min(num)", " ROWS UNBOUNDED PRECEDING", true),
        ("sum(num)", " ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING", false),
    ]);
    let keys = relation.keys(rng, is_total);
    let (partition, order) = match keys.split_first() {
        Some((first, rest)) if !rest.is_empty() && rng.random() => {
            (format!("PARTITION BY {} ", first.column.sql), rest)
        }
        _ => (String::new(), &keys[..]),
    };
    let sql = format!("{function} OVER ({partition}ORDER BY {}{frame})", Key::list(order));
    // A running extreme is held to have its nulls last, and has them first.
    let misleads = frame == " ROWS UNBOUNDED PRECEDING";
    let result = relation.add(Column { sql, data_type: Int64, misleads });
    let options = SortOptions { descending: function == "min(num)", nulls_first: false };
    relation.order = if misleads { vec![Key::new(&result, options)] } else { keys };
    relation.doubts.rows_need_order = true;
}

fn first_rows(rng: &mut SmallRng, relation: &mut Relation) {
    let (keys, (skip, fetch)) = (relation.keys(rng, true), relation.limit(rng));
    relation.select("*", &format!(" ORDER BY {} LIMIT {fetch} OFFSET {skip}", Key::list(&keys)));
    relation.order = keys;
    relation.doubts.rows_need_order = true;
}

/// An expression of the first key, which DataFusion may hold to be in order too.
fn compute(rng: &mut SmallRng, relation: &mut Relation) {
    let Key { column, options } = relation.order[0].clone();
    let computed = relation.add(column.expression(rng));
    relation.order = vec![Key::new(&computed, options)];
}

fn filter(rng: &mut SmallRng, relation: &mut Relation) {
    let condition = rng.pick(&["uid % 5 < 3", "uid % 100 = 0", "num IS NOT NULL", "num = 0"]);
    relation.select("*", &format!(" WHERE {condition}"));
}

fn group(rng: &mut SmallRng, relation: &mut Relation) {
    let mut columns = relation.columns[..2].to_vec();
    let key = rng.pick(&relation.columns);
    let key = if key.has_plain_equality() { key } else { columns[1].clone() };
    relation.doubts.key_misleads |= key.misleads;
    relation.select(&format!("uid AS member, {} AS grouped", key.sql), "");
    relation.select("min(member) AS uid, count(*) AS num, grouped", " GROUP BY grouped");
    columns.push(Column { sql: "grouped".into(), ..key });
    relation.order = vec![Key::new(&columns[2], relation.order[0].options)];
    relation.columns = columns;
    relation.doubts.rows_need_order = true;
}
