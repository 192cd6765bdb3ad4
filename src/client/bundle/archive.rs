//! Reads files from a bundle's ZIP archive.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use bytes::Buf;
use zip::ZipArchive;

use super::manifest::ChunkEntry;
use crate::client::crypto::OVERHEAD;
use crate::error::{During, Result};
use crate::types::{Algorithm, Digest, Invalid};

const MAX_CHUNK_SIZE: u64 = (2 << 30) + OVERHEAD as u64;

pub struct Archive {
    zip: ZipArchive<BufReader<File>>,
    path: PathBuf,
}

impl Archive {
    pub fn open(path: &Path) -> Result<Self> {
        let attempt = format!("read {} as a ZIP", path.display());
        let zip = ZipArchive::new(BufReader::new(File::open(path).during(&attempt)?));
        Ok(Self { zip: zip.during(attempt)?, path: path.to_owned() })
    }

    /// Lists every entry name, including duplicates, by parsing the central directory. `ZipArchive`
    /// exposes only one entry per name, and `unzip` might extract a different one.
    pub fn names(&self) -> io::Result<Vec<String>> {
        let (mut file, mut names) = (BufReader::new(File::open(&self.path)?), Vec::new());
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

    pub fn read(&mut self, name: &str, limit: u64) -> Result<Vec<u8>, Invalid> {
        let entry = self
            .zip
            .by_name(name)
            .map_err(|_| Invalid::new("it is not in the bundle, or was compressed since"))?;
        let mut bytes = Vec::new();
        match entry.take(limit + 1).read_to_end(&mut bytes) {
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
