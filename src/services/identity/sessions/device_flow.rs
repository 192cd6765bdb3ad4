//! The OAuth device flow (RFC 8628): a program displays a code, and the user approves that code in
//! the portal.

use std::net::IpAddr;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use utoipa::ToSchema;

use super::{SessionRow, SignInMethod};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::store::Tx;
use crate::policy::{AccountFacts, Actor, Permit, Rule, Scopes, authorize, can};
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::secret::Kind;
use crate::services::identity::tokens::check_scopes;
use crate::services::identity::{Identity, NewToken, SessionOrigin};
use crate::types::{
    Flag, Label, SessionId, Timestamp, TokenId, Username, random, reveal, text_enum,
};

const LIFETIME: Duration = Duration::from_mins(10);
const INTERVAL: Duration = Duration::from_secs(2);

text_enum! {
    DeviceState {
        Pending = "pending",
        Approved = "approved",
        Denied = "denied",
    }
}

#[derive(Serialize, ToSchema)]
pub struct DeviceCodes {
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    device_code: SecretString,
    user_code: String,
    verification_uri: String,
    verification_uri_complete: String,
    expires_in: u64,
    interval: u64,
}

/// The details of a device request that the user sees before approving or denying it.
#[derive(sqlx_macros::FromRow)]
pub struct DeviceRequest {
    /// The name that the program reported for itself. It is not verified.
    pub label: Option<Label>,
    /// The scopes of the requested access token. Empty if the program asks for a session instead.
    pub scopes: Scopes,
    pub is_from_same_address: Flag,
    pub created_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
pub struct DeviceGrant {
    /// A session token, or an access token if the request asked for scopes.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    access_token: SecretString,
    token_type: &'static str,
    expires_in: u64,
    #[serde(skip_serializing_if = "String::is_empty")]
    scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_id: Option<TokenId>,
    username: Username,
}

#[derive(sqlx_macros::FromRow)]
struct DeviceRequestRow {
    state: DeviceState,
    session_id: Option<SessionId>,
    label: Option<Label>,
    scopes: Scopes,
    polled_at: Timestamp,
    expires_at: Timestamp,
}

impl Identity {
    pub async fn ask_for_device(
        &self,
        label: Option<Label>,
        scopes: Scopes,
        address: IpAddr,
    ) -> Result<DeviceCodes> {
        if !scopes.is_empty() {
            check_scopes(&scopes)?;
        }
        let (device_code, now) = (Kind::DeviceCode.generate(), self.context.now());
        let mut tx = self.context.store.begin().await?;
        let user_code = loop {
            let user_code = random::code(2);
            let insert = sqlx::query(
                "INSERT INTO device_requests
                     (device_code, user_code, address, label, scopes, state, polled_at, created_at, expires_at)
                 VALUES ($1, $2, $3, $4, $5, 'pending', 0, $6, $7) ON CONFLICT (user_code) DO NOTHING",
            )
            .bind(self.device_mac(device_code.expose_secret()))
            .bind(self.device_mac(&random::bare_code(&user_code)))
            .bind(self.device_mac(&address.to_string()))
            .bind(&label)
            .bind(&scopes)
            .bind(now)
            .bind(now + LIFETIME);
            if insert.execute(tx.db()).await?.rows_affected() == 1 {
                break user_code;
            }
        };
        tx.commit().await?;
        let (anonymous, action) = (&Actor::Anonymous, Action::DeviceRequest);
        self.context.audit.record_batched(Entry::new(
            anonymous,
            action,
            Outcome::Allowed,
            Rule::Anyone.name(),
        ));
        let verification_uri = format!("{}/account/device", self.context.settings.public_origin());
        Ok(DeviceCodes {
            verification_uri_complete: format!("{verification_uri}?user_code={user_code}"),
            verification_uri,
            device_code,
            user_code,
            expires_in: LIFETIME.as_secs(),
            interval: INTERVAL.as_secs(),
        })
    }

    /// Looks up a pending request by its user code. Only a failed lookup counts towards the attempt
    /// limit.
    pub async fn device_request(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        user_code: &str,
        address: IpAddr,
    ) -> Result<DeviceRequest> {
        let counter = self.device_counter(&permit.account_id);
        let mut tx = self.context.store.begin().await?;
        self.count_attempt_in(&mut tx, &counter).await?;
        let found = sqlx::query_as(
            "SELECT label, scopes, created_at, CASE WHEN address = $1 THEN 1 ELSE 0 END AS is_from_same_address
             FROM device_requests WHERE user_code = $2 AND state = 'pending' AND expires_at > $3",
        )
        .bind(self.device_mac(&address.to_string()))
        .bind(self.device_mac(&random::bare_code(user_code)))
        .bind(self.context.now())
        .fetch_optional(tx.db())
        .await?;
        if found.is_none() {
            tx.commit().await?;
        }
        found.ok_or_else(unknown_user_code)
    }

