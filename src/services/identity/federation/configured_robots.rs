//! Robots that the settings allow to authenticate with a CI job's OIDC token or a TLS client
//! certificate, instead of an access token.

use crate::error::{Code, Error, Result};
use crate::platform::config::ConfiguredRobot;
use crate::policy::{Actor, Credential, Listener, Principal, Sealed};
use crate::services::identity::Identity;
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::authenticate::Lookup;
use crate::services::seal;
use crate::types::TokenId;

impl Identity {
    /// Returns the robot that the settings map to one of a verified client certificate's names, or
    /// `None` if no entry matches.
    pub async fn authenticate_certificate(
        &self,
        listener: Listener,
        names: &[String],
    ) -> Result<Option<Actor>> {
        let mut services =
            self.context.settings.tls(listener).into_iter().flat_map(|tls| &tls.services);
        let Some(service) = services.find(|it| names.iter().any(|name| it.has_name(name))) else {
            return Ok(None);
        };
        match self.principal(Lookup::TokenId(service.robot.id.clone())).await {
            Err(error) if error.code() == Code::InvalidToken => Err(Error::new(
                Code::InvalidToken,
                format!(
                    "the certificate leads to {}, which is not an active robot",
                    service.robot.account
                ),
            )),
            found => Ok(Some(Actor::Account(found?))),
        }
    }

    pub(in crate::services::identity) fn configured_robot(
        &self,
        id: &TokenId,
    ) -> Option<&ConfiguredRobot> {
        self.context.settings.configured_robots().find(|it| it.id == *id)
    }

    /// Returns the principal for a robot entry in the settings, if its account is an active robot.
    /// A person's account is never accepted, because the entry would bypass their second factor.
    pub(in crate::services::identity) async fn robot_principal(
        &self,
        robot: &ConfiguredRobot,
    ) -> Result<Option<Sealed<Principal>>> {
        let account = AccountRow::by_name(self.context.store.reader(), &robot.account).await?;
        let credential = Credential::Token { id: robot.id.clone(), scopes: robot.scopes.clone() };
        Ok(account.filter(|it| it.robot.0 && it.is_active()).map(|it| {
            let mut principal = Principal::clone(&it.principal(credential));
            principal.assurance.method = robot.method;
            seal(principal)
        }))
    }
}
