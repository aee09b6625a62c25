//! Seeded random arrays of every type.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{Buffer, MutableBuffer, NullBuffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{Field, Fields, IntervalUnit, TimeUnit, UnionFields, UnionMode};
use rand::Rng;
use rand::rngs::SmallRng;

/// Every type that can be a key.
pub fn key_types() -> Vec<DataType> {
    vec![
        Int8,
        Int16,
        Int32,
        Int64,
        UInt8,
        UInt16,
        UInt32,
        UInt64,
        Float16,
        Float32,
        Float64,
        Boolean,
        Date32,
        Date64,
        Time32(TimeUnit::Second),
        Time64(TimeUnit::Nanosecond),
        Timestamp(TimeUnit::Microsecond, Some("Asia/Tokyo".into())),
        Duration(TimeUnit::Millisecond),
        Interval(IntervalUnit::YearMonth),
        Decimal32(9, 2),
        Decimal64(18, -1),
        Decimal128(38, 10),
        Decimal256(76, 0),
        dictionary(Int8, Int64),
        dictionary(UInt16, Decimal128(38, 2)),
        dictionary(Int32, Boolean),
        Utf8,
        LargeUtf8,
        Utf8View,
        Binary,
        LargeBinary,
        BinaryView,
        FixedSizeBinary(3),
        Interval(IntervalUnit::DayTime),
        Interval(IntervalUnit::MonthDayNano),
        dictionary(Int8, Utf8),
        dictionary(UInt8, Utf8View),
        List(item(Int32)),
        LargeList(item(Utf8View)),
        FixedSizeList(item(Float32), 2),
        Struct(fields(&[Int16, Utf8View])),
        Struct(fields(&[Boolean, Struct(fields(&[Utf8, List(item(Int8))]))])),
    ]
}

/// Those, and the types that stock DataFusion does not sort by in every plan.
pub fn all_types() -> Vec<DataType> {
    let entries =
        Fields::from(vec![Field::new("key", Int32, false), Field::new("value", Utf8View, true)]);
    let union = |types: &[DataType], mode| {
        Union(
            UnionFields::try_new(0..types.len() as i8, fields(types).iter().cloned()).unwrap(),
            mode,
        )
    };
    let runs = |ends, values| {
        RunEndEncoded(
            Arc::new(Field::new("run_ends", ends, false)),
            Arc::new(Field::new("values", values, true)),
        )
    };
    let payload = vec![
        Null,
        Map(Arc::new(Field::new("entries", Struct(entries), false)), false),
        ListView(item(Int64)),
        LargeListView(item(BinaryView)),
        List(item(dictionary(Int8, Utf8View))),
        FixedSizeList(item(Utf8View), 2),
        Struct(fields(&[dictionary(Int8, Utf8), List(item(Utf8))])),
        dictionary(Int16, List(item(Int8))),
        runs(Int16, Int64),
        runs(Int32, Utf8View),
        union(&[Int32, Utf8], UnionMode::Dense),
        union(&[Int32, Utf8View], UnionMode::Dense),
        union(&[Utf8View, Float64], UnionMode::Sparse),
    ];
    [key_types(), payload].concat()
}

pub fn dictionary(index: DataType, values: DataType) -> DataType {
    Dictionary(Box::new(index), Box::new(values))
}

fn item(data_type: DataType) -> Arc<Field> {
    Arc::new(Field::new_list_field(data_type, true))
}

fn fields(types: &[DataType]) -> Fields {
    types
        .iter()
        .enumerate()
        .map(|(at, data_type)| Field::new(format!("f{at}"), data_type.clone(), true))
        .collect()
}

