//! Accounts, and what their holders do.

use aws_lc_rs::hmac;

use super::{Answer, Caller, Docker, Site, Value, json};

pub const PASSWORD: &str = "correct horse battery";

/// An account with a session, to which it derefs.
#[derive(Clone)]
pub struct User {
    pub id: String,
    pub name: String,
    pub session: Caller,
    /// The TOTP seed in base 32, once there is one.
    pub seed: String,
}

impl std::ops::Deref for User {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.session
    }
}

impl Site {
    pub async fn try_login(&self, username: &str, password: &str) -> Answer {
        self.anonymous()
            .post("/v1/auth/login", json!({"username": username, "password": password}))
            .await
    }

    pub async fn login_with(&self, username: &str, password: &str) -> User {
        let answer = self.try_login(username, password).await.is(201);
        let session = self.bearer(&answer.at("/token"));
        User {
            id: answer.at("/account/id"),
            name: username.to_owned(),
            session,
            seed: String::new(),
        }
    }

    pub async fn login(&self, username: &str) -> User {
        self.login_with(username, PASSWORD).await
    }
}

impl User {
    pub async fn with_totp(mut self, unix_seconds: u64) -> Self {
        self.seed = self.totp("enroll", None).await.is(201).at("/secret");
        self.totp("confirm", Some(&totp(&self.seed, unix_seconds))).await.is(200);
        self
    }

    pub async fn totp(&self, step: &str, code: Option<&str>) -> Answer {
        let body = code.map_or(json!({}), |code| json!({"code": code}));
        self.factor(&format!("totp/{step}"), body).await
    }

    pub async fn factor(&self, step: &str, body: Value) -> Answer {
        self.post(&format!("/v1/account/second-factor/{step}"), body).await
    }

    pub async fn recovery_codes(&self) -> Vec<String> {
        serde_json::from_value(
            self.factor("recovery-codes", json!({})).await.is(201).json()["codes"].take(),
        )
        .unwrap()
    }

    /// Mints an access token, and gives its ID and a caller that presents it.
    pub async fn token(&self, scopes: &[&str]) -> (String, Caller) {
        let answer = self.post("/v1/account/tokens", json!({"scopes": scopes})).await.is(201);
        (answer.at("/token_id"), self.site.bearer(&answer.at("/token")))
    }

    pub async fn docker_with(&self, scope: &str) -> Docker {
        Docker(self.site.basic(&self.name, self.token(&[scope]).await.1.secret()))
    }

    /// A registry client, with a token that narrows nothing.
    pub async fn docker(&self) -> Docker {
        self.docker_with("repository:*:pull,push,delete").await
    }

    pub async fn repository_path(&self, name: &str) -> String {
        let found = self.get(&format!("/v1/repositories?name={name}")).await.is(200);
        format!("/v1/repositories/{}", found.at("/repositories/0/repository_id"))
    }

    pub async fn set_visibility(&self, name: &str, visibility: &str) -> Answer {
        self.patch(&self.repository_path(name).await, json!({"visibility": visibility})).await
    }

    pub async fn grant(&self, repository: &str, account: &str, actions: &[&str]) -> Answer {
        let grant = json!({"repository": repository, "account": account, "actions": actions});
        self.post("/v1/repository-grants", grant).await
    }
}

/// RFC 6238 from its text, so that the server's library is not checked against itself.
pub fn totp(seed: &str, unix_seconds: u64) -> String {
    let seed = data_encoding::BASE32_NOPAD.decode(seed.as_bytes()).unwrap();
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &seed);
    let mac = hmac::sign(&key, &(unix_seconds / 30).to_be_bytes());
    let offset = usize::from(mac.as_ref()[19] & 0xf);
    let number = u32::from_be_bytes(mac.as_ref()[offset..offset + 4].try_into().unwrap());
    format!("{:06}", (number & 0x7fff_ffff) % 1_000_000)
}
