//! The server's settings. Flags override environment variables, which override the settings file.

mod alerts;
mod atproto;
mod database;
mod gate;
mod live;
mod mail;
mod outbound;
mod robots;
mod source;
mod storage;
mod tables;
mod tls;
mod values;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use secrecy::{ExposeSecret, SecretString};
use tracing::level_filters::LevelFilter;

pub use self::alerts::{BreakGlassSettings, WebhookSettings};
pub use self::atproto::AtprotoSettings;
pub use self::database::Database;
pub use self::gate::{GateSettings, IssuerKeys, IssuerSettings};
pub use self::live::{Live, LiveFiles};
pub use self::mail::{MailSettings, RegistrationMode};
pub use self::outbound::{OutboundSettings, read_authorities};
pub use self::robots::ConfiguredRobot;
pub use self::source::{Source, read_text, read_text_within};
pub use self::storage::{BucketCredentials, BucketSettings, MinFree, Storage};
pub use self::tables::{Fields, Node, Tree};
pub use self::tls::{Tls, TlsSettings};

pub use self::values::{
    LogFormat, Origin, boolean, check_unambiguous, decode_text, duration, size,
};
use crate::error::{Error, Result};
use crate::platform::files;
use crate::policy::{HIGHEST_MINIMUM, Listener, Role};
use crate::types::{DisplayName, Label, RoleName};

/// The file in the data folder that [`Settings::served_origin_path`] names.
pub const SERVED_ORIGIN_FILE: &str = "served-at";

#[derive(Debug)]
pub struct Settings {
    pub data_dir: PathBuf,
    pub listen: Vec<SocketAddr>,
    pub admin_listen: Vec<SocketAddr>,
    pub base_url: Option<Origin>,
    pub admin_url: Option<Origin>,
    /// The name in page headers and email subjects.
    pub display_name: String,
    /// How to reach the operator: an email address, a URL or other text.
    pub operator_contact: Option<Label>,
    tls: Option<TlsSettings>,
    admin_tls: Option<TlsSettings>,
    pub database: Live<Database>,
    pub storage: Storage,
    pub min_free: MinFree,
    pub bootstrap_secret: Option<Live<SecretString>>,
    /// `None` lets the captain (the hold's owner) decide.
    pub hold_public: Option<bool>,
    pub allow_all_crew: bool,
    /// Whether a push may create a namespace that no account or team owns.
    pub shared_namespaces: bool,
    /// `None` for the default: every account with a password.
    pub second_factor_required_for: Option<Vec<Role>>,
    /// Argon2's memory cost for new password hashes. No setting changes it: only the in-process test
    /// server lowers it.
    pub password_memory_kib: u32,
    pub registration_mode: RegistrationMode,
    pub mail: Option<MailSettings>,
    /// `None` when ATProto is disabled.
    pub atproto: Option<AtprotoSettings>,
    pub gate: GateSettings,
    pub outbound: OutboundSettings,
    /// The trust score that a session needs for a sensitive action.
    pub trust_minimum: u8,
    pub cors_origins: Vec<Origin>,
    pub rate_limit_enabled: bool,
    pub trusted_proxies: Vec<IpNet>,
    pub registry_enabled: bool,
    pub max_blob_size: u64,
    pub upload_lifetime: Duration,
    pub namespace_quota: Option<u64>,
    pub gc_grace: Duration,
    /// `None` disables scheduled garbage collection.
    pub gc_interval: Option<Duration>,
    pub evidence_enabled: bool,
    /// Whether a contact invitation can create an account for someone who has none.
    pub contact_invitations: bool,
    pub max_chunk_size: u64,
    pub max_staged_size: u64,
    pub evidence_quota: u64,
    pub evidence_metadata_quota: u64,
    /// How long a closed incident is kept. `None` keeps it forever.
    pub evidence_retention: Option<Duration>,
    pub viewer_legacy_alias: bool,
    pub webhook: Option<WebhookSettings>,
    /// `None` when break-glass is disabled.
    pub break_glass: Option<BreakGlassSettings>,
    pub header_timeout: Duration,
    pub body_idle_timeout: Duration,
    pub shutdown_timeout: Duration,
    /// This limit and the next two apply per listener.
    pub max_connections: usize,
    pub max_requests: usize,
    pub max_uploads: usize,
    pub log_level: LevelFilter,
    pub log_format: LogFormat,
    pub live_files: LiveFiles,
    /// Warnings about valid but questionable settings, to log once logging has started.
    pub warnings: Vec<String>,
    /// Errors that `config check` reports, but that a server only works around, so that it still starts
    /// after an upgrade.
    pub ambiguous: Vec<String>,
}

