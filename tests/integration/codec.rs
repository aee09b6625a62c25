//! The node through `datafusion-proto`.

use std::sync::Arc;

use datafusion::physical_plan::{collect, displayable};
use datafusion_fractal_sort::FractalSortCodec;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::{
    ComposedPhysicalExtensionCodec, DefaultPhysicalExtensionCodec, DefaultPhysicalProtoConverter,
    PhysicalExtensionCodec,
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
