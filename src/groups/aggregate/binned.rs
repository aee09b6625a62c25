//! Percentiles of groups without a sort, while their values fit in memory.
//!
//! They run inside DataFusion's own aggregate, which finds each row's group once for all columns and
//! all other aggregates. All percentiles of a column are one function there, which keeps a bin for each
//! group. A large bin goes from the first stage to the last by its number, without a copy.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, LargeListArray, StructArray, UInt64Array,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, FieldRef, Fields, UInt64Type};
use datafusion::common::{Result, exec_err, internal_datafusion_err, internal_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};

use super::bin::Bin;
use super::branch::Branch;
use super::percentiles;
use super::words::Words;
use crate::execution::Claim;
use crate::tasks::lock;

/// What a value takes, with the room by which its bin grows.
pub(super) const VALUE_BYTES: usize = 11;

/// A smaller bin is copied.
const MIN_LENT_WORDS: usize = 64;

/// The percentiles of one branch, as one function. It gives a struct with a field for each.
#[derive(Clone)]
pub(super) struct Binned {
    branch: Arc<Branch>,
    words: Words,
    signature: Signature,
    shared: Arc<Shared>,
}

/// What the accumulators of all partitions and both stages have in common.
struct Shared {
    /// Bins on their way to the last stage.
    lent: Mutex<Vec<Bin>>,
    /// For all values so far, and their number. A fair pool would give one large group only a share.
    claim: Mutex<(Claim, usize)>,
    /// Once the claim is refused, the accumulators tell DataFusion their real size, so that it spills.
    is_refused: AtomicBool,
}

struct Bins {
    function: Binned,
    bins: Vec<Bin>,
    values: usize,
    encoded: Vec<u64>,
}

impl Binned {
    /// `None` if some values of the branch's type have no word.
    pub fn new(branch: &Arc<Branch>, claim: Claim) -> Option<Self> {
        let words =
            Words::new(branch.schema.field(branch.keys).data_type()).filter(Words::always_fit)?;
        let shared = Shared {
            lent: Mutex::default(),
            claim: Mutex::new((claim, 0)),
            is_refused: AtomicBool::new(false),
        };
        let signature = Signature::any(1, Volatility::Immutable);
        Some(Self { branch: Arc::clone(branch), words, signature, shared: Arc::new(shared) })
    }

    fn fields(&self) -> Fields {
        let results = self.branch.percentiles().iter().enumerate();
        results
            .map(|(place, each)| Field::new(place.to_string(), each.data_type.clone(), true))
            .collect()
    }

    /// Replaces `encoded` with the words of `values`, and pays for them.
    fn take_in(&self, values: &ArrayRef, encoded: &mut Vec<u64>) -> Result<()> {
        if !Words::fit(values) {
            return exec_err!(
                "a percentile's value has more digits than its type, {}",
                values.data_type()
            );
        }
        self.words.encode(values, encoded);
        let (claim, paid) = &mut *lock(&self.shared.claim);
        *paid += values.len() - values.null_count();
        if self.is_refused() || claim.require(*paid * VALUE_BYTES).is_err() {
            self.shared.is_refused.store(true, Ordering::Relaxed);
            claim.shrink_to(0);
        }
        Ok(())
    }

    fn is_refused(&self) -> bool {
        self.shared.is_refused.load(Ordering::Relaxed)
    }
}

/// The state of some groups: the number of each one's lent bin, or else its words.
fn state(lent: UInt64Array, lengths: Vec<usize>, words: Vec<u64>) -> Vec<ArrayRef> {
    let (offsets, words) =
        (OffsetBuffer::from_lengths(lengths), Arc::new(UInt64Array::from(words)));
    vec![Arc::new(lent), Arc::new(LargeListArray::new(word_field(), offsets, words, None))]
}

fn word_field() -> FieldRef {
    Arc::new(Field::new_list_field(DataType::UInt64, true))
}

impl AggregateUDFImpl for Binned {
    fn name(&self) -> &str {
        "fractal_percentiles"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::Struct(self.fields()))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let field = |part, data_type| {
            Arc::new(Field::new(format!("{}[{part}]", args.name), data_type, true))
        };
        Ok(vec![field("lent", DataType::UInt64), field("words", DataType::LargeList(word_field()))])
    }

    fn accumulator(&self, _args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        internal_err!("percentiles are binned only by groups")
    }

    fn groups_accumulator_supported(&self, _args: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        _args: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Bins {
            function: self.clone(),
            bins: Vec::new(),
            values: 0,
            encoded: Vec::new(),
        }))
    }
}

