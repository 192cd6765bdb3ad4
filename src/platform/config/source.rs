//! The sources of settings: flags, environment variables and a TOML file. Values stay as text until
//! their key is read, so a secret such as `007` is not parsed as a number, and an error can say
//! where its value came from.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use std::time::Duration;

use super::tables::{Node, Tree};
use super::values::{FOREVER, check_unambiguous, duration};
use super::{Live, LiveFiles, decode_text};
use crate::error::{During, Error, Result};
use crate::types::{Invalid, pasted};

const MAX_FILE_MIB: u64 = 1;

/// Settings with nested tables, which can be set only in the file.
const NESTED: [&str; 6] =
    ["gate.issuers", "gate.routes", "gate.scopes", "gate.ci", "tls.services", "admin_tls.services"];

/// Environment variables accepted for compatibility with ATCR, Proofline, AWS and curl. A
/// `PURSER_` variable overrides them.
const ALIASES: &[(&str, &str)] = &[
    ("HOLD_PUBLIC", "hold.public"),
    ("HOLD_ALLOW_ALL_CREW", "hold.allow_all_crew"),
    ("ATCR_BASE_URL", "base_url"),
    ("ATCR_OAUTH_KEY_PATH", "atproto.client_key_path"),
    ("ATCR_LOG_LEVEL", "log.level"),
    ("SAFE_AUTH_BOOTSTRAP_SECRET", "bootstrap_secret"),
    ("SAFE_AUTH_BOOTSTRAP_SECRET_FILE", "bootstrap_secret_file"),
    ("HTTPS_PROXY", "outbound.https_proxy"),
    ("https_proxy", "outbound.https_proxy"),
    ("NO_PROXY", "outbound.no_proxy"),
    ("no_proxy", "outbound.no_proxy"),
    ("AWS_ENDPOINT_URL", "storage.endpoint"),
    ("AWS_ENDPOINT", "storage.endpoint"),
    ("AWS_REGION", "storage.region"),
    ("AWS_DEFAULT_REGION", "storage.region"),
    ("AWS_ACCESS_KEY_ID", "storage.access_key_id"),
    ("AWS_SECRET_ACCESS_KEY", "storage.secret_access_key"),
    ("AWS_SESSION_TOKEN", "storage.session_token"),
    ("AWS_CHECKSUM_ALGORITHM", "storage.checksum"),
    ("AWS_SERVER_SIDE_ENCRYPTION", "storage.server_side_encryption"),
    ("AWS_SSE_KMS_KEY_ID", "storage.kms_key_id"),
    ("AWS_SSE_BUCKET_KEY_ENABLED", "storage.bucket_key"),
    ("AWS_SSE_CUSTOMER_KEY_BASE64", "storage.customer_key"),
];

/// Where a value came from, in increasing order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Layer {
    /// `AWS_` variables, which may have been set for another program.
    Aws,
    File,
    Alias,
    Environment,
    Flag,
}

struct RawSetting {
    layer: Layer,
    /// Where the value was set, for error messages: a flag, a variable, or a key in a file.
    origin: String,
    value: Value,
}

enum Value {
    Text(String),
    List(Vec<String>),
}

#[derive(Default)]
pub struct Source {
    given: BTreeMap<String, RawSetting>,
    nested: BTreeMap<String, Node>,
    known: Vec<String>,
    file_dir: PathBuf,
    warnings: Vec<String>,
    /// A message for each duration that was ignored because its unit is ambiguous.
    pub(super) ambiguous: Vec<String>,
    pub(super) live: LiveFiles,
}

type Parse<T> = fn(&str) -> Result<T, Invalid>;

impl Source {
    pub fn flag(&mut self, key: &str, text: Option<&str>) {
        let origin = format!("--{}", key.replace('_', "-"));
        self.insert(key, Layer::Flag, origin, Value::Text(text.unwrap_or_default().to_owned()));
    }

    pub fn environment(&mut self, variables: impl IntoIterator<Item = (String, String)>) {
        for (name, text) in variables {
            let alias = ALIASES.iter().find(|(alias, _)| *alias == name);
            let (layer, key) = match (name.strip_prefix("PURSER_"), alias) {
                // These variables locate the settings file or configure the client.
                (Some("CONFIG" | "HOME" | "SERVER" | "ADMIN_SERVER" | "CA_FILE" | "TOKEN"), _)
                | (None, None) => continue,
                (Some(rest), _) => (Layer::Environment, rest.to_lowercase().replace("__", ".")),
                (None, Some((_, key))) if name.starts_with("AWS_") => {
                    (Layer::Aws, (*key).to_owned())
                }
                (None, Some((_, key))) => (Layer::Alias, (*key).to_owned()),
            };
            self.insert(&key, layer, name, Value::Text(text));
        }
    }

