//! The small generated cases in `tests/cases`: a set-up, and after a line `-- query`, one statement.
//!
//! PostgreSQL's plan is good for those in `quick`, and bad for those in `slow`. In `fanout` it forms rows that are then aggregated away.
//! Those in `engine` have something that could keep a good second plan from being made, or from coming early. Those in `rewrite`
//! have a line `-- good plan:` with the same query as a person would rewrite it.

use crate::{Server, Session};
use std::path::Path;

pub struct Case {
    pub name: String,
    pub setup: String,
    pub query: String,
}

/// The cases of a folder, by name.
pub fn all(folder: &str) -> Vec<Case> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/cases").join(folder);
    let read = |entry: std::io::Result<std::fs::DirEntry>| {
        let path = entry.expect("a case").path();
        let text = std::fs::read_to_string(&path).expect("a case");
        let (setup, query) = text.split_once("-- query\n").expect("a query");
        let name = path.file_stem().expect("a name").to_string_lossy().into_owned();
        Case { name, setup: setup.to_owned(), query: query.trim_end().trim_end_matches(';').to_owned() }
    };
    let mut cases: Vec<Case> = folder.read_dir().expect("the cases").map(read).collect();
    cases.sort_by(|a, b| a.name.cmp(&b.name));
    cases
}

impl Case {
    pub fn by_hand(&self) -> &str {
        self.setup.lines().find_map(|line| line.strip_prefix("-- good plan: ")).expect("a rewrite by hand")
    }

    /// A session in a new database, in which the set-up has run.
    pub fn open(&self, server: &Server) -> Session {
        let mut session = server.database(&self.name);
        // VACUUM must be a statement of its own.
        self.setup.split(";\n").for_each(|statements| session.run(statements));
        session
    }
}
