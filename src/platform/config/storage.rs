//! Where blobs are kept: a folder, or a bucket.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::values::boolean;
use super::{Live, Origin, Source, applicable, duration, size};
use crate::error::{Error, Result};
use crate::types::Invalid;

const MIN_KEY_SECRET: usize = 32;

#[derive(Debug)]
pub enum Storage {
    Folder(PathBuf),
    Bucket(Box<BucketSettings>),
}

#[derive(Clone, Debug)]
pub struct BucketSettings {
    pub name: String,
    /// Has no leading or trailing slash, and may be empty.
    pub prefix: String,
    /// `None` for AWS itself.
    pub endpoint: Option<Origin>,
    pub region: Option<String>,
    /// `None` uses the machine's IAM role.
    pub credentials: Option<BucketCredentials>,
    pub timeout: Duration,
    pub redirect: bool,
    /// The endpoint that redirected clients use.
    pub public_endpoint: Option<Origin>,
    pub holds_keys: bool,
    /// The first secret encrypts the keys in the bucket. All of the secrets are tried for
    /// decryption.
    pub key_secrets: Option<Live<Vec<SecretString>>>,
    /// The checksum and server-side encryption options, by the S3 client's names for them.
    pub write_options: Vec<(&'static str, SecretString)>,
}

/// How much of a disk is kept free of image layers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MinFree {
    Default,
    Bytes(u64),
    Percent(u8),
}

impl MinFree {
    pub fn on_disk_of(self, size: u64) -> u64 {
        match self {
            Self::Default => (size / 10).clamp(32 << 20, 1 << 30).min(size / 2),
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => size / 100 * u64::from(percent),
        }
    }
}

impl FromStr for MinFree {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parsed = match text.strip_suffix('%') {
            Some(number) => number.trim().parse().ok().filter(|it| *it < 100).map(Self::Percent),
            None if text == "0" => Some(Self::Bytes(0)),
            None => size(text).ok().map(Self::Bytes),
        };
        parsed.ok_or_else(|| Invalid::new("must be a size such as 2GB, a share such as 5%, or 0"))
    }
}

#[derive(Clone, Debug)]
pub struct BucketCredentials {
    pub id: Live<SecretString>,
    pub secret: Live<SecretString>,
    pub session: Option<Live<SecretString>>,
}

impl Storage {
    pub(super) fn read(source: &mut Source, data_dir: &Path) -> Result<Self> {
        let location = source.url_or_path("storage.url", bucket, folder)?;
        if !matches!(location, Some(Ok(_))) {
            source.discard_aws_variables();
        }
        let (name, prefix) = location.clone().and_then(Result::ok).unwrap_or_default();
        let credentials = BucketCredentials::read(source)?;
        let use_role = source.one("storage.use_role", boolean)?.unwrap_or(false);
        let bucket = BucketSettings {
            name,
            prefix,
            endpoint: source.one("storage.endpoint", str::parse)?,
            region: source.one("storage.region", region)?,
            credentials: credentials.filter(|_| !use_role),
            timeout: source.one("storage.timeout", duration)?.unwrap_or(Duration::from_secs(30)),
            redirect: source.one("storage.redirect", boolean)?.unwrap_or(false),
            public_endpoint: source.one("storage.public_endpoint", str::parse)?,
            holds_keys: source.one("storage.holds_keys", boolean)?.unwrap_or(true),
            key_secrets: source.secret("storage.key_secret", key_secrets)?,
            write_options: read_write_options(source)?,
        };
        match location {
            None => Ok(Self::Folder(data_dir.join("blobs"))),
            Some(Err(folder)) => Ok(Self::Folder(folder)),
            // Use an IAM role only on request, because finding one means calling a metadata
            // service.
            Some(Ok(_)) if bucket.credentials.is_none() && !use_role => Err(Error::setup(
                "a bucket needs storage.access_key_id and storage.secret_access_key, or storage.use_role",
            )),
            Some(Ok(_)) => Ok(Self::Bucket(Box::new(bucket))),
        }
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let Self::Bucket(bucket) = self else { return Vec::new() };
        let warnings = [
            (
                bucket.holds_keys && bucket.key_secrets.is_none(),
                "whoever can read the bucket has the server's keys; set storage.key_secret to seal them",
            ),
            (
                bucket.endpoint.as_ref().is_some_and(|it| !it.is_secure() && !it.is_loopback()),
                "storage.endpoint is plain HTTP, so anyone on the network path can read and change blobs",
            ),
        ];
        applicable(warnings).collect()
    }
}