    pub fn file(&mut self, path: &Path) -> Result<()> {
        let whole = Node::parse_document(path, read_text(path)?)?;
        self.file_dir = path.parent().unwrap_or(path).to_owned();
        self.node("", whole, path)
    }

    fn node(&mut self, key: &str, node: Node, path: &Path) -> Result<()> {
        let origin = format!("{key} in {}", path.display());
        if self.nested.contains_key(key)
            || self.given.get(key).is_some_and(|it| it.layer == Layer::File)
        {
            return Err(Error::setup(format!("{origin} is set twice")));
        }
        if NESTED.contains(&key) {
            self.nested.insert(key.to_owned(), node);
            return Ok(());
        }
        let text =
            |item: Node| if let Tree::Text(text) = item.tree { text } else { "[nested]".into() };
        let value = match node.tree {
            Tree::Text(text) => Value::Text(text),
            Tree::List(items) => Value::List(items.into_iter().map(text).collect()),
            Tree::Table(entries) => {
                return entries.into_iter().try_for_each(|(name, inner)| {
                    let key = format!("{key}.{}", name.to_lowercase());
                    self.node(key.trim_start_matches('.'), inner, path)
                });
            }
        };
        self.insert(key, Layer::File, origin, value);
        Ok(())
    }

    /// Sets a value from code. As in the file, an unknown key is an error.
    pub fn setting(&mut self, key: &str, text: String) {
        self.given.remove(key);
        self.insert(key, Layer::File, key.to_owned(), Value::Text(text));
    }

    /// Adds this process's environment variables.
    pub fn process_environment(&mut self) {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        self.environment(std::env::vars_os().map(|(name, value)| (text(name), text(value))));
    }

    /// Stores a value unless the key is already set at the same or a higher precedence. Ignores
    /// blank text, which is how Compose and Helm pass an unset variable.
    fn insert(&mut self, key: &str, layer: Layer, origin: String, value: Value) {
        let blank = matches!(&value, Value::Text(text) if text.trim().is_empty());
        if !blank && self.given.get(key).is_none_or(|other| other.layer < layer) {
            self.given.insert(key.to_owned(), RawSetting { layer, origin, value });
        }
    }

    /// Discards the values from `AWS_` variables. Called when no bucket is configured.
    pub(super) fn discard_aws_variables(&mut self) {
        self.given.retain(|_, given| given.layer != Layer::Aws);
    }

    fn take(&mut self, key: &str) -> Option<RawSetting> {
        self.known.push(key.to_owned());
        let given = self.given.remove(key)?;
        // A path or a secret is valid with any character in it, so its parser would not notice one.
        if let Value::Text(text) = &given.value
            && let Some(found) = pasted::invisible_character(text.trim())
        {
            self.warnings.push(format!("{} has {found}", given.origin));
        }
        Some(given)
    }

    /// Reads a nested setting. Setting it outside the file is an error, because ignoring it would
    /// leave a service protected by rules other than the intended ones.
    pub(super) fn nested(&mut self, key: &str) -> Result<Option<Node>> {
        match self.take(key) {
            Some(given) => Err(Error::setup(format!(
                "{}: it can be set only in the settings file",
                given.origin
            ))),
            None => Ok(self.nested.remove(key)),
        }
    }

    pub(super) fn one<T>(&mut self, key: &str, parse: Parse<T>) -> Result<Option<T>> {
        self.take(key).map(|given| given.one(parse)).transpose()
    }

    /// Reads a duration after which data is deleted. A bare `m` means minutes, but is often meant as
    /// months. A server that already has such a value must still start, so the value reads as forever.
    pub(super) fn lifetime(&mut self, key: &str) -> Result<Option<Duration>> {
        let Some(given) = self.take(key) else { return Ok(None) };
        let lifetime = given.one(duration)?;
        if let Err(why) = given.one(check_unambiguous) {
            self.ambiguous.push(format!("{why}. Until then, this setting deletes nothing"));
            return Ok(Some(FOREVER));
        }
        Ok(Some(lifetime))
    }

    /// Reads a list: a TOML array, or comma-separated text from any source.
    pub(super) fn list<T>(&mut self, key: &str, parse: Parse<T>) -> Result<Option<Vec<T>>> {
        let Some(given) = self.take(key) else { return Ok(None) };
        let items: Vec<&str> = match &given.value {
            Value::List(items) => items.iter().map(String::as_str).collect(),
            Value::Text(text) => {
                let text = text.trim();
                let bracketed = text.strip_prefix('[').and_then(|text| text.strip_suffix(']'));
                bracketed.unwrap_or(text).split(',').collect()
            }
        };
        let items = items.into_iter().map(|item| item.trim().trim_matches(['"', '\'']));
        items
            .filter(|item| !item.is_empty())
            .map(|item| given.parse(item, parse).map(Some))
            .collect()
    }

