//! Signing in by having a person approve a code in their browser (RFC 8628).

use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::json;

use super::Api;
use crate::error::{Error, Result};
use crate::types::{Label, Username};

const SLOW_DOWN_BY: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
pub struct DeviceFlow {
    device_code: SecretString,
    pub user_code: Label,
    pub verification_uri_complete: Label,
    expires_in: u64,
    interval: u64,
}

#[derive(Deserialize)]
pub struct Approval {
    pub access_token: SecretString,
    pub username: Username,
}

impl DeviceFlow {
    pub async fn start(api: &Api) -> Result<Self> {
        let request =
            json!({"client_id": "purser", "device_name": label_with_hostname("purser login")});
        Ok(api.post("/v1/auth/device/code", request).await?)
    }

    /// Polls until the user answers or the code expires. Transient errors are retried.
    pub async fn wait(&self, api: &Api) -> Result<Approval> {
        let request = json!({
            "grant_type": "urn:ietf:params:oauth:grant-type:device_code",
            "device_code": self.device_code.expose_secret(),
        });
        let polling = async {
            let mut interval = Duration::from_secs(self.interval.clamp(1, 60));
            loop {
                tokio::time::sleep(interval).await;
                match api.post("/v1/auth/device/token", request.clone()).await {
                    Err(error) if error.code == "slow_down" => interval += SLOW_DOWN_BY,
                    Err(error) if error.code == "authorization_pending" || error.is_transient() => {
                    }
                    answer => return Ok(answer?),
                }
            }
        };
        let waited = tokio::time::timeout(Duration::from_secs(self.expires_in), polling).await;
        waited.map_err(|_| Error::setup("nobody approved it in time; run `purser login` again"))?
    }
}

/// Adds the hostname to a label, so that users can tell their machines' credentials apart.
pub fn label_with_hostname(what: &str) -> String {
    match hostname::get() {
        Ok(name) => format!("{what} on {}", name.to_string_lossy()),
        Err(_) => what.to_owned(),
    }
}
