//! What a caller asks of its bounds.

#[derive(Clone, Debug)]
pub struct Options {
    /// Use exactly the norms for these p, and nothing of single keys or column groups.
    pub norms: Option<Vec<f64>>,
    /// Whether bounds come with proofs.
    pub explain: bool,
    /// Called often during long work. It may unwind, to cancel.
    pub interrupt: fn(),
}

impl Default for Options {
    fn default() -> Options {
        Options { norms: None, explain: false, interrupt: || () }
    }
}