    /// Reads a path. A relative path in the settings file is resolved against that file's folder,
    /// not the working directory.
    pub(super) fn path(&mut self, key: &str, parse: Parse<PathBuf>) -> Result<Option<PathBuf>> {
        self.take(key).map(|given| self.resolve(&given, parse)).transpose()
    }

    /// Reads a setting that is a URL or a path. The inner result is `Ok` if `url` recognizes the
    /// text, and otherwise `Err` with the path.
    pub(super) fn url_or_path<T>(
        &mut self,
        key: &str,
        url: Parse<Option<T>>,
        path: Parse<PathBuf>,
    ) -> Result<Option<Result<T, PathBuf>>> {
        let Some(given) = self.take(key) else { return Ok(None) };
        Ok(Some(match given.one(url)? {
            Some(url) => Ok(url),
            None => Err(self.resolve(&given, path)?),
        }))
    }

    fn resolve(&self, given: &RawSetting, parse: Parse<PathBuf>) -> Result<PathBuf> {
        let path = given.one(parse)?;
        given.parse(&path.to_string_lossy(), pasted::check_not_url)?;
        if path.starts_with("~") {
            return Err(Error::setup(format!(
                "{}: write the whole path in place of ~",
                given.origin
            )));
        }
        Ok(if given.layer == Layer::File { self.file_dir.join(path) } else { path })
    }

    /// Reads a secret from `key`, or from the file named by `<key>_file`.
    pub(super) fn secret<T: Send + Sync + 'static>(
        &mut self,
        key: &str,
        parse: Parse<T>,
    ) -> Result<Option<Live<T>>> {
        match (self.take(key), self.take(&format!("{key}_file"))) {
            (Some(direct), Some(file)) if direct.layer == file.layer => Err(Error::setup(format!(
                "{} and {} are both set; keep one",
                direct.origin, file.origin
            ))),
            (direct, Some(file)) if direct.as_ref().is_none_or(|it| it.layer < file.layer) => {
                let path = self.resolve(&file, |text| Ok(text.into()))?;
                let live = Live::of_files(vec![path], move |texts| match texts.concat().trim() {
                    "" => Err(Error::setup(format!("{} names an empty file", file.origin))),
                    text => file.parse(text, parse),
                })?;
                self.live.add(&live);
                Ok(Some(live))
            }
            (direct, _) => direct.map(|given| given.one(parse).map(Live::fixed)).transpose(),
        }
    }

    /// An unknown key in the file is an error. An unknown variable is only a warning, because
    /// Kubernetes injects some.
    pub(super) fn check_for_unknown_keys(&self) -> Result<Vec<String>> {
        let mut warnings = self.warnings.clone();
        for (key, given) in &self.given {
            let nearest = self.nearest_known(key);
            if given.layer == Layer::File {
                let why = pasted::explain(key, format!("did you mean {nearest}?"));
                let message = format!("{} is not a setting; {why}", given.origin);
                return Err(Error::setup(message));
            }
            let nearest = nearest.to_uppercase().replace('.', "__");
            warnings.push(format!(
                "{} is not a setting, and is ignored; the nearest is PURSER_{nearest}",
                given.origin
            ));
        }
        Ok(warnings)
    }

    /// Returns the known key most similar to `key`. Also compares the last components alone, to
    /// catch a key in the wrong section.
    fn nearest_known(&self, key: &str) -> &str {
        let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
        let distance = |known: &&String| {
            if known.strip_prefix(key).is_some_and(|rest| rest.starts_with('.')) {
                return 0;
            }
            let whole = strsim::damerau_levenshtein(key, known);
            whole.min(1 + strsim::damerau_levenshtein(&last(key), &last(known)))
        };
        self.known.iter().min_by_key(distance).map_or("", String::as_str)
    }
}

impl RawSetting {
    fn one<T>(&self, parse: Parse<T>) -> Result<T> {
        match &self.value {
            Value::Text(text) => self.parse(text.trim(), parse),
            Value::List(_) => Err(Error::setup(format!("{}: must not be a list", self.origin))),
        }
    }

    fn parse<T>(&self, text: &str, parse: Parse<T>) -> Result<T> {
        parse(text).map_err(|invalid| {
            Error::setup(format!("{}: {}", self.origin, pasted::explain(text, invalid)))
        })
    }
}

pub fn read_text(path: &Path) -> Result<String> {
    read_text_within(path, MAX_FILE_MIB)
}

pub fn read_text_within(path: &Path, max_mib: u64) -> Result<String> {
    let max_size = max_mib << 20;
    let attempt = format!("read {}", path.display());
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_size + 1).read_to_end(&mut bytes))
        .during(&attempt)?;
    if bytes.len() as u64 > max_size {
        return Err(Error::setup(format!("cannot {attempt}: it is larger than {max_mib} MiB")));
    }
    decode_text(&bytes).during(attempt)
}
