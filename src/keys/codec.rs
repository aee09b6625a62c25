//! One fixed-width column to words, and back.

use arrow::datatypes::{DataType, IntervalUnit};

use crate::kernels::{Word, simd};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sign {
    Unsigned,
    Signed,
    /// Sign and magnitude, in IEEE 754's total order: -NaN, -inf, -0, 0, inf, NaN.
    Float,
}

/// Encodes the values of one column, in one direction. It does not look at nulls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Codec {
    bytes: usize,
    sign: Sign,
    descending: bool,
}

/// Calls a generic method with the unsigned type of the codec's width, which is at most a word.
macro_rules! by_width {
    ($codec:ident.$method:ident($($argument:expr),*)) => {
        match $codec.bytes {
            1 => $codec.$method::<u8>($($argument),*),
            2 => $codec.$method::<u16>($($argument),*),
            4 => $codec.$method::<u32>($($argument),*),
            _ => $codec.$method::<u64>($($argument),*),
        }
    };
}

const SIGN_BIT: u64 = 1 << 63;

impl Codec {
    /// `None` unless the type is one number underneath.
    pub fn new(data_type: &DataType, descending: bool) -> Option<Self> {
        let sign = match data_type {
            DataType::Interval(IntervalUnit::DayTime | IntervalUnit::MonthDayNano) => return None,
            _ if data_type.is_floating() => Sign::Float,
            _ if data_type.is_unsigned_integer() => Sign::Unsigned,
            _ => Sign::Signed,
        };
        Some(Self { bytes: data_type.primitive_width()?, sign, descending })
    }

    /// Words per value.
    pub fn words(self) -> usize {
        self.bytes.div_ceil(8)
    }

    /// The bytes of the value zero.
    pub fn zero(self) -> &'static [u8] {
        &bytemuck::bytes_of(&[0_u64; 4])[..self.bytes]
    }

    /// Appends word number `word` of each of `values`, counting from the most significant.
    pub fn encode(self, values: &[u8], word: usize, out: &mut Vec<u64>) {
        if self.words() == 1 {
            return by_width!(self.encode_narrow(values, out));
        }
        let flip = self.direction::<u64>() ^ if word == 0 { SIGN_BIT } else { 0 };
        out.extend(values.chunks_exact(self.bytes).map(|value| limb(value, word) ^ flip));
    }

    fn encode_narrow<T: Word>(self, values: &[u8], out: &mut Vec<u64>) {
        let (flip, if_negative) = self.flips::<T>();
        simd::map_append(bytemuck::cast_slice(values), out, move |value: T| {
            (value ^ flip ^ (spread_sign(value) & if_negative)).cast()
        });
    }

    /// The bits to invert in every value, and those to invert in a negative one.
    fn flips<T: Word>(self) -> (T, T) {
        let magnitude = T::MAX >> 1;
        let sign = if self.sign == Sign::Unsigned { T::ZERO } else { !magnitude };
        (sign ^ self.direction(), if self.sign == Sign::Float { magnitude } else { T::ZERO })
    }

    fn direction<T: Word>(self) -> T {
        if self.descending { T::MAX } else { T::ZERO }
    }
}

impl Codec {
    /// Appends one word for each of `values` that never orders two of them wrongly, though it may
    /// tie them. A wide decimal is clamped to 64 bits: its high words are nearly always the same.
    pub fn encode_lead(self, values: &[u8], out: &mut Vec<u64>) {
        let last = self.words() - 1;
        if last == 0 {
            return self.encode(values, 0, out);
        }
        let flip = self.direction::<u64>() ^ SIGN_BIT;
        out.extend(values.chunks_exact(self.bytes).map(|value| {
            let low = limb(value, last);
            let fits = (0..last).all(|word| limb(value, word) == spread_sign(low));
            flip ^ if fits { low } else { spread_sign(limb(value, 0)) ^ !SIGN_BIT }
        }));
    }

    /// The values that `words` were encoded from, for a codec of one word.
    pub fn decode(self, words: &[u64]) -> arrow::buffer::Buffer {
        by_width!(self.decode_narrow(words))
    }

    fn decode_narrow<T: Word + arrow::datatypes::ArrowNativeType>(
        self,
        words: &[u64],
    ) -> arrow::buffer::Buffer {
        let (flip, if_negative) = self.flips::<T>();
        let mut values = Vec::new();
        simd::map_append(words, &mut values, move |word| {
            let value = word.cast::<T>() ^ flip;
            value ^ (spread_sign(value) & if_negative)
        });
        arrow::buffer::Buffer::from_vec(values)
    }
}

/// All ones if the highest bit is set, and otherwise zero.
#[inline(always)]
fn spread_sign<T: Word>(value: T) -> T {
    T::ZERO.wrapping_sub(value >> (T::BITS - 1))
}

/// Word number `word` of a wide integer, counting from the most significant. Arrow stores such an
/// integer as 128-bit halves, the low one first.
#[inline(always)]
fn limb(value: &[u8], word: usize) -> u64 {
    let (halves, _) = value.as_chunks::<16>();
    let half = u128::from_ne_bytes(halves[halves.len() - 1 - word / 2]);
    (if word.is_multiple_of(2) { half >> 64 } else { half }) as u64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernels::simd::testing::for_each_instruction_set;
    use crate::patterns::Pattern;

    fn check<T: bytemuck::Pod>(
        data_type: DataType,
        values: &[T],
        plain: fn(&T, &T) -> std::cmp::Ordering,
    ) {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        for descending in [false, true] {
            let (codec, mut words) = (Codec::new(&data_type, descending).unwrap(), Vec::new());
            codec.encode_lead(bytes, &mut words);
            for (pair, words) in values.windows(2).zip(words.windows(2)) {
                let expected =
                    if descending { plain(&pair[1], &pair[0]) } else { plain(&pair[0], &pair[1]) };
                let found = words[0].cmp(&words[1]);
                assert!(found == expected || codec.words() > 1 && found.is_eq(), "{data_type}");
            }
            if codec.words() == 1 {
                assert_eq!(codec.decode(&words).as_slice(), bytes, "{data_type}");
            }
        }
    }

    #[test]
    fn words_sort_as_plain_values_do_and_decode_to_them() {
        for_each_instruction_set(|| {
            for pattern in [Pattern::Uniform, Pattern::Sentinels, Pattern::LogUniform] {
                check(DataType::Int8, &pattern.words::<i8>(999, 1), Ord::cmp);
                check(DataType::UInt16, &pattern.words::<u16>(999, 1), Ord::cmp);
                check(DataType::Date32, &pattern.words::<i32>(999, 1), Ord::cmp);
                check(DataType::UInt64, &pattern.words::<u64>(999, 1), Ord::cmp);
                check(DataType::Decimal128(38, 0), &pattern.words::<i128>(999, 1), Ord::cmp);
                let bits = pattern.words::<u64>(999, 1);
                check(DataType::Float64, bytemuck::cast_slice(&bits), f64::total_cmp);
                check(DataType::Float32, bytemuck::cast_slice(&bits), f32::total_cmp);
            }
        });
    }
}
