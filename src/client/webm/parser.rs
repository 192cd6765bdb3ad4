//! A streaming WebM parser. It takes a recording in pieces that may be cut at any byte, and resumes
//! at the next cluster after a gap.

use super::ebml::{Element, Header, Vint};
use super::{Result, Unsupported, id, require};

/// Bounds the parser's memory. No frame from a recorder comes near this size.
pub const MAX_ELEMENT_SIZE: usize = 16 << 20;
/// A cluster's ID and size take at most this many bytes.
const MAX_CLUSTER_HEADER_SIZE: usize = 12;
const VIDEO_TRACK_TYPE: u64 = 1;
const KEY_FRAME_FLAG: u8 = 0x80;

#[derive(Default)]
pub struct Parser {
    pending: Vec<u8>,
    is_searching: bool,
    /// Whether `pending` starts with a byte that `mark_gap` supplied.
    starts_with_guess: bool,
    /// The bytes that were discarded because a gap separates them from their element or cluster.
    pub skipped: u64,
}

impl Parser {
    /// Visits the elements that `piece` completes. A segment or a cluster is visited as its header
    /// alone, and its children follow.
    pub fn push(
        &mut self,
        piece: &[u8],
        mut visit: impl FnMut(Element) -> Result<()>,
    ) -> Result<()> {
        self.pending.extend_from_slice(piece);
        if self.is_searching {
            self.skip_to_cluster();
        }
        let mut rest = self.pending.as_slice();
        while !self.is_searching
            && let Some(element) = first_element(rest)?
        {
            visit(element)?;
            rest = rest.split_at(element.bytes.len()).1;
        }
        let consumed = self.pending.len() - rest.len();
        self.pending.drain(..consumed);
        Ok(())
    }

    /// Declares that the next piece does not continue the last piece.
    pub fn mark_gap(&mut self) {
        self.skip(self.pending.len());
        // Chromium often ends a piece with the first byte of the next piece's cluster.
        self.pending.extend(id::CLUSTER.to_be_bytes().first());
        (self.is_searching, self.starts_with_guess) = (true, true);
    }

    fn skip(&mut self, count: usize) {
        self.skipped += count.saturating_sub(usize::from(self.starts_with_guess)) as u64;
        self.starts_with_guess &= count == 0 && self.is_searching;
        self.pending.drain(..count);
    }

    fn skip_to_cluster(&mut self) {
        // Leave the last bytes for later, because a cluster's header may continue in the next piece.
        let end = self.pending.len().saturating_sub(MAX_CLUSTER_HEADER_SIZE);
        let start = (0..end).find(|&at| self.pending.get(at..).is_some_and(starts_cluster));
        self.is_searching = start.is_none();
        self.skip(start.unwrap_or(end));
    }
}

fn first_element(bytes: &[u8]) -> Result<Option<Element<'_>>> {
    let Some(header) = Header::read(bytes)? else { return Ok(None) };
    let size = match header.id {
        id::SEGMENT | id::CLUSTER => 0,
        _ => header.size.ok_or(Unsupported)?,
    };
    require(size <= MAX_ELEMENT_SIZE as u64)?;
    Ok(header.element(bytes, size))
}

/// Compressed frames can contain a cluster's ID, so this also checks the first child's ID.
fn starts_cluster(bytes: &[u8]) -> bool {
    let first_child = || {
        let rest = bytes.strip_prefix(&id::CLUSTER.to_be_bytes())?;
        rest.get(Vint::read(rest).ok()??.length).copied().map(u32::from)
    };
    matches!(first_child(), Some(id::TIMESTAMP | id::CRC32))
}

pub struct Block {
    pub track: u64,
    /// The time since the cluster's timestamp.
    pub offset: i16,
    pub is_key_frame: bool,
}

impl Block {
    /// Reads a SimpleBlock or a BlockGroup.
    pub fn read(element: Element) -> Result<Self> {
        let group = (element.id == id::BLOCK_GROUP).then(|| element.children()).transpose()?;
        let block = group.as_ref().map_or(Ok(element), |group| group.required(id::BLOCK))?.body;
        let track = Vint::read(block)?.ok_or(Unsupported)?;
        let Some(&[high, low, flags, ..]) = block.get(track.length..) else {
            return Err(Unsupported);
        };
        let is_key_frame = match group {
            Some(mut group) => group.all(|child| child.id != id::REFERENCE_BLOCK),
            None => flags & KEY_FRAME_FLAG != 0,
        };
        Ok(Self { track: track.value, offset: i16::from_be_bytes([high, low]), is_key_frame })
    }
}

/// Returns the number of the track that a player seeks in: the first video track, or else the first
/// track.
pub fn main_track(tracks: Element) -> Result<Option<u64>> {
    let (mut first, mut video) = (None, None);
    for entry in tracks.children()?.filter(|child| child.id == id::TRACK_ENTRY) {
        let fields = entry.children()?;
        let number = fields.required(id::TRACK_NUMBER)?.uint()?;
        first.get_or_insert(number);
        if fields.required(id::TRACK_TYPE)?.uint()? == VIDEO_TRACK_TYPE {
            video.get_or_insert(number);
        }
    }
    Ok(video.or(first))
}
