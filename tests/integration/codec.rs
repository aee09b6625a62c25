//! The node through `datafusion-proto`.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Result, not_impl_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use datafusion::physical_plan::{collect, displayable};
use datafusion_fractal_sort::FractalSortCodec;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::{
    ComposedPhysicalExtensionCodec, DefaultPhysicalExtensionCodec, DefaultPhysicalProtoConverter,
    PhysicalExtensionCodec, PhysicalProtoConverterExtension,
};

use crate::patterns::Pattern;
use crate::support::*;

#[tokio::test]
async fn every_form_makes_the_round_trip_beside_another_codec() {
    let ctx = unlimited();
    register(&ctx, "t", &split(&pairs(Pattern::Dense, 3000), 3, 1000));
    let codec = ComposedPhysicalExtensionCodec::new(vec![
        Arc::new(DefaultPhysicalExtensionCodec {}),
        Arc::new(FractalSortCodec::new()),
    ]);
    for sql in [
        "SELECT * FROM t ORDER BY abs(k - 500) DESC NULLS LAST, v LIMIT 900",
        "SELECT k, sum(v) AS total FROM t GROUP BY k ORDER BY total, k",
        "SELECT v, rank() OVER (PARTITION BY k ORDER BY v DESC) FROM t ORDER BY v",
    ] {
        let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
        let bytes = physical_plan_to_bytes_with_extension_codec(Arc::clone(&plan), &codec).unwrap();
        let decoded =
            physical_plan_from_bytes_with_extension_codec(&bytes, &ctx.task_ctx(), &codec).unwrap();
        assert_eq!(
            displayable(decoded.as_ref()).indent(true).to_string(),
            displayable(plan.as_ref()).indent(true).to_string()
        );
        assert_eq!(
            collect(Arc::clone(&decoded), ctx.task_ctx()).await.unwrap(),
            collect(plan, ctx.task_ctx()).await.unwrap()
        );
        assert!(metric(&decoded, "output_rows") > 0);
    }
}

#[tokio::test]
async fn other_work_on_groups_travels_as_stock_and_needs_no_codec() {
    let ctx = unlimited();
    register(&ctx, "t", &split(&pairs(Pattern::Dense, 3000), 3, 1000));
    for sql in
        ["SELECT v, sum(k) OVER () FROM t", "SELECT k, median(v), count(*) FROM t GROUP BY k"]
    {
        let (plan, expected) = query(&ctx, sql).await;
        assert!(displayable(plan.as_ref()).indent(true).to_string().contains("Fractal"));
        let codec = DefaultPhysicalExtensionCodec {};
        let bytes = physical_plan_to_bytes_with_extension_codec(plan, &codec).unwrap();
        let decoded =
            physical_plan_from_bytes_with_extension_codec(&bytes, &ctx.task_ctx(), &codec).unwrap();
        let rows = collect(decoded, ctx.task_ctx()).await.unwrap();
        assert_eq!(sorted_rows(&rows), sorted_rows(&expected));
    }
}

#[tokio::test]
async fn bad_bytes_get_a_clear_error() {
    let input = source(&split(&pairs(Pattern::Ids, 10), 2, 5));
    let (codec, converter, mut bytes) =
        (FractalSortCodec::new(), DefaultPhysicalProtoConverter {}, Vec::new());
    codec
        .try_encode(
            fractal_sort(Arc::clone(&input), BY_K, Form::Fused, None),
            &mut bytes,
            &converter,
        )
        .unwrap();
    let task = unlimited().task_ctx();
    let decode =
        |bytes: &[u8]| codec.try_decode(bytes, std::slice::from_ref(&input), &task, &converter);
    let assert_says = |bytes: &[u8], words: &str| {
        let error = decode(bytes).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    };
    assert!(bytes.starts_with(b"FRSORT\x01") && decode(&bytes).is_ok());
    (0..bytes.len()).for_each(|len| assert_says(&bytes[..len], "cut short"));
    assert_says(&[&bytes[..], &[0]].concat(), "after its end");
    assert_says(b"something else", "not an encoded FractalSortExec");
    assert_says(&[b"FRSORT\x02", &bytes[7..]].concat(), "version 2");
    assert_says(b"FRSORT\x01\x01\0\0\0\xff", "damaged");
    assert!(codec.try_encode(Arc::clone(&input), &mut Vec::new(), &converter).is_err());
}

