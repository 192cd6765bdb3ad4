//! Derives a stream's file from its chunks, exactly as `static/export/media.js` does.
//!
//! A remuxed file starts with its length and duration. To avoid keeping the file in memory, a first
//! pass over the chunks finds those values, and a second pass compares the file.

use std::io::{self, Read};

use crate::client::bundle::archive::Archive;
use crate::client::bundle::fault;
use crate::client::bundle::manifest::{ChunkEntry, StreamManifest};
use crate::client::webm::{Remuxed, Remuxer, Unsupported};
use crate::client::{MediaKey, Reporter};
use crate::error::Result;
use crate::types::MediaType;

/// Each entry is the magic bytes, their offset, and the extension. The export's format fixes this
/// list, so the `infer` crate is not used.
const SIGNATURES: [(&[u8], usize, &str); 6] = [
    (b"\x1a\x45\xdf\xa3", 0, "webm"),
    (b"ftyp", 4, "mp4"),
    (b"OggS", 0, "ogg"),
    (b"WAVE", 8, "wav"),
    (b"ID3", 0, "mp3"),
    (b"fLaC", 0, "flac"),
];

pub struct Source<'a> {
    pub chunks: &'a mut Archive,
    pub folder: &'a str,
    pub stream: &'a StreamManifest,
    pub keys: &'a [MediaKey],
    pub reporter: &'a Reporter,
}

/// The result of the first pass.
pub struct Plan {
    /// `None` if no chunk decrypts, in which case the stream has no file.
    pub extension: Option<&'static str>,
    /// `None` if the file is the chunks joined as they are.
    pub remuxed: Option<Remuxed>,
    /// The indexes of the chunks that do not decrypt.
    pub unreadable: Vec<u32>,
}

struct Piece {
    plaintext: Vec<u8>,
    follows_gap: bool,
}

impl Piece {
    fn feed(&self, remuxer: &mut Remuxer) -> Result<Vec<u8>, Unsupported> {
        if self.follows_gap {
            remuxer.mark_gap();
        }
        remuxer.push(&self.plaintext)
    }
}

impl Source<'_> {
    pub fn plan(&mut self) -> Result<Plan> {
        let media_type = self.stream.media_type;
        let (mut extension, mut remuxer) = (None, Some(Remuxer::default()));
        let unreadable = self.for_each_piece(|piece| {
            extension.get_or_insert_with(|| extension_of(media_type, &piece.plaintext));
            remuxer.take_if(|remuxer| piece.feed(remuxer).is_err());
        })?;
        let remuxed = remuxer.and_then(|remuxer| remuxer.finish().ok());
        let extension = if remuxed.is_some() { Some("webm") } else { extension };
        Ok(Plan { extension, remuxed, unreadable })
    }

    /// Whether `file` consists of exactly the bytes that the chunks give.
    pub fn matches(&mut self, plan: &Plan, mut file: impl Read) -> Result<bool> {
        let mut is_same = true;
        let mut compare = |expected: &[u8]| is_same &= continues_with(&mut file, expected);
        match &plan.remuxed {
            Some(Remuxed { head, tail, .. }) => {
                let mut remuxer = Remuxer::default();
                compare(head);
                // The first pass showed that the remuxer accepts every piece.
                self.for_each_piece(|it| compare(&it.feed(&mut remuxer).unwrap_or_default()))?;
                compare(tail);
            }
            None => drop(self.for_each_piece(|piece| compare(&piece.plaintext))?),
        }
        Ok(is_same && io::copy(&mut file, &mut io::sink()).is_ok_and(|surplus| surplus == 0))
    }

    /// Visits the chunks that decrypt, and returns the indexes of the others.
    fn for_each_piece(&mut self, mut visit: impl FnMut(Piece)) -> Result<Vec<u32>> {
        let (mut previous, mut unreadable) = (0, Vec::new());
        for entry in &self.stream.chunks {
            let index = entry.chunk_index.get();
            match self.decrypt(entry)? {
                Some(plaintext) => {
                    visit(Piece { plaintext, follows_gap: index != previous + 1 });
                    previous = index;
                }
                None => unreadable.push(index),
            }
        }
        Ok(unreadable)
    }

    fn decrypt(&mut self, entry: &ChunkEntry) -> Result<Option<Vec<u8>>> {
        let name = self.stream.path_of(self.folder, entry);
        let envelope = self.chunks.chunk(&name, entry).map_err(|why| fault(&name, why))?;
        self.reporter.advance(envelope.len());
        Ok(self.stream.binding(entry).open(self.keys, &envelope).ok())
    }
}

fn extension_of(media_type: MediaType, start: &[u8]) -> &'static str {
    if media_type == MediaType::Location {
        return "txt";
    }
    let has = |magic, at| start.get(at..).is_some_and(|rest: &[u8]| rest.starts_with(magic));
    let found = SIGNATURES.into_iter().find(|&(magic, at, _)| has(magic, at));
    found.map_or("bin", |(.., extension)| extension)
}

fn continues_with(file: &mut impl Read, expected: &[u8]) -> bool {
    let mut found = vec![0; expected.len()];
    file.read_exact(&mut found).is_ok() && found == expected
}
