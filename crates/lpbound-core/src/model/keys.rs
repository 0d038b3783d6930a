//! What a column knows of single keys.

use crate::Norms;
use crate::summary::{KeyList, Witnesses};
use std::rc::Rc;

#[derive(Debug)]
pub(crate) struct Keys {
    pub list: Rc<KeyList>,
    /// A bound on the degree of each listed key, and last, on that of any other.
    pub degrees: Vec<f64>,
    /// The norms of all keys but the list's top ones.
    pub tail: Norms,
    /// The norms of the keys that are not listed as heavy.
    pub rest: Norms,
    /// The rows of the listed keys, if the column is unique.
    pub witnesses: Option<Rc<Witnesses>>,
}

impl Keys {
    /// For a table that is `factor` times its former size: a unique column has gained keys, and in
    /// any other each key has gained rows.
    pub fn grow(&mut self, factor: f64) {
        if self.witnesses.is_none() {
            self.degrees.iter_mut().for_each(|degree| *degree *= factor);
            (self.tail, self.rest) = (self.tail.scaled(factor), self.rest.scaled(factor));
            return;
        }
        let gained = Norms::singles(self.tail.rows() * (factor - 1.0));
        (self.tail, self.rest) = (self.tail.beside(&gained), self.rest.beside(&gained));
        self.degrees.last_mut().into_iter().for_each(|unlisted| *unlisted = 1.0);
    }
}
