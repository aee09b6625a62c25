//! The body of a query: a source and a few steps. A new kind is a function, and a line in a list.
//!
//! SQL decides every row of a relation, so whatever depends on ties orders by `uid` last.

use arrow::datatypes::DataType::{Int64, Null, Utf8View};
use rand::Rng;
use rand::rngs::SmallRng;

use crate::choice::Choice;
use crate::keys::{Column, Key, random_keys};
use crate::tables::{TABLES, Table, Tables};
use crate::windows;

type Source = fn(&mut SmallRng, &Tables) -> Relation;
pub type Step = fn(&mut SmallRng, &mut Relation);

const SOURCES: &[(u32, Source)] = &[(9, scan), (2, union), (1, merge_join)];
const STEPS: &[(u32, Step)] =
    &[(5, windows::functions), (3, first_rows), (2, compute), (1, filter), (1, group)];
/// Those that rely on the order or the partitions of the step before.
const LATER_STEPS: &[(u32, Step)] =
    &[(3, windows::functions), (1, windows::best_ranks), (2, first_rows), (2, group), (3, join)];

pub struct Relation {
    /// What follows `FROM`.
    pub sql: String,
    /// First `uid`, which is unique, and `num`. A last step may drop them.
    pub columns: Vec<Column>,
    /// Whether `uid` repeats, in rows that are the same in every column. That gives real ties, and
    /// one step cannot show which of them won.
    pub has_twins: bool,
    /// How many columns have been named.
    names: usize,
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

