//! Discovers which OAuth authorization server handles the accounts of a PDS.

use serde::{Deserialize, Serialize};
use url::Url;

use super::OAuth;
use crate::error::{Error, Result};
use crate::platform::net::failure;

#[derive(Deserialize)]
struct Resource {
    resource: Url,
    authorization_servers: Vec<Url>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AuthServer {
    pub issuer: String,
    pub authorization_endpoint: Url,
    pub pushed_authorization_request_endpoint: Url,
    pub token_endpoint: Url,
    pub revocation_endpoint: Option<Url>,
}

impl OAuth {
    /// Fetches the metadata of the authorization server for `pds`. Each metadata document must
    /// describe the server that served it, so that one server cannot impersonate another.
    pub(super) async fn discover(&self, pds: &Url) -> Result<AuthServer> {
        let http = &self.resolver.http;
        let well_known =
            |base: &Url, name| base.join(&format!("/.well-known/{name}")).map_err(Error::internal);
        http.check(pds)?;
        let resource: Resource =
            http.get(&well_known(pds, "oauth-protected-resource")?).await?.json()?;
        let issuer = match &resource.authorization_servers[..] {
            [only] if resource.resource.origin() == pds.origin() => only,
            _ => return Err(failure(pds, "does not name one authorization server for itself")),
        };
        http.check(issuer)?;
        let server: AuthServer =
            http.get(&well_known(issuer, "oauth-authorization-server")?).await?.json()?;
        if server.issuer != issuer.origin().ascii_serialization() {
            return Err(failure(issuer, "claims to be another authorization server"));
        }
        // The user's browser is redirected to this endpoint, so reject unsafe URLs such as
        // `javascript:`.
        http.check(&server.authorization_endpoint)?;
        Ok(server)
    }
}