impl BucketSettings {
    pub fn url(&self) -> String {
        format!("s3://{}/{}", self.name, self.prefix)
    }
}

impl BucketCredentials {
    fn read(source: &mut Source) -> Result<Option<Self>> {
        let id = source.secret("storage.access_key_id", credential)?;
        let secret = source.secret("storage.secret_access_key", credential)?;
        let session = source.secret("storage.session_token", credential)?;
        Ok(id.zip(secret).map(|(id, secret)| Self { id, secret, session }))
    }
}

fn read_write_options(source: &mut Source) -> Result<Vec<(&'static str, SecretString)>> {
    let checksum = source.one("storage.checksum", |text| one_of(text, &["sha256", "crc64nvme"]))?;
    let encryption = source.one("storage.server_side_encryption", |text| {
        one_of(text, &["AES256", "aws:kms", "aws:kms:dsse", "sse-c"])
    })?;
    let kms_key = source.one("storage.kms_key_id", credential)?;
    let bucket_key = source.one("storage.bucket_key", boolean)?;
    let customer_key = source.secret("storage.customer_key", credential)?;
    let problem = match encryption {
        Some("sse-c") if customer_key.is_none() => {
            "storage.server_side_encryption is sse-c, which needs storage.customer_key"
        }
        None | Some("AES256" | "sse-c") if kms_key.is_some() => {
            "storage.kms_key_id needs storage.server_side_encryption = \"aws:kms\""
        }
        other if other != Some("sse-c") && customer_key.is_some() => {
            "storage.customer_key needs storage.server_side_encryption = \"sse-c\""
        }
        _ => {
            let options = [
                ("aws_checksum_algorithm", checksum.map(Into::into)),
                ("aws_server_side_encryption", encryption.map(Into::into)),
                ("aws_sse_kms_key_id", kms_key),
                ("aws_sse_bucket_key_enabled", bucket_key.map(|it| it.to_string().into())),
                (
                    "aws_sse_customer_key_base64",
                    customer_key.map(|it| it.get().expose_secret().into()),
                ),
            ];
            return Ok(options
                .into_iter()
                .filter_map(|(key, value)| Some((key, value?)))
                .collect());
        }
    };
    Err(Error::setup(problem))
}

fn one_of(text: &str, choices: &[&'static str]) -> Result<&'static str, Invalid> {
    let found = choices.iter().find(|choice| choice.eq_ignore_ascii_case(text));
    found.copied().ok_or_else(|| Invalid::new(format!("must be one of {}", choices.join(", "))))
}

fn bucket(text: &str) -> Result<Option<(String, String)>, Invalid> {
    let Some((_, rest)) = text.split_once("://").filter(|(it, _)| it.eq_ignore_ascii_case("s3"))
    else {
        return Ok(None);
    };
    let is_plain = |part: &str| {
        !part.trim_matches('.').is_empty()
            && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    };
    let rest = rest.trim_end_matches('/');
    let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    match rest.split('/').all(is_plain) {
        true => Ok(Some((name.into(), prefix.into()))),
        false => Err(Invalid::new(
            "must be s3://bucket/prefix, of letters, digits and - . _; the server's address goes in storage.endpoint",
        )),
    }
}

fn folder(text: &str) -> Result<PathBuf, Invalid> {
    if !text.contains("://") {
        return Ok(text.into());
    }
    let url = Url::parse(text).ok().filter(|url| url.scheme() == "file");
    url.and_then(|url| url.to_file_path().ok())
        .ok_or_else(|| Invalid::new("must be a folder, a file:/// URL or s3://bucket/prefix"))
}

fn region(text: &str) -> Result<String, Invalid> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    is_plain.then(|| text.into()).ok_or_else(|| Invalid::new("must be a region, such as eu-west-1"))
}

/// Accepts only printable ASCII, because a credential is sent in an HTTP header.
fn credential(text: &str) -> Result<SecretString, Invalid> {
    let fits = text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ');
    fits.then(|| text.into()).ok_or_else(|| Invalid::new("must be one line of ASCII"))
}

fn key_secrets(text: &str) -> Result<Vec<SecretString>, Invalid> {
    let secret = |text: &str| (text.len() >= MIN_KEY_SECRET).then(|| text.into());
    text.split_whitespace().map(secret).collect::<Option<_>>().ok_or_else(|| {
        Invalid::new("must be 32 or more random characters, as from `openssl rand -base64 32`")
    })
}