impl Settings {
    /// Parses and validates all settings. There is no separate list of keys: a key is known because
    /// this function reads it.
    pub fn read(mut source: Source) -> Result<Self> {
        use values::{address, count, log_level, network};

        let source = &mut source;
        let data_dir = source.path("data_dir", |text| Ok(text.into()))?.unwrap_or("./data".into());
        let mut listeners = |key, port| -> Result<Vec<SocketAddr>> {
            match source.list(key, address)? {
                None => Ok(vec![([127, 0, 0, 1], port).into()]),
                Some(none) if none.is_empty() => {
                    Err(Error::setup(format!("{key} needs an address")))
                }
                Some(given) => Ok(given),
            }
        };
        let seconds = Duration::from_secs;

        let (listen, admin_listen) = (listeners("listen", 8080)?, listeners("admin_listen", 8081)?);
        let second_factor_roles: Option<Vec<RoleName>> =
            source.list("second_factor.required_for", str::parse)?;

        let evidence_quota = source.one("evidence.account_quota", size)?.unwrap_or(10_000_000_000);

        let mut settings = Self {
            listen,
            admin_listen,
            base_url: source.one("base_url", str::parse)?,
            admin_url: source.one("admin_url", str::parse)?,
            display_name: source
                .one("display_name", str::parse::<DisplayName>)?
                .map_or("Purser".into(), |it| it.to_string()),
            operator_contact: source.one("operator_contact", str::parse)?,
            tls: TlsSettings::read(source, "tls")?,
            admin_tls: TlsSettings::read(source, "admin_tls")?,
            database: source
                .secret("database_url", str::parse)?
                .unwrap_or_else(|| Live::fixed(Database::Sqlite(data_dir.join("purser.db")))),
            storage: Storage::read(source, &data_dir)?,
            min_free: source.one("storage.min_free", str::parse)?.unwrap_or(MinFree::Default),
            bootstrap_secret: source.secret("bootstrap_secret", |text| Ok(text.into()))?,
            hold_public: source.one("hold.public", boolean)?,
            shared_namespaces: source.one("hold.shared_namespaces", boolean)?.unwrap_or(true),
            allow_all_crew: source.one("hold.allow_all_crew", boolean)?.unwrap_or(false),
            gate: GateSettings::read(source, second_factor_roles.as_deref().unwrap_or_default())?,
            second_factor_required_for: second_factor_roles
                .map(|names| names.iter().filter_map(|name| name.parse().ok()).collect()),
            trust_minimum: source.one("trust.minimum", values::trust)?.unwrap_or(HIGHEST_MINIMUM),
            password_memory_kib: 19 * 1024,
            registration_mode: source
                .one("registration.mode", str::parse)?
                .unwrap_or(RegistrationMode::Disabled),
            mail: MailSettings::read(source)?,
            atproto: AtprotoSettings::read(source)?,
            outbound: OutboundSettings::read(source)?,
            cors_origins: source.list("cors.origins", str::parse)?.unwrap_or_default(),
            rate_limit_enabled: source.one("rate_limit.enabled", boolean)?.unwrap_or(true),
            trusted_proxies: source.list("trusted_proxies", network)?.unwrap_or_default(),
            registry_enabled: source.one("registry.enabled", boolean)?.unwrap_or(true),
            max_blob_size: source.one("registry.max_blob_size", size)?.unwrap_or(256 << 30),
            upload_lifetime: source
                .lifetime("registry.upload_lifetime")?
                .unwrap_or(seconds(24 * 3600)),
            namespace_quota: source.one("registry.namespace_quota", size)?,
            gc_grace: source.lifetime("registry.gc_grace")?.unwrap_or(seconds(2 * 3600)),
            gc_interval: source
                .one("registry.gc_interval", values::duration_or_never)?
                .unwrap_or(Some(seconds(6 * 3600))),
            evidence_enabled: source.one("evidence.enabled", boolean)?.unwrap_or(true),
            contact_invitations: source
                .one("evidence.contact_invitations", boolean)?
                .unwrap_or(true),
            max_chunk_size: source.one("evidence.max_chunk_size", size)?.unwrap_or(256 << 20),
            max_staged_size: source.one("evidence.max_staged_size", size)?.unwrap_or(8 << 30),
            evidence_quota,
            evidence_metadata_quota: source
                .one("evidence.metadata_quota", size)?
                .unwrap_or((evidence_quota / 20).max(4_000_000)),
            evidence_retention: source.lifetime("evidence.retention")?,
            viewer_legacy_alias: source.one("viewer.legacy_alias", boolean)?.unwrap_or(false),
            webhook: WebhookSettings::read(source)?,
            break_glass: BreakGlassSettings::read(source)?,
            header_timeout: source.one("http.header_timeout", duration)?.unwrap_or(seconds(30)),
            body_idle_timeout: source
                .one("http.body_idle_timeout", duration)?
                .unwrap_or(seconds(60)),
            shutdown_timeout: source.one("http.shutdown_timeout", duration)?.unwrap_or(seconds(25)),
            max_connections: source.one("http.max_connections", count)?.unwrap_or(1024),
            max_requests: source.one("http.max_requests", count)?.unwrap_or(512),
            max_uploads: source.one("http.max_uploads", count)?.unwrap_or(64),
            log_level: source.one("log.level", log_level)?.unwrap_or(LevelFilter::INFO),
            log_format: source.one("log.format", str::parse)?.unwrap_or(LogFormat::Auto),
            data_dir,
            live_files: source.live.clone(),
            warnings: source.check_for_unknown_keys()?,
            ambiguous: source.ambiguous.clone(),
        };
        if settings.listen.iter().any(|at| at.port() != 0 && settings.admin_listen.contains(at)) {
            return Err(Error::setup("listen and admin_listen must be different addresses"));
        }
        if settings.max_chunk_size > (settings.max_staged_size / 4).min(2 << 30) {
            return Err(Error::setup(
                "evidence.max_chunk_size can be at most 2 GiB, and a quarter of evidence.max_staged_size",
            ));
        }
        if settings.registration_mode == RegistrationMode::Open && settings.mail.is_none() {
            return Err(Error::setup(
                "registration.mode is open, which needs mail.url and mail.from to confirm addresses",
            ));
        }
        settings.warnings.extend(settings.collect_warnings());
        Ok(settings)
    }

