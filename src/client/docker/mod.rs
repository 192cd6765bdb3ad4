//! Docker's credential helper. Purser stores the secret, and Docker's config only names the helper.

mod config;
mod link;
mod logins;

pub use self::config::DockerConfig;
pub use self::link::{HELPER, link_helper};
pub use self::logins::{Logins, RegistryLogin};

/// Extracts the host from a registry address, which may have a scheme and a path.
pub fn host_of(server: &str) -> String {
    let server = server.trim_start_matches('\u{feff}').trim().to_ascii_lowercase();
    let rest = server.split_once("://").map_or(&*server, |(_, rest)| rest);
    rest.split('/').next().unwrap_or_default().to_owned()
}
