//! Lists every blob that the database refers to, and every file that it does not, and verifies
//! individual blobs.

use std::io::ErrorKind;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Depth;
use crate::error::{Code, Error, Result};
use crate::platform::blobs::{BlobKey, BlobStore, Outgoing, hash_all};
use crate::platform::store::Store;
use crate::types::{ChunkId, ChunkIndex, Digest, Hasher, IncidentId, StreamId, Timestamp};

const PAGE_SIZE: i64 = 1000;

#[derive(Clone)]
pub struct ReferencedBlob {
    /// A description of the blob, for problem reports.
    pub name: String,
    pub key: BlobKey,
    pub size: u64,
    pub digest: Digest,
    /// `None` for an evidence chunk, which cannot be uploaded again.
    pub is_marked_damaged: Option<bool>,
    /// The incident that an evidence chunk belongs to. `None` for an image blob.
    incident: Option<IncidentId>,
}

macro_rules! referenced_blobs {
    ($rest:literal) => {
        concat!(
            "SELECT digest, size, damaged_at FROM blobs
             WHERE (EXISTS (SELECT 1 FROM repository_blobs WHERE digest = blobs.digest)
                 OR EXISTS (SELECT 1 FROM deposits WHERE digest = blobs.digest)) AND ",
            $rest
        )
    };
}

pub fn all(store: &Store) -> BoxStream<'_, Result<ReferencedBlob>> {
    let images = stream::try_unfold(String::new(), move |after| async move {
        let page = sqlx::query_as(referenced_blobs!("digest > $1 ORDER BY digest LIMIT $2"));
        let page: Vec<ImageRow> =
            page.bind(after).bind(PAGE_SIZE).fetch_all(store.bulk_reader()).await?;
        let last = page.last().map(|(digest, ..)| digest.to_string());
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
        let page: Vec<ChunkRow> = page.fetch_all(store.bulk_reader()).await?;
        let last =
            page.last().map(|it| (it.0.to_string(), it.1.to_string(), i64::from(it.2.get())));
        Ok::<_, Error>(last.map(|last| (stream::iter(page).map(ReferencedBlob::chunk), last)))
    });
    images.try_flatten().chain(chunks.try_flatten()).boxed()
}

/// Lists the files in `storage` that no row in `store` refers to.
pub fn strays<'a>(store: &'a Store, storage: &'a dyn BlobStore) -> BoxStream<'a, Result<BlobKey>> {
    let folders = [(BlobKey::all_images(), false), (BlobKey::all_evidence(), true)];
    let strays = stream::iter(folders).flat_map(move |(folder, is_evidence)| {
        storage.list(&folder).err_into().try_filter_map(move |file| {
            let key = folder.of_listed(&file);
            async move { Ok((!is_known(store, &file.name, is_evidence).await?).then_some(key)) }
        })
    });
    strays.boxed()
}

async fn is_known(store: &Store, name: &str, is_evidence: bool) -> Result<bool> {
    let (path, attempt) = name.split_once('.').map_or((name, None), |(path, id)| (path, Some(id)));
    let row = match (is_evidence, path.split('/').collect::<Vec<_>>().as_slice()) {
        (false, [algorithm, _, hex]) if attempt.is_none() => {
            sqlx::query("SELECT size FROM blobs WHERE digest = $1")
                .bind(format!("{algorithm}:{hex}"))
        }
        (true, [incident, stream, index]) if let Ok(index) = index.parse::<ChunkIndex>() => {
            let chunk = sqlx::query(
                "SELECT byte_size FROM chunks
                 WHERE incident_id = $1 AND stream_id = $2 AND chunk_index = $3 AND id = coalesce($4, id)",
            );
            chunk.bind(*incident).bind(*stream).bind(index).bind(attempt)
        }
        _ => return Ok(false),
    };
    Ok(row.fetch_optional(store.bulk_reader()).await?.is_some())
}

type ImageRow = (Digest, i64, Option<Timestamp>);
type ChunkRow = (IncidentId, StreamId, ChunkIndex, ChunkId, i64, String);

impl ReferencedBlob {
    fn image((digest, size, damaged_at): ImageRow) -> Result<Self> {
        let (name, key) = (format!("blob {digest}"), BlobKey::image(&digest));
        Ok(Self {
            name,
            key,
            size: size.unsigned_abs(),
            digest,
            is_marked_damaged: Some(damaged_at.is_some()),
            incident: None,
        })
    }

    fn chunk((incident, stream, index, id, size, sha256): ChunkRow) -> Result<Self> {
        Ok(Self {
            name: format!("chunk {index} of {stream} in {incident}"),
            key: BlobKey::chunk(&incident, &stream, index, &id),
            size: size.unsigned_abs(),
            digest: format!("sha256:{sha256}").parse()?,
            is_marked_damaged: None,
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
        Ok(row.fetch_optional(store.bulk_reader()).await?.is_some())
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

    /// Returns a description of the blob's problem, if it has one.
    pub async fn find_problem(
        &self,
        storage: &dyn BlobStore,
        depth: Depth,
    ) -> Result<Option<String>> {
        match self.open(storage).await? {
            Err(problem) => Ok(Some(problem)),
            Ok(_) if depth == Depth::Lengths => Ok(None),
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
