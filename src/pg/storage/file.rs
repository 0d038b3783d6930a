//! Temporary files, which count against `temp_file_limit` and go away after an error.

use crate::pg::resources::Resources;
use crate::pg::sys;
use lpbound_core::evaluate::batches::SpillFile;

/// Where some words begin.
#[derive(Clone, Copy, Default)]
pub struct Place {
    part: u32,
    segment: i32,
    offset: i64,
}

impl Place {
    /// Its place within its part.
    pub fn words(self) -> [u64; 2] {
        [self.segment as u64, self.offset as u64]
    }

    pub fn in_part(part: u32, [segment, offset]: [u64; 2]) -> Place {
        Place { part, segment: segment as i32, offset: offset as i64 }
    }
}

/// Made at its first write. Dropping it leaves it to PostgreSQL's cleanup, which is right only after an error.
#[derive(Default)]
pub struct TempFile {
    /// More than one only where processes read each other's.
    parts: Vec<*mut sys::BufFile>,
    /// Of the part that is being written.
    end: Option<Place>,
    /// If not the one that is current when it is made.
    owner: Option<Resources>,
}

impl TempFile {
    pub fn of(owner: Option<Resources>) -> TempFile {
        TempFile { owner, ..TempFile::default() }
    }

    /// Makes a file one of its parts, and returns the number of that.
    ///
    /// # Safety
    /// `open` returns a file that no one else closes.
    pub unsafe fn adopt(&mut self, open: impl FnOnce() -> *mut sys::BufFile) -> u32 {
        // SAFETY: a valid context. The current one may last only for one row.
        unsafe {
            let caller = sys::MemoryContextSwitchTo(sys::TopTransactionContext);
            self.parts.push(match self.owner {
                Some(owner) => owner.run(open),
                None => open(),
            });
            sys::MemoryContextSwitchTo(caller);
        }
        self.parts.len() as u32 - 1
    }

    /// Appends to a new part from now on.
    ///
    /// # Safety
    /// `create` returns an empty file that no one else closes.
    pub unsafe fn divert(&mut self, create: impl FnOnce() -> *mut sys::BufFile) -> Place {
        // SAFETY: the caller's promise.
        let part = unsafe { self.adopt(create) };
        *self.end.insert(Place::in_part(part, [0; 2]))
    }

    /// Ends the part that is being written, so that other processes can open it, and returns its number.
    ///
    /// # Safety
    /// That part is of a file set.
    pub unsafe fn export(&mut self) -> u32 {
        let part = self.end.take().expect("a part that is being written").part;
        // SAFETY: the caller's promise.
        unsafe { sys::BufFileExportFileSet(self.parts[part as usize]) };
        part
    }

    fn at(&mut self, place: Place) -> *mut sys::BufFile {
        let file = self.parts[place.part as usize];
        // SAFETY: the file is ours until it is closed.
        assert_eq!(unsafe { sys::BufFileSeek(file, place.segment, place.offset, 0) }, 0, "a seek within the file");
        file
    }
}

impl SpillFile for TempFile {
    type Place = Place;

    fn another(&self) -> TempFile {
        TempFile::of(self.owner)
    }

    fn append(&mut self, words: &[u64]) -> Place {
        // SAFETY: a new file. This reads the slice, and writes the two outputs.
        unsafe {
            let place = self.end.unwrap_or_else(|| self.divert(|| sys::BufFileCreateTemp(false)));
            let (file, end) = (self.at(place), self.end.insert(place));
            sys::BufFileWrite(file, words.as_ptr() as _, size_of_val(words));
            sys::BufFileTell(file, &mut end.segment, &mut end.offset);
            place
        }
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
        self.parts.into_iter().for_each(|file| unsafe { sys::BufFileClose(file) });
    }
}