    /// With `step`, and perhaps others before and after it.
    pub fn around(rng: &mut SmallRng, tables: &Tables, step: Step) -> Self {
        let mut relation = Self::source(rng, tables);
        match rng.random_range(0..10) {
            0 | 1 => twins(rng, &mut relation),
            2 => rng.weighted(STEPS)(rng, &mut relation),
            _ => {}
        }
        step(rng, &mut relation);
        if relation.takes_steps() && rng.random_bool(0.35) {
            rng.weighted(LATER_STEPS)(rng, &mut relation);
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

    /// For a function: mostly a column that `fits`, or an expression of one.
    pub fn argument(&self, rng: &mut SmallRng, fits: impl Fn(&Column) -> bool) -> Column {
        let mut columns: Vec<_> = self.columns.iter().filter(|&column| fits(column)).collect();
        if columns.len() > 2 && rng.random() {
            // `uid` and `num` fit nearly everything.
            columns.retain(|column| !matches!(column.sql.as_str(), "uid" | "num"));
        }
        let column = if columns.is_empty() { &self.columns[1] } else { rng.pick(&columns) };
        let (expression, constant) = (column.expression(rng), Column::new("2", Int64));
        let (null, failing) = (Column::new("NULL", Null), Column::new("(100 / num)", Int64));
        let other = rng.weighted(&[(12, expression), (2, constant), (1, null), (1, failing)]);
        if rng.random_bool(0.15) && fits(&other) { other } else { column.clone() }
    }

    /// Whether it still starts with `uid` and `num`, and its rows can be told apart by `uid`.
    pub fn takes_steps(&self) -> bool {
        self.columns[0].sql == "uid" && !self.has_twins
    }

    pub fn select(&mut self, list: &str, clauses: &str) {
        self.sql = format!("(SELECT {list} FROM {}{clauses})", self.sql);
    }

    /// Notes a step that has needed the order of `keys`, and may pass it on.
    pub fn sorted_by(&mut self, keys: &[Key]) {
        if !keys.is_empty() {
            self.order = keys.to_vec();
        }
        self.doubts.rows_need_order = true;
    }

    /// A list for `SELECT` that gives each of `columns` a new name, and the columns so named.
    pub fn named(&mut self, mut columns: Vec<Column>) -> (String, Vec<Column>) {
        let mut list = Vec::new();
        for column in &mut columns {
            self.names += 1;
            let name = format!("col_{}", self.names);
            list.push(format!("{} AS {name}", column.sql));
            column.sql = name;
        }
        (list.join(", "), columns)
    }

    /// Adds `columns`, and returns them under their new names.
    pub fn add(&mut self, columns: Vec<Column>, clauses: &str) -> Vec<Column> {
        let (list, columns) = self.named(columns);
        let comma = if columns.is_empty() { "" } else { ", " };
        self.select(&format!("{}{comma}{list}", Column::list(&self.columns)), clauses);
        self.columns.extend(columns.clone());
        columns
    }

    fn of(table: &Table, columns: &[Column], tables: &Tables) -> Self {
        let size = |column: &Column| table.rows[column.sql.as_str()].get_buffer_memory_size();
        Self {
            sql: format!("(SELECT {} FROM {})", Column::list(columns), table.name),
            columns: columns.to_vec(),
            has_twins: false,
            names: 0,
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

fn first_rows(rng: &mut SmallRng, relation: &mut Relation) {
    let (keys, (skip, fetch)) = (relation.keys(rng, true), relation.limit(rng));
    relation.select("*", &format!(" ORDER BY {} LIMIT {fetch} OFFSET {skip}", Key::list(&keys)));
    relation.sorted_by(&keys);
}

/// An expression of the first key, which DataFusion may hold to be in order too.
fn compute(rng: &mut SmallRng, relation: &mut Relation) {
    let Key { column, options } = relation.order[0].clone();
    let computed = relation.add(vec![column.expression(rng)], "");
    relation.order = vec![Key::new(&computed[0], options)];
}

fn filter(rng: &mut SmallRng, relation: &mut Relation) {
    let condition = rng.pick(&["uid % 5 < 3", "uid % 100 = 0", "num IS NOT NULL", "num = 0"]);
    relation.select("*", &format!(" WHERE {condition}"));
}

/// Often the first of the known order.
fn equality_key(rng: &mut SmallRng, relation: &mut Relation) -> Column {
    let any = rng.pick(&relation.columns);
    let key = if rng.random_bool(0.7) { relation.order[0].column.clone() } else { any };
    let key = if key.has_plain_equality() { key } else { relation.columns[1].clone() };
    relation.doubts.key_misleads |= key.misleads;
    key
}

fn group(rng: &mut SmallRng, relation: &mut Relation) {
    let (key, last) = (equality_key(rng, relation), &relation.columns[relation.columns.len() - 1]);
    let mut columns = relation.columns[..2].to_vec();
    // DataFusion drops a window whose column nothing reads.
    relation.select(&format!("uid AS member, {} AS counted, {} AS grouped", last.sql, key.sql), "");
    relation.select("min(member) AS uid, count(counted) AS num, grouped", " GROUP BY grouped");
    columns.push(Column { sql: "grouped".into(), ..key });
    relation.sorted_by(&[Key::new(&columns[2], relation.order[0].options)]);
    relation.columns = columns;
}

/// Gives each row a count for its key.
fn join(rng: &mut SmallRng, relation: &mut Relation) {
    let (key, all) = (equality_key(rng, relation).sql, Column::list(&relation.columns));
    let counted = rng.pick(&["*", &relation.columns[relation.columns.len() - 1].sql]);
    let (count, added) = relation.named(vec![Column::new(format!("count({counted})"), Int64)]);
    let counts = format!("(SELECT {key} AS joined, {count} FROM {} GROUP BY 1)", relation.sql);
    let join = format!(" {} JOIN {counts} ON {key} = joined", rng.pick(&["INNER", "LEFT"]));
    relation.select(&format!("{all}, {}", added[0].sql), &join);
    relation.columns.extend(added);
    relation.bytes *= 2;
    relation.doubts.rows_need_order = true;
}

/// Each row twice, or as many twins as there are rows with one `num`.
fn twins(rng: &mut SmallRng, relation: &mut Relation) {
    relation.has_twins = true;
    if rng.random_bool(0.4) {
        relation.sql = format!("({0} UNION ALL {0})", relation.sql);
        (relation.rows, relation.bytes) = (2 * relation.rows, 2 * relation.bytes);
        return;
    }
    relation.select("num AS seed", "");
    relation.select("seed AS uid, seed % 5 AS num, 'text of some length ' || seed AS pad", "");
    relation.columns.splice(2.., [Column::new("pad", Utf8View)]);
    relation.order = vec![Key::new(&relation.columns[1], relation.order[0].options)];
}
