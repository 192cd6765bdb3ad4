//! Makes a live WebM (RFC 9559) recording seekable, exactly as the browser's `static/media/` does.
//! An export is verified by comparing the two results, so both must change together, and only in a
//! new export format. `docs/safety/export.md` specifies the output.

mod ebml;
mod id;
mod parser;
mod remux;

pub use self::remux::{Remuxed, Remuxer};

/// The input is malformed, or is not a live WebM recording.
#[derive(Debug, PartialEq, Eq)]
pub struct Unsupported;

type Result<T> = std::result::Result<T, Unsupported>;

fn require(condition: bool) -> Result<()> {
    condition.then_some(()).ok_or(Unsupported)
}

#[cfg(test)]
mod tests;
