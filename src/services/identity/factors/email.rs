//! Emailed codes as a second factor. Enrolment and verification use the same two steps (send a
//! code, check it), because both show that the user can read email at an address.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};

use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{AuthMethod, Permit, can};
use crate::services::identity::authenticate::session_of;
use crate::services::identity::challenges::Purpose;
use crate::services::identity::{Account, Identity};
use crate::types::{EmailAddress, Timestamp, random};

#[derive(Serialize, Deserialize)]
struct Sent {
    address: EmailAddress,
    code: String,
}

impl Identity {
    /// Emails a code to the account's enrolled address, or to `address` in order to enrol that
    /// address. Returns the code's expiry time.
    pub async fn mail_code(
        &self,
        permit: &Permit<can::UseSession>,
        address: Option<EmailAddress>,
    ) -> Result<Timestamp> {
        self.mail.settings()?;
        let proof = self.proof(permit, Action::FactorChallenge);
        // Count the attempt first, so that a session that has given only the password cannot make
        // unlimited guesses at the enrolled address.
        let spent = self.count_attempt(&self.mail_counter(&permit.account_id)).await;
        spent.map_err(|error| proof.refuse("throttled", error))?;
        let (mut tx, account) = proof.begin().await?;
        let current = current_address(&mut tx, permit).await?;
        if address.is_none() && current.is_none() || address.is_some() && address != current {
            self.recheck::<can::EnrolFactor>(&mut tx, permit).await?;
        }
        let address = address.or(current).ok_or_else(|| {
            Error::invalid("email: the account has no address for codes yet, so give one")
        })?;

        let number = u64::from_be_bytes(random::bytes()) % 1_000_000;
        let sent = Sent { address, code: format!("{number:06}") };
        let challenge = self.challenge(Purpose::EmailCode, session_of(permit)?);
        let expires_at = challenge.put(&mut tx, Some(&account.id), &sent).await?;
        let email = Email::Code { username: &account.username, code: &sent.code };
        self.mail.queue(&mut tx, &sent.address, email, expires_at).await?;
        let entry = Entry::allowed(permit, Action::FactorChallenge).detail("email");
        self.context.commit(tx, entry).await?;
        Ok(expires_at)
    }

    pub async fn verify_mailed_code(
        &self,
        permit: &Permit<can::UseSession>,
        code: &SecretString,
    ) -> Result<Account> {
        let proof = self.proof(permit, Action::FactorVerify);
        let (mut tx, account) = proof.begin_guess().await?;
        let digits: String = code.expose_secret().split_whitespace().collect();
        let is_right =
            |sent: &Sent| verify_slices_are_equal(sent.code.as_bytes(), digits.as_bytes()).is_ok();
        let sent = self.challenge(Purpose::EmailCode, session_of(permit)?).take(&mut tx).await?;
        let Some(Sent { address, .. }) = sent.filter(is_right) else {
            let message =
                "the code is wrong, used or more than ten minutes old; only the newest works";
            return Err(proof.refuse("wrong_code", Error::new(Code::EmailCodeInvalid, message)));
        };
        if current_address(&mut tx, permit).await?.as_ref() == Some(&address) {
            return proof.succeed(tx, AuthMethod::Email).await;
        }

        // This enrols a new address, so check the permission again: since the code was sent, the
        // account may have gained a factor or lost its email factor.
        self.recheck::<can::EnrolFactor>(&mut tx, permit).await?;
        sqlx::query(
            "INSERT INTO email_factors (account_id, address) VALUES ($1, $2)
             ON CONFLICT (account_id) DO UPDATE SET address = $2",
        )
        .bind(&account.id)
        .bind(address)
        .execute(tx.db())
        .await?;
        self.proof(permit, Action::FactorConfirm).succeed(tx, AuthMethod::Email).await
    }
}

async fn current_address(
    tx: &mut Tx,
    permit: &Permit<can::UseSession>,
) -> Result<Option<EmailAddress>> {
    let address = sqlx::query_scalar("SELECT address FROM email_factors WHERE account_id = $1");
    Ok(address.bind(&permit.account_id).fetch_optional(tx.db()).await?)
}
