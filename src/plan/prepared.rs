//! Keeping a session's prepared statements when it is rebuilt.
//!
//! DataFusion lets no one read a prepared plan, only execute it. So each statement is prepared again
//! as a placeholder for itself, which has the earlier session fill in the parameters.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::catalog::MemoryCatalogProviderList;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchemaRef, Result, ScalarValue, internal_datafusion_err};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{
    Execute, Expr, Extension, LogicalPlan, Prepare, Statement, UserDefinedLogicalNodeCore, lit,
    placeholder,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::prelude::SessionContext;
use futures::FutureExt;

/// As many as PostgreSQL's protocol can send.
const MAX_PARAMETERS: usize = u16::MAX as usize;

/// Makes the statements of these `names` in `earlier` work in `context`, which needs [`FillIn`].
pub(super) fn carry_over(names: Vec<String>, earlier: SessionState, context: &SessionContext) {
    let earlier = SessionContext::new_with_state(earlier);
    for name in names {
        if let Err(error) = prepare(&name, &earlier, context) {
            log::warn!("with_fractal_sort could not keep the prepared statement {name}: {error}");
        }
    }
}

/// The names are told nowhere but in the state's debug text. All else is emptied to keep that short.
pub(super) fn names(state: &SessionState) -> Vec<String> {
    let mut state = state.clone();
    state.register_catalog_list(Arc::new(MemoryCatalogProviderList::new()));
    state.udfs().iter().for_each(|name| drop(state.deregister_udf(name)));
    state.udafs().iter().for_each(|name| drop(state.deregister_udaf(name)));
    let text = format!("{state:#?}");
    let entries = text.lines().skip_while(|line| *line != "    prepared_plans: {");
    entries.filter_map(|line| line.strip_prefix("        \"")).filter_map(unescaped).collect()
}

/// The text up to the closing quote, as it was before `Debug` wrote it.
fn unescaped(quoted: &str) -> Option<String> {
    let (mut text, mut characters) = (String::new(), quoted.chars());
    loop {
        text.push(match characters.next()? {
            '"' => return Some(text),
            '\\' => match characters.next()? {
                'u' => {
                    let digits: String =
                        characters.by_ref().skip(1).take_while(|&digit| digit != '}').collect();
                    char::from_u32(u32::from_str_radix(&digits, 16).ok()?)?
                }
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                '0' => '\0',
                other => other,
            },
            other => other,
        });
    }
}

fn prepare(name: &str, earlier: &SessionContext, context: &SessionContext) -> Result<()> {
    // The number of parameters is the least that it accepts.
    let mut count = 0;
    let example = loop {
        match execute(earlier, name, vec![lit(ScalarValue::Null); count]) {
            Err(error) if count < MAX_PARAMETERS && lacks_parameters(&error.to_string()) => {
                count += 1
            }
            plan => break plan?,
        }
    };
    let node = Earlier {
        session: earlier.clone(),
        name: name.to_string(),
        parameters: (1..=count).map(|number| placeholder(format!("${number}"))).collect(),
        schema: Arc::clone(example.schema()),
    };
    let input = Arc::new(LogicalPlan::Extension(Extension { node: Arc::new(node) }));
    run(context, Statement::Prepare(Prepare { name: name.to_string(), fields: Vec::new(), input }))
        .map(drop)
}

fn lacks_parameters(message: &str) -> bool {
    message.contains("parameters, but") || message.contains("No value found for placeholder")
}

fn execute(session: &SessionContext, name: &str, parameters: Vec<Expr>) -> Result<LogicalPlan> {
    run(session, Statement::Execute(Execute { name: name.to_string(), parameters }))
}

/// These statements never wait.
fn run(session: &SessionContext, statement: Statement) -> Result<LogicalPlan> {
    let frame = session.execute_logical_plan(LogicalPlan::Statement(statement)).now_or_never();
    Ok(frame
        .ok_or_else(|| internal_datafusion_err!("a prepared statement had to wait"))??
        .into_unoptimized_plan())
}

/// A statement of an earlier session.
#[derive(Clone)]
struct Earlier {
    session: SessionContext,
    name: String,
    parameters: Vec<Expr>,
    schema: DFSchemaRef,
}

impl UserDefinedLogicalNodeCore for Earlier {
    fn name(&self) -> &str {
        "Execute"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        self.parameters.clone()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Execute: {}", self.name)
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, _inputs: Vec<LogicalPlan>) -> Result<Self> {
        let mut node =
            Self { parameters: exprs.into_iter().map(Expr::unalias).collect(), ..self.clone() };
        // A column's type may be that of a parameter.
        if node.parameters.iter().all(|parameter| matches!(parameter, Expr::Literal(..))) {
            node.schema = Arc::clone(node.plan()?.schema());
        }
        Ok(node)
    }
}

impl Earlier {
    fn plan(&self) -> Result<LogicalPlan> {
        execute(&self.session, &self.name, self.parameters.clone())
    }
}

impl fmt::Debug for Earlier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_for_explain(f)
    }
}

impl PartialEq for Earlier {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, &self.parameters) == (&other.name, &other.parameters)
    }
}

impl Eq for Earlier {}

impl PartialOrd for Earlier {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (&self.name, &self.parameters).partial_cmp(&(&other.name, &other.parameters))
    }
}

impl Hash for Earlier {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.name, &self.parameters).hash(state);
    }
}

/// Puts each statement's own plan in the place of the node that stood for it.
#[derive(Debug)]
pub(super) struct FillIn;

impl AnalyzerRule for FillIn {
    fn analyze(&self, plan: LogicalPlan, _config: &ConfigOptions) -> Result<LogicalPlan> {
        let fill_in = |mut plan: LogicalPlan| {
            let mut filled = false;
            // A session that was rebuilt twice has such nodes in its own statements.
            while let LogicalPlan::Extension(Extension { node }) = &plan
                && let Some(earlier) = node.as_any().downcast_ref::<Earlier>()
            {
                (plan, filled) = (earlier.plan()?, true);
            }
            Ok(Transformed::new_transformed(plan, filled))
        };
        plan.transform_up(fill_in).data()
    }

    fn name(&self) -> &str {
        "earlier_prepared_statements"
    }
}
