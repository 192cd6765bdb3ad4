//! Downloads an incident chunk by chunk, for when a damaged chunk makes the whole bundle fail.

use std::path::{Path, PathBuf};

use super::crypto::Binding;
use super::records::Stream;
use super::sharing::as_owner_or_contact;
use super::stream_file::StreamFile;
use super::{Client, MediaKey};
use crate::error::Result;
use crate::types::{ChunkIndex, IncidentId};

impl Client {
    /// Returns the files written and the number of chunks skipped. Each skipped chunk is reported.
    pub async fn salvage(&self, id: &IncidentId, folder: &Path) -> Result<(Vec<PathBuf>, usize)> {
        let (keys, mut files, mut missing) = (self.media_keys(id).await?, Vec::new(), 0);
        for stream in self.incident(id).await?.streams {
            self.reporter.begin("salvaging", stream.total_bytes);
            let mut stream_file = StreamFile::new(folder, stream.media_type, &stream.id)?;
            for index in 1..=i64::from(stream.highest_index) {
                match self.fetch_chunk(id, &stream, index.try_into()?, &keys).await {
                    Ok(plaintext) => stream_file.append(&plaintext)?,
                    Err(why) => {
                        missing += 1;
                        self.reporter
                            .note(format!("MISSING chunk {index} of {}: {why}", stream.id));
                    }
                }
            }
            files.extend(stream_file.keep()?);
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
        let (response, mut sealed) = (as_owner_or_contact(id, fetch).await?, Vec::new());
        self.receive(response, |piece| {
            sealed.extend_from_slice(piece);
            Ok(())
        })
        .await?;
        let (stream_id, media_type) = (&*stream.id, stream.media_type);
        Ok(Binding { incident_id: id, stream_id, media_type, index }.open(keys, &sealed)?)
    }
}
