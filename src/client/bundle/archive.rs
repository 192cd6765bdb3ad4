//! Reads files from a bundle's ZIP archive.

use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use bytes::Buf;
use zip::result::{ZipError, ZipResult};
use zip::{CompressionMethod, ZipArchive};

use super::manifest::ChunkEntry;
use super::section::Section;
use crate::client::crypto::OVERHEAD;
use crate::error::{During, Result};
use crate::types::{Algorithm, Digest, Invalid};

const MAX_CHUNK_SIZE: u64 = (2 << 30) + OVERHEAD as u64;
/// The size of the record that ends an archive, if the archive has no comment.
const END_SIZE: usize = 22;

pub struct Archive {
    zip: ZipArchive<BufReader<Section>>,
    source: Section,
}

impl Archive {
    pub fn open(path: &Path) -> Result<Self> {
        let attempt = format!("read {} as a ZIP", path.display());
        Self::new(Section::open(path).during(&attempt)?).during(attempt)
    }

    fn new(source: Section) -> ZipResult<Self> {
        Ok(Self { zip: ZipArchive::new(BufReader::new(source.clone()))?, source })
    }

    /// Opens an archive that is stored, uncompressed, as a file in this archive.
    pub fn nested(&mut self, name: &str) -> ZipResult<Self> {
        let entry = self.zip.by_name(name)?;
        let source = entry.data_start().and_then(|start| self.source.slice(start, entry.size()));
        let mut nested = Self::new(source.ok_or_else(|| invalid("it is cut short"))?)?;
        // Files that share their bytes could take far more memory than the archive's size.
        match nested.zip.has_overlapping_entries()? {
            true => Err(invalid("its files overlap")),
            false => Ok(nested),
        }
    }

    /// Checks that every ZIP program would extract the same files. Programs differ in which end
    /// record, which header and which of a file's names they believe.
    pub fn check_unambiguous(&mut self) -> ZipResult<()> {
        self.zip.validate_header_consistency()?;
        let names = self.names()?;
        if !self.has_plain_end(names.len())? {
            return Err(invalid("it has data before or after the archive"));
        }
        for (index, name) in names.iter().enumerate() {
            let entry = self.zip.by_index_raw(index)?;
            if entry.name_raw() != name.as_bytes() || entry.is_symlink() {
                return Err(invalid("a file has two names, or is a link"));
            }
            if entry.compression() != CompressionMethod::Stored
                || entry.compressed_size() != entry.size()
            {
                return Err(invalid(
                    "a file is compressed; use the export as the browser saved it",
                ));
            }
        }
        Ok(())
    }

    /// Whether the last bytes are an end record for the central directory that `zip` found.
    fn has_plain_end(&self, entries: usize) -> io::Result<bool> {
        let (mut file, mut end) = (self.source.clone(), [0; END_SIZE]);
        let end_start = file.seek(SeekFrom::End(-(END_SIZE as i64)))?;
        file.read_exact(&mut end)?;
        let mut fields = &end[8..];
        let counts = [(); 2].map(|()| usize::from(fields.get_u16_le()));
        let [size, start] = [(); 2].map(|()| u64::from(fields.get_u32_le()));
        Ok(end.starts_with(b"PK\x05\x06\0\0\0\0")
            && counts == [entries; 2]
            && (start, start + size) == (self.zip.central_directory_start(), end_start))
    }

    pub fn contains(&self, name: &str) -> bool {
        self.zip.index_for_name(name).is_some()
    }

    /// Lists every entry name, including duplicates, by parsing the central directory. `ZipArchive`
    /// exposes only one entry per name, and `unzip` might extract a different one.
    pub fn names(&self) -> io::Result<Vec<String>> {
        let (mut file, mut names) = (BufReader::new(self.source.clone()), Vec::new());
        file.seek(SeekFrom::Start(self.zip.central_directory_start()))?;
        let mut header = [0; 46];
        while file.read_exact(&mut header).is_ok() && header.starts_with(b"PK\x01\x02") {
            let mut lengths = &header[28..];
            let [name, extra, comment] = [(); 3].map(|()| lengths.get_u16_le());
            let mut name = vec![0; name.into()];
            file.read_exact(&mut name)?;
            file.seek_relative(i64::from(extra) + i64::from(comment))?;
            names.push(String::from_utf8_lossy(&name).into_owned());
        }
        Ok(names)
    }

    pub fn reader(&mut self, name: &str) -> Result<impl Read, Invalid> {
        let entry = self.zip.by_name(name);
        entry.map_err(|_| Invalid::new("it is not in the bundle, or was compressed since"))
    }

    pub fn read(&mut self, name: &str, limit: u64) -> Result<Vec<u8>, Invalid> {
        let mut bytes = Vec::new();
        match self.reader(name)?.take(limit + 1).read_to_end(&mut bytes) {
            Ok(length) if length as u64 <= limit => Ok(bytes),
            Ok(_) => Err(Invalid::new("it is longer than it should be")),
            Err(_) => Err(Invalid::new("it was altered or cut: its checksum in the ZIP is wrong")),
        }
    }

    pub fn chunk(&mut self, name: &str, entry: &ChunkEntry) -> Result<Vec<u8>, Invalid> {
        let bytes = self.read(name, entry.byte_size.min(MAX_CHUNK_SIZE))?;
        if (bytes.len() as u64) < entry.byte_size {
            return Err(Invalid::new(format!(
                "it was cut: it has {} of {} bytes",
                bytes.len(),
                entry.byte_size
            )));
        }
        if *Digest::of(Algorithm::Sha256, &bytes).hex() != *entry.sha256_hex {
            return Err(Invalid::new("it was altered or swapped: its hash is not the manifest's"));
        }
        Ok(bytes)
    }
}

fn invalid(why: &'static str) -> ZipError {
    ZipError::InvalidArchive(why.into())
}
