//! Finding a filter that keeps only the first rows of each key, by their rank in a window.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, Literal};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use super::{Plan, Taken, check_hashed_key, check_key, window};
use crate::groups::{Expr, FirstRows, Function, Ranking};

/// The nodes from `plan` down to a window, and the rows that it needs; if it is such a filter.
pub(super) fn first_rows(plan: &Plan) -> Option<(Vec<Plan>, Taken<FirstRows>)> {
    let filter = plan.downcast_ref::<FilterExec>()?;
    let (mut nodes, mut predicate) = (vec![Arc::clone(plan)], Arc::clone(filter.predicate()));
    let mut node = filter.input();
    while node.is::<ProjectionExec>() || node.is::<RepartitionExec>() {
        if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
            predicate = projection.projection_expr().unproject_expr(&predicate).ok()?;
        }
        nodes.push(Arc::clone(node));
        node = node.children()[0];
    }
    let (expressions, schema) = (window::expressions(node)?, node.children()[0].schema());
    nodes.push(Arc::clone(node));
    let (expression, ranking, most) =
        expressions.iter().zip(schema.fields().len()..).find_map(|(expression, column)| {
            let most = highest_passing(&predicate, column)?;
            let ranking = match window::call(expression.as_ref(), &schema).ok()?.function {
                Function::RowNumber => Ranking::RowNumber,
                Function::Rank => Ranking::Rank,
                Function::DenseRank => Ranking::DenseRank,
                _ => return None,
            };
            Some((expression, ranking, most))
        })?;
    let checked = || {
        if window::windows(node, expressions)?.looks_ahead() {
            return Err("another function of its window needs the later rows".into());
        }
        if expressions.iter().any(|other| other.order_by() != expression.order_by()) {
            return Err("its functions have different orders".into());
        }
        let group_keys = expressions[0].partition_by().to_vec();
        group_keys.iter().try_for_each(|key| check_hashed_key(key, &schema))?;
        let order = expression
            .order_by()
            .iter()
            .filter(|key| !key.expr.is::<Literal>() && !group_keys.contains(&key.expr));
        let order: Vec<_> = order.cloned().collect();
        order.iter().try_for_each(|key| check_key(&key.expr, &schema))?;
        Ok(FirstRows {
            group_keys,
            order,
            ranking,
            most: usize::try_from(most).unwrap_or(usize::MAX).max(1),
        })
    };
    Some((nodes, checked()))
}

/// A value of `column` above which no row passes `predicate`.
fn highest_passing(predicate: &Expr, column: usize) -> Option<u64> {
    let binary = predicate.downcast_ref::<BinaryExpr>()?;
    let sides = || [binary.left(), binary.right()].map(|side| highest_passing(side, column));
    let is_column =
        |side: &Expr| side.downcast_ref::<Column>().is_some_and(|side| side.index() == column);
    let (operator, bound) = match *binary.op() {
        Operator::And => return sides().into_iter().flatten().min(),
        Operator::Or => {
            return sides().into_iter().try_fold(0, |highest, side| Some(side?.max(highest)));
        }
        operator if is_column(binary.left()) => (operator, binary.right()),
        operator if is_column(binary.right()) => (operator.swap()?, binary.left()),
        _ => return None,
    };
    match (operator, bound.downcast_ref::<Literal>()?.value()) {
        (Operator::Eq | Operator::LtEq, ScalarValue::UInt64(bound)) => *bound,
        (Operator::Lt, ScalarValue::UInt64(bound)) => bound.map(|bound| bound.saturating_sub(1)),
        _ => None,
    }
}
