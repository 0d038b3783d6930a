//! How the sorts of a pass share `maintenance_work_mem`.

use super::source::Source;
use crate::pg::memory;
use std::ops::Range;

/// The places of `count` sorts, in one or more groups that each share a scan, and for each group the bytes for one sort.
///
/// Another scan is cheaper than another merge pass, so each sort gets enough to merge only once.
pub fn scans(source: &Source, count: usize) -> Vec<(Range<usize>, usize)> {
    /// The bytes of a usual record, and those that merging takes for each run. A sort has about half
    /// its memory for either.
    const RECORD: f64 = 24.0;
    const RUN: f64 = 16e3;
    // The rest is for what is built from the sorted records.
    let memory = memory::maintenance_bytes() / 10 * 7;
    let least_for_one = (2 * (source.rows() * RECORD * RUN).sqrt() as usize).max(1 << 18);
    let scans = count.div_ceil((memory / least_for_one).max(1)).max(1);
    let sorts = |scan: usize| scan * count / scans..(scan + 1) * count / scans;
    (0..scans).map(|scan| (sorts(scan), memory / sorts(scan).len().max(1))).collect()
}
