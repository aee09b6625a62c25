//! Text and binary keys: exact byte order, through every path.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::support::arrays::dictionary;
use crate::support::*;

type Generate = fn(usize, &mut SmallRng) -> Vec<u8>;

/// Kinds of text, each from a row's number.
pub const KINDS: [(&str, Generate); 8] = [
    ("odd bytes around each word's end", |_, rng| {
        let stem = vec![b'q'; *[0, 6, 7, 8, 11, 12, 13, 14, 15, 16, 21].choose(rng).unwrap()];
        [stem, vec![*[0, 1, 0x7f, 0xff].choose(rng).unwrap(); rng.random_range(0..4)]].concat()
    }),
    ("a long prefix that a few lack", |row, rng| {
        let stem = if row % 997 == 0 { rng.random_range(0..300) } else { 300 };
        [vec![b'x'; stem], rng.random::<u32>().to_string().into_bytes()].concat()
    }),
    ("one value in most rows", |_, rng| match rng.random_ratio(9, 10) {
        true => b"the same in most rows".to_vec(),
        false => b"the same in most rows, or more"[..rng.random_range(0..30)].to_vec(),
    }),
    ("paths", |_, rng| {
        let folders = ["usr", "usr/share", "données", "東京/写真", "node_modules", "a"];
        let parts = (0..rng.random_range(1..7)).map(|_| *folders.choose(rng).unwrap());
        parts.collect::<Vec<_>>().join("/").into_bytes()
    }),
    ("each the start of the next", |_, rng| vec![0; rng.random_range(0..200)]),
    ("a prefix that changes late", |row, rng| {
        format!("tenant-{:020}/{}", row / 9000, rng.random::<u16>()).into_bytes()
    }),
    ("stairs that lead up", |_, rng| [vec![b'a'; rng.random_range(0..400)], vec![b'b']].concat()),
    ("stairs that lead both ways, with crowded steps", |_, rng| {
        let steps = [0, 0, 70, 70, 77, rng.random_range(0..300), rng.random_range(200..300), 300];
        let end = (0..rng.random_range(0..10)).map(|_| *b"almz".choose(rng).unwrap()).collect();
        [vec![b'm'; *steps.choose(rng).unwrap()], end].concat()
    }),
];

pub fn values(generate: Generate, rows: usize) -> ArrayRef {
    let rng = &mut SmallRng::seed_from_u64(rows as u64);
    let value = |row| (!rng.random_ratio(1, 50)).then(|| generate(row, rng));
    Arc::new((0..rows).map(value).collect::<BinaryArray>())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_in_memory_spilled_and_limited() {
    let types =
        [DataType::Binary, DataType::BinaryView, dictionary(DataType::Int32, DataType::Binary)];
    for (position, (name, generate)) in KINDS.into_iter().enumerate() {
        for (step, options) in ALL_OPTIONS.into_iter().enumerate().skip(position % 2).step_by(2) {
            let keys = cast(&values(generate, 36_000), &types[(position + step) % 3]).unwrap();
            let input = split(&numbered(vec![("k", keys)]), 2, 3000);
            let keys = &[("k", options), ("v", DESC)][..1 + step / 2];
            let plan = check(&unlimited(), &input, keys, Form::Fused).await;
            assert!(metric(&plan, "refolds") == 0, "{name}");
            let plan = check(&session(greedy(MB)), &input, keys, Form::Fused).await;
            assert!(metric(&plan, "spill_count") > 0, "{name}");
            try_check(&unlimited(), &input, keys, Form::Fused, Some(1500)).await.unwrap();
        }
    }
}

#[test]
fn keys_that_differ_after_a_megabyte_need_no_deep_stack() {
    let key = |row: usize| [vec![7; MB + row % 3], vec![(row * 37 % 11) as u8]].concat();
    let keys = Arc::new(BinaryArray::from_iter_values((0..24).map(key)));
    let input = split(&numbered(vec![("k", keys)]), 1, 2);
    let sort = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(async {
            check(&unlimited(), &input, BY_K, Form::Fused).await;
            try_check(&unlimited(), &input, &[("k", DESC)], Form::Fused, Some(3)).await.unwrap();
            let plan = check(&session(greedy(40 * MB)), &input, BY_K, Form::Fused).await;
            assert!(metric(&plan, "spill_count") > 0);
        });
    };
    std::thread::Builder::new().stack_size(MB).spawn(sort).unwrap().join().unwrap();
}
