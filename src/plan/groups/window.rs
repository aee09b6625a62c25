//! From DataFusion's window expressions to the kernels' calls.

use std::any::Any;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, new_null_array};
use arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::functions_window::cume_dist::CumeDist;
use datafusion::functions_window::lead_lag::WindowShift;
use datafusion::functions_window::nth_value::{NthValue, NthValueKind};
use datafusion::functions_window::ntile::Ntile;
use datafusion::functions_window::rank::Rank;
use datafusion::functions_window::row_number::RowNumber;
use datafusion::logical_expr::{WindowFrame, WindowFrameBound, WindowFrameUnits};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr::window::{
    PlainAggregateWindowExpr, SlidingAggregateWindowExpr, StandardWindowExpr,
    StandardWindowFunctionExpr, WindowExpr,
};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec, WindowUDFExpr};
use datafusion::physical_plan::{ExecutionPlanProperties, InputOrderMode};

use super::{Plan, Taken, check_key, type_of};
use crate::groups::{Call, Edge, Frame, Function, Windows};

/// The expressions of `plan`, if it is one of DataFusion's window nodes.
pub(super) fn expressions(plan: &Plan) -> Option<&[Arc<dyn WindowExpr>]> {
    let bounded = plan.downcast_ref().map(BoundedWindowAggExec::window_expr);
    bounded.or_else(|| plan.downcast_ref().map(WindowAggExec::window_expr))
}

/// The kernels for `plan`, a window node with these `expressions`.
pub(super) fn windows(plan: &Plan, expressions: &[Arc<dyn WindowExpr>]) -> Taken<Windows> {
    let (input, bounded) = (plan.children()[0], plan.downcast_ref::<BoundedWindowAggExec>());
    if input.boundedness().is_unbounded()
        || bounded.is_some_and(|exec| exec.input_order_mode != InputOrderMode::Sorted)
    {
        return Err("its input is unbounded, or not in order of its partitions".into());
    }
    if bounded.is_some_and(|exec| exec.state_observer().is_some()) {
        return Err("its accumulators are observed".into());
    }
    let first = expressions.first().ok_or("it has no functions")?;
    // Like DataFusion, it takes every function's partitions to be those of the first.
    let peer_keys = |expression: &Arc<dyn WindowExpr>| -> Vec<_> {
        let keys = expression.order_by().iter().map(|key| Arc::clone(&key.expr));
        keys.filter(|key| !key.is::<Literal>() && !first.partition_by().contains(key)).collect()
    };
    if expressions.iter().any(|other| peer_keys(other) != peer_keys(first)) {
        return Err("its functions have different orders".into());
    }
    let schema = input.schema();
    let calls = expressions.iter().map(|expression| {
        call(expression.as_ref(), &schema)
            .map_err(|reason| format!("{}: {reason}", expression.name()))
    });
    let calls: Vec<_> = calls.collect::<Taken<_>>()?;
    let windows = Windows::new(first.partition_by().to_vec(), peer_keys(first), calls);
    windows.keys().try_for_each(|key| check_key(key, &schema))?;
    Ok(windows)
}

pub(super) fn call(expression: &dyn WindowExpr, schema: &Schema) -> Taken<Call> {
    let (any, arguments) = (expression.as_any(), expression.expressions());
    let result = expression.field().map_err(|error| error.to_string())?.data_type().clone();
    let plain = any.downcast_ref().map(PlainAggregateWindowExpr::get_aggregate_expr);
    let aggregate =
        plain.or_else(|| any.downcast_ref().map(SlidingAggregateWindowExpr::get_aggregate_expr));
    let (function, own_frame) = match (aggregate, any.downcast_ref::<StandardWindowExpr>()) {
        // DataFusion shows the filter nowhere else.
        (Some(_), _) if !format!("{expression:?}").ends_with(" filter: None }") => {
            return Err("it has a FILTER".into());
        }
        (Some(aggregate), _) => (aggregate_function(aggregate)?, None),
        (_, Some(standard)) => {
            window_function(standard.get_standard_func_expr().as_ref(), &result)?
        }
        _ => return Err(UNKNOWN.into()),
    };
    let (argument, frame) = match (&function, &arguments[..]) {
        _ if function.is_ranking() => (None, Frame::GROUP),
        // A chunk evaluates its margins for itself.
        (_, [argument]) if is_volatile(argument) => return Err("its argument is volatile".into()),
        (_, [argument]) => {
            (Some(argument), own_frame.map_or_else(|| frame(expression.get_window_frame()), Ok)?)
        }
        _ => return Err("it has other than one argument".into()),
    };
    if let Some(data_type) = argument.map(|argument| type_of(argument, schema)).transpose()?
        && !function.takes(&data_type, &result)
    {
        return Err(format!("its argument is of type {data_type}"));
    }
    Ok(Call { function, argument: argument.cloned(), frame, result })
}

const UNKNOWN: &str = "there is no kernel for its function";
const TOO_FAR: &str = "it ignores nulls, or reaches too many rows";

fn aggregate_function(aggregate: &AggregateFunctionExpr) -> Taken<Function> {
    let function: &dyn Any = aggregate.fun().inner().as_ref();
    match () {
        () if aggregate.is_distinct() => Err("it is DISTINCT".into()),
        () if function.is::<Count>() => Ok(Function::Count),
        () if function.is::<Sum>() => Ok(Function::Sum),
        () if function.is::<Avg>() => Ok(Function::Avg),
        () if function.is::<Min>() => Ok(Function::Min),
        () if function.is::<Max>() => Ok(Function::Max),
        () => Err(UNKNOWN.into()),
    }
}