    fn collect_warnings(&self) -> Vec<String> {
        let is_exposed = self.admin_listen.iter().any(|at| !at.ip().to_canonical().is_loopback());
        let own = [
            (
                self.bootstrap_secret
                    .as_ref()
                    .is_some_and(|it| it.get().expose_secret().len() < 16),
                "bootstrap_secret is short enough to guess",
            ),
            (
                self.tls.is_some() && !self.public_origin().is_secure(),
                "the public listener speaks only TLS, but base_url is http",
            ),
            (
                is_exposed && self.admin_tls.is_none(),
                "the private listener is bound beyond loopback without TLS, so admins' passwords cross the \
                 network in the clear; set admin_tls.cert_file and admin_tls.key_file",
            ),
        ];
        let origin = self.public_origin();
        applicable(own)
            .chain(self.database.get().warnings())
            .chain(self.storage.warnings())
            .chain(self.outbound.warning())
            .chain(self.break_glass.iter().map(|it| it.warning(self.mail.is_some())))
            .chain(self.atproto.iter().flat_map(|it| it.warnings(&origin)))
            .chain(self.gate.warnings(self.atproto.is_some(), &origin))
            .collect()
    }

    /// Returns the default settings for a data folder that holds its own database, keys and blobs.
    pub fn of_folder(data_dir: &Path) -> Result<Self> {
        let mut source = Source::default();
        let text =
            data_dir.to_str().ok_or_else(|| Error::setup("the folder's path is not UTF-8"))?;
        source.flag("data_dir", Some(text));
        Self::read(source)
    }

