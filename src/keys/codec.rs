//! One fixed-width column to words, and back.

use arrow::buffer::Buffer;
use arrow::datatypes::{ArrowNativeType, DataType, IntervalUnit};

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

    /// Bytes per value.
    pub fn bytes(self) -> usize {
        self.bytes
    }

    /// Appends word number `word` of each of `values`, counting from the most significant.
    pub fn encode(self, values: &[u8], word: usize, out: &mut Vec<u64>) {
        match self.bytes {
            1 => self.encode_narrow::<u8>(values, out),
            2 => self.encode_narrow::<u16>(values, out),
            4 => self.encode_narrow::<u32>(values, out),
            8 => self.encode_narrow::<u64>(values, out),
            _ => {
                let flip = self.direction::<u64>() ^ if word == 0 { SIGN_BIT } else { 0 };
                out.extend(values.chunks_exact(self.bytes).map(|value| limb(value, word) ^ flip));
            }
        }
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

    /// The values that `words`, each plus `origin`, were encoded from, for a codec of one word.
    pub fn decode<W: Word>(self, words: &[W], origin: u64) -> Buffer {
        match self.bytes {
            1 => self.decode_narrow::<W, u8>(words, origin),
            2 => self.decode_narrow::<W, u16>(words, origin),
            4 => self.decode_narrow::<W, u32>(words, origin),
            _ => self.decode_narrow::<W, u64>(words, origin),
        }
    }

    fn decode_narrow<W: Word, T: Word + ArrowNativeType>(self, words: &[W], origin: u64) -> Buffer {
        let (flip, if_negative) = self.flips::<T>();
        let (mut values, origin) = (Vec::new(), origin.cast::<T>());
        simd::map_append(words, &mut values, move |word| {
            let value = (word.cast::<T>() + origin) ^ flip;
            value ^ (spread_sign(value) & if_negative)
        });
        Buffer::from_vec(values)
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
            let codec = Codec::new(&data_type, descending).unwrap();
            let mut words = vec![Vec::new(); codec.words()];
            words.iter_mut().enumerate().for_each(|(word, out)| codec.encode(bytes, word, out));
            let key = |row: usize| words.iter().map(move |words| words[row]);
            for (row, pair) in values.windows(2).enumerate() {
                let expected =
                    if descending { plain(&pair[1], &pair[0]) } else { plain(&pair[0], &pair[1]) };
                assert_eq!(key(row).cmp(key(row + 1)), expected, "{data_type}");
            }
            if let [words] = &words[..] {
                assert_eq!(codec.decode(words, 0).as_slice(), bytes, "{data_type}");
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
