//! The arithmetic of each role: combining values into records, and multiplying sums by weights.

use super::keys::{Numbered, compare};
use crate::engine::host::Host;
use crate::engine::program::{Order, Role};
use crate::engine::vector::{Value, Vector};
use std::cmp::Ordering;

/// A [`Role::Sum`] that has overflowed keeps this value. That is no error yet, since a join may leave its record out.
pub const OVERFLOW: i64 = i64::MIN;
/// The same for a [`Role::FloatSum`]. It is a NaN that no arithmetic gives.
pub const FLOAT_OVERFLOW: u64 = 0x7ff4_0f10_0f10_0f10;

#[inline]
fn add(a: u64, b: u64) -> u64 {
    let (a, b) = (a as i64, b as i64);
    a.checked_add(b).filter(|_| a != OVERFLOW && b != OVERFLOW).unwrap_or(OVERFLOW) as u64
}

/// An overflow stays one, since no weight is zero.
#[inline]
fn times(value: u64, weight: u64) -> u64 {
    let (value, weight) = (value as i64, weight as i64);
    value.checked_mul(weight).filter(|_| weight != OVERFLOW || value == 0).unwrap_or(OVERFLOW) as u64
}

/// It may wrap around only where the number of its values has overflowed.
#[inline]
fn wide(value: Value) -> i128 {
    match value {
        Value::Null => 0,
        Value::Word(word) => (word as i64).into(),
        Value::Long(words) => i128::from(words[1]) << 64 | i128::from(words[0]),
    }
}

fn halves(number: i128) -> [u64; 2] {
    [number as u64, (number >> 64) as u64]
}

#[inline]
fn of_floats(operands: [u64; 2], operation: impl Fn(f64, f64) -> f64) -> u64 {
    let [a, b] = operands.map(f64::from_bits);
    let result = operation(a, b);
    let overflows = !result.is_finite() && ((a.is_finite() && b.is_finite()) || operands.contains(&FLOAT_OVERFLOW));
    if overflows { FLOAT_OVERFLOW } else { result.to_bits() }
}

/// Combines each value that is not NULL into its record. Where that has NULL, it takes the value.
#[inline]
fn fold_words(target: &mut Vector, numbers: &[u32], values: &Vector, combine: impl Fn(u64, u64) -> u64) {
    for (row, (&number, &word)) in numbers.iter().zip(&values.words).enumerate() {
        if !values.is_null(row) {
            let was_null = std::mem::replace(&mut target.nulls[number as usize], false);
            let own = &mut target.words[number as usize];
            *own = if was_null { word } else { combine(*own, word) };
        }
    }
}

/// The same for any values. `combine` says whether the record is to change: to what it has put in the room, or else to the value.
#[inline]
fn fold_values(
    target: &mut Vector,
    numbers: &[u32],
    values: &Vector,
    combine: impl Fn(Value, Value, &mut Vec<u64>) -> bool,
) {
    let mut room = Vec::new();
    for (row, &number) in numbers.iter().enumerate() {
        room.clear();
        let value = values.get(row);
        if value != Value::Null && combine(target.get(number as usize), value, &mut room) {
            target.set(number as usize, if room.is_empty() { value } else { Value::Long(&room) });
        }
    }
}

fn fold_extremes(
    target: &mut Vector,
    numbers: &[u32],
    values: &Vector,
    order: Order,
    wanted: Ordering,
    host: &dyn Host,
) {
    match wanted {
        _ if order != Order::Identity || values.is_long() => fold_values(target, numbers, values, |own, new, _| {
            own == Value::Null || compare(order, new, own, host) == wanted
        }),
        Ordering::Less => fold_words(target, numbers, values, |a, b| (a as i64).min(b as i64) as u64),
        _ => fold_words(target, numbers, values, |a, b| (a as i64).max(b as i64) as u64),
    }
}

/// Combines some values into a field of their records, of which some are new.
pub(super) fn fold(
    role: Role,
    target: &mut Vector,
    Numbered { numbers, new }: &Numbered,
    values: &Vector,
    host: &dyn Host,
) {
    let count = target.rows() + new.len();
    match role {
        Role::Key(_) | Role::Each | Role::Any => return target.extend(values, new),
        Role::Sum => target.words.resize(count, 0),
        _ => target.pad(count),
    }
    match role {
        Role::Key(_) | Role::Each | Role::Any => {}
        Role::Sum => {
            for (&number, &word) in numbers.iter().zip(&values.words) {
                let own = &mut target.words[number as usize];
                *own = add(*own, word);
            }
        }
        Role::FloatSum => fold_words(target, numbers, values, |a, b| of_floats([a, b], |a, b| a + b)),
        Role::BitAnd => fold_words(target, numbers, values, |a, b| a & b),
        Role::BitOr => fold_words(target, numbers, values, |a, b| a | b),
        Role::Least(order) => fold_extremes(target, numbers, values, order, Ordering::Less, host),
        Role::Greatest(order) => fold_extremes(target, numbers, values, order, Ordering::Greater, host),
        Role::Present => fold_values(target, numbers, values, |own, _, _| own == Value::Null),
        Role::WideSum => fold_values(target, numbers, values, |own, new, room| {
            room.extend(halves(wide(own).wrapping_add(wide(new))));
            true
        }),
        Role::NumericSum => fold_values(target, numbers, values, |own, new, room| {
            if let (Value::Long(own), Value::Long(new)) = (own, new) {
                host.add(own, new, room);
            }
            true
        }),
        Role::List => {
            for (row, &number) in numbers.iter().enumerate() {
                if let Value::Long(list) = values.get(row) {
                    target.lengthen(number as usize, list);
                }
            }
        }
    }
}

/// Each of some sums times its weight.
pub(super) fn multiplied(role: Role, values: &Vector, weights: &Vector, host: &dyn Host) -> Vector {
    let pairs = values.words.iter().zip(&weights.words);
    if role == Role::Sum {
        return Vector::of_words(pairs.map(|(&value, &weight)| times(value, weight)).collect());
    }
    let (mut products, mut room) = (Vector::default(), Vec::new());
    for (row, (_, &weight)) in pairs.enumerate() {
        let weight = weight as i64;
        match (role, values.get(row)) {
            (_, Value::Null) => products.push(Value::Null),
            (Role::WideSum, value) => products.push(Value::Long(&halves(wide(value).wrapping_mul(weight.into())))),
            (_, value) if weight == 1 => products.push(value),
            (_, Value::Word(bits)) => {
                products.push(Value::Word(of_floats([bits, (weight as f64).to_bits()], |a, b| a * b)))
            }
            (_, Value::Long(number)) => {
                host.multiply(number, weight, &mut room);
                products.push(Value::Long(&room));
            }
        }
    }
    products
}
