//! `purser login` and `purser logout`

use clap::Args;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Remote, credential_helper};
use crate::cli::terminal::{ask, ask_secret, note, say};
use crate::client::docker::{DockerConfig, Logins};
use crate::client::{
    Api, Approval, Client, DeviceFlow, DeviceToken, Home, KeySet, SignIn, label_with_hostname,
};
use crate::error::{Error, Result};
use crate::types::{Label, TokenId, Username};

const FACTORS: &str = "/v1/account/second-factor";

#[derive(Args)]
pub struct Login {
    #[command(flatten)]
    remote: Remote,
    /// Sign in without a browser. The password and a code (from an authenticator app, or a recovery
    /// code) are prompted for, or read as lines of standard input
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
struct OwnAccount {
    features: Features,
}

#[derive(Deserialize)]
struct Features {
    evidence: bool,
    registry: bool,
}

#[derive(Deserialize)]
struct Enrolment {
    secret: Label,
    otpauth_url: Label,
}

#[derive(Deserialize)]
struct CreatedToken {
    token: SecretString,
    token_id: TokenId,
}

impl Login {
    pub async fn run(self) -> Result<()> {
        let client =
            Client::connect(self.remote.server, self.remote.trust.ca_file.as_deref(), None)?;
        let has_queue = client.queued_recordings().is_ok_and(|count| count > 0);
        let Client { api, home, ca_file, .. } = client;
        let server = api.server.clone();
        if !server.is_secure() && !server.is_loopback() {
            note(format!(
                "warning: {server} is not https, so your credentials cross the network in the clear"
            ));
        }
        // Fetching the keys also confirms that this is a Purser server before a password is sent.
        let server_keys = KeySet::fetch(&api).await.map_err(|error| {
            Error::setup(format!(
                "{server} does not answer as Purser's public listener does: {error}"
            ))
        })?;
        let anonymous = api.for_signing_in(home.device_key(&server)?);
        let (username, session) = match self.username {
            Some(username) => by_password(&anonymous, username).await?,
            None => by_approval(&anonymous).await?,
        };
        let api = api.with([session.clone()]);

        let mut earlier = home.sign_in()?.filter(|it| it.server == server);
        if earlier.take_if(|it| it.username != username).is_some() {
            credential_helper::forget(&home, server.authority()).await?;
        }
        let OwnAccount { features } = api.get("/v1/account").await?;
        let earlier = earlier.and_then(|it| it.recorder);
        let recorder = match features.evidence {
            true => Some(device_token(&api, earlier, has_queue).await?),
            false => earlier,
        };
        server_keys.remember(&home, &api)?;
        let sign_in = SignIn { server, ca_file, username, session, recorder };
        home.save_sign_in(Some(&sign_in))?;
        if features.registry
            && DockerConfig::load()
                .is_ok_and(|docker| docker.uses_helper(sign_in.server.authority()))
        {
            Logins::load(&home)?.renew(&sign_in).await?;
        }
        say(format!("signed in to {} as {}", sign_in.server, sign_in.username))
    }
}

async fn by_approval(api: &Api) -> Result<(Username, SecretString)> {
    let flow = DeviceFlow::start(api).await?;
    note(format!(
        "Open this in a browser, and check that it shows the code {}:\n\n  {}\n\nWaiting for you to let this machine in…",
        flow.user_code, flow.verification_uri_complete
    ));
    let Approval { username, access_token } = flow.wait(api).await?;
    Ok((username, access_token))
}

async fn by_password(api: &Api, username: Username) -> Result<(Username, SecretString)> {
    let login =
        json!({"username": username, "password": ask_secret("Password: ")?.expose_secret()});
    let session: Session = api.post("/v1/auth/login", login).await?;
    complete_second_factor(&api.with([session.token.clone()]), &session).await?;
    Ok((username, session.token))
}

async fn complete_second_factor(api: &Api, session: &Session) -> Result<()> {
    let (step, prompt) = if session.second_factor_verification_required {
        ("totp/verify", "Code from your authenticator app, or a recovery code: ")
    } else if session.account.second_factor_setup_state == "setup_required" {
        let Enrolment { secret, otpauth_url } =
            api.post(&format!("{FACTORS}/totp/enroll"), json!({})).await?;
        note(format!(
            "This account needs a second factor. Add this key to an authenticator app:\n\n  {secret}\n  {otpauth_url}\n"
        ));
        ("totp/confirm", "Code from your authenticator app: ")
    } else {
        return Ok(());
    };
    loop {
        let code = ask(prompt)?;
        let is_recovery =
            session.second_factor_verification_required && code.contains(char::is_alphabetic);
        let step = if is_recovery { "recovery-codes/verify" } else { step };
        match api.post::<Value>(&format!("{FACTORS}/{step}"), json!({"code": code})).await {
            // Prompt again after a wrong code. Restarting enrolment would invalidate the key that
            // the user has just added to their app.
            Err(error) if error.status == Some(400) => note(error),
            answer => return Ok(answer.map(drop)?),
        }
    }
}

/// Returns this machine's capture token. An existing token that still works is reused, because a
/// recording may be using it. One that belongs to no device is replaced once nothing is queued.
/// The token never expires, so it cannot lapse unnoticed and then fail
/// in an emergency.
async fn device_token(
    api: &Api,
    mut earlier: Option<DeviceToken>,
    has_queue: bool,
) -> Result<DeviceToken> {
    if let Some(earlier) = earlier.take_if(|it| it.is_on_device || has_queue)
        && api
            .with([earlier.device_token.clone()])
            .get::<Value>("/v1/incidents?limit=1")
            .await
            .is_ok()
    {
        return Ok(earlier);
    }
    let new = json!({"label": label_with_hostname("Recorder"), "scopes": ["incidents:capture"], "expires_at": null, "on_device": true});
    let CreatedToken { token, token_id } = api.post("/v1/account/tokens", new).await?;
    note("This machine also gets a token that can only record, and lasts until `purser logout`.");
    if let Some(replaced) = earlier {
        api.revoke_secret(&replaced.device_token).await?;
    }
    Ok(DeviceToken { device_token: token, device_token_id: token_id, is_on_device: true })
}

pub async fn logout() -> Result<()> {
    let home = Home::locate()?;
    let saved = home.sign_in()?.ok_or_else(|| Error::setup("you are not signed in"))?;
    // Delete the local credentials first, because the user may be offline and in a hurry.
    home.save_sign_in(None)?;
    let docker = Logins::load(&home)?.set(saved.server.authority(), None)?;
    let api = saved.api()?;
    let revoked = async {
        if let Some(recorder) = &saved.recorder {
            api.revoke_secret(&recorder.device_token).await?;
        }
        if let Some(docker) = &docker {
            docker.revoke(&api).await?;
        }
        api.revoke_secret(&saved.session).await
    };
    revoked.await.map_err(|error| {
        Error::setup(format!(
            "signed out, but the server did not revoke this machine's tokens ({error}); \
             remove this machine at {}/account/devices",
            saved.server
        ))
    })?;
    say("signed out; your keys are still on this machine")
}
