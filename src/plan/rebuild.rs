//! Rebuilding a session without changing it.
//!
//! DataFusion can add a physical rule only to a builder, and a session that has been through one is
//! not the same: its functions are registered again in random order, so that a built-in's alias may
//! hide the user's own; its prepared statements are gone; and its URL tables have lost their session.

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Volatility, create_udf};
use datafusion::prelude::SessionContext;

use super::prepared;

/// Keeps the state alive that a context's URL tables refer to.
struct Earlier(#[expect(dead_code, reason = "it is only held")] Arc<dyn Any + Send + Sync>);

/// `context`, with nothing changed but what `change` changes.
pub(super) fn rebuilt(
    context: SessionContext,
    change: fn(SessionStateBuilder) -> SessionStateBuilder,
) -> SessionContext {
    let shared = context.state_ref();
    let old = shared.read().clone();
    let mut builder =
        SessionStateBuilder::new_from_existing(old.clone()).with_session_id(context.session_id());
    builder.scalar_functions().take();
    builder.higher_order_functions().take();
    builder.aggregate_functions().take();
    builder.window_functions().take();
    // The builder would put an empty catalog in the place of one that was dropped or renamed.
    if let Some(config) = builder.config() {
        config.options_mut().catalog.create_default_catalog_and_schema = false;
    }
    let statements = prepared::names(&old);
    // First, so that the other rules see the statement's own plan.
    if let Some(analyzer) = builder.analyzer().as_mut().filter(|_| !statements.is_empty()) {
        analyzer.rules.insert(0, Arc::new(prepared::FillIn));
    }
    let mut state = change(builder).build();
    state.config_mut().options_mut().catalog = old.config_options().catalog.clone();
    if let Err(error) = copy_functions(&old, &mut state) {
        log::warn!("with_fractal_sort could not keep every function: {error}");
    }

    // The two are this function's and the context's own.
    let context = if Arc::strong_count(&shared) == 2 {
        *shared.write() = state;
        context
    } else {
        let earlier = state.config().get_extension::<Earlier>();
        state.config_mut().set_extension(earlier.unwrap_or_else(|| Arc::new(Earlier(shared))));
        SessionContext::new_with_state(state)
    };
    prepared::carry_over(statements, old, &context);
    context
}

fn copy_functions(old: &SessionState, new: &mut SessionState) -> Result<()> {
    macro_rules! copy {
        ($($functions:ident $register:ident),*) => {$(
            for function in in_order(old.$functions(), |function| (function.name(), function.aliases())) {
                new.$register(Arc::clone(function))?;
            }
        )*};
    }
    copy!(
        scalar_functions register_udf,
        higher_order_functions register_higher_order_function,
        aggregate_functions register_udaf,
        window_functions register_udwf
    );
    // Removing a name removes its function's aliases too, so a stand-in takes the name first.
    let revived: Vec<_> = new
        .scalar_functions()
        .keys()
        .filter(|name| !old.scalar_functions().contains_key(*name))
        .cloned()
        .collect();
    for name in revived {
        let never = Arc::new(|_: &[_]| exec_err!("this function was removed"));
        new.register_udf(Arc::new(create_udf(
            &name,
            Vec::new(),
            DataType::Null,
            Volatility::Volatile,
            never,
        )))?;
        new.deregister_udf(&name)?;
    }
    Ok(())
}

/// The distinct `functions`, each after those whose name or alias it has taken.
fn in_order<F>(
    functions: &HashMap<String, Arc<F>>,
    names: impl Fn(&F) -> (&str, &[String]),
) -> Vec<&Arc<F>> {
    let mut seen = HashSet::new();
    let mut waiting: Vec<_> =
        functions.values().filter(|function| seen.insert(Arc::as_ptr(function))).collect();
    let (mut last_first, mut placed) = (Vec::new(), HashSet::new());
    while !waiting.is_empty() {
        let is_ready = |function: &&Arc<F>| {
            let (name, aliases) = names(function);
            let mut owners = aliases
                .iter()
                .map(String::as_str)
                .chain([name])
                .filter_map(|name| functions.get(name));
            owners.all(|owner| Arc::ptr_eq(owner, function) || placed.contains(&Arc::as_ptr(owner)))
        };
        let (mut ready, mut blocked): (Vec<_>, Vec<_>) = waiting.into_iter().partition(is_ready);
        // Registering cannot have made a circle, but this must end whatever it is given.
        if ready.is_empty() {
            ready.append(&mut blocked);
        }
        placed.extend(ready.iter().map(|function| Arc::as_ptr(function)));
        last_first.extend(ready);
        waiting = blocked;
    }
    last_first.reverse();
    last_first
}
