//! One chunk damaged on the server fails a whole bundle. This fetches the others one by one.

use std::path::{Path, PathBuf};

use super::crypto::Binding;
use super::joined::Joined;
use super::records::Stream;
use super::sharing::as_either;
use super::{Client, MediaKey};
use crate::error::Result;
use crate::types::{ChunkIndex, IncidentId};

impl Client {
    /// Gives the files that it wrote, and how many chunks it left out. It names each of those.
    pub async fn salvage(&self, id: &IncidentId, folder: &Path) -> Result<(Vec<PathBuf>, usize)> {
        let (keys, mut files, mut missing) = (self.media_keys(id).await?, Vec::new(), 0);
        for stream in self.incident(id).await?.streams {
            self.reporter.begin("salvaging", stream.total_bytes);
            let mut joined = Joined::new(folder, stream.media_type, &stream.id)?;
            for index in 1..=i64::from(stream.highest_index) {
                match self.fetch_chunk(id, &stream, index.try_into()?, &keys).await {
                    Ok(plaintext) => joined.append(&plaintext)?,
                    Err(why) => {
                        missing += 1;
                        self.reporter
                            .note(format!("MISSING chunk {index} of {}: {why}", stream.id));
                    }
                }
            }
            files.extend(joined.keep()?);
        }
        Ok((files, missing))
    }

    async fn fetch_chunk(
        &self,
        id: &IncidentId,
        stream: &Stream,
        index: ChunkIndex,
        keys: &[MediaKey],
    ) -> Result<Vec<u8>> {
        let fetch = async |path| {
            self.api.start_download(format!("{path}/streams/{}/chunks/{index}", stream.id)).await
        };
        let (response, mut sealed) = (as_either(id, fetch).await?, Vec::new());
        self.receive(response, |piece| {
            sealed.extend_from_slice(piece);
            Ok(())
        })
        .await?;
        let (stream_id, media_type) = (&*stream.id, stream.media_type);
        Ok(Binding { incident_id: id, stream_id, media_type, index }.open(keys, &sealed)?)
    }
}