/// `ORDER BY k` over `k` and `v`, fused and with a limit of 7, as the first release wrote it.
const VERSION_1: &str = "\
    4652534f5254015c000000aa01590a4852460a1c1a1a0a160a090a016b1202520018010a090a017612025200\
    18011001120b52090a050a030a016b1001180720012a15ba010f0a050a030a016b1801220412020801f0010b\
    120b52090a050a030a016b10011807";

#[tokio::test]
async fn bytes_of_version_1_still_decode() {
    let input = split(&pairs(Pattern::Ids, 10), 2, 5);
    let byte = |at| u8::from_str_radix(&VERSION_1[at..at + 2], 16).unwrap();
    let bytes: Vec<u8> = (0..VERSION_1.len()).step_by(2).map(byte).collect();
    let (task, converter) = (unlimited().task_ctx(), DefaultPhysicalProtoConverter {});
    let plan =
        FractalSortCodec::new().try_decode(&bytes, &[source(&input)], &task, &converter).unwrap();
    assert_sorted(&input.concat(), &collect(Arc::clone(&plan), task).await.unwrap(), BY_K, Some(7));
    assert_eq!(metric(&plan, "output_rows"), 7);
}

#[tokio::test]
async fn a_scalar_subquery_in_a_key_and_a_merge_travel_as_stock_nodes() {
    let (ctx, codec) = (unlimited(), FractalSortCodec::new());
    register(&ctx, "t", &split(&pairs(Pattern::Ids, 3000), 3, 1000));
    for (sql, node) in [
        ("SELECT abs(k) FROM t ORDER BY abs(k - (SELECT avg(v) FROM t)), v", "FractalSortExec"),
        ("SELECT k, rank() OVER (PARTITION BY k ORDER BY v) FROM t ORDER BY k", "FractalMergeExec"),
    ] {
        let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
        assert!(displayable(plan.as_ref()).indent(true).to_string().contains(node), "{sql}");
        let bytes = physical_plan_to_bytes_with_extension_codec(Arc::clone(&plan), &codec).unwrap();
        let decoded =
            physical_plan_from_bytes_with_extension_codec(&bytes, &ctx.task_ctx(), &codec).unwrap();
        let [found, expected] = [decoded, plan].map(|plan| collect(plan, ctx.task_ctx()));
        assert_eq!(encoded_rows(&found.await.unwrap()), encoded_rows(&expected.await.unwrap()));
    }
}

/// Encodes any function as the byte 42, and decodes that as one named `decoded`.
#[derive(Debug)]
struct Functions;

fn function(name: &str) -> ScalarUDF {
    let first = Arc::new(|arguments: &[ColumnarValue]| Ok(arguments[0].clone()));
    create_udf(name, vec![DataType::Int64], DataType::Int64, Volatility::Immutable, first)
}

impl PhysicalExtensionCodec for Functions {
    fn try_decode(
        &self,
        _: &[u8],
        _: &[Plan],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        not_impl_err!("it knows no node")
    }

    fn try_encode(
        &self,
        _: Plan,
        _: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        not_impl_err!("it knows no node")
    }

    fn try_encode_udf(&self, _: &ScalarUDF, buf: &mut Vec<u8>) -> Result<()> {
        buf.push(42);
        Ok(())
    }

    fn try_decode_udf(&self, _: &str, buf: &[u8]) -> Result<Arc<ScalarUDF>> {
        assert_eq!(buf, [42]);
        Ok(Arc::new(function("decoded")))
    }
}

#[test]
fn a_users_functions_keep_their_bytes_wherever_the_codec_is_listed() {
    let ours = || Arc::new(FractalSortCodec::with_expression_codec(Arc::new(Functions)));
    let lists: [Vec<Arc<dyn PhysicalExtensionCodec>>; 2] =
        [vec![ours(), Arc::new(Functions)], vec![Arc::new(Functions), ours()]];
    for codec in lists.map(ComposedPhysicalExtensionCodec::new) {
        let mut bytes = Vec::new();
        codec.try_encode_udf(&function("own"), &mut bytes).unwrap();
        assert_eq!(codec.try_decode_udf("own", &bytes).unwrap().name(), "decoded");
    }
}
