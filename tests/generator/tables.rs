//! A few tables of one schema, in memory or in Parquet files, that may lie about their order.

use std::fmt;
use std::fs::File;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray, UInt32Array};
use arrow::compute::{SortColumn, SortOptions, cast, lexsort_to_indices, take, take_record_batch};
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{Field, TimeUnit};
use datafusion::datasource::MemTable;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::{ParquetReadOptions, SessionContext, col};
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use tempfile::TempDir;

use crate::arrays::{self, dictionary};
use crate::choice::Choice;
use crate::impostors;
use crate::keys::{Column, Key, random_options};
use crate::patterns::Pattern;

/// Row `i` of table `t` has the `uid` `i * TABLES + t`, wherever it lies.
pub const TABLES: usize = 3;

/// How a table's rows bear out the order that it declares.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Claim {
    Undeclared,
    True,
    BlocksSwapped,
    OtherNulls,
    Reversed,
    Shuffled,
}

pub struct Tables {
    /// `uid` is unique, `num` is a small integer, `stamp` spans days, `pad` makes rows wide, `amount` is
    /// any number, `real` is a float whose sums need no rounding, and the rest are of any type.
    pub columns: Vec<Column>,
    /// What each table declares, if anything.
    pub order: Vec<Key>,
    pub tables: Vec<Table>,
    /// The built-in functions whose names a user's functions have taken.
    impostors: Vec<&'static str>,
}

pub struct Table {
    pub name: String,
    pub claim: Claim,
    pub rows: RecordBatch,
    partitions: Vec<RecordBatch>,
    /// The rows of a batch or a row group.
    piece_rows: usize,
    /// With a Parquet file for each partition.
    folder: Option<TempDir>,
}

impl Tables {
    /// If `has_large`, the first table crosses the operator's thresholds of 16K and 32K rows.
    pub fn new(rng: &mut SmallRng, has_large: bool) -> Self {
        let (text, types) = ([Utf8, Utf8View, dictionary(Int32, Utf8)], key_types());
        let in_memory = rng.random_bool(0.2);
        let (key_a, key_b) = match in_memory {
            true => (rng.pick(&arrays::key_types()), rng.pick(&arrays::all_types())),
            false => (rng.pick(&types), rng.pick(&types)),
        };
        let columns = vec![
            Column::new("uid", Int64),
            Column::new("num", Int64),
            Column::new("stamp", Timestamp(TimeUnit::Nanosecond, None)),
            Column::new("key_a", key_a),
            Column::new("key_b", key_b),
            Column::new("pad", rng.pick(&text)),
            Column::new("amount", rng.pick(&number_types())),
            Column::new("real", rng.pick(&[Float16, Float32, Float64, Float64])),
        ];
        let mut ordered = columns[1..if in_memory { 4 } else { 5 }].to_vec();
        ordered.shuffle(rng);
        ordered.truncate(rng.pick(&[1, 1, 2]));
        ordered.extend(rng.random_bool(0.4).then(|| columns[0].clone()));
        let key = |column: &Column| Key::new(column, random_options(rng));
        let order = ordered.iter().map(key).collect();
        let share = if rng.random_bool(0.1) { 0.4 } else { 0.0 };
        let impostors = impostors::NAMES.into_iter().filter(|_| rng.random_bool(share)).collect();
        let mut all = Self { columns, order, tables: vec![], impostors };
        for number in 0..TABLES {
            let rows = match rng.random_range(0..12) {
                _ if has_large && number == 0 => rng.random_range(17_000..50_000),
                0 => rng.pick(&[0, 1, 2, 30]),
                1..10 => rng.random_range(100..800),
                _ => rng.random_range(1000..2500),
            };
            let in_files = !in_memory && rng.random();
            all.tables.push(all.table(rng, number, rows, in_files));
        }
        all
    }

    fn table(&self, rng: &mut SmallRng, number: usize, len: usize, in_files: bool) -> Table {
        let columns = self.columns.iter().map(|column| {
            let values = values(rng, column, number, len);
            (&column.sql, cast(&values, &column.data_type).unwrap(), column.sql != "uid")
        });
        let rows = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
        let claim = rng.weighted(&[
            (3, Claim::Undeclared),
            (5, Claim::True),
            (2, Claim::BlocksSwapped),
            (3, Claim::OtherNulls),
            (1, Claim::Reversed),
            (1, Claim::Shuffled),
        ]);
        let mut places = vec![Vec::new(); rng.pick(&[1, 2, 2, 3, 4])];
        let (count, overlap) = (places.len(), rng.random_bool(0.8));
        for (rank, row) in self.arrange(rng, &rows, claim).into_iter().enumerate() {
            places[if overlap { rng.random_range(0..count) } else { rank * count / len }].push(row);
        }
        let partition = |rows_of| take_record_batch(&rows, &UInt32Array::from(rows_of)).unwrap();
        Table {
            name: format!("t{number}"),
            claim,
            partitions: places.into_iter().map(partition).collect(),
            piece_rows: (len / rng.pick(&[1, 6, 12, 20, 30])).max(1),
            folder: in_files.then(|| TempDir::new().unwrap()),
            rows,
        }
    }

