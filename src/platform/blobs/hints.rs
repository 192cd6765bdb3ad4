//! Page cache optimizations for Linux. On other systems these functions do nothing.

use std::fs::File;
use std::ops::Range;

/// Fills `buffer` from the page cache without blocking. Returns `false` if the read would wait for
/// the disk, and so needs a blocking thread.
#[cfg(target_os = "linux")]
pub fn read_if_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};
    let wanted = buffer.len();
    preadv2(file, &mut [std::io::IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
        == Ok(wanted)
}

/// Starts writeback of the range's dirty pages, and evicts its clean pages from the cache.
#[cfg(target_os = "linux")]
pub fn release(file: &File, range: Range<u64>) {
    use rustix::fs::{Advice, fadvise};
    if let Some(length) = std::num::NonZero::new(range.end.saturating_sub(range.start)) {
        fadvise(file, range.start, Some(length), Advice::DontNeed).ok();
    }
}

#[cfg(not(target_os = "linux"))]
pub fn read_if_cached(_: &File, _: &mut [u8], _: u64) -> bool {
    false
}

#[cfg(not(target_os = "linux"))]
pub fn release(_: &File, _: Range<u64>) {}
