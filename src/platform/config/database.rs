//! The `database_url` setting.

use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::values::{check_password_is_encoded, is_loopback_host};
use crate::types::Invalid;

/// The query parameters that the driver understands.
const PARAMETERS: [&str; 18] = [
    "application_name",
    "dbname",
    "host",
    "hostaddr",
    "options",
    "password",
    "port",
    "ssl-ca",
    "ssl-cert",
    "ssl-key",
    "ssl-mode",
    "ssl-root-cert",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "statement-cache-capacity",
    "user",
];

#[derive(Debug)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(SecretString),
}

impl Database {
    pub(super) fn warnings(&self) -> Vec<String> {
        let Self::Postgres(url) = self else { return Vec::new() };
        let Ok(url) = Url::parse(url.expose_secret()) else { return Vec::new() };
        let unverified = tls_mode(&url)
            .filter(|mode| !is_local(&url) && !mode.to_lowercase().starts_with("verify"))
            .map(|mode| {
                format!(
                    "with sslmode={mode}, anyone on the network path to Postgres can impersonate it"
                )
            });
        let ignored = url
            .query_pairs()
            .filter(|(name, _)| !PARAMETERS.contains(&&**name) && !name.starts_with("options["))
            .map(|(name, _)| format!("database_url has the parameter {name}, which is ignored"));
        unverified.into_iter().chain(ignored).collect()
    }
}

impl FromStr for Database {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = || Invalid::new("must be postgres://user@host/database or sqlite:FILE");
        let (scheme, rest) = text.split_once(':').ok_or_else(invalid)?;
        match scheme.to_ascii_lowercase().as_str() {
            "postgres" | "postgresql" => {
                check_password_is_encoded(text, &PARAMETERS)?;
                let mut url = Url::parse(text).map_err(|_| invalid())?;
                // By default, the driver would accept any certificate, or a connection without TLS.
                if !is_local(&url) && tls_mode(&url).is_none() {
                    url.query_pairs_mut().append_pair("sslmode", "verify-full");
                }
                Ok(Self::Postgres(url.as_str().into()))
            }
            "sqlite" => match rest.trim_start_matches("//").split('?').next() {
                None | Some("" | ":memory:") => Err(invalid()),
                Some(path) => Ok(Self::Sqlite(path.into())),
            },
            _ => Err(invalid()),
        }
    }
}

fn query_value(url: &Url, names: [&str; 2]) -> Option<String> {
    let named = url.query_pairs().filter(|(name, _)| names.contains(&&**name));
    named.last().map(|(_, value)| value.into_owned())
}

fn tls_mode(url: &Url) -> Option<String> {
    query_value(url, ["sslmode", "ssl-mode"])
}

/// Whether the server is on loopback or a Unix socket. Determines the host in the same way as the
/// driver.
fn is_local(url: &Url) -> bool {
    let in_url = || Some(percent_decode_str(url.host_str()?).decode_utf8_lossy().into_owned());
    let in_environment = || std::env::var("PGHOSTADDR").or_else(|_| std::env::var("PGHOST")).ok();
    query_value(url, ["host", "hostaddr"])
        .or_else(in_url)
        .or_else(in_environment)
        .is_none_or(|host| host.starts_with('/') || is_loopback_host(&host))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mode(url: &str) -> (Option<String>, bool) {
        let database: Database = url.parse().unwrap();
        let Database::Postgres(url) = &database else { panic!() };
        (tls_mode(&url.expose_secret().parse().unwrap()), !database.warnings().is_empty())
    }

    #[test]
    fn a_server_elsewhere_is_verified_unless_that_is_switched_off() {
        for local in ["u@LocalHost/db", "127.0.0.9/db", "[::1]:1/db", "%2Frun/db", "x/db?host=/run"]
        {
            assert_eq!(mode(&format!("postgres://{local}")), (None, false), "{local}");
        }
        for remote in ["u:p@db.test/db", "localhost.test/db", "localhost/db?host=db.test"] {
            assert_eq!(mode(&format!("postgres://{remote}")), (Some("verify-full".into()), false));
        }
        assert_eq!(mode("postgres://db.test/db?sslmode=disable"), (Some("disable".into()), true));
        assert_eq!(mode("postgres://db.test/db?ssl-mode=require"), (Some("require".into()), true));
    }

    #[test]
    fn a_password_that_would_change_the_host_is_refused() {
        for password in ["12/ab", "ab/cd", "12?ab", "12?a=b", "12#ab", "a@b/c", "/ab"] {
            let refused =
                format!("postgres://purser:{password}@127.0.0.1/purser").parse::<Database>();
            assert!(refused.unwrap_err().to_string().contains("percent-encoded"), "{password}");
        }
        for url in
            ["u:12%2Fab@127.0.0.1/db", "u:a@b@127.0.0.1/db", "127.0.0.1/db?user=u@example.com"]
        {
            assert_eq!(mode(&format!("postgres://{url}")), (None, false), "{url}");
        }
        assert_eq!(mode("postgres://127.0.0.1/db?sslmod=require"), (None, true));
    }
}
