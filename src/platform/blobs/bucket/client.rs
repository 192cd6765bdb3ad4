//! An S3 client for the objects under one prefix of a bucket.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredential};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::signer::{Method, Signer};
use object_store::{
    ClientOptions, CredentialProvider, GetOptions, ObjectStore, ObjectStoreExt, RetryConfig,
};
use secrecy::{ExposeSecret, SecretString};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::io::StreamReader;
use url::Url;

use super::transport::Connector;
use crate::error::{During, Error, Result};
use crate::platform::blobs::{Listed, Listing, Outgoing, too_short};
use crate::platform::concurrency::Priority;
use crate::platform::config::{BucketCredentials, BucketSettings, Live, Origin};
use crate::types::Timestamp;

const PART_SIZE: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
const MAX_CONCURRENT_PARTS: usize = 3;
/// Objects up to this size do not count towards [`Limits::parts`].
const SMALL_OBJECT: u64 = 1 << 20;

/// In bytes per second. Some S3 servers send nothing while they copy an object or join its parts,
/// so the timeout for these operations grows with the object's size.
const MIN_ASSEMBLY_RATE: u64 = 8 << 20;
/// Long enough for a client to follow a redirect. A download that has begun is not cut off.
const SIGNATURE_LIFETIME: Duration = Duration::from_secs(60);

type Reader = Box<dyn AsyncRead + Send + Unpin>;

pub struct Bucket {
    s3: AmazonS3,
    /// For operations whose duration depends on the object's size.
    s3_without_timeout: AmazonS3,
    timeout: Duration,
    /// Signs download URLs. `None` unless `storage.redirect` is on.
    signer: Option<AmazonS3>,
    prefix: String,
    urgent: Limits,
    bulk: Limits,
}

/// Process-wide limits. Evidence has its own, so that a chunk never waits behind an image layer.
struct Limits {
    /// How many parts may be in memory.
    parts: Semaphore,
    /// How many reads may be waiting for a response, so that an unresponsive bucket cannot tie up all
    /// of the server's request slots.
    reads: Semaphore,
    read_queue_timeout: Duration,
}

impl Bucket {
    /// Creates the client without making any request.
    pub fn new(settings: &BucketSettings) -> Result<Self> {
        let endpoint = settings.endpoint.as_ref();
        let public = settings.public_endpoint.as_ref().or(endpoint);
        Ok(Self {
            s3: connect(settings, endpoint, Some(settings.timeout))?,
            s3_without_timeout: connect(settings, endpoint, None)?,
            timeout: settings.timeout,
            signer: settings.redirect.then(|| connect(settings, public, None)).transpose()?,
            prefix: settings.prefix.clone(),
            urgent: Limits {
                parts: Semaphore::new(4),
                reads: Semaphore::new(64),
                read_queue_timeout: Duration::from_secs(2),
            },
            bulk: Limits {
                parts: Semaphore::new(6),
                reads: Semaphore::new(128),
                read_queue_timeout: settings.timeout,
            },
        })
    }

    fn limits(&self, priority: Priority) -> &Limits {
        match priority {
            Priority::Urgent => &self.urgent,
            Priority::Bulk => &self.bulk,
        }
    }

    fn path(&self, name: &str) -> Path {
        format!("{}/{name}", self.prefix).into()
    }

    pub async fn get(&self, name: &str) -> io::Result<Vec<u8>> {
        let object = self.s3.get(&self.path(name)).await.map_err(to_io_error)?;
        object.bytes().await.map(Vec::from).map_err(to_io_error)
    }

    pub async fn put(&self, name: &str, content: Bytes) -> io::Result<()> {
        self.s3.put(&self.path(name), content.into()).await.map(drop).map_err(to_io_error)
    }

    pub async fn remove(&self, name: &str) -> io::Result<()> {
        crate::platform::files::if_present(
            self.s3.delete(&self.path(name)).await.map_err(to_io_error),
        )
        .map(drop)
    }

