//! Carrying the node through `datafusion-proto`.
//!
//! ```text
//! | "FRSORT" | version: u8 | length: u32, little-endian | PhysicalPlanNode |
//! ```
//!
//! The last part is the stock nodes that the operator stands for, over an empty input.

use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, not_impl_err, plan_datafusion_err, plan_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{ChildrenPropertiesMode, ExecutionPlan, ReplaceChildrenOptions};
use datafusion_proto::physical_plan::{
    DefaultPhysicalExtensionCodec, PhysicalExtensionCodec, PhysicalPlanDecodeContext,
    PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::PhysicalPlanNode;
use prost::Message;

use super::FractalSortExec;
use super::groups::{GroupsExec, is_window, window_or_stock};
use super::readers::Reader;

const MAGIC: &[u8] = b"FRSORT";
const VERSION: u8 = 1;

/// Encodes and decodes [`FractalSortExec`] and a window right above it, and refuses every other node.
///
/// To use it beside your own codec, put both in a `ComposedPhysicalExtensionCodec`, in the same order
/// on each side. DataFusion offers each function to the first codec only, so if yours encodes
/// functions, make this one [`with_expression_codec`](Self::with_expression_codec).
#[derive(Clone, Debug)]
pub struct FractalSortCodec {
    expressions: Arc<dyn PhysicalExtensionCodec>,
}

impl FractalSortCodec {
    /// A codec that ships the functions in a sort's keys by name.
    pub fn new() -> Self {
        Self::with_expression_codec(Arc::new(DefaultPhysicalExtensionCodec {}))
    }

    /// A codec that hands `codec` the functions that it is offered, and the custom expressions in a
    /// sort's keys.
    pub fn with_expression_codec(codec: Arc<dyn PhysicalExtensionCodec>) -> Self {
        Self { expressions: codec }
    }
}

impl Default for FractalSortCodec {
    fn default() -> Self {
        Self::new()
    }
}

impl PhysicalExtensionCodec for FractalSortCodec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        buf: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let over_nothing = || Arc::new(EmptyExec::new(node.children()[0].schema()));
        let recompute = ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute);
        let window = node.downcast_ref().map(GroupsExec::stock).filter(|stock| is_window(stock));
        let stock = match (node.downcast_ref::<FractalSortExec>(), window) {
            (Some(sort), _) => {
                Arc::clone(sort.stock().with_input(over_nothing(), recompute)?.top())
            }
            (_, Some(window)) => {
                Arc::clone(window).replace_children(vec![over_nothing()], recompute)?
            }
            _ => return not_impl_err!("FractalSortCodec cannot encode {}", node.name()),
        };
        let body =
            converter.execution_plan_to_proto(&stock, self.expressions.as_ref())?.encode_to_vec();
        let length = u32::try_from(body.len())
            .map_err(|_| plan_datafusion_err!("FractalSortExec is too large to encode"))?;
        buf.extend([MAGIC, &[VERSION], &length.to_le_bytes(), &body].concat());
        Ok(())
    }

    fn try_decode(
        &self,
        buf: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        ctx: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let node = PhysicalPlanNode::decode(body_of(buf)?).map_err(|error| {
            plan_datafusion_err!("the encoded FractalSortExec is damaged: {error}")
        })?;
        let stock = converter.proto_to_execution_plan(
            &node,
            &PhysicalPlanDecodeContext::new(ctx, self.expressions.as_ref()),
        )?;
        let exec = match is_window(&stock) {
            true => window_or_stock(stock),
            false => Arc::new(FractalSortExec::replacing(&stock, Reader::unknown())?),
        };
        exec.replace_children(
            inputs.to_vec(),
            ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute),
        )
    }

    fn try_encode_udf(&self, function: &ScalarUDF, buf: &mut Vec<u8>) -> Result<()> {
        or_by_name(buf, |buf| self.expressions.try_encode_udf(function, buf))
    }

    fn try_decode_udf(&self, name: &str, buf: &[u8]) -> Result<Arc<ScalarUDF>> {
        self.expressions.try_decode_udf(name, buf)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, buf: &mut Vec<u8>) -> Result<()> {
        or_by_name(buf, |buf| self.expressions.try_encode_udaf(function, buf))
    }

    fn try_decode_udaf(&self, name: &str, buf: &[u8]) -> Result<Arc<AggregateUDF>> {
        self.expressions.try_decode_udaf(name, buf)
    }

    fn try_encode_udwf(&self, function: &WindowUDF, buf: &mut Vec<u8>) -> Result<()> {
        or_by_name(buf, |buf| self.expressions.try_encode_udwf(function, buf))
    }

    fn try_decode_udwf(&self, name: &str, buf: &[u8]) -> Result<Arc<WindowUDF>> {
        self.expressions.try_decode_udwf(name, buf)
    }
}

/// A function without bytes travels by name. To refuse one would fail any plan that has this for its
/// only codec, and a codec is not told whether another comes after it.
fn or_by_name(buf: &mut Vec<u8>, encode: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<()> {
    let before = buf.len();
    if encode(buf).is_err() {
        buf.truncate(before);
    }
    Ok(())
}

fn body_of(buf: &[u8]) -> Result<&[u8]> {
    let cut_short = || plan_datafusion_err!("the encoded FractalSortExec is cut short");
    if !buf.starts_with(&MAGIC[..MAGIC.len().min(buf.len())]) {
        return plan_err!("these bytes are not an encoded FractalSortExec");
    }
    let (&[version], rest) =
        buf.get(MAGIC.len()..).and_then(<[u8]>::split_first_chunk).ok_or_else(cut_short)?;
    if version != VERSION {
        return plan_err!(
            "the encoded FractalSortExec has version {version}, and this release reads version {VERSION}"
        );
    }
    let (length, body) = rest.split_first_chunk().ok_or_else(cut_short)?;
    match body.len().cmp(&(u32::from_le_bytes(*length) as usize)) {
        std::cmp::Ordering::Less => Err(cut_short()),
        std::cmp::Ordering::Equal => Ok(body),
        std::cmp::Ordering::Greater => {
            plan_err!("the encoded FractalSortExec has bytes after its end")
        }
    }
}

/// The results of a scalar subquery are not handed to a codec, so it could not decode such a node.
pub(super) fn has_subquery(node: &dyn ExecutionPlan) -> Result<bool> {
    let visited = node.apply_expressions(&mut |expr| {
        let found = expr.exists(|expr| Ok(expr.is::<ScalarSubqueryExpr>()))?;
        Ok(if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    Ok(visited == TreeNodeRecursion::Stop)
}
