//! Lists every blob that the database refers to, page by page, and verifies individual blobs.

use std::io::ErrorKind;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::error::{Code, Error, Result};
use crate::platform::blobs::{BlobKey, BlobStore, Outgoing, hash_all};
use crate::platform::store::Store;
use crate::types::{ChunkId, ChunkIndex, Digest, Hasher, IncidentId, StreamId};

const PAGE_SIZE: i64 = 1000;

#[derive(Clone)]
pub struct ReferencedBlob {
    /// A description of the blob, for problem reports.
    pub name: String,
    pub key: BlobKey,
    pub size: u64,
    pub digest: Digest,
    /// The incident that an evidence chunk belongs to. `None` for an image blob.
    incident: Option<IncidentId>,
}

macro_rules! referenced_blobs {
    ($rest:literal) => {
        concat!(
            "SELECT digest, size FROM blobs WHERE (EXISTS (SELECT 1 FROM repository_blobs WHERE digest = blobs.digest)
                 OR EXISTS (SELECT 1 FROM deposits WHERE digest = blobs.digest)) AND ",
            $rest
        )
    };
}

pub fn all(store: &Store) -> BoxStream<'_, Result<ReferencedBlob>> {
    let images = stream::try_unfold(String::new(), move |after| async move {
        let page = sqlx::query_as(referenced_blobs!("digest > $1 ORDER BY digest LIMIT $2"));
        let page: Vec<(Digest, i64)> =
            page.bind(after).bind(PAGE_SIZE).fetch_all(store.reader()).await?;
        let last = page.last().map(|(digest, _)| digest.to_string());
        Ok::<_, Error>(last.map(|last| (stream::iter(page).map(ReferencedBlob::image), last)))
    });
    let chunks = stream::try_unfold((String::new(), String::new(), 0), move |after| async move {
        let page = sqlx::query_as(
            "SELECT incident_id, stream_id, chunk_index, id, byte_size, sha256_hex FROM chunks
             WHERE (incident_id, stream_id, chunk_index) > ($1, $2, $3)
                 AND EXISTS (SELECT 1 FROM incidents WHERE id = incident_id AND deletion_state IS NULL)
             ORDER BY incident_id, stream_id, chunk_index LIMIT $4",
        );
        let page = page.bind(after.0).bind(after.1).bind(after.2).bind(PAGE_SIZE);
        let page: Vec<ChunkRow> = page.fetch_all(store.reader()).await?;
        let last =
            page.last().map(|it| (it.0.to_string(), it.1.to_string(), i64::from(it.2.get())));
        Ok::<_, Error>(last.map(|last| (stream::iter(page).map(ReferencedBlob::chunk), last)))
    });
    images.try_flatten().chain(chunks.try_flatten()).boxed()
}

type ChunkRow = (IncidentId, StreamId, ChunkIndex, ChunkId, i64, String);

impl ReferencedBlob {
    fn image((digest, size): (Digest, i64)) -> Result<Self> {
        let (name, key) = (format!("blob {digest}"), BlobKey::image(&digest));
        Ok(Self { name, key, size: size.unsigned_abs(), digest, incident: None })
    }

    fn chunk((incident, stream, index, id, size, sha256): ChunkRow) -> Result<Self> {
        Ok(Self {
            name: format!("chunk {index} of {stream} in {incident}"),
            key: BlobKey::chunk(&incident, &stream, index, &id),
            size: size.unsigned_abs(),
            digest: format!("sha256:{sha256}").parse()?,
            incident: Some(incident),
        })
    }

    /// Whether the database still refers to this blob. A blob that was deleted after it was listed
    /// is expected to be missing from storage.
    pub async fn is_still_referenced(&self, store: &Store) -> Result<bool> {
        let row = match &self.incident {
            Some(id) => {
                sqlx::query("SELECT id FROM incidents WHERE id = $1 AND deletion_state IS NULL")
                    .bind(id)
            }
            None => sqlx::query(referenced_blobs!("digest = $1")).bind(&self.digest),
        };
        Ok(row.fetch_optional(store.reader()).await?.is_some())
    }

    /// Opens the blob for reading. The inner `Err` describes a problem with this blob, and the
    /// outer `Err` means that the storage backend is unavailable.
    pub async fn open(&self, storage: &dyn BlobStore) -> Result<Result<Outgoing, String>> {
        match storage.read(&self.key, 0..self.size).await {
            Ok(content) => Ok(Ok(content)),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Ok(Err(format!("{} is missing", self.name)))
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Ok(Err(format!("{} is cut short", self.name)))
            }
            Err(error) => self.describe_read_error(error.into()).map(Err),
        }
    }

    /// Reads and hashes the whole blob. Returns a description of the problem, if there is one.
    pub async fn verify(&self, storage: &dyn BlobStore) -> Result<Option<String>> {
        match self.open(storage).await? {
            Err(problem) => Ok(Some(problem)),
            Ok(content) => match hash_all(content, Hasher::new(self.digest.algorithm())).await {
                Ok(hasher) => Ok(self.check_digest(&hasher.finish())),
                Err(error) => self.describe_read_error(error).map(Some),
            },
        }
    }

    /// Describes a read error as a problem with this blob. Returns the error itself if the storage
    /// backend is unavailable, which says nothing about the blob.
    pub fn describe_read_error(&self, error: Error) -> Result<String> {
        match error.code() {
            Code::Unavailable => Err(error),
            _ => Ok(format!("{} cannot be read: {}", self.name, error.cause_or_message())),
        }
    }

    pub fn check_digest(&self, actual: &Digest) -> Option<String> {
        (*actual != self.digest)
            .then(|| format!("{} is damaged: its bytes have another hash", self.name))
    }
}
