//! `purser login` and `purser logout`

use clap::Args;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Remote;
use crate::cli::terminal::{ask, ask_secretly, note, say};
use crate::client::{Api, Client, Home, KeySet, Refusal, SignIn};
use crate::error::{Error, Result};
use crate::types::{Label, TokenId, Username};

const TOTP: &str = "/v1/account/second-factor/totp";

#[derive(Args)]
pub struct Login {
    #[command(flatten)]
    remote: Remote,
    /// Asked for if left out. The password and the code always are, or are lines of standard input
    #[arg(long, short)]
    username: Option<Username>,
}

#[derive(Deserialize)]
struct Session {
    token: SecretString,
    second_factor_verification_required: bool,
    account: Account,
}

#[derive(Deserialize)]
struct Account {
    second_factor_setup_state: String,
}

#[derive(Deserialize)]
struct Enrolment {
    secret: Label,
    otpauth_url: Label,
}

#[derive(Deserialize)]
struct Minted {
    token: SecretString,
    token_id: TokenId,
}

impl Login {
    pub async fn run(self) -> Result<()> {
        let Client { api, home, .. } = Client::connect(self.remote.server, None)?;
        let server = api.server.clone();
        if !server.is_secure() && !server.is_loopback() {
            note(format!(
                "warning: {server} is not https, so your password crosses the network in the clear"
            ));
        }
        // Also finds out that it is a Purser server before a password goes to it.
        let server_keys = KeySet::fetch(&api).await?;
        let username = match self.username {
            Some(username) => username,
            None => ask("Username: ")?.parse()?,
        };
        let login =
            json!({"username": username, "password": ask_secretly("Password: ")?.expose_secret()});
        let session: Session = api.with([]).post("/v1/auth/login", login).await?;
        let api = api.with([session.token.clone()]);
        pass_the_gates(&api, &session).await?;

        let earlier = home.sign_in()?.filter(|it| it.server == server && it.username == username);
        let Minted { token, token_id } = device_token(&api, earlier).await?;
        server_keys.remember(&home, &api)?;
        let message = format!("signed in to {server} as {username}");
        home.save_sign_in(Some(&SignIn {
            server,
            username,
            session: session.token,
            device_token: token,
            device_token_id: token_id,
        }))?;
        say(message)
    }
}

async fn pass_the_gates(api: &Api, session: &Session) -> Result<()> {
    let step = if session.second_factor_verification_required {
        "verify"
    } else if session.account.second_factor_setup_state == "setup_required" {
        let Enrolment { secret, otpauth_url } =
            api.post(&format!("{TOTP}/enroll"), json!({})).await?;
        note(format!(
            "This account needs a second factor. Add this key to an authenticator app:\n\n  {secret}\n  {otpauth_url}\n"
        ));
        "confirm"
    } else {
        return Ok(());
    };
    loop {
        let code = json!({"code": ask("Code from your authenticator app: ")?});
        match api.post::<Value>(&format!("{TOTP}/{step}"), code).await {
            // Starting again would make the key that was just added to the app useless.
            Err(refusal) if refusal.code == "totp_challenge_invalid" => note(refusal),
            answer => return Ok(answer.map(drop)?),
        }
    }
}

/// Keeps the one that this machine has if it still works, since a recording may be running on it.
/// It does not expire: a recorder that has quietly lapsed fails at the worst moment.
async fn device_token(api: &Api, earlier: Option<SignIn>) -> Result<Minted> {
    if let Some(SignIn { device_token, device_token_id, .. }) = earlier
        && api.with([device_token.clone()]).get::<Value>("/v1/incidents?limit=1").await.is_ok()
    {
        return Ok(Minted { token: device_token, token_id: device_token_id });
    }
    let new = json!({"label": "recorder (purser login)", "scopes": ["incidents:capture"], "expires_at": null});
    Ok(api.post("/v1/account/tokens", new).await?)
}

pub async fn logout() -> Result<()> {
    let home = Home::locate()?;
    let saved = home.sign_in()?.ok_or_else(|| Error::setup("you are not signed in"))?;
    // Forgotten first: whoever is signing out may be in a hurry, and offline.
    home.save_sign_in(None)?;
    let api = Api::new(saved.server)?.with([saved.session]);
    let revoked = async {
        match api.delete(&format!("/v1/account/tokens/{}", saved.device_token_id)).await {
            Ok(()) | Err(Refusal { status: Some(404), .. }) => {
                api.post::<Value>("/v1/auth/logout", json!({})).await
            }
            Err(refusal) => Err(refusal),
        }
    };
    revoked.await.map_err(|refusal| {
        let id = saved.device_token_id;
        Error::setup(format!(
            "signed out, but the server did not revoke this machine's recorder token ({refusal}); \
             do that with DELETE /v1/account/tokens/{id}, or ask the operator to"
        ))
    })?;
    say("signed out; your keys are still on this machine")
}
