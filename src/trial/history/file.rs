//! Keeps the entries across a clean restart.

use super::table::{self, Entry, Figures, TABLE};
use crate::error;
use crate::pg::shared::data_directory;
use lpbound_core::summary::{seal_words, unseal_words};

const FILE: &str = "pg_stat/lpbound.switches";
/// It changes with the meaning of any field.
const FORMAT: &[u8] = b"switches 4";

type Saved = Vec<(Figures, Vec<u8>)>;

/// Called when the server has stopped. If this fails, the next start does without.
pub fn save() {
    let used = |entries: &mut [Entry]| -> Saved {
        entries
            .iter()
            .filter(|entry| entry.figures.used != 0)
            .map(|entry| (entry.figures, entry.bytes().to_vec()))
            .collect()
    };
    let Ok(mut json) = serde_json::to_vec(&TABLE.alone(used)) else { return };
    json.resize(json.len().next_multiple_of(8), b' ');
    let words: Vec<u64> = json.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes)).collect();
    let _ = std::fs::write(data_directory().join(FILE), seal_words(&words, FORMAT));
}

/// Called when the server has made its shared memory. The file is removed, so that a crash forgets it and no backup has it.
pub fn load() {
    let path = data_directory().join(FILE);
    let Ok(bytes) = std::fs::read(&path) else { return };
    let _ = std::fs::remove_file(path);
    let json =
        unseal_words(&bytes, FORMAT).map(|words| words.into_iter().flat_map(u64::to_le_bytes).collect::<Vec<u8>>());
    let Some(saved) = json.and_then(|json| serde_json::from_slice::<Saved>(&json).ok()) else {
        return error::warning(
            &format!("lpbound ignores the damaged file \"{FILE}\""),
            "lpbound_switches starts empty.",
        );
    };
    saved.iter().for_each(|(figures, _)| table::mark(figures.signature));
    TABLE.alone(|entries| {
        entries.iter_mut().zip(saved).for_each(|(entry, (figures, text))| *entry = Entry::new(figures, &text))
    });
}