    /// The row numbers in the order in which they are stored.
    fn arrange(&self, rng: &mut SmallRng, rows: &RecordBatch, claim: Claim) -> Vec<u32> {
        let len = rows.num_rows();
        if claim == Claim::Shuffled || (claim == Claim::Undeclared && rng.random()) {
            return (0..len as u32).collect();
        }
        let column = |key: &Key| {
            let nulls_first = key.options.nulls_first != (claim == Claim::OtherNulls);
            let options = Some(SortOptions { nulls_first, ..key.options });
            SortColumn { values: Arc::clone(&rows[key.column.sql.as_str()]), options }
        };
        let columns: Vec<_> = self.order.iter().map(column).collect();
        let mut order = lexsort_to_indices(&columns, None).unwrap().values().to_vec();
        match claim {
            Claim::Undeclared if rng.random() => {
                order.chunks_mut(len / 20 + 2).for_each(|near| near.shuffle(rng));
            }
            Claim::Reversed => order.reverse(),
            Claim::BlocksSwapped if len >= 2 => {
                let block = (len / rng.pick(&[3, 4, 10, 500])).max(1);
                let start = rng.random_range(0..=len - 2 * block);
                order[start..start + 2 * block].rotate_left(block);
            }
            _ => {}
        }
        order
    }

    /// Registers each table as it is stored in `stored`, and as one batch with no claim in `plain`.
    pub async fn register(&self, stored: &SessionContext, plain: &SessionContext) {
        for name in &self.impostors {
            impostors::register(stored, name);
            impostors::register(plain, name);
        }
        for table in &self.tables {
            plain.register_batch(&table.name, table.rows.clone()).unwrap();
            let sort = |key: &Key| {
                col(&key.column.sql).sort(!key.options.descending, key.options.nulls_first)
            };
            let order = self.order.iter().map(sort).collect();
            let orders = if table.claim == Claim::Undeclared { vec![] } else { vec![order] };
            let schema = table.rows.schema();
            if let Some(folder) = &table.folder {
                table.write(folder);
                let options = ParquetReadOptions::new().schema(&schema).file_sort_order(orders);
                let path = folder.path().to_str().unwrap();
                stored.register_parquet(&table.name, path, options).await.unwrap();
            } else {
                let batches = table.partitions.iter().map(|rows| table.batches(rows)).collect();
                let memory = MemTable::try_new(schema, batches).unwrap().with_sort_order(orders);
                stored.register_table(&table.name, Arc::new(memory)).unwrap();
            }
        }
    }
}

impl Table {
    pub fn lies(&self) -> bool {
        !matches!(self.claim, Claim::Undeclared | Claim::True)
    }

    /// Copies, since stock charges each slice for its whole parent and would fail in any small pool.
    fn batches(&self, rows: &RecordBatch) -> Vec<RecordBatch> {
        let len = rows.num_rows();
        let copy = |start: usize| {
            let places = start as u32..len.min(start + self.piece_rows) as u32;
            take_record_batch(rows, &UInt32Array::from_iter_values(places)).unwrap()
        };
        (0..len.max(1)).step_by(self.piece_rows).map(copy).collect()
    }

    fn write(&self, folder: &TempDir) {
        for (number, rows) in self.partitions.iter().enumerate() {
            let file = File::create(folder.path().join(format!("{number}.parquet"))).unwrap();
            let properties = WriterProperties::builder()
                .set_max_row_group_row_count(Some(self.piece_rows.max(100)))
                .build();
            let mut writer = ArrowWriter::try_new(file, rows.schema(), Some(properties)).unwrap();
            writer.write(rows).unwrap();
            writer.close().unwrap();
        }
    }
}