impl Bins {
    fn take(&mut self, groups: EmitTo) -> Vec<Bin> {
        let bins = groups.take_needed(&mut self.bins);
        self.values -= bins.iter().map(Bin::len).sum::<usize>();
        bins
    }
}

/// These percentiles have no `FILTER`.
impl GroupsAccumulator for Bins {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        _filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.function.take_in(&values[0], &mut self.encoded)?;
        self.values += values[0].len() - values[0].null_count();
        self.bins.resize_with(group_count, Bin::default);
        let (bins, words) = (&mut self.bins[..], &self.encoded[..]);
        match values[0].nulls() {
            Some(nulls) => nulls.valid_indices().for_each(|row| bins[groups[row]].push(words[row])),
            None => groups.iter().zip(words).for_each(|(&group, &word)| bins[group].push(word)),
        }
        Ok(())
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        _filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        let (values, mut words) = (&values[0], Vec::new());
        self.function.take_in(values, &mut words)?;
        Words::keep_valid(values, &mut words);
        let lengths = (0..values.len()).map(|row| usize::from(values.is_valid(row))).collect();
        Ok(state(UInt64Array::new_null(values.len()), lengths, words))
    }

    fn state(&mut self, groups: EmitTo) -> Result<Vec<ArrayRef>> {
        let (bins, mut lengths, mut words) = (self.take(groups), Vec::new(), Vec::new());
        // A bin that is lent would stay in memory when its state is spilled.
        let (may_lend, shared) = (!self.function.is_refused(), &self.function.shared);
        let lend = |bin: Bin| {
            let is_lent = may_lend && bin.len() >= MIN_LENT_WORDS;
            lengths.push(if is_lent { 0 } else { bin.len() });
            if !is_lent {
                words.extend(bin.into_words());
                return None;
            }
            let mut lent = lock(&shared.lent);
            lent.push(bin);
            Some(lent.len() as u64 - 1)
        };
        let lent = bins.into_iter().map(lend).collect();
        Ok(state(lent, lengths, words))
    }

    fn merge_batch(
        &mut self,
        states: &[ArrayRef],
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        let (lent, lists) = (states[0].as_primitive::<UInt64Type>(), states[1].as_list::<i64>());
        let words = lists.values().as_primitive::<UInt64Type>().values();
        self.bins.resize_with(group_count, Bin::default);
        for ((&group, number), range) in groups.iter().zip(lent).zip(lists.offsets().windows(2)) {
            let words = &words[range[0] as usize..range[1] as usize];
            self.values += words.len();
            self.bins[group].extend(words);
            if let Some(number) = number {
                let bin =
                    lock(&self.function.shared.lent).get_mut(number as usize).map(std::mem::take);
                let bin = bin.ok_or_else(|| internal_datafusion_err!("a percentile lost a bin"))?;
                self.values += bin.len();
                self.bins[group].absorb(bin);
            }
        }
        Ok(())
    }

    fn evaluate(&mut self, groups: EmitTo) -> Result<ArrayRef> {
        let bins = self.take(groups);
        let (wanted, counts) =
            (self.function.branch.percentiles(), Vec::from_iter(bins.iter().map(Bin::len)));
        let (mut ranks, mut picked) = (Vec::new(), Vec::new());
        for bin in bins {
            ranks.clear();
            ranks.extend(percentiles::ranks(wanted, bin.len()));
            bin.select(&ranks, &mut picked);
        }
        let columns = percentiles::finish(wanted, &self.function.words.decode(&picked)?, &counts)?;
        Ok(Arc::new(StructArray::try_new(self.function.fields(), columns, None)?))
    }

    fn size(&self) -> usize {
        let unpaid = if self.function.is_refused() { self.values } else { 0 };
        self.bins.capacity() * size_of::<Bin>() + unpaid * VALUE_BYTES
    }
}

impl fmt::Debug for Binned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.branch.fmt(f)
    }
}

impl PartialEq for Binned {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }
}

impl Eq for Binned {}

impl Hash for Binned {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.shared).hash(state);
    }
}
