//! Adds sizes, a duration and cues to a live recording. Frames are copied unchanged.

use std::mem;

use super::ebml::{Element, Header, write_element, write_header, write_id, write_uint};
use super::parser::{Block, MAX_ELEMENT_SIZE, Parser, main_track};
use super::{Result, Unsupported, id, require};

/// These elements describe the input's layout, and would be wrong in the output.
const LAYOUT_IDS: [u32; 6] =
    [id::VOID, id::CRC32, id::SEEK_HEAD, id::CUES, id::POSITION, id::PREV_SIZE];
/// A longer cluster is split, because one cluster is kept in memory.
const MAX_CLUSTER_SIZE: usize = 4 << 20;
/// The cues are kept in memory. This is 12 days of cues that are two seconds apart.
const MAX_CUES: usize = 1 << 19;

#[derive(Default)]
pub struct Remuxer {
    parser: Parser,
    head: Head,
    /// `None` before the first cluster.
    body: Option<Body>,
}

/// The output is `head`, then everything that [`Remuxer::push`] returned, then `tail`.
pub struct Remuxed {
    pub head: Vec<u8>,
    pub tail: Vec<u8>,
    /// The input bytes that could not be used, next to a gap or at the end.
    pub skipped: u64,
}

impl Remuxer {
    /// Returns the clusters that `piece` completes.
    pub fn push(&mut self, piece: &[u8]) -> Result<Vec<u8>> {
        let Self { parser, head, body } = self;
        parser.push(piece, |element| match body {
            Some(body) => body.add(element),
            None if element.id == id::CLUSTER => {
                let position = head.write_metadata(0, 0)?.len() as u64;
                *body = Some(Body { main_track: head.main_track, position, ..Body::default() });
                Ok(())
            }
            None => head.add(element),
        })?;
        Ok(body.as_mut().map(|body| mem::take(&mut body.output)).unwrap_or_default())
    }

    /// Declares that the next piece does not continue the last piece.
    pub fn mark_gap(&mut self) {
        self.parser.mark_gap();
    }

    pub fn finish(mut self) -> Result<Remuxed> {
        self.parser.mark_gap();
        let mut body = self.body.filter(|body| body.cue_count > 0).ok_or(Unsupported)?;
        body.end_cluster();
        let cues = write_element(id::CUES, &[&body.cues]);
        let head = [
            self.head.ebml.clone().unwrap_or_default(),
            write_header(id::SEGMENT, body.position + cues.len() as u64),
            // A duration must be positive.
            self.head.write_metadata(body.latest_time.max(1), body.position)?,
        ];
        let tail = [body.output, cues].concat();
        Ok(Remuxed { head: head.concat(), tail, skipped: self.parser.skipped })
    }
}

/// The elements before the first cluster.
#[derive(Default)]
struct Head {
    ebml: Option<Vec<u8>>,
    is_in_segment: bool,
    /// The children of Info, except for any duration.
    info: Option<Vec<u8>>,
    /// Tracks, and any other elements such as Tags.
    rest: Vec<u8>,
    main_track: Option<u64>,
}

impl Head {
    fn add(&mut self, element: Element) -> Result<()> {
        let Element { id, bytes, .. } = element;
        if self.ebml.is_none() {
            require(id == id::EBML)?;
            self.ebml = Some(bytes.to_vec());
        } else if !self.is_in_segment {
            // A segment with a size is a finished file, which is exported as it is.
            require(id == id::SEGMENT && Header::read(bytes)?.is_some_and(|it| it.size.is_none()))?;
            self.is_in_segment = true;
        } else if id == id::INFO {
            let is_kept = |it: &Element| it.id != id::DURATION && !LAYOUT_IDS.contains(&it.id);
            let kept = element.children()?.filter(is_kept);
            self.info = Some(kept.flat_map(|child| child.bytes).copied().collect());
        } else if !LAYOUT_IDS.contains(&id) {
            require(id != id::SEGMENT && self.rest.len() + bytes.len() <= MAX_ELEMENT_SIZE)?;
            if id == id::TRACKS {
                self.main_track = main_track(element)?;
            }
            self.rest.extend_from_slice(bytes);
        }
        Ok(())
    }

    /// Returns the segment's children before the first cluster. Their length does not depend on
    /// the arguments.
    fn write_metadata(&self, duration: u64, cues_position: u64) -> Result<Vec<u8>> {
        let target = write_element(id::SEEK_ID, &[&write_id(id::CUES)]);
        let seek =
            write_element(id::SEEK, &[&target, &write_uint(id::SEEK_POSITION, cues_position)]);
        let duration = write_element(id::DURATION, &[&(duration as f64).to_be_bytes()]);
        let info = write_element(id::INFO, &[self.info.as_ref().ok_or(Unsupported)?, &duration]);
        Ok([&write_element(id::SEEK_HEAD, &[&seek])[..], &info, &self.rest].concat())
    }
}

/// The clusters and their cues.
#[derive(Default)]
struct Body {
    main_track: Option<u64>,
    /// The current cluster's offset in the segment.
    position: u64,
    timestamp: Option<u64>,
    blocks: Vec<u8>,
    has_cue: bool,
    /// Finished clusters that were not yet returned.
    output: Vec<u8>,
    cues: Vec<u8>,
    cue_count: usize,
    last_cue_time: Option<u64>,
    latest_time: u64,
}

impl Body {
    fn add(&mut self, element: Element) -> Result<()> {
        match element.id {
            id::CLUSTER => {
                self.end_cluster();
                self.timestamp = None;
                Ok(())
            }
            id::TIMESTAMP => require(self.timestamp.replace(element.uint()?).is_none()),
            id::SIMPLE_BLOCK | id::BLOCK_GROUP => self.add_block(element),
            other => require(LAYOUT_IDS.contains(&other)),
        }
    }

    fn add_block(&mut self, element: Element) -> Result<()> {
        let block = Block::read(element)?;
        let time = self.timestamp.ok_or(Unsupported)?.saturating_add_signed(block.offset.into());
        self.latest_time = self.latest_time.max(time);
        if block.is_key_frame && Some(block.track) == self.main_track {
            self.add_cue(time, block.track);
        }
        self.blocks.extend_from_slice(element.bytes);
        if self.blocks.len() >= MAX_CLUSTER_SIZE {
            self.end_cluster();
        }
        Ok(())
    }

    fn add_cue(&mut self, time: u64, track: u64) {
        if self.has_cue || Some(time) <= self.last_cue_time || self.cue_count == MAX_CUES {
            return;
        }
        let cluster = write_uint(id::CUE_CLUSTER_POSITION, self.position);
        let positions =
            write_element(id::CUE_TRACK_POSITIONS, &[&write_uint(id::CUE_TRACK, track), &cluster]);
        self.cues
            .extend(write_element(id::CUE_POINT, &[&write_uint(id::CUE_TIME, time), &positions]));
        (self.has_cue, self.last_cue_time) = (true, Some(time));
        self.cue_count += 1;
    }

    fn end_cluster(&mut self) {
        let Some(timestamp) = self.timestamp.filter(|_| !self.blocks.is_empty()) else { return };
        let cluster =
            write_element(id::CLUSTER, &[&write_uint(id::TIMESTAMP, timestamp), &self.blocks]);
        self.position += cluster.len() as u64;
        self.output.extend(cluster);
        self.blocks.clear();
        self.has_cue = false;
    }
}