    pub async fn size_of(&self, name: &str) -> io::Result<u64> {
        self.s3.head(&self.path(name)).await.map(|object| object.size).map_err(to_io_error)
    }

    pub(super) async fn copy(&self, from: &str, to: &str, size: u64) -> io::Result<()> {
        self.with_size_timeout(size, self.s3_without_timeout.copy(&self.path(from), &self.path(to)))
            .await
    }

    async fn with_size_timeout<T>(
        &self,
        size: u64,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> io::Result<()> {
        let allowed_time =
            self.timeout.saturating_add(Duration::from_secs(size / MIN_ASSEMBLY_RATE));
        timeout(allowed_time, request).await.map_err(unavailable)?.map(drop).map_err(to_io_error)
    }

    pub async fn read(
        &self,
        name: &str,
        range: Range<u64>,
        priority: Priority,
    ) -> io::Result<Outgoing> {
        if range.is_empty() {
            return self.size_of(name).await.map(|_| stream::empty().boxed());
        }
        let Limits { reads, read_queue_timeout, .. } = self.limits(priority);
        let _permit = timeout(*read_queue_timeout, reads.acquire()).await.map_err(unavailable)?;
        let options = GetOptions::new().with_range(Some(range.clone()));
        let object = self.s3.get_opts(&self.path(name), options).await.map_err(to_io_error)?;
        match object.range == range {
            true => Ok(object.into_stream().map_err(to_io_error).boxed()),
            false => Err(too_short()),
        }
    }

    pub(super) fn list(&self, folder: &str) -> Listing {
        let folder = self.path(folder);
        let (objects, start) = (self.s3.list(Some(&folder)), format!("{folder}/"));
        let listed = objects.map_err(to_io_error).map_ok(move |object| Listed {
            name: object.location.as_ref().strip_prefix(&start).unwrap_or_default().to_owned(),
            size: object.size,
            written_at: Timestamp::from_millis(object.last_modified.timestamp_millis()),
        });
        listed.boxed()
    }

    /// Uses a listing, because fetching an object cannot tell a missing object from a missing bucket.
    pub async fn check(&self) -> io::Result<()> {
        self.list("probe").try_next().await.map(drop)
    }

    pub async fn is_empty(&self) -> io::Result<bool> {
        Ok(self.list("").try_next().await?.is_none())
    }

    pub(super) async fn sign(&self, name: &str) -> io::Result<Option<Url>> {
        let Some(signer) = &self.signer else { return Ok(None) };
        let signed = signer.signed_url(Method::GET, &self.path(name), SIGNATURE_LIFETIME).await;
        signed.map(Some).map_err(to_io_error)
    }

    /// Uploads an object atomically.
    pub async fn write(
        &self,
        name: &str,
        size: u64,
        content: Outgoing,
        priority: Priority,
    ) -> io::Result<()> {
        let memory = &self.limits(priority).parts;
        let mut content: Reader = Box::new(StreamReader::new(content));
        if size <= PART_SIZE {
            let _permit = if size > SMALL_OBJECT { memory.acquire().await.ok() } else { None };
            return self.put(name, read_part(&mut content, size).await?).await;
        }
        let path = self.path(name);
        let id = self.s3.create_multipart(&path).await.map_err(to_io_error)?;
        let written = async {
            let parts = self.write_parts(&path, &id, size, content, memory).await?;
            self.with_size_timeout(
                size,
                self.s3_without_timeout.complete_multipart(&path, &id, parts),
            )
            .await
        };
        let written = written.await;
        if written.is_err() {
            // If the abort fails, the bucket's lifecycle rule removes the parts.
            self.s3.abort_multipart(&path, &id).await.ok();
        }
        written
    }

    /// Uploads the parts. All but the last have the same size, which some S3 servers require.
    fn write_parts<'a>(
        &'a self,
        path: &'a Path,
        id: &'a String,
        size: u64,
        content: Reader,
        memory: &'a Semaphore,
    ) -> BoxFuture<'a, io::Result<Vec<PartId>>> {
        let part_size = PART_SIZE.max(size.div_ceil(MAX_PARTS));
        let parts = stream::try_unfold((content, 0), move |(mut content, number)| async move {
            let remaining = size.saturating_sub(number as u64 * part_size);
            if remaining == 0 {
                return io::Result::Ok(None);
            }
            let permit = memory.acquire().await.ok();
            let part = read_part(&mut content, remaining.min(part_size)).await?;
            let sending = async move {
                let _permit = permit;
                self.s3.put_part(path, id, number, part.into()).await.map_err(to_io_error)
            };
            Ok(Some((sending, (content, number + 1))))
        });
        parts.try_buffered(MAX_CONCURRENT_PARTS).try_collect().boxed()
    }
}

