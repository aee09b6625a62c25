//! Every key type and every payload type.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, Int8Type, Int64Type, Schema};
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::patterns::Pattern;
use crate::support::arrays::*;
use crate::support::*;

#[tokio::test]
async fn every_key_type_with_its_extremes() {
    let (ctx, rng) = (unlimited(), &mut SmallRng::seed_from_u64(1));
    for data_type in key_types() {
        let input = table(&[data_type.clone(), data_type], 2, 3, 200, rng);
        let alone: Partitions = input
            .iter()
            .map(|batches| batches.iter().map(|batch| batch.project(&[0]).unwrap()).collect())
            .collect();
        for options in ALL_OPTIONS {
            check(&ctx, &alone, &[("c0", options)], Form::Fused).await;
            check(&ctx, &input, &[("c0", options)], Form::OneForOne).await;
            check(&ctx, &input, &[("c0", DESC), ("c1", options)], Form::Fused).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_type_as_a_first_and_a_later_key_through_the_fold() {
    let rng = &mut SmallRng::seed_from_u64(2);
    // Arrow's comparator, which the reference uses, and its row format order unions differently.
    // Nor can the reference join narrow dictionaries that lie inside another type.
    let is_checkable = |data_type: &DataType| {
        !matches!(data_type, DataType::Union(..))
            && (matches!(data_type, DataType::Dictionary(..))
                || !data_type.to_string().contains("Dictionary"))
    };
    let types = all_types().into_iter().filter(is_checkable);
    for (data_type, options) in types.zip(ALL_OPTIONS.into_iter().cycle()) {
        let input = table(&[DataType::Boolean, data_type, DataType::Int8], 2, 8, 600, rng);
        // In so small a pool, these few rows are folded and spilled too.
        for ctx in [unlimited(), session(greedy(300 * KB))] {
            check(&ctx, &input, &[("c1", options), ("c2", DESC)], Form::Fused).await;
            let keys = [("c0", ASC), ("c1", options), ("c2", DESC)];
            try_check(&ctx, &input, &keys, Form::Fused, Some(700)).await.unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_payload_type_in_memory_and_spilled() {
    let rng = &mut SmallRng::seed_from_u64(3);
    for data_type in all_types() {
        let input = table(&[DataType::Int32, data_type.clone()], 2, 30, 600, rng);
        check(&unlimited(), &input, &[("c0", ASC)], Form::Fused).await;
        let plan =
            check(&session(greedy(400 * KB)), &input, &[("c0", DESC), ("v", DESC)], Form::Fused)
                .await;
        assert!(metric(&plan, "spill_count") > 0, "{data_type}");
    }
}

#[tokio::test]
async fn field_and_schema_metadata_are_kept() {
    let note = |text: &str| HashMap::from([("note".to_string(), text.to_string())]);
    let fields = vec![
        Field::new("k", DataType::Int64, false).with_metadata(note("key")),
        Field::new("v", DataType::Int64, true).with_metadata(note("value")),
    ];
    let batch = RecordBatch::try_new(
        Arc::new(Schema::new_with_metadata(fields, note("table"))),
        pairs(Pattern::Ids, 100).columns().to_vec(),
    );
    for form in FORMS {
        check(&unlimited(), &split(batch.as_ref().unwrap(), 2, 30), BY_K, form).await;
    }
}

#[tokio::test]
async fn a_key_expression_is_not_its_column() {
    let ctx = unlimited();
    register(&ctx, "t", &split(&pairs(Pattern::Sorted, 1000), 1, 1000));
    type Key = fn(i64) -> i64;
    let keys: [(&str, Key); 3] = [
        ("k % 7", |k| k % 7),
        ("CAST(k / 100 AS SMALLINT) DESC", |k| -(k / 100)),
        ("k % 2 = 0", |k| 1 - k % 2),
    ];
    for (expression, key) in keys {
        let (plan, rows) = query(&ctx, &format!("SELECT k FROM t ORDER BY {expression}")).await;
        let mut expected = Pattern::Sorted.words::<i64>(1000, 0);
        expected.sort_by_key(|&k| key(k));
        assert_eq!(
            rows[0]["k"].as_primitive::<Int64Type>().values(),
            &expected[..],
            "{expression}"
        );
        assert_eq!(metric(&plan, "output_rows"), 1000);
    }
}

#[tokio::test]
async fn narrow_dictionaries_overflow_only_into_smaller_batches() {
    let batches = |distinct_batches: usize| {
        let batch = |batch: usize| {
            let words: Vec<String> =
                (0..100).map(|row| format!("{}-{row}", batch % distinct_batches)).collect();
            let words: DictionaryArray<Int8Type> = words.iter().map(String::as_str).collect();
            numbered(vec![("k", int64s(Pattern::Ids, 100)), ("word", Arc::new(words))])
        };
        vec![(0..20).map(batch).collect()]
    };
    let distinct = check(&unlimited(), &batches(20), BY_K, Form::Fused).await;
    assert!(metric(&distinct, "output_batches") >= 2000 / 128);
    // Equal values from different dictionaries share an index.
    assert_eq!(
        metric(&check(&unlimited(), &batches(1), BY_K, Form::Fused).await, "output_batches"),
        1
    );
}

/// Sorts 24 rows, each a batch with the same `value`, and returns the number of output batches.
async fn output_batches_for(value: ArrayRef) -> usize {
    let batch = |key: usize| {
        numbered(vec![
            ("k", Arc::new(Int64Array::from(vec![-(key as i64)]))),
            ("big", Arc::clone(&value)),
        ])
    };
    let plan = fractal_sort(source(&vec![(0..24).map(batch).collect()]), BY_K, Form::Fused, None);
    let (mut output, mut keys) =
        (execute_stream(Arc::clone(&plan), unlimited().task_ctx()).unwrap(), Vec::<i64>::new());
    while let Some(batch) = output.try_next().await.unwrap() {
        assert!(
            (0..batch.num_rows())
                .all(|row| batch["big"].slice(row, 1).to_data() == value.to_data())
        );
        keys.extend(batch["k"].as_primitive::<Int64Type>().values());
    }
    assert!(keys.into_iter().eq(-23..=0));
    metric(&plan, "output_batches")
}

#[tokio::test]
async fn more_than_two_gibibytes_come_in_smaller_batches() {
    let (offsets, bytes) =
        (OffsetBuffer::from_lengths([100 * MB]), Buffer::from_vec(vec![7_u8; 100 * MB]));
    assert!(
        output_batches_for(Arc::new(BinaryArray::new(offsets.clone(), bytes.clone(), None))).await
            > 1
    );
    let item = Arc::new(Field::new_list_field(DataType::UInt8, false));
    assert!(
        output_batches_for(Arc::new(ListArray::new(
            item,
            offsets,
            Arc::new(UInt8Array::new(bytes.into(), None)),
            None
        )))
        .await
            > 1
    );
}