/// With its frame, if that is not the window's.
///
/// DataFusion does not say whether a function ignores nulls or has been reversed. So its own
/// evaluator is asked what it would do.
fn window_function(
    expression: &dyn StandardWindowFunctionExpr,
    result: &DataType,
) -> Taken<(Function, Option<Frame>)> {
    let udf = expression.as_any().downcast_ref::<WindowUDFExpr>().ok_or(UNKNOWN)?;
    let function: &dyn Any = udf.fun().inner().as_ref();
    let evaluator = || expression.create_evaluator().map_err(|error| error.to_string());
    let number = |argument: usize| {
        udf.args().get(argument)?.downcast_ref::<Literal>()?.value().cast_to(&DataType::UInt64).ok()
    };
    if function.is::<WindowShift>() {
        let (mut evaluator, row) = (evaluator()?, 2 * Windows::MAX_OFFSET);
        let reach = evaluator.get_range(row, 2 * row).map_err(|error| error.to_string())?;
        // It gives the same reach for an offset of nothing as for the next row.
        let offset = match number(1) {
            Some(ScalarValue::UInt64(None | Some(0))) => return Err("its offset is zero".into()),
            _ if reach.start < row => reach.start as isize - row as isize,
            _ => (reach.end - row) as isize,
        };
        // One row alone has no other to take a value from.
        let default = evaluator
            .evaluate_all(&[new_null_array(result, 1)], 1)
            .map_err(|error| error.to_string())?;
        let frame = Frame { start: rows_on(offset)?, end: Edge::Row(offset + 1) };
        return Ok((
            Function::First(Some(default).filter(|default| default.logical_null_count() == 0)),
            Some(frame),
        ));
    }
    if let Some(kind) = function.downcast_ref::<NthValue>().map(NthValue::kind) {
        let among_nulls: ArrayRef = Arc::new(Int32Array::from(vec![None, Some(1), None]));
        return match kind {
            NthValueKind::Nth => Err(UNKNOWN.into()),
            _ if !evaluator()?
                .evaluate(&[among_nulls], &(0..3))
                .is_ok_and(|value| value.is_null()) =>
            {
                Err("it ignores nulls".into())
            }
            NthValueKind::First => Ok((Function::First(None), None)),
            NthValueKind::Last => Ok((Function::Last, None)),
        };
    }
    let tiles = || u64::try_from(number(0)?).ok().filter(|&tiles| tiles > 0);
    let ranking = match function.downcast_ref::<Rank>() {
        Some(rank) if *rank == Rank::basic() => Function::Rank,
        Some(rank) if *rank == Rank::dense_rank() => Function::DenseRank,
        Some(rank) if *rank == Rank::percent_rank() => Function::PercentRank,
        _ if function.is::<RowNumber>() => Function::RowNumber,
        _ if function.is::<CumeDist>() => Function::CumeDist,
        _ if function.is::<Ntile>() => {
            Function::Ntile(tiles().ok_or("its argument is no positive number")?)
        }
        _ => return Err(UNKNOWN.into()),
    };
    Ok((ranking, None))
}

fn frame(frame: &WindowFrame) -> Taken<Frame> {
    let edge = |bound: &WindowFrameBound, is_end: bool| {
        let on = |rows: isize| rows_on(rows).map(|_| Edge::Row(rows + isize::from(is_end)));
        let count = |rows: u64| isize::try_from(rows).unwrap_or(isize::MAX);
        match (frame.units, bound) {
            (_, WindowFrameBound::Preceding(rows)) if rows.is_null() && !is_end => {
                Ok(Edge::GroupStart)
            }
            (_, WindowFrameBound::Following(rows)) if rows.is_null() && is_end => {
                Ok(Edge::GroupEnd)
            }
            (WindowFrameUnits::Rows, WindowFrameBound::CurrentRow) => on(0),
            (
                WindowFrameUnits::Rows,
                &WindowFrameBound::Preceding(ScalarValue::UInt64(Some(rows))),
            ) => on(-count(rows)),
            (
                WindowFrameUnits::Rows,
                &WindowFrameBound::Following(ScalarValue::UInt64(Some(rows))),
            ) => on(count(rows)),
            (_, WindowFrameBound::CurrentRow) => {
                Ok(if is_end { Edge::PeersEnd } else { Edge::PeersStart })
            }
            _ => Err("its frame counts something other than rows".to_string()),
        }
    };
    match (edge(&frame.start_bound, false)?, edge(&frame.end_bound, true)?) {
        (Edge::Row(start), Edge::Row(end)) if start >= end => {
            Err("its frame ends before it starts".into())
        }
        (start, end) => Ok(Frame { start, end }),
    }
}

fn rows_on(offset: isize) -> Taken<Edge> {
    if offset.unsigned_abs() > Windows::MAX_OFFSET {
        Err(TOO_FAR.into())
    } else {
        Ok(Edge::Row(offset))
    }
}

/// Whether DataFusion's node for `plan` only ranks and shifts whole partitions, which it does with
/// less work than the kernels, and no sort below makes up for that.
pub(super) fn is_faster_in_stock(plan: &Plan, expressions: &[Arc<dyn WindowExpr>]) -> bool {
    let input = plan.children()[0];
    let sort = input.downcast_ref().map_or(input, SortPreservingMergeExec::input);
    let calls = || expressions.iter().flat_map(|each| call(each.as_ref(), &input.schema()));
    let is_shift = |frame| matches!(frame, Frame { start: Edge::Row(start), end: Edge::Row(end) } if end == start + 1);
    plan.is::<WindowAggExec>()
        && !sort.is::<SortExec>()
        && calls().all(|call| call.frame == Frame::GROUP || is_shift(call.frame))
        && calls().any(|call| call.function.is_ranking() || is_shift(call.frame))
}
