//! Client certificates, for as long as their connections last.

use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};

use crate::platform::clock::SharedClock;
use crate::platform::config::{Live, Tls};

const LOOK: Duration = Duration::from_secs(1);
/// For its expiry. It is also checked whenever the authorities or the revocation lists change.
const LOOKS_BETWEEN_CHECKS: u32 = 60;

/// The DNS names and URIs of a verified chain's first certificate.
pub fn names_in(chain: &[CertificateDer]) -> Option<Arc<[String]>> {
    let certificate = webpki::EndEntityCert::try_from(chain.first()?).ok()?;
    Some(
        certificate
            .valid_dns_names()
            .chain(certificate.valid_uri_names())
            .map(str::to_owned)
            .collect(),
    )
}

/// Returns once a chain that `verified_by` accepted would no longer be. With none, it never does.
pub async fn until_distrusted(
    chain: &[CertificateDer<'_>],
    mut verified_by: Arc<Tls>,
    tls: &Live<Tls>,
    clock: &SharedClock,
) {
    let Some((own, rest)) = chain.split_first() else { return std::future::pending().await };
    loop {
        for _ in 0..LOOKS_BETWEEN_CHECKS {
            tokio::time::sleep(LOOK).await;
            if !Arc::ptr_eq(&verified_by, &tls.get()) {
                break;
            }
        }
        verified_by = tls.get();
        let now =
            UnixTime::since_unix_epoch(Duration::from_secs(clock.now().seconds().unsigned_abs()));
        if verified_by.clients.verify_client_cert(own, rest, now).is_err() {
            return;
        }
    }
}
