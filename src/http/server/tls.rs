//! Reads the names in a client certificate, and re-verifies the certificate while its connection is
//! open.

use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};

use crate::platform::clock::SharedClock;
use crate::platform::config::{Live, Tls};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A certificate is re-verified after this many polls, to catch its expiry. It is also re-verified
/// as soon as a poll finds that the CAs or the revocation lists have changed.
const POLLS_BETWEEN_CHECKS: u32 = 60;

/// Returns the DNS names and URIs in a verified chain's leaf certificate.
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

/// Returns when `chain`, which `verified_by` accepted, stops passing verification. Never returns if
/// the chain is empty.
pub async fn until_distrusted(
    chain: &[CertificateDer<'_>],
    mut verified_by: Arc<Tls>,
    tls: &Live<Tls>,
    clock: &SharedClock,
) {
    let Some((leaf, intermediates)) = chain.split_first() else {
        return std::future::pending().await;
    };
    loop {
        for _ in 0..POLLS_BETWEEN_CHECKS {
            tokio::time::sleep(POLL_INTERVAL).await;
            if !Arc::ptr_eq(&verified_by, &tls.get()) {
                break;
            }
        }
        verified_by = tls.get();
        let now =
            UnixTime::since_unix_epoch(Duration::from_secs(clock.now().seconds().unsigned_abs()));
        if verified_by.clients.verify_client_cert(leaf, intermediates, now).is_err() {
            return;
        }
    }
}