    pub async fn answer_device(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        user_code: &str,
        address: IpAddr,
        approve: bool,
    ) -> Result<()> {
        let DeviceRequest { scopes, .. } = self.device_request(permit, user_code, address).await?;
        let (state, action) = match approve {
            true => (DeviceState::Approved, Action::DeviceApprove),
            false => (DeviceState::Denied, Action::DeviceDeny),
        };
        let mut tx = self.context.store.begin().await?;
        self.lock_own_account(&mut tx, permit).await?;
        sqlx::query(
            "UPDATE device_requests SET state = $1, session_id = $2
             WHERE user_code = $3 AND state = 'pending' RETURNING state",
        )
        .bind(state)
        .bind(permit.actor().session_id())
        .bind(self.device_mac(&random::bare_code(user_code)))
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(unknown_user_code)?;
        let detail = if scopes.is_empty() { "session".to_owned() } else { scopes.join(" ") };
        self.context.commit(tx, Entry::allowed(permit, action).detail(detail)).await
    }

    /// Answers a program's poll. Once the request is approved, returns the credential exactly once.
    pub async fn poll_device(
        &self,
        device_code: &SecretString,
        origin: SessionOrigin,
    ) -> Result<DeviceGrant> {
        let (mac, now) = (self.device_mac(device_code.expose_secret().trim()), self.context.now());
        let polled: DeviceRequestRow = sqlx::query_as(
            "SELECT state, session_id, label, scopes, polled_at, expires_at FROM device_requests
             WHERE device_code = $1",
        )
        .bind(&mac)
        .fetch_optional(self.context.store.reader())
        .await?
        .ok_or_else(unknown_device_code)?;
        let (code, message) = match polled.state {
            _ if polled.expires_at <= now => (Code::ExpiredToken, "nobody approved it in time"),
            DeviceState::Approved => {
                return self.issue_device_credential(&mac, polled, origin).await;
            }
            DeviceState::Denied => (Code::AccessDenied, "the request was refused in the browser"),
            // Enforce only half the interval, because varying latency can make the polls of a
            // well-behaved client arrive closer together.
            DeviceState::Pending if now < polled.polled_at + INTERVAL / 2 => {
                (Code::SlowDown, "ask less often")
            }
            DeviceState::Pending => {
                let mut tx = self.context.store.begin().await?;
                let note =
                    sqlx::query("UPDATE device_requests SET polled_at = $1 WHERE device_code = $2");
                note.bind(now).bind(&mac).execute(tx.db()).await?;
                tx.commit().await?;
                (Code::AuthorizationPending, "nobody has approved it yet")
            }
        };
        Err(Error::new(code, message))
    }

    async fn issue_device_credential(
        &self,
        mac: &[u8],
        request: DeviceRequestRow,
        origin: SessionOrigin,
    ) -> Result<DeviceGrant> {
        let DeviceRequestRow { session_id, label, scopes, .. } = request;
        let origin = SessionOrigin { label: label.clone(), ..origin };
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        let (account, approver) = self.lock_approver(&mut tx, session_id).await?;
        sqlx::query("DELETE FROM device_requests WHERE device_code = $1 RETURNING state")
            .bind(mac)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(unknown_device_code)?;

        let (username, scope) = (account.username.clone(), scopes.join(" "));
        let (access_token, token_id, expires_at) = if scopes.is_empty() {
            let method = SignInMethod::Approval { by_verified_session: approver.verified.0 };

            let signed_in = self.open_session(tx, account, origin, method).await?;
            (signed_in.token, None, Some(signed_in.session.expires_at))
        } else {
            let actor = Actor::Account(self.session_principal(&account, approver));
            let facts = AccountFacts { account_id: account.id.clone() };
            let permit = authorize::<can::ManageCredentials>(&actor, facts, now)?;
            let device_id = self.register_device(&mut tx, &account.id, &origin).await?;
            let new = NewToken { label, scopes, expires_at: None, on_device: true };
            let entry = Entry::allowed(&permit, Action::TokenCreate);
            let minted = self.insert_token(&mut tx, &account, Some(device_id), new, entry).await?;
            tx.commit().await?;
            (minted.token, Some(minted.record.token_id), minted.record.expiry.expires_at)
        };
        let expires_in = now.until(expires_at.unwrap_or(now)).as_secs();
        Ok(DeviceGrant {
            access_token,
            token_type: "Bearer",
            expires_in,
            scope,
            token_id,
            username,
        })
    }

    async fn lock_approver(
        &self,
        tx: &mut Tx,
        id: Option<SessionId>,
    ) -> Result<(AccountRow, SessionRow)> {
        let session =
            SessionRow::by_id(tx.db(), id.as_ref()).await?.ok_or_else(unknown_device_code)?;
        let account = AccountRow::lock(tx, &session.account_id).await?;
        let may_act =
            account.is_active() && self.pending_step(&account, session.verified.0).is_none();
        may_act.then_some((account, session)).ok_or_else(unknown_device_code)
    }

    fn device_mac(&self, text: &str) -> Vec<u8> {
        self.context.keys.mac("device request", &[text.as_bytes()])
    }
}

fn unknown_user_code() -> Error {
    let message = "no device is waiting with that code; check it, or start again on the device";
    Error::new(Code::UserCodeInvalid, message)
}

fn unknown_device_code() -> Error {
    Error::new(Code::InvalidGrant, "the device code is unknown, used or withdrawn; start again")
}
