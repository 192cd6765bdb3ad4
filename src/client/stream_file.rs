//! Concatenates a stream's decrypted chunks into one file.

use std::path::{Path, PathBuf};

use crate::error::{During, Result};
use crate::platform::files::{self, AtomicFile};
use crate::types::MediaType;

pub struct StreamFile {
    /// The output path without an extension. The extension is inferred from the first chunk.
    stem: PathBuf,
    draft: Option<AtomicFile>,
}

impl StreamFile {
    pub fn new(folder: &Path, media_type: MediaType, stream_id: &str) -> Result<Self> {
        files::create_dir(folder).during(format!("create {}", folder.display()))?;
        Ok(Self { stem: folder.join(format!("{media_type}_{stream_id}")), draft: None })
    }

    pub fn append(&mut self, plaintext: &[u8]) -> Result<()> {
        let writing = format!("write {}", self.stem.display());
        let draft = match &mut self.draft {
            Some(draft) => draft,
            None => {
                // The original file name is not stored, so infer an extension that players accept.
                let extension = infer::get(plaintext).map_or("bin", |kind| kind.extension());
                let path = self.stem.with_extension(extension);
                self.draft.insert(AtomicFile::of(&path).during(&writing)?)
            }
        };
        draft.write_all(plaintext).during(writing)
    }

    /// Saves the file and returns its path, or `None` if nothing was appended. If a longer file is
    /// already there, the new file is saved beside it as `*.shorter.*`.
    pub fn keep(self) -> Result<Option<PathBuf>> {
        let Some(mut draft) = self.draft else { return Ok(None) };
        let length = |path: &Path| path.metadata().map_or(0, |file| file.len());
        if length(&draft.target) > length(draft.path()) {
            let extension = draft.target.extension().unwrap_or_default().to_string_lossy();
            draft.target = self.stem.with_extension(format!("shorter.{extension}"));
        }
        let path = draft.target.clone();
        draft.keep().during(format!("write {}", path.display()))?;
        Ok(Some(path))
    }
}
