//! The records of a ZIP file with stored entries (PKWARE's APPNOTE 6.3, section 4).
//!
//! Every size and checksum is known beforehand, so the archive's length is too, and its directory
//! can be made by going over the entries again. Libraries keep that directory in memory instead.

use bytes::{BufMut, Bytes};

const LOCAL_HEADER: u64 = 30;
const DIRECTORY_HEADER: u64 = 46;
const ZIP64_OFFSET_FIELD: u16 = 12;
const END: u64 = 22;
const ZIP64_END: u64 = 56 + 20;

/// 1980-01-01, the format's first day. The manifests have the real times.
const DOS_DATE: u16 = 0x21;
const MADE_ON_UNIX: u16 = 3 << 8;
const PRIVATE_FILE: u32 = 0o100_600 << 16;

/// One file. Its size is always below 4 GiB.
#[derive(Clone)]
pub struct Member {
    pub name: String,
    pub size: u64,
    pub crc32: u32,
}

/// The totals of an archive's members, from which the rest of its layout follows.
#[derive(Clone, Copy, Default)]
pub struct Layout {
    members: u64,
    names: u64,
    content: u64,
}

impl Layout {
    pub fn add(&mut self, member: &Member) {
        self.members += 1;
        self.names += member.name.len() as u64;
        self.content += member.size;
    }

    /// The length of all the members, which is where a further one or the directory starts.
    pub fn offset(self) -> u64 {
        self.members * LOCAL_HEADER + self.names + self.content
    }

    pub fn length(self) -> u64 {
        self.offset() + self.directory_size() + END + if self.is_zip64() { ZIP64_END } else { 0 }
    }

    fn is_zip64(self) -> bool {
        self.members >= u16::MAX.into() || self.offset() >= u32::MAX.into()
    }

    fn extra_size(self) -> u16 {
        if self.is_zip64() { ZIP64_OFFSET_FIELD } else { 0 }
    }

    fn directory_size(self) -> u64 {
        self.members * (DIRECTORY_HEADER + u64::from(self.extra_size())) + self.names
    }

    pub fn directory_header(self, member: &Member, offset: u64) -> Bytes {
        let version = if self.is_zip64() { 45 } else { 10 };
        let mut record = b"PK\x01\x02".to_vec();
        record.put_u16_le(MADE_ON_UNIX | 45);
        member.describe(&mut record, version, self.extra_size());
        // No comment, the first disk, and no internal attributes.
        record.put_bytes(0, 6);
        record.put_u32_le(PRIVATE_FILE);
        record.put_u32_le(if self.is_zip64() { u32::MAX } else { offset as u32 });
        record.put_slice(member.name.as_bytes());
        if self.is_zip64() {
            record.put_u16_le(1);
            record.put_u16_le(8);
            record.put_u64_le(offset);
        }
        record.into()
    }

    pub fn end(self) -> Bytes {
        let mut record = Vec::new();
        if self.is_zip64() {
            record.put_slice(b"PK\x06\x06");
            record.put_u64_le(44);
            record.put_u16_le(MADE_ON_UNIX | 45);
            record.put_u16_le(45);
            record.put_bytes(0, 8);
            for field in [self.members, self.members, self.directory_size(), self.offset()] {
                record.put_u64_le(field);
            }
            record.put_slice(b"PK\x06\x07");
            record.put_u32_le(0);
            record.put_u64_le(self.offset() + self.directory_size());
            record.put_u32_le(1);
        }
        record.put_slice(b"PK\x05\x06");
        record.put_bytes(0, 4);
        // A field that cannot hold its value is all ones, which points readers to the records above.
        let members = self.members.try_into().unwrap_or(u16::MAX);
        record.put_u16_le(members);
        record.put_u16_le(members);
        record.put_u32_le(self.directory_size().try_into().unwrap_or(u32::MAX));
        record.put_u32_le(self.offset().try_into().unwrap_or(u32::MAX));
        record.put_u16_le(0);
        record.into()
    }
}

impl Member {
    pub fn local_header(&self) -> Bytes {
        let mut record = b"PK\x03\x04".to_vec();
        self.describe(&mut record, 10, 0);
        record.put_slice(self.name.as_bytes());
        record.into()
    }

    /// The fields that both headers have.
    fn describe(&self, record: &mut Vec<u8>, version_needed: u16, extra_size: u16) {
        record.put_u16_le(version_needed);
        // No flags, no compression, midnight.
        record.put_bytes(0, 6);
        record.put_u16_le(DOS_DATE);
        record.put_u32_le(self.crc32);
        record.put_u32_le(self.size as u32);
        record.put_u32_le(self.size as u32);
        record.put_u16_le(self.name.len() as u16);
        record.put_u16_le(extra_size);
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Read};

    use super::*;

    #[test]
    fn another_reader_opens_it_on_either_side_of_the_zip64_threshold() {
        for count in [1, 65_534, 65_535, 65_536] {
            let member =
                |at| Member { name: format!("dir/{at}"), size: 2, crc32: crc32fast::hash(b"hi") };
            let (mut layout, mut bytes, mut offsets) = (Layout::default(), Vec::new(), Vec::new());
            for member in (0..count).map(member) {
                offsets.push(layout.offset());
                layout.add(&member);
                bytes.extend([&member.local_header(), &b"hi"[..]].concat());
            }
            for (member, offset) in (0..count).map(member).zip(offsets) {
                bytes.extend(layout.directory_header(&member, offset));
            }
            bytes.extend(layout.end());
            assert_eq!(bytes.len() as u64, layout.length());

            let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).unwrap();
            let mut last = String::new();
            archive
                .by_name(&format!("dir/{}", count - 1))
                .unwrap()
                .read_to_string(&mut last)
                .unwrap();
            assert_eq!((archive.len(), &*last), (count, "hi"));
        }
    }
}
