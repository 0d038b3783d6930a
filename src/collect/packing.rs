//! Values as words that are equal and ordered as the values are. Those sort many times faster.

use crate::pg::scalar::{self, Scalar};
use crate::pg::storage::scan::Head;
use crate::pg::sys;

const SIGN: u64 = 1 << 63;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    /// Integers, dates and times.
    Word,
    Float4,
    Float8,
    /// In ten-thousandths. Numbers with more decimals, or of 10¹² and more, have no word.
    Numeric,
}

#[inline]
pub fn of_word(word: i64) -> u64 {
    word as u64 ^ SIGN
}

#[inline]
pub fn to_word(packed: u64) -> i64 {
    (packed ^ SIGN) as i64
}

/// PostgreSQL takes both zeros to be equal, and all NaNs, which are above all numbers.
fn of_float(value: f64) -> u64 {
    let bits = if value.is_nan() { !SIGN } else { (value + 0.0).to_bits() };
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

// On disk a number is a header, and digits to the base 10,000. A short header has the form in two bits,
// the sign, the decimals to show in six, and the first digit's power in seven. In a long one the form
// is the sign, and the power follows.
const FORM: u16 = 0xc000;
const SPECIAL: u16 = 0xc000;
const SHORT: u16 = 0x8000;
const NEGATIVE: u16 = 0x2000;
const BASE: i64 = 10_000;

#[inline]
fn of_numeric(image: &[u8]) -> Option<u64> {
    let (header, rest) = image.as_chunks::<2>().0.split_first()?;
    let header = u16::from_ne_bytes(*header);
    let (is_negative, power, digits) = match header & FORM {
        SHORT => (header & NEGATIVE != 0, (header << 9) as i16 >> 9, rest),
        SPECIAL => return None,
        sign => (sign != 0, i16::from_ne_bytes(*rest.first()?), &rest[1..]),
    };
    let power = if digits.is_empty() { 0 } else { i32::from(power) };
    // The digits that are left out at the end, down to the ten-thousandths.
    let zeros = u32::try_from(power + 2 - digits.len() as i32).ok().filter(|_| power <= 2)?;
    let value = digits.iter().fold(0, |value, &digit| value * BASE + i64::from(u16::from_ne_bytes(digit)));
    let value = value * [1, BASE, BASE * BASE, BASE * BASE * BASE, 0][zeros as usize];
    Some(of_word(if is_negative { -value } else { value }))
}

/// The word of a number that has a short header and at most three digits, and whether it is such a one and has a word.
#[inline]
pub fn of_short_numeric(Head { bytes, length }: Head) -> (u64, bool) {
    const SCALES: [i64; 8] = [0, 0, 1, BASE, BASE * BASE, BASE * BASE * BASE, 0, 0];
    let (header, digits) = (bytes as u16, (length / 2) as i32 - 1);
    let power = i32::from((header << 9) as i16 >> 9);
    let term = |at: i32| i64::from((bytes >> (16 + 16 * at)) as u16) * SCALES[(power + 3 - at) as usize % 8];
    let (value, sign) = (term(0) + term(1) + term(2), -i64::from(header & NEGATIVE != 0));
    let has_word = (length <= 8) & (header & FORM == SHORT) & (power <= 2) & (power + 2 >= digits);
    (of_word((value ^ sign) - sign), has_word)
}

fn to_numeric(value: i64, image: &mut Vec<u8>) {
    let digits = [3, 2, 1, 0].map(|power| (value.abs() / BASE.pow(power) % BASE) as u16);
    let used = || digits.iter().enumerate().filter(|(_, digit)| **digit != 0).map(|(at, _)| at);
    let (first, end) = used().next().zip(used().next_back()).map_or((2, 2), |(first, last)| (first, last + 1));
    let sign = if value < 0 { NEGATIVE } else { 0 };
    image.extend((SHORT | sign | 4 << 7 | (2 - first as i16) as u16 & 0x7f).to_ne_bytes());
    image.extend(digits[first..end].iter().flat_map(|digit| digit.to_ne_bytes()));
}

impl Packing {
    pub fn of(scalar: Scalar) -> Option<Packing> {
        match scalar.operand {
            _ if scalar.is_word() => Some(Packing::Word),
            sys::FLOAT4OID => Some(Packing::Float4),
            sys::FLOAT8OID => Some(Packing::Float8),
            sys::NUMERICOID => Some(Packing::Numeric),
            _ => None,
        }
    }

    /// Equal values all have a word, or all have none.
    #[inline]
    pub fn pack(self, image: &[u8]) -> Option<u64> {
        match self {
            Packing::Word => Some(of_word(scalar::word(image))),
            Packing::Float4 => Some(of_float(f32::from_bits(scalar::word(image) as u32).into())),
            Packing::Float8 => Some(of_float(f64::from_bits(scalar::word(image) as u64))),
            Packing::Numeric => of_numeric(image),
        }
    }

    /// The image of a value that has this word.
    #[inline]
    pub fn unpack(self, word: u64, image: &mut Vec<u8>) {
        image.clear();
        let float = || f64::from_bits(if word & SIGN == 0 { !word } else { word ^ SIGN });
        match self {
            Packing::Word => image.extend(to_word(word).to_le_bytes()),
            Packing::Float4 => image.extend(i64::from((float() as f32).to_bits() as i32).to_le_bytes()),
            Packing::Float8 => image.extend(float().to_bits().to_le_bytes()),
            Packing::Numeric => to_numeric(to_word(word), image),
        }
    }
}
