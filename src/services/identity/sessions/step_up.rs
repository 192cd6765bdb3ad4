//! Step-up: raising a session's trust by authenticating again, and detecting when a session is used
//! from a different network.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use super::{SessionRow, with_session};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Actor, Assurance, AuthMethod, Credential, Guest, Permit, Principal, can};
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::authenticate::invalid_token;
use crate::services::identity::throttle::Attempt;
use crate::services::identity::{Account, Identity};
use crate::services::seal;
use crate::types::{AccountId, Flag};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TypedPassword {
    #[schema(value_type = String, format = Password)]
    password: SecretString,
}

impl Identity {
    /// Performs step-up with the password. Only an account with no second factor may do this.
    pub async fn prove_password(
        self: &Arc<Self>,
        permit: &Permit<can::UseSession>,
        TypedPassword { password }: TypedPassword,
        address: IpAddr,
    ) -> Result<Account> {
        let (actor, action) = (permit.actor().clone(), Action::FactorVerify);
        let username = actor.principal().ok_or_else(invalid_token)?.username.to_string();
        let attempt = Attempt { actor, action, username, password, address, as_only_factor: false };
        let wrong = || Error::new(Code::InvalidCredentials, "that is not your password");
        self.check_password(attempt).await?.ok_or_else(wrong)?;

        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        if account.has_factor.0 {
            return Err(Error::new(
                Code::InvalidState,
                "this account has a second factor; prove that",
            ));
        }
        self.record_proof(&mut tx, permit.actor(), AuthMethod::Password).await?;
        tx.invalidate(Topic::ACCESS);
        self.context
            .commit(tx, Entry::allowed(permit, action).detail(AuthMethod::Password.name()))
            .await?;
        Ok(self.describe(account))
    }

    /// Records that the session has just authenticated by `method`. The session's current network
    /// becomes the baseline against which later requests are compared.
    pub(in crate::services::identity) async fn record_proof(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        method: AuthMethod,
    ) -> Result<()> {
        let Some(Credential::Session { id, network, .. }) =
            actor.principal().map(|it| &it.credential)
        else {
            return Err(invalid_token());
        };
        sqlx::query("UPDATE sessions SET verified = $1, proved_at = $2, way = $3, way_at = $2, network = $4 WHERE id = $5")
            .bind(Flag(method != AuthMethod::Password))
            .bind(self.context.now())
            .bind(method)
            .bind(network)
            .bind(id)
            .execute(tx.db())
            .await?;
        Ok(())
    }

    /// Returns the actor, marked as moved if `address` is outside the network where its session
    /// last authenticated. An unknown address counts as a move.
    pub fn check_network(&self, actor: Actor, address: Option<IpAddr>) -> Actor {
        let Some(principal) = actor.own_principal() else { return actor };
        let Credential::Session { network: proved_on, .. } = principal.credential else {
            return actor;
        };
        let now_on = address.map(|address| self.network_of(&principal.account_id, address));
        if now_on == Some(proved_on) {
            return actor;
        }
        let assurance = Assurance { has_moved: true, ..principal.assurance };
        if let Actor::Guest(guest) = &actor {
            return Actor::Guest(seal(Guest { assurance, ..Guest::clone(guest) }));
        }
        let mut moved = Principal { assurance, ..principal.clone() };
        if let Credential::Session { network, .. } = &mut moved.credential {
            *network = now_on.unwrap_or(proved_on);
        }
        Actor::Account(seal(moved))
    }

    /// Returns a keyed 16-bit hash of the address's network (/24 or /48). That is enough to detect
    /// a change of network, but too little to reveal where the user was.
    pub(super) fn network_of(&self, account_id: &AccountId, address: IpAddr) -> i64 {
        let network = match address {
            _ if address.is_loopback() || address.is_unspecified() => None,
            IpAddr::V4(_) => IpNet::new(address, 24).ok(),
            IpAddr::V6(_) => IpNet::new(address, 48).ok(),
        };
        let network = network.map(|it| it.trunc().to_string()).unwrap_or_default();
        let mac = self.context.keys.mac("network", &[account_id.as_bytes(), network.as_bytes()]);
        u16::from_be_bytes(mac.first_chunk().copied().unwrap_or_default()).into()
    }

    /// Returns the assurance to assume when explaining an account's access: that of its most
    /// recently authenticated session or, if it has no session, that of a password entered now.
    pub async fn assurance_of(&self, _: &Permit<can::Audit>, id: &AccountId) -> Result<Assurance> {
        let (db, now) = (self.context.store.reader(), self.context.now());
        let account =
            AccountRow::by_id(db, id).await?.ok_or_else(|| Error::not_found("account"))?;
        let latest = with_session!(
            "SELECT",
            "FROM sessions WHERE account_id = $1 AND expires_at > $2 ORDER BY way_at DESC, verified DESC LIMIT 1"
        );
        let latest: Option<SessionRow> =
            sqlx::query_as(latest).bind(id).bind(now).fetch_optional(db).await?;
        let assurance = match latest {
            Some(session) => self.session_principal(&account, session).assurance,
            None if account.robot.0 => account.assurance(AuthMethod::Token, now),
            None => account.assurance(AuthMethod::Password, now),
        };
        Ok(Assurance { has_second_factor: account.has_factor.0 || account.robot.0, ..assurance })
    }
}
