//! Which windows and aggregates are taken, and the node that runs them.

mod aggregate;
mod exec;
mod first_rows;
mod others;
mod rule;
mod window;

use arrow::datatypes::{DataType, Schema};
use datafusion::physical_expr_common::physical_expr::is_volatile;
pub(super) use exec::GroupsExec;
pub(super) use rule::replace_groups;
#[cfg(codec)]
pub(super) use rule::{is_window, window_or_stock};

use crate::groups::{Expr, is_comparable};

type Plan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;

/// The error is the reason why something is left to DataFusion.
type Taken<T> = Result<T, String>;

fn is_on(setting: bool, name: &str) -> Taken<()> {
    if setting { Ok(()) } else { Err(format!("fractal_sort.{name} is false")) }
}

fn type_of(expr: &Expr, schema: &Schema) -> Taken<DataType> {
    expr.data_type(schema).map_err(|error| error.to_string())
}

/// Keys are compared, and may be evaluated more than once.
fn check_key(key: &Expr, schema: &Schema) -> Taken<()> {
    match type_of(key, schema)? {
        _ if is_volatile(key) => Err(format!("the key {key} is volatile")),
        data_type if !is_comparable(&data_type) => {
            Err(format!("the key {key} is of type {data_type}"))
        }
        _ => Ok(()),
    }
}

/// For a key that is hashed too. DataFusion's hash tables take -0 for 0, and its sorts do not.
fn check_hashed_key(key: &Expr, schema: &Schema) -> Taken<()> {
    check_key(key, schema)?;
    let is_float = match type_of(key, schema)? {
        DataType::Dictionary(_, values) => values.is_floating(),
        other => other.is_floating(),
    };
    if is_float { Err(format!("the key {key} is a float")) } else { Ok(()) }
}