/// Extremes, repeats and values from anywhere. About one in eight is null, with junk underneath.
pub fn random(data_type: &DataType, len: usize, rng: &mut SmallRng) -> ArrayRef {
    let nulls = rng
        .random_ratio(4, 5)
        .then(|| (0..len).map(|_| rng.random_ratio(7, 8)).collect::<NullBuffer>());
    let lengths: Vec<usize> = (0..len).map(|_| rng.random_range(0..4)).collect();
    let elements = lengths.iter().sum();
    let of_bytes = |width, rng: &mut SmallRng| {
        let data = ArrayData::builder(data_type.clone())
            .len(len)
            .add_buffer(fixed_values(width, len, rng));
        make_array(data.nulls(nulls.clone()).build().unwrap())
    };
    match data_type {
        Null => new_null_array(data_type, len),
        Boolean => {
            Arc::new(BooleanArray::new((0..len).map(|_| rng.random::<bool>()).collect(), nulls))
        }
        FixedSizeBinary(width) => of_bytes(*width as usize, rng),
        Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView => {
            let text = |rng: &mut SmallRng| {
                let stem = ["", "a", "a common start that is long"][rng.random_range(0..3)];
                stem.chars()
                    .chain(
                        (0..rng.random_range(0..4))
                            .map(|_| ['\0', 'a', 'é'][rng.random_range(0..3)]),
                    )
                    .collect::<String>()
            };
            let (offsets, bytes, _) =
                StringArray::from_iter_values((0..len).map(|_| text(rng))).into_parts();
            cast(&StringArray::new(offsets, bytes, nulls), data_type).unwrap()
        }
        Dictionary(index, values) => {
            let indices =
                Int8Array::new((0..len).map(|_| rng.random_range(0..100)).collect(), nulls);
            let data = cast(&indices, index)
                .unwrap()
                .into_data()
                .into_builder()
                .data_type(data_type.clone());
            make_array(data.add_child_data(random(values, 100, rng).into_data()).build().unwrap())
        }
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => {
            let list = ListArray::new(
                Arc::clone(item),
                OffsetBuffer::from_lengths(lengths),
                random(item.data_type(), elements, rng),
                nulls,
            );
            cast(&list, data_type).unwrap()
        }
        FixedSizeList(item, size) => Arc::new(FixedSizeListArray::new(
            Arc::clone(item),
            *size,
            random(item.data_type(), len * *size as usize, rng),
            nulls,
        )),
        Struct(fields) => Arc::new(StructArray::new(
            fields.clone(),
            fields.iter().map(|field| random(field.data_type(), len, rng)).collect(),
            nulls,
        )),
        Map(entry, _) => {
            let Struct(fields) = entry.data_type() else { unreachable!() };
            let keys: ArrayRef = Arc::new(Int32Array::from_iter_values(0..elements as i32));
            let entries = StructArray::new(
                fields.clone(),
                vec![keys, random(fields[1].data_type(), elements, rng)],
                None,
            );
            Arc::new(MapArray::new(
                Arc::clone(entry),
                OffsetBuffer::from_lengths(lengths),
                entries,
                nulls,
                false,
            ))
        }
        RunEndEncoded(ends, values) => {
            let ends = cast(
                &Int32Array::from_iter_values(
                    (1..=len as i32).filter(|&end| end == len as i32 || rng.random()),
                ),
                ends.data_type(),
            )
            .unwrap();
            let values = random(values.data_type(), ends.len(), rng);
            make_array(
                ArrayData::builder(data_type.clone())
                    .len(len)
                    .child_data(vec![ends.into_data(), values.into_data()])
                    .build()
                    .unwrap(),
            )
        }
        Union(fields, mode) => {
            let type_ids = (0..len).map(|_| rng.random_range(0..fields.len() as i8)).collect();
            let children =
                fields.iter().map(|(_, field)| random(field.data_type(), len, rng)).collect();
            let offsets = (*mode == UnionMode::Dense).then(|| (0..len as i32).collect());
            Arc::new(UnionArray::try_new(fields.clone(), type_ids, offsets, children).unwrap())
        }
        primitive => of_bytes(primitive.primitive_width().unwrap(), rng),
    }
}

/// As integers: 0, -1, the minimum, the maximum, small numbers, numbers that differ only in their top
/// byte, and any. As floats: both zeros, and NaNs of both signs.
fn fixed_values(width: usize, len: usize, rng: &mut SmallRng) -> Buffer {
    let mut bytes = MutableBuffer::from_len_zeroed(width * len);
    for value in bytes.chunks_mut(width) {
        let (fill, top) = match rng.random_range(0..10) {
            0 => (0, 0),
            1 => (0xff, 0xff),
            2 => (0, 0x80),
            3 => (0xff, 0x7f),
            4 => (0x55, rng.random()),
            5 | 6 => {
                value.fill([0, 0xff][rng.random_range(0..2)]);
                value[0] = rng.random();
                continue;
            }
            _ => {
                rng.fill(value);
                continue;
            }
        };
        value.fill(fill);
        value[width - 1] = top;
    }
    bytes.into()
}

/// Partitions of batches with columns `c0`, `c1`, … of `types`, and the row number `v`. Each batch has
/// dictionaries of its own, and is a slice at an odd offset.
pub fn table(
    types: &[DataType],
    partitions: usize,
    batches: usize,
    most_rows: usize,
    rng: &mut SmallRng,
) -> super::Partitions {
    let mut rows = 0;
    let mut batch = |rng: &mut SmallRng| {
        let len = rng.random_range(0..=most_rows);
        let mut columns: Vec<_> = (0..)
            .zip(types)
            .map(|(at, data_type)| {
                (format!("c{at}"), random(data_type, len + 5, rng).slice(3, len), true)
            })
            .collect();
        columns.push((
            "v".into(),
            Arc::new(Int64Array::from_iter_values(rows..rows + len as i64)),
            false,
        ));
        rows += len as i64;
        RecordBatch::try_from_iter_with_nullable(columns).unwrap()
    };
    (0..partitions).map(|_| (0..batches).map(|_| batch(rng)).collect()).collect()
}
