//! One query, held to the contract. Stock runs under the same settings only when ours falls short.

use crate::answer::Answer;
use crate::engine::{Engine, Run};
use crate::fault::{Fault, Kind};
use crate::plans::{
    Plan, has_node, hoards, keeps_order, only_spills, our_nodes, rows_rest_on_a_claim,
    skips_sorting, sorted_partitions,
};
use crate::query::Query;
use crate::settings::{Rule, Settings};
use crate::tables::Tables;

/// What a query may have on the heap beyond one and a half times the pool's limit: batches on their
/// way, Parquet's readers, and the plan's own state.
const HEAP_SLACK: usize = 2 << 20;

/// In a small pool stock's luck varies. It sets a standard only by meeting it this many times.
const STOCK_RUNS: usize = 4;

/// The least that the manual asks for each partition of each sort. In a smaller pool a query may
/// fail where stock finishes, since a sort holds some rows while the nodes above it work.
const LEAST_POOL_BYTES: usize = 512 << 10;

/// Parts of the errors that are no fault of the query. Ours may have an answer in their place.
const LIMITS_OF_STOCK: [&str; 3] =
    ["Internal error", "dictionary packing", "Dictionary key bigger"];

/// What became of a query. It may be several of these.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    /// The plan had a node of ours, and was run.
    Ran,
    /// The name of such a node.
    Had(String),
    Spilled,
    /// It had the rows and the order of the reference.
    Matched,
    /// It had the rows, and DataFusion's plan does not keep the order of a subquery.
    Unordered,
    /// It differed, as DataFusion had dropped or cut short a sort for a false claim.
    Misled,
    /// A sort failed because its input was not in its declared order.
    RefusedClaim,
    /// Stock falls short in the same way, or cannot finish.
    StockToo(Kind),
    /// The pool was smaller than the manual asks for, and one of that size was enough.
    NeededMore,
    /// It has no answer, and failed with stock's error.
    SameError,
    /// Stock cannot answer it even at its simplest, and sets no standard for the error.
    NoReference,
    Failed(Kind),
}

pub struct Trial<'a> {
    pub engine: &'a mut Engine,
    pub tables: &'a Tables,
    pub query: &'a Query,
    pub settings: &'a Settings,
    pub events: Vec<Event>,
}

