//! Columns, expressions of them, and sort keys.

use std::fmt;

use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, TimeUnit};
use rand::Rng;
use rand::rngs::SmallRng;

use crate::choice::Choice;

/// A column or an expression.
#[derive(Clone)]
pub struct Column {
    pub sql: String,
    pub data_type: DataType,
    /// Whether DataFusion may derive an order for it that it does not have.
    pub misleads: bool,
}

#[derive(Clone)]
pub struct Key {
    pub column: Column,
    pub options: SortOptions,
}

impl Column {
    pub fn new(sql: impl Into<String>, data_type: DataType) -> Self {
        Self { sql: sql.into(), data_type, misleads: false }
    }

    pub fn is_text(&self) -> bool {
        match &self.data_type {
            DataType::Dictionary(_, values) => values.is_string(),
            other => other.is_string(),
        }
    }

    /// Stock's sort of one batch and its merge disagree on where the nulls of a union go.
    pub fn has_one_order(&self) -> bool {
        !self.data_type.to_string().contains("Union")
    }

    /// Whether joins and groups agree with sorts on which of its values are equal.
    pub fn has_plain_equality(&self) -> bool {
        !self.data_type.is_floating() && !self.data_type.is_nested()
    }

    /// Whether the aggregate `function` takes it, and has the same result in whatever order it adds.
    pub fn is_exact_in(&self, function: &str) -> bool {
        use DataType::*;
        match (function, &self.data_type) {
            ("sum" | "avg", Float16 | Float32 | Float64) => self.sql == "real",
            ("avg", Int64 | UInt64) => matches!(self.sql.as_str(), "num" | "uid"),
            ("sum" | "avg", other) => other.is_numeric() || matches!(other, Duration(_)),
            _ => true,
        }
    }

    /// For a call of the aggregate `function` that still has the type of its argument.
    pub fn into_result_of(self, function: &str) -> Self {
        match (function, &self.data_type) {
            // The sign of a NaN depends on the order of the terms. Text shows all but that.
            ("sum" | "avg", float) if float.is_floating() => {
                Self::new(format!("({})::text", self.sql), DataType::Utf8View)
            }
            ("avg", _) => Self { data_type: DataType::Float64, ..self },
            ("sum", integer) if integer.is_integer() => Self { data_type: DataType::Int64, ..self },
            _ => self,
        }
    }

    /// An expression of this column that cannot fail.
    pub fn expression(&self, rng: &mut SmallRng) -> Self {
        use DataType::*;
        // `#` stands for the column. The flag is for casts that DataFusion wrongly holds to keep order.
        let forms: &[(&str, DataType, bool)] = match self.sql.as_str() {
            "num" | "uid" => &[
                ("(# + 1)", Int64, false),
                ("(# % 7)", Int64, false),
                ("(# / 10)", Int64, false),
                ("(- #)", Int64, false),
                ("#::double", Float64, false),
                ("#::text", Utf8View, true),
            ],
            "stamp" => &[
                ("#::time", Time64(TimeUnit::Nanosecond), true),
                ("#::time", Time64(TimeUnit::Nanosecond), true),
                ("#::date", Date32, false),
                ("date_trunc('hour', #)", Timestamp(TimeUnit::Nanosecond, None), false),
            ],
            _ if self.is_text() => &[("right(#, 2)", Utf8View, false), ("length(#)", Int32, false)],
            _ => &[("(# IS NULL)", Boolean, false)],
        };
        let (form, data_type, misleads) = rng.pick(forms);
        Self { sql: form.replace('#', &self.sql), data_type, misleads: misleads || self.misleads }
    }

    pub fn list(columns: &[Self]) -> String {
        columns.iter().map(|column| column.sql.as_str()).collect::<Vec<_>>().join(", ")
    }
}

impl Key {
    pub fn new(column: &Column, options: SortOptions) -> Self {
        Self { column: column.clone(), options }
    }

    pub fn columns(keys: &[Self]) -> Vec<Column> {
        keys.iter().map(|key| key.column.clone()).collect()
    }

    pub fn list(keys: &[Self]) -> String {
        keys.iter().map(Self::to_string).collect::<Vec<_>>().join(", ")
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let direction = if self.options.descending { "DESC" } else { "ASC" };
        let nulls = if self.options.nulls_first { "FIRST" } else { "LAST" };
        write!(f, "{} {direction} NULLS {nulls}", self.column.sql)
    }
}

pub fn random_options(rng: &mut SmallRng) -> SortOptions {
    SortOptions { descending: rng.random_bool(0.35), nulls_first: rng.random_bool(0.4) }
}

/// Keys among `columns`, the first of which is unique. They often start as `known` does, the order
/// that the plan claims. If `is_total`, no two rows tie.
pub fn random_keys(
    rng: &mut SmallRng,
    columns: &[Column],
    known: &[Key],
    is_total: bool,
) -> Vec<Key> {
    // How many of the known keys come first, and how many others follow.
    let (all, some) = (known.len(), rng.pick(&[1, 1, 2, 3]));
    let (shared, others) =
        rng.weighted(&[(4, (0, some)), (5, (1, some)), (1, (all, 1)), (2, (1, 0)), (3, (all, 0))]);
    let mut keys = known[..shared].to_vec();
    if let Some(key) = keys.last_mut().filter(|_| rng.random_bool(0.15)) {
        key.column = key.column.expression(rng);
    }
    let add = |keys: &mut Vec<Key>, column: &Column, options| {
        if keys.iter().all(|key| key.column.sql != column.sql) {
            keys.push(Key::new(column, options));
        }
    };
    for _ in 0..others {
        let column = rng.pick(columns);
        let column = if rng.random_bool(0.2) || !column.has_one_order() {
            column.expression(rng)
        } else {
            column
        };
        add(&mut keys, &column, random_options(rng));
    }
    // After a key that misleads, one more keeps DataFusion from removing the sort.
    if is_total || keys.iter().any(|key| key.column.misleads) {
        add(&mut keys, &columns[0], random_options(rng));
    }
    keys
}