async fn read_part(content: &mut Reader, size: u64) -> io::Result<Bytes> {
    let mut bytes = vec![0; size as usize];
    content.read_exact(&mut bytes).await.map(|_| bytes.into())
}

fn connect(
    settings: &BucketSettings,
    endpoint: Option<&Origin>,
    read_timeout: Option<Duration>,
) -> Result<AmazonS3> {
    // No overall timeout, because a download runs at its reader's pace.
    let is_plain_http = endpoint.is_some_and(|it| !it.is_secure());
    let mut options = ClientOptions::new()
        .with_timeout_disabled()
        .with_allow_http(is_plain_http)
        // Plain HTTP needs no CA certificates, and the machine may have none installed.
        .with_no_system_certificates(is_plain_http);

    let mut builder = match &settings.credentials {
        Some(given) => AmazonS3Builder::new().with_credentials(Arc::new(given.clone())),
        None => AmazonS3Builder::from_env(),
    };
    if let Some(timeout) = read_timeout {
        options = options.with_read_timeout(timeout);
        builder = builder.with_http_connector(Connector { timeout, is_plain_http });
    }
    for (key, value) in &settings.write_options {
        builder = builder.with_config(key.parse().map_err(Error::internal)?, value.expose_secret());
    }
    if let Some(endpoint) = endpoint {
        builder = builder.with_endpoint(endpoint.to_string());
    }
    if let Some(region) = &settings.region {
        builder = builder.with_region(region);
    }
    builder
        .with_bucket_name(&settings.name)
        .with_virtual_hosted_style_request(endpoint.is_none() && !settings.name.contains('.'))
        .with_disable_bulk_delete(true)
        .with_client_options(options)
        .with_retry(RetryConfig {
            max_retries: 3,
            retry_timeout: settings.timeout,
            ..Default::default()
        })
        .build()
        .during("use the bucket in storage.url")
}

#[async_trait]
impl CredentialProvider for BucketCredentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let current = |it: &Live<SecretString>| it.get().expose_secret().to_owned();
        let (key_id, secret_key) = (current(&self.id), current(&self.secret));
        Ok(Arc::new(AwsCredential {
            key_id,
            secret_key,
            token: self.session.as_ref().map(current),
        }))
    }
}

/// Converts an S3 error. Only the error code is kept from the response body, which can echo the
/// request and its credentials.
fn to_io_error(error: object_store::Error) -> io::Error {
    let whole = error.to_string();
    let (text, body) = whole.split_once('<').unwrap_or((&whole, ""));
    let code =
        body.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map_or("", |it| it.0);
    if matches!(error, object_store::Error::NotFound { .. }) && code != "NoSuchBucket" {
        return io::ErrorKind::NotFound.into();
    }
    if code == "InvalidRange" {
        return too_short();
    }
    let root = std::iter::successors(std::error::Error::source(&error), |it| it.source()).last();
    let root = root.map(ToString::to_string).filter(|it| !whole.contains(it)).unwrap_or_default();
    unavailable(format!("{} {code}{root}", text.trim()))
}

fn unavailable(cause: impl ToString) -> io::Error {
    Error::storage_unavailable(cause).into()
}