impl Trial<'_> {
    pub fn hold(&mut self) -> Result<(), Fault> {
        let stock = Settings { rule: Rule::Absent, ..self.settings.clone() };
        let plan = match self.plan(self.settings) {
            Ok(plan) if !has_node(&plan, "Fractal") => return Ok(()),
            Ok(plan) => plan,
            Err(fault) if self.plan(&stock).is_ok() => return Err(fault),
            Err(fault) => return self.note(Event::StockToo(fault.kind)),
        };
        let Ok((plain_plan, unsorted)) = self.engine.plainly(&self.query.unsorted_sql) else {
            return self.check_error(plan, &stock);
        };
        let answer = Answer::new(self.query, &unsorted);
        self.check_schema(&plan, &plain_plan, &stock)?;
        self.events.push(Event::Ran);
        self.events.extend(our_nodes(&plan).into_iter().map(Event::Had));

        let hoards = hoards(&plan);
        let run = self.engine.run(plan, self.settings);
        self.events.extend(run.has_spilled.then_some(Event::Spilled));
        self.check_heap(run.peak_heap.saturating_sub(run.unreserved), hoards, &stock)?;
        match self.compare(run, &answer) {
            Ok(()) => self.note(Event::Matched),
            Err(fault) if self.is_fair_refusal(&fault) => self.note(Event::RefusedClaim),
            Err(fault) if fault.kind == Kind::Order && !keeps_order(&self.plan(&stock)?) => {
                self.note(Event::Unordered)
            }
            Err(fault) if self.left_before_refusal(&fault) => self.note(Event::RefusedClaim),
            Err(fault) if self.is_misled(&fault, &plain_plan, &stock)? => self.note(Event::Misled),
            Err(fault) if fault.kind == Kind::Exhausted && self.breaks_promise(&fault)? => {
                Err(fault)
            }
            Err(fault) if self.stock_shares(&fault, &answer, stock) => {
                self.note(Event::StockToo(fault.kind))
            }
            Err(fault) if self.ends_in_the_least_pool(&fault)? => self.note(Event::NeededMore),
            Err(fault) => Err(fault),
        }
    }

    fn note(&mut self, event: Event) -> Result<(), Fault> {
        self.events.push(event);
        Ok(())
    }

    fn plan(&mut self, settings: &Settings) -> Result<Plan, Fault> {
        self.engine.plan(&self.query.sql, settings)
    }

    fn compare(&self, run: Run, answer: &Answer) -> Result<(), Fault> {
        let (rows, is_whole) = (run.rows?, self.settings.drops_after.is_none());
        answer.check_rows(&rows, is_whole).map_err(|detail| Kind::Rows.because(detail))?;
        answer.check_order(&rows).map_err(|detail| Kind::Order.because(detail))
    }

    /// For a query that stock cannot answer at its simplest.
    fn check_error(&mut self, plan: Plan, stock: &Settings) -> Result<(), Fault> {
        let whole =
            |settings: &Settings| Settings { pool: None, drops_after: None, ..settings.clone() };
        let ours = self.engine.run(plan, &whole(self.settings)).rows;
        let theirs = self.plan(stock).and_then(|plan| self.engine.run(plan, &whole(stock)).rows);
        // The numbers in a message are those of whichever bad row came first.
        let words =
            |fault: &Fault| fault.detail.replace(|c: char| c.is_ascii_digit() || c == '-', "");
        // A limit may end the query before the bad row, and a fault of stock's own need not be ours.
        let is_due = |fault: &Fault| {
            fault.kind == Kind::Error
                && !LIMITS_OF_STOCK.iter().any(|own| fault.detail.contains(own))
                && !self.query.sql.contains("LIMIT")
        };
        match (ours, theirs) {
            (Err(ours), Err(theirs)) if words(&ours) == words(&theirs) => {
                self.note(Event::SameError)
            }
            (Err(ours), _) if ours.kind != Kind::Error => Err(ours),
            (ours, Err(theirs)) if is_due(&theirs) => {
                let ours = ours.map_or_else(|fault| fault.detail, |_| "an answer".into());
                Err(Kind::Error.because(format!("{ours} in place of {}", theirs.detail)))
            }
            _ => self.note(Event::NoReference),
        }
    }

    fn check_schema(&mut self, plan: &Plan, plain: &Plan, stock: &Settings) -> Result<(), Fault> {
        let (ours, plain) = (plan.schema(), plain.schema());
        let shown = &plain.fields()[..plain.fields().len() - self.query.keys.len()];
        if ours.fields()[..] == *shown || ours == self.plan(stock)?.schema() {
            return Ok(());
        }
        Err(Kind::Schema.because(format!("{ours} in place of {shown:?}")))
    }

    /// Stock's own nodes hold memory that they do not reserve, so its heap is allowed on top,
    /// and half as much again for how that varies from run to run.
    fn check_heap(&mut self, peak: usize, hoards: bool, stock: &Settings) -> Result<(), Fault> {
        let Some(limit) = self.settings.limit() else { return Ok(()) };
        let allowed = limit + limit / 2 + HEAP_SLACK;
        if peak <= allowed {
            return Ok(());
        }
        // A second pass can make stock drop rows, and so need no memory.
        let stock = &Settings { optimizes_twice: false, ..stock.clone() };
        let (mut most, mut pool) = (0, stock.pool);
        for _ in 0..STOCK_RUNS {
            let plan = self.plan(stock)?;
            let theirs = self.engine.run(plan, &Settings { pool, ..stock.clone() });
            most = most.max(theirs.peak_heap);
            let was_cut_short = hoards && theirs.rows.is_err();
            if peak <= allowed + most * 3 / 2 || was_cut_short && pool.is_none() {
                return self.note(Event::StockToo(Kind::Heap));
            }
            // It failed before those nodes had their fill, so the next run has no limit.
            pool = stock.pool.filter(|_| !was_cut_short);
        }
        Err(Kind::Heap.because(format!("{peak} bytes, where stock has {most}")))
    }

    /// A sort may refuse a false claim only if it might need the claim to save a spill.
    fn is_fair_refusal(&self, fault: &Fault) -> bool {
        let ample = 10 * self.query.input.bytes + (4 << 20);
        fault.detail.contains("is not in its declared order")
            && self.tables.order.iter().any(|key| fault.detail.contains(&key.column.sql))
            && self.query.doubts().table_lies
            && self.settings.limit().is_some_and(|limit| limit < ample)
    }

    /// A reader that drops the stream has had rows that a refusal would have taken back.
    fn left_before_refusal(&mut self, fault: &Fault) -> bool {
        let whole = Settings { drops_after: None, ..self.settings.clone() };
        fault.kind == Kind::Order
            && self.settings.drops_after.is_some()
            && self.plan(&whole).is_ok_and(|plan| {
                self.engine.run(plan, &whole).rows.is_err_and(|fault| self.is_fair_refusal(&fault))
            })
    }

    /// Whether a false claim that DataFusion's planner has believed accounts for `fault`.
    fn is_misled(&mut self, fault: &Fault, plain: &Plan, stock: &Settings) -> Result<bool, Fault> {
        let doubts = self.query.doubts();
        let is_possible = match fault.kind {
            Kind::Order => true,
            // A merge gives every row, and the right number under a limit, whatever it is fed.
            Kind::Rows => doubts.rows_need_order,
            _ => false,
        };
        if !is_possible || !(doubts.table_lies || doubts.key_misleads) {
            return Ok(false);
        }
        // Our nodes take their places in the first pass.
        let plan = self.plan(&Settings { optimizes_twice: false, ..stock.clone() })?;
        Ok(rows_rest_on_a_claim(&plan)
            || rows_rest_on_a_claim(plain)
            || (fault.kind == Kind::Order && skips_sorting(&plan)))
    }

    /// Our nodes for groups are to finish in the manual's least pool, whether or not stock does.
    fn breaks_promise(&mut self, fault: &Fault) -> Result<bool, Fault> {
        let plan = self.plan(self.settings)?;
        let is_for_groups = our_nodes(&plan).iter().any(|name| name != "FractalSortExec");
        Ok(is_for_groups && only_spills(&plan) && !self.ends_in_the_least_pool(fault)?)
    }

    fn ends_in_the_least_pool(&mut self, fault: &Fault) -> Result<bool, Fault> {
        let (plan, mut larger) = (self.plan(self.settings)?, self.settings.clone());
        let least = LEAST_POOL_BYTES * sorted_partitions(&plan).max(1);
        let Some((_, limit)) = larger.pool.as_mut().filter(|(_, limit)| *limit < least) else {
            return Ok(false);
        };
        *limit = least;
        Ok(fault.kind == Kind::Exhausted && self.engine.run(plan, &larger).rows.is_ok())
    }

    fn stock_shares(&mut self, fault: &Fault, answer: &Answer, mut stock: Settings) -> bool {
        let is_wrong = |kind| matches!(kind, Kind::Rows | Kind::Order);
        // Stock's wrong row may come in another batch than ours did.
        stock.drops_after = stock.drops_after.filter(|_| fault.kind != Kind::Rows);
        (0..STOCK_RUNS).any(|_| {
            let run = self.plan(&stock).map(|plan| self.engine.run(plan, &stock));
            let Err(theirs) = run.and_then(|run| self.compare(run, answer)) else { return false };
            if theirs.kind == Kind::Exhausted {
                // That hides what else it would do.
                stock.pool = None;
            }
            match fault.kind {
                Kind::Exhausted => !is_wrong(theirs.kind),
                Kind::Rows | Kind::Order => is_wrong(theirs.kind),
                kind => theirs.kind == kind,
            }
        })
    }
}