    /// Whether this server could be one of several nodes: it uses both Postgres and a bucket.
    pub fn may_have_peers(&self) -> bool {
        matches!(self.storage, Storage::Bucket(_))
            && matches!(*self.database.get(), Database::Postgres(_))
    }

    pub fn tls(&self, listener: Listener) -> Option<&TlsSettings> {
        match listener {
            Listener::Public => self.tls.as_ref(),
            Listener::Private => self.admin_tls.as_ref(),
        }
    }

    /// Returns the robots that CI jobs and client certificates can sign in as.
    pub fn configured_robots(&self) -> impl Iterator<Item = &ConfiguredRobot> {
        let jobs = self.gate.ci.iter().flat_map(|it| &it.robots).map(|it| &it.robot);
        let services = self.tls.iter().chain(&self.admin_tls).flat_map(|it| &it.services);
        jobs.chain(services.map(|it| &it.robot))
    }

    /// Reads the settings for a gate that has no database: the gate's own, and the ATProto settings
    /// for resolving handles.
    pub fn read_for_standalone_gate(
        mut source: Source,
    ) -> Result<(GateSettings, Option<AtprotoSettings>)> {
        let read = (GateSettings::read(&mut source, &[])?, AtprotoSettings::read(&mut source)?);
        source.check_for_unknown_keys().map(|_| read)
    }

    /// If `base_url` is not set, uses the origin that the server saved. For processes that run
    /// beside the server without its flags.
    pub fn adopt_served_origin(&mut self) {
        if self.base_url.is_none() {
            self.base_url =
                read_text(&self.served_origin_path()).ok().and_then(|it| it.parse().ok());
        }
    }

    /// The public listener's origin, for links in email and for passkeys. These must never rely on
    /// a request's `Host` header.
    pub fn public_origin(&self) -> Origin {
        configured_or_local(self.base_url.as_ref(), &self.listen, self.tls.is_some())
    }

    pub fn private_origin(&self) -> Origin {
        configured_or_local(self.admin_url.as_ref(), &self.admin_listen, self.admin_tls.is_some())
    }

    /// The file where the server saves its public origin, for host commands that run without its
    /// flags.
    pub fn served_origin_path(&self) -> PathBuf {
        self.data_dir.join(SERVED_ORIGIN_FILE)
    }

    /// The path of the marker file that `purser move` leaves beside a SQLite database.
    pub fn moved_marker_path(&self) -> Option<PathBuf> {
        let Database::Sqlite(path) = &*self.database.get() else { return None };
        Some(path.with_added_extension("moved"))
    }

    /// The folder whose disk receives uploads. For a bucket, the data folder.
    pub fn blobs_dir(&self) -> PathBuf {
        match &self.storage {
            Storage::Folder(folder) => folder.clone(),
            Storage::Bucket(_) => self.data_dir.clone(),
        }
    }

    /// The folder whose disk the database is on. For Postgres, the data folder.
    pub fn database_dir(&self) -> PathBuf {
        match &*self.database.get() {
            Database::Sqlite(path) => files::parent(path).to_owned(),
            Database::Postgres(_) => self.data_dir.clone(),
        }
    }

    /// Whether opening the store would create it.
    pub fn store_is_absent(&self) -> bool {
        matches!(&*self.database.get(), Database::Sqlite(path) if matches!(path.try_exists(), Ok(false)))
    }
}

/// Returns the warnings whose condition is true.
fn applicable<const N: usize>(warnings: [(bool, &str); N]) -> impl Iterator<Item = String> {
    warnings.into_iter().filter(|(applies, _)| *applies).map(|(_, it)| it.into())
}

fn configured_or_local(
    configured: Option<&Origin>,
    addresses: &[SocketAddr],
    has_tls: bool,
) -> Origin {
    let first = addresses.first().copied().unwrap_or(([127, 0, 0, 1], 80).into());
    configured.cloned().unwrap_or_else(|| Origin::local(first, has_tls))
}

#[cfg(test)]
mod tests;
