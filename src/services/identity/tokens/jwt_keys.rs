//! The keys that sign gate JWTs. They are stored in the database, so every node sees a rotation.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::jwts::JWT_LIFETIME;
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::jose::{Jwt, Key, TokenKind};
use crate::platform::keys::SigningKey;
use crate::platform::store::Topic;
use crate::policy::{Permit, can};
use crate::services::identity::Identity;
use crate::types::Timestamp;

const KEY_LIFETIME: Duration = Duration::from_hours(90 * 24);

pub(in crate::services::identity) struct JwtKey {
    signing: SigningKey,

    retired_at: Option<Timestamp>,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// If true, JWTs signed by earlier keys stop working immediately instead of when they expire.
    #[serde(default)]
    pub revoke: bool,
}

impl Identity {
    /// Returns the server's public keys as a JWK set. The key that signs custody records is first.
    pub async fn jwks(&self) -> Result<Value> {
        let own = self.jwt_keys().await?;
        let live = own.iter().filter(|key| self.is_live(key)).map(|key| &key.signing);
        let keys: Vec<_> =
            std::iter::once(&self.context.keys.signing).chain(live).map(SigningKey::jwk).collect();
        Ok(json!({"keys": keys}))
    }

    /// Rotates the JWT signing key if it is over 90 days old, or creates the first key if there is
    /// none. Does nothing when `gate.jwt_secret` is set.
    pub async fn rotate_jwt_key_if_due(&self, permit: &Permit<can::RotateJwtKey>) -> Result<()> {
        let recent = sqlx::query("SELECT number FROM jwt_keys WHERE created_at > $1");
        let recent = recent
            .bind(self.context.now() - KEY_LIFETIME)
            .fetch_optional(self.context.store.reader());
        if self.context.settings.gate.jwt_secret.is_some() || recent.await?.is_some() {
            return Ok(());
        }
        self.rotate_jwt_key(permit, Rotation::default()).await
    }

    pub async fn rotate_jwt_key(
        &self,
        permit: &Permit<can::RotateJwtKey>,
        rotation: Rotation,
    ) -> Result<()> {
        if self.context.settings.gate.jwt_secret.is_some() {
            return Err(Error::invalid("JWTs are signed with jwt_secret; change that"));
        }
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        tx.lock("jwt keys").await?;
        let last = sqlx::query_scalar("SELECT coalesce(max(number), 0) FROM jwt_keys");
        let last: i64 = last.fetch_one(tx.db()).await?;
        let delete_cutoff = if rotation.revoke { now } else { now - JWT_LIFETIME };
        for (statement, time) in [
            ("UPDATE jwt_keys SET retired_at = $1 WHERE retired_at IS NULL", now),
            ("DELETE FROM jwt_keys WHERE retired_at <= $1", delete_cutoff),
        ] {
            sqlx::query(statement).bind(time).execute(tx.db()).await?;
        }
        sqlx::query("INSERT INTO jwt_keys (number, sealed, created_at) VALUES ($1, $2, $3)")
            .bind(last + 1)
            .bind(self.context.keys.encrypt(&context(last + 1), &SigningKey::generate()?)?)
            .bind(now)
            .execute(tx.db())
            .await?;
        tx.invalidate(Topic::ACCESS);
        // Creating the first key is part of database setup and replaces nothing, so it is not
        // audited.
        if last == 0 {
            return tx.commit().await;
        }
        let detail = if rotation.revoke { "earlier JWTs revoked" } else { "earlier JWTs kept" };
        self.context.commit(tx, Entry::allowed(permit, Action::JwtKeyRotate).detail(detail)).await
    }

    pub(super) async fn sign_jwt(&self, origin: &str, claims: Value) -> Result<String> {
        let kind = TokenKind::Session { origin };
        let Some(secret) = &self.context.settings.gate.jwt_secret else {
            let keys = self.jwt_keys().await?;
            let newest = keys.first().ok_or_else(|| Error::internal("there is no key for JWTs"))?;
            return newest.signing.sign(kind, &claims);
        };
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.get().expose_secret().as_bytes());
        kind.issue(&key, None, &claims)
    }

    pub(in crate::services::identity) async fn has_signed(&self, jwt: &Jwt<'_>) -> Result<bool> {
        if let Some(secret) = &self.context.settings.gate.jwt_secret {
            return Ok(Key::hs256(secret.get().expose_secret())?.has_signed(jwt));
        }
        let keys = self.jwt_keys().await?;
        Ok(keys
            .iter()
            .filter(|key| self.is_live(key))
            .any(|key| key.signing.public().has_signed(jwt)))
    }

    fn is_live(&self, key: &JwtKey) -> bool {
        self.context.now().is_before(key.retired_at.map(|at| at + JWT_LIFETIME))
    }

    /// Returns the stored JWT signing keys, newest first.
    async fn jwt_keys(&self) -> Result<Arc<[JwtKey]>> {
        let open = |(number, sealed, retired_at): (i64, Vec<u8>, _)| {
            let pem = self.context.keys.decrypt(&context(number), &sealed)?;
            let signing = SigningKey::from_pem(pem.expose_secret())?;
            Ok(JwtKey { signing, retired_at })
        };
        let load = || async {
            let rows = sqlx::query_as(
                "SELECT number, sealed, retired_at FROM jwt_keys ORDER BY number DESC",
            );
            rows.fetch_all(self.context.store.reader()).await?.into_iter().map(open).collect()
        };
        self.jwt_keys.get((), &[Topic::ACCESS], load).await
    }
}

fn context(number: i64) -> String {
    format!("jwt key {number}")
}
