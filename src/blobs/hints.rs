//! What Linux can be told or asked about its page cache. Elsewhere these do nothing.

use std::fs::File;
use std::ops::Range;

/// Fills `buffer` if that needs no wait for the disk, and so no other thread.
#[cfg(target_os = "linux")]
pub fn read_if_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};
    let wanted = buffer.len();
    preadv2(file, &mut [std::io::IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
        == Ok(wanted)
}

/// Has the disk start on what was just written, so that little is left for the sync at the end.
/// Linux takes this advice by writing dirty pages back, and keeps those pages while it does.
#[cfg(target_os = "linux")]
pub fn start_writing_back(file: &File, range: Range<u64>) {
    use rustix::fs::{Advice, fadvise};
    if let Some(length) = std::num::NonZero::new(range.end - range.start) {
        fadvise(file, range.start, Some(length), Advice::DontNeed).ok();
    }
}

#[cfg(not(target_os = "linux"))]
pub fn read_if_cached(_: &File, _: &mut [u8], _: u64) -> bool {
    false
}

#[cfg(not(target_os = "linux"))]
pub fn start_writing_back(_: &File, _: Range<u64>) {}