impl fmt::Display for Tables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let column = |column: &Column| format!("{} {}", column.sql, column.data_type);
        let columns: Vec<_> = self.columns.iter().map(column).collect();
        write!(f, "({}) WITH ORDER ({})", columns.join(", "), Key::list(&self.order))?;
        write!(f, ", a user's functions: {:?}", self.impostors)?;
        self.tables.iter().try_for_each(
            |Table { name, claim, partitions, piece_rows, folder, .. }| {
                let rows: Vec<_> = partitions.iter().map(RecordBatch::num_rows).collect();
                let place = if folder.is_some() { "Parquet" } else { "memory" };
                write!(
                    f,
                    "\n    {name}: {claim:?}, {rows:?} rows in {place}, in pieces of {piece_rows}"
                )
            },
        )
    }
}

/// Types that come back from Parquet as they went in.
fn key_types() -> Vec<DataType> {
    let fields = vec![Field::new("x", Int16, true), Field::new("y", Utf8, true)];
    vec![
        Boolean,
        Int8,
        Int32,
        Int64,
        UInt16,
        UInt64,
        Float32,
        Float64,
        Decimal128(38, 10),
        Decimal256(76, 0),
        Date32,
        Time64(TimeUnit::Nanosecond),
        Timestamp(TimeUnit::Microsecond, Some("+09:00".into())),
        Utf8,
        LargeUtf8,
        Utf8View,
        Binary,
        BinaryView,
        FixedSizeBinary(3),
        dictionary(Int32, Utf8),
        dictionary(UInt16, Int64),
        Struct(fields.into()),
        DataType::new_list(Int32, true),
        DataType::new_list(Utf8, true),
    ]
}

fn number_types() -> Vec<DataType> {
    let integers = [Int8, Int16, Int32, Int64, UInt8, UInt32, UInt64];
    let decimals = [Decimal32(9, 2), Decimal64(18, 3), Decimal128(38, 2), Decimal256(76, 5)];
    let others = [Float16, Float32, Float64, Duration(TimeUnit::Millisecond)];
    [&integers[..], &decimals, &others].concat()
}

/// Values that can be cast to the column's type: a random share of nulls, and a pattern of repeats.
fn values(rng: &mut SmallRng, column: &Column, table: usize, len: usize) -> ArrayRef {
    if column.sql == "uid" {
        let ids = Pattern::Ids.words::<usize>(len, rng.random());
        return integers(ids.into_iter().map(|id| (id * TABLES + table) as i64));
    }
    let count = rng.pick(&[3, 40, len / 4, len, len]).clamp(1, usize::from(u16::MAX));
    let small = || integers((0..count as i64).map(|at| at - count as i64 / 3));
    let distinct: ArrayRef = match column.sql.as_str() {
        "num" => small(),
        "amount" if rng.random() => small(),
        "real" => {
            let odd = [0.0, -0.0, f64::INFINITY, f64::NEG_INFINITY, f64::NAN];
            let (odd, share) = (&odd[..rng.pick(&[2, 2, 3, 4, 5])], rng.pick(&[0.01, 0.3]));
            let value = |_| match rng.random_bool(share) {
                true => rng.pick(odd),
                false => f64::from(rng.random_range(-2000..2000)) / 4.0,
            };
            Arc::new(Float64Array::from_iter_values((0..count).map(value)))
        }
        "stamp" => {
            let step = 5 * 86_400_000_000_000 / count as i64;
            integers((0..count as i64).map(|at| 1_700_000_000_000_000_000 + at * step))
        }
        "pad" => {
            let widths: &[usize] = if len > 10_000 { &[0, 100, 200] } else { &[0, 30, 400, 1500] };
            text(rng.pick(widths), count)
        }
        _ if key_types().contains(&column.data_type) && column.is_text() && rng.random() => {
            text(rng.pick(&[0, 9, 40]), count)
        }
        _ => arrays::random(&column.data_type, count, rng),
    };
    let null_share = rng.weighted(&[(5, 0.0), (6, 0.05), (8, 0.3), (1, 0.95), (1, 1.0)]);
    let words = rng.pick(&Pattern::ALL).words::<u64>(len, rng.random());
    let place = |word| (!rng.random_bool(null_share)).then_some((word % count as u64) as u32);
    take(&distinct, &words.into_iter().map(place).collect::<UInt32Array>(), None).unwrap()
}

fn integers(values: impl Iterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

/// `count` texts that differ only after `shared` bytes.
fn text(shared: usize, count: usize) -> ArrayRef {
    let stem = "x".repeat(shared);
    Arc::new(StringArray::from_iter_values((0..count).map(|at| format!("{stem}{at}"))))
}
