//! A listener's TLS certificate, and the certificate authorities that it trusts for client
//! certificates.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use x509_cert::der::Decode;

use super::tables::Node;
use super::{ConfiguredRobot, Live, Source};
use crate::error::{During, Error, Result};
use crate::policy::AuthMethod;
use crate::types::Timestamp;

#[derive(Debug)]
pub struct TlsSettings {
    pub current: Live<Tls>,
    pub asks_for_certificates: bool,
    pub services: Vec<Service>,
}

pub struct Tls {
    pub config: Arc<ServerConfig>,
    pub clients: Arc<dyn ClientCertVerifier>,
    /// When the server's own certificate expires. `None` if its validity cannot be parsed.
    pub expires_at: Option<Timestamp>,
}

/// The robot that a client certificate signs in as.
#[derive(Debug)]
pub struct Service {
    /// A DNS name or a URI among the certificate's alternative names.
    pub name: String,
    pub robot: ConfiguredRobot,
}

impl TlsSettings {
    /// `section` is `tls` or `admin_tls`.
    pub(super) fn read(source: &mut Source, section: &str) -> Result<Option<Self>> {
        let [chain, key, authorities, revoked] =
            ["cert_file", "key_file", "client_ca_file", "client_crl_file"]
                .map(|name| source.path(&format!("{section}.{name}"), |text| Ok(text.into())));
        let (authorities, revoked) = (authorities?, revoked?);
        let services = source.nested(&format!("{section}.services"))?;
        let asks_for_certificates = authorities.is_some();
        if !asks_for_certificates && (revoked.is_some() || services.is_some()) {
            return Err(Error::setup(format!("client certificates need {section}.client_ca_file")));
        }
        let files: Vec<PathBuf> = match (chain?, key?) {
            (Some(chain), Some(key)) => {
                [chain, key].into_iter().chain(authorities).chain(revoked).collect()
            }
            (None, None) if !asks_for_certificates => return Ok(None),
            _ => {
                return Err(Error::setup(format!(
                    "TLS needs both {section}.cert_file and {section}.key_file"
                )));
            }
        };
        let current = Live::of_files(files.clone(), move |texts| {
            Tls::new(files.iter().zip(texts).map(|(path, text)| Pem { path, text }))
        })?;
        source.live.add(&current);
        let services =
            services.map_or(Ok(Vec::new()), |all| all.each(|it| Service::read(it, section)))?;
        Ok(Some(Self { current, asks_for_certificates, services }))
    }
}

impl Service {
    fn read(node: &Node, section: &str) -> Result<Self> {
        let fields = node.fields(&["name", "account", "scopes"])?;
        let (name, account) =
            (fields.required("name")?.text()?, fields.required("account")?.parse()?);
        let scopes = fields.required("scopes")?.each(Node::parse)?.into_iter().collect();
        let robot = ConfiguredRobot::new(
            AuthMethod::Certificate,
            [section.into(), name.into()],
            account,
            scopes,
        )?;
        Ok(Self { name: name.to_owned(), robot })
    }

    /// Whether `name` is this service's name. DNS names are case-insensitive, and URIs are not.
    pub fn has_name(&self, name: &str) -> bool {
        self.name == name || !name.contains(':') && self.name.eq_ignore_ascii_case(name)
    }
}

impl Tls {
    /// `files` is the certificate chain and the key, optionally followed by the client CAs and then
    /// the revocation lists.
    fn new<'a>(mut files: impl Iterator<Item = Pem<'a>>) -> Result<Self> {
        let (chain, key) =
            files.next().zip(files.next()).ok_or_else(|| Error::internal("no key"))?;
        let provider = Arc::new(aws_lc_rs::default_provider());
        let clients = match files.next() {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(authorities) => {
                let (mut roots, attempt) = (RootCertStore::empty(), authorities.attempt());
                for authority in authorities.all("certificate")? {
                    roots.add(authority).during(&attempt)?;
                }
                let revoked = files.next().map(|it| it.all("revocation list")).transpose()?;
                // Client certificates are optional here and required per route, because a health
                // probe has none.
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                    .with_crls(revoked.unwrap_or_default())
                    .only_check_end_entity_revocation()
                    .allow_unauthenticated()
                    .build()
                    .during(attempt)?
            }
        };
        let private = PrivateKeyDer::from_pem_slice(key.text.as_bytes())
            .map_err(|_| key.missing_error("private key (for key_file, with no passphrase)"))?;
        let certificates: Vec<CertificateDer> = chain.all("certificate")?;
        let expires_at = certificates.first().and_then(expiry_of);
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(Error::internal)?
            .with_client_cert_verifier(clients.clone())
            .with_single_cert(certificates, private)
            .during(format!(
                "{} with {}, which must be the key of its first certificate",
                chain.attempt(),
                key.path.display()
            ))?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        if clients.offer_client_auth() {
            // Disable resumption, because a resumed session does not present its certificate again.
            config.session_storage = Arc::new(NoServerSessionStorage {});
        }
        Ok(Self { config: config.into(), clients, expires_at })
    }
}

fn expiry_of(certificate: &CertificateDer) -> Option<Timestamp> {
    let certificate = x509_cert::Certificate::from_der(certificate).ok()?;
    Some(certificate.tbs_certificate().validity().not_after.to_system_time().into())
}

struct Pem<'a> {
    path: &'a Path,
    text: &'a str,
}

impl Pem<'_> {
    fn attempt(&self) -> String {
        format!("use {}", self.path.display())
    }

    /// Replaces the parser's error, which could quote a private key.
    fn missing_error(&self, what: &str) -> Error {
        Error::setup(format!("{} has no {what} in PEM form", self.path.display()))
    }

    fn all<T: PemObject>(&self, what: &str) -> Result<Vec<T>> {
        let all = T::pem_slice_iter(self.text.as_bytes()).collect::<Result<Vec<_>, _>>();
        all.ok().filter(|all| !all.is_empty()).ok_or_else(|| self.missing_error(what))
    }
}
