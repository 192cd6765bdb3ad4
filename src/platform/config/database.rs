//! The `database_url` setting.

use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use crate::types::Invalid;

#[derive(Debug)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(SecretString),
}

impl Database {
    pub(super) fn warning(&self) -> Option<String> {
        let Self::Postgres(url) = self else { return None };
        let url = Url::parse(url.expose_secret()).ok().filter(|url| !is_local(url))?;
        let mode = tls_mode(&url).filter(|mode| !mode.to_lowercase().starts_with("verify"))?;
        Some(format!(
            "with sslmode={mode}, anyone on the network path to Postgres can impersonate it"
        ))
    }
}

impl FromStr for Database {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = || Invalid::new("must be postgres://user@host/database or sqlite:FILE");
        let (scheme, rest) = text.split_once(':').ok_or_else(invalid)?;
        match scheme.to_ascii_lowercase().as_str() {
            "postgres" | "postgresql" => {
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
    query_value(url, ["host", "hostaddr"]).or_else(in_url).or_else(in_environment).is_none_or(
        |host| {
            let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
            host.starts_with('/')
                || host.eq_ignore_ascii_case("localhost")
                || address.is_ok_and(|it| it.to_canonical().is_loopback())
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mode(url: &str) -> (Option<String>, bool) {
        let database: Database = url.parse().unwrap();
        let Database::Postgres(url) = &database else { panic!() };
        (tls_mode(&url.expose_secret().parse().unwrap()), database.warning().is_some())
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
}
