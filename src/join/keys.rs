//! The join's keys, and how a plan carries them: an expression and three numbers for each.

use crate::pg::Oid;
use crate::pg::node::Node;
use crate::pg::running::records::KeySource;

/// The value that an input gives a variable.
pub struct Key {
    pub input: usize,
    pub variable: usize,
    pub expression: Node,
    pub collation: Oid,
}

impl Key {
    pub fn numbers(&self) -> [i32; 3] {
        [self.input as i32, self.variable as i32, self.collation.to_u32() as i32]
    }
}

pub fn key_sources(numbers: &[i32]) -> Vec<KeySource> {
    let source = |&[input, variable, collation]: &[i32; 3]| KeySource {
        input: input as usize,
        variable: variable as usize,
        collation: Oid::from(collation as u32),
    };
    numbers.as_chunks().0.iter().map(source).collect()
}
