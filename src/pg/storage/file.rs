//! Temporary files, which count against `temp_file_limit` and go away after an error.

use crate::pg::sys;
use lpbound_core::evaluate::batches::SpillFile;

/// Where some words begin in a file.
#[derive(Clone, Copy, Default)]
pub struct Place {
    segment: i32,
    offset: i64,
}

/// Made at its first write. Dropping it leaves it to PostgreSQL's cleanup, which is right only after an error.
#[derive(Default)]
pub struct TempFile {
    file: Option<*mut sys::BufFile>,
    end: Place,
}

impl TempFile {
    fn at(&mut self, place: Place) -> *mut sys::BufFile {
        // SAFETY: the file is ours until it is closed.
        unsafe {
            let file = *self.file.get_or_insert_with(|| {
                // The current context may last only for one row.
                let caller = sys::MemoryContextSwitchTo(sys::TopTransactionContext);
                let file = sys::BufFileCreateTemp(false);
                sys::MemoryContextSwitchTo(caller);
                file
            });
            assert_eq!(sys::BufFileSeek(file, place.segment, place.offset, 0), 0, "a seek within the file");
            file
        }
    }
}

impl SpillFile for TempFile {
    type Place = Place;

    fn append(&mut self, words: &[u64]) -> Place {
        let (place, file) = (self.end, self.at(self.end));
        // SAFETY: reads the slice, and writes the two outputs.
        unsafe {
            sys::BufFileWrite(file, words.as_ptr() as _, size_of_val(words));
            sys::BufFileTell(file, &mut self.end.segment, &mut self.end.offset);
        }
        place
    }

    fn read(&mut self, place: Place, words: usize) -> Vec<u64> {
        let mut words = vec![0u64; words];
        // SAFETY: writes at most the vector's bytes.
        let read = unsafe { sys::BufFileRead(self.at(place), words.as_mut_ptr().cast(), size_of_val(&words[..])) };
        assert_eq!(read, size_of_val(&words[..]), "a whole block");
        words
    }

    fn interrupt() {
        crate::pg::check_interrupts();
    }

    fn close(self) {
        // SAFETY: it is not used again.
        self.file.into_iter().for_each(|file| unsafe { sys::BufFileClose(file) });
    }
}
