//! Remembers access tokens that expired or were revoked, so that the holder can be told why a token
//! stopped working, and the audit log can say whose token it was.

use std::time::Duration;

use sqlx::AssertSqlSafe;

use crate::error::{Code, Error, Result};
use crate::platform::store::{BULK_ROWS, Topic, Tx};
use crate::policy::{Denial, RefusedToken, Rule, Scopes};
use crate::services::identity::Identity;
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::authenticate::invalid_token;
use crate::services::identity::secret::Hash;
use crate::types::{AccountId, Timestamp, TokenId};

const REMEMBERED_FOR: Duration = Duration::from_hours(90 * 24);

/// An access token, whether or not it still works.
#[derive(sqlx_macros::FromRow)]
pub struct KnownToken {
    pub id: TokenId,
    pub account_id: AccountId,
    pub scopes: Scopes,
    pub expires_at: Option<Timestamp>,
    ended_at: Option<Timestamp>,
}

/// Builds a query for the current and the ended tokens that match a condition.
macro_rules! select_known {
    ($condition:literal) => {
        concat!(
            "SELECT id, account_id, scopes, expires_at, CAST(NULL AS BIGINT) AS ended_at FROM access_tokens WHERE ",
            $condition,
            " UNION ALL SELECT id, account_id, scopes, expires_at, ended_at FROM ended_tokens WHERE ",
            $condition,
            " ORDER BY ended_at DESC NULLS FIRST, id LIMIT 2100"
        )
    };
}

impl KnownToken {
    /// Returns the reason that the token does not work, if there is one.
    pub fn ending(&self, now: Timestamp) -> Option<Rule> {
        match self.ended_at {
            ended_at if !ended_at.unwrap_or(now).is_before(self.expires_at) => {
                Some(Rule::TokenExpired)
            }
            Some(_) => Some(Rule::TokenRevoked),
            None => None,
        }
    }
}

impl Identity {
    /// Revokes the tokens that match `condition`, and returns their number. In the condition, `$1` is
    /// `value` and `$2` is the current time.
    pub(in crate::services::identity) async fn end_tokens(
        &self,
        tx: &mut Tx,
        condition: &str,
        value: &str,
    ) -> Result<u64> {
        let now = self.context.now();
        let statement = |sql: String| sqlx::query(AssertSqlSafe(sql)).bind(value).bind(now);
        let remember = format!(
            "INSERT INTO ended_tokens (id, account_id, secret_hash, scopes, expires_at, ended_at)
             SELECT id, account_id, secret_hash, scopes, expires_at, $2 FROM access_tokens WHERE {condition}
             ON CONFLICT DO NOTHING"
        );
        statement(remember).execute(tx.db()).await?;
        let delete = statement(format!("DELETE FROM access_tokens WHERE {condition}"));
        let ended = delete.execute(tx.db()).await?.rows_affected();
        if ended > 0 {
            tx.invalidate(Topic::ACCESS);
        }
        Ok(ended)
    }

    pub(in crate::services::identity) async fn prune_tokens(&self) -> Result<()> {
        let store = &self.context.store;
        let next_batch = format!(
            "id IN (SELECT id FROM access_tokens WHERE expires_at <= $2 ORDER BY expires_at, id LIMIT {BULK_ROWS})"
        );
        loop {
            let mut tx = store.begin_bulk().await?;
            let ended = self.end_tokens(&mut tx, &next_batch, "").await?;
            tx.commit().await?;
            if ended < BULK_ROWS as u64 {
                break;
            }
        }
        let cutoff = self.context.now() - REMEMBERED_FOR;
        store.delete_in_batches("ended_tokens", "ended_at <= $1", cutoff).await.map(drop)
    }

    /// Returns all of an account's current tokens, and then those that ended most recently. It checks no
    /// permit, so the caller must already have authorized the request.
    pub async fn known_tokens(&self, account_id: &AccountId) -> Result<Vec<KnownToken>> {
        let query = sqlx::query_as(select_known!("account_id = $1")).bind(account_id);
        Ok(query.fetch_all(self.context.store.reader()).await?)
    }

    /// Returns the error for a token that did not authenticate, found by its hash or by its ID.
    pub(in crate::services::identity) async fn token_refusal(
        &self,
        hash: Option<Hash>,
        id: Option<&TokenId>,
    ) -> Result<Error> {
        let db = self.context.store.reader();
        let query = sqlx::query_as(select_known!("(secret_hash = $1 OR id = $2)"));
        let token: Option<KnownToken> =
            query.bind(hash.map(Hash::column)).bind(id).fetch_optional(db).await?;
        let Some(token) = token else { return Ok(invalid_token()) };
        let Some(account) = AccountRow::by_id(db, &token.account_id).await? else {
            return Ok(invalid_token());
        };
        let rule = token.ending(self.context.now()).unwrap_or(Rule::InactiveAccount);
        let (id, name) = (token.id, &account.username);
        let message = match (rule, token.expires_at) {
            (Rule::TokenExpired, Some(at)) => {
                format!(
                    "the access token {id} of {name} expired at {}; create a new one",
                    at.to_second()
                )
            }
            (Rule::TokenRevoked, _) => {
                format!("the access token {id} of {name} was revoked; create a new one")
            }
            _ => format!("the account {name} is not active; ask an admin"),
        };
        let token = RefusedToken {
            id,
            account_id: account.id,
            username: account.username,
            role: account.role,
        };
        let denial = Denial { token: Some(token.into()), ..rule.into() };
        Ok(Error::new(Code::InvalidToken, message).with_denial(denial))
    }
}
