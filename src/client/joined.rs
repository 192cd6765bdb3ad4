//! A stream's decrypted chunks, as one file.

use std::path::{Path, PathBuf};

use crate::error::{During, Result};
use crate::platform::files::{self, Draft};
use crate::types::MediaType;

pub struct Joined {
    /// Without its extension, which the first chunk decides.
    stem: PathBuf,
    draft: Option<Draft>,
}

impl Joined {
    pub fn new(folder: &Path, media_type: MediaType, stream_id: &str) -> Result<Self> {
        files::create_dir(folder).during(format!("create {}", folder.display()))?;
        Ok(Self { stem: folder.join(format!("{media_type}_{stream_id}")), draft: None })
    }

    pub fn append(&mut self, plaintext: &[u8]) -> Result<()> {
        let writing = format!("write {}", self.stem.display());
        let draft = match &mut self.draft {
            Some(draft) => draft,
            None => {
                // So that a player will open it, without the original's name having been kept.
                let extension = infer::get(plaintext).map_or("bin", |kind| kind.extension());
                let path = self.stem.with_extension(extension);
                self.draft.insert(Draft::of(&path).during(&writing)?)
            }
        };
        draft.write_all(plaintext).during(writing)
    }

    /// `None` if nothing was appended. A longer file from before is not replaced.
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
