//! Explains a pull, a push or a delete. A real request passes three stages, and so does the explanation:
//! the account's access, the credential, and the state of the repository.

use bytesize::ByteSize;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Answer, Question, Reports, Verb};
use crate::error::{Error, Result};
use crate::policy::{Ability, Actor, Decision, Permit, RepositoryAction, Rule, Scopes, can};
use crate::services::identity::{Account, SetupState};
use crate::services::registry::Preflight;
use crate::types::{Digest, ImageReference, RepositoryName, Tag, Timestamp, TokenId};

const SMALLEST_IMAGE: u64 = 1000;
const MAX_CREDENTIALS_SHOWN: usize = 20;

#[derive(Serialize, ToSchema)]
#[schema(as = JudgedImage)]
pub struct Judged {
    pub repository: RepositoryName,
    pub tag: Option<Tag>,
    pub digest: Option<Digest>,
    /// Whether the repository exists, with the tag and the digest if they were named.
    pub exists: bool,
    /// Whether the account's own access allows the action, whatever else may refuse the request.
    pub account_may: bool,
}

#[derive(Serialize, ToSchema)]
pub struct CredentialVerdict {
    /// `null` for the account's password.
    pub token_id: Option<TokenId>,
    #[schema(value_type = Vec<String>)]
    pub scopes: Scopes,
    pub expires_at: Option<Timestamp>,
    /// The rule that refuses this credential, or `null` if the credential is no obstacle.
    #[schema(value_type = Option<String>)]
    pub refused_by: Option<Rule>,
}

/// What a credential's scopes must cover.
struct Need<'a> {
    repository: &'a RepositoryName,
    action: RepositoryAction,
    /// Set for the pull of an unsigned image from a repository that requires a signature.
    also_push: bool,
}

impl Verb {
    pub(super) fn on_repository(self) -> Result<RepositoryAction> {
        self.name()
            .parse()
            .map_err(|_| Error::invalid("action: for a repository, pull, push or delete"))
    }
}

impl Reports {
    pub(super) async fn explain_image(
        &self,
        permit: &Permit<can::Audit>,
        actor: &Actor,
        account: Option<&Account>,
        verb: Verb,
        image: &str,
        question: &Question,
    ) -> Result<Answer> {
        let (settings, action, now) =
            (&self.context.settings, verb.on_repository()?, self.context.now());
        let image = ImageReference::parse(image, settings.public_origin().domain().as_deref())
            .map_err(|why| Error::invalid(format!("resource: {why}")))?;
        let facts = self.hold.repository_facts(actor, image.repository.clone()).await?;
        let by_account = action.foresee(actor, &facts, now);
        let size = question.size.unwrap_or(SMALLEST_IMAGE);
        let Preflight { exists, obstacle, by_digest, is_unsigned, requires_signature, usage } =
            self.registry.preflight(permit, &facts, action, &image, size).await?;
        let may_pull_unsigned = can::PullUnsigned::decide(actor, &facts, now).allowed();
        let obstacle = obstacle.or((is_unsigned && !may_pull_unsigned).then_some(Rule::Unsigned));
        let need = Need { repository: &image.repository, action, also_push: is_unsigned };
        let mut credentials =
            self.credential_verdicts(account, question.token_id.as_ref(), need).await?;
        // The verdicts are sorted, so the first is the one that comes closest to working.
        let by_credential = credentials.first().and_then(|best| best.refused_by);
        let decision: Decision = match by_credential.or(obstacle) {
            _ if !settings.registry_enabled => Rule::RegistryDisabled.into(),
            // A real request checks the credential first. Without a named token, the account's own
            // denial is the more useful answer, because no new token would help.
            Some(rule) if question.token_id.is_some() && by_credential.is_some() => rule.into(),
            Some(rule) if by_account.allowed() => rule.into(),
            _ => by_account.clone(),
        };

        let mut notes = Vec::new();
        if facts.repository.is_none() {
            let name = &image.repository;
            notes.push(format!("the repository {name} does not exist, so it was judged as its first push would create it"));
        } else if !exists {
            notes.push(format!("{image} does not exist"));
        }
        if let Some(rule) = by_digest.filter(|_| by_account.allowed()) {
            notes.push(format!(
                "deleting the tag's manifest, as skopeo does, is refused: {}",
                rule.reason()
            ));
        }
        if action == RepositoryAction::Pull && requires_signature && by_account.allowed() {
            if image.tag.is_none() && image.digest.is_none() {
                notes.push(
                    "the repository requires a signature; name a tag or a digest to check one"
                        .into(),
                );
            } else if is_unsigned && may_pull_unsigned {
                notes.push(
                    "the image is unsigned, so only a credential that may also push can pull it"
                        .into(),
                );
            }
        }
        if account.is_some() && credentials.is_empty() {
            notes.push(
                "the account needs an access token for the registry, and has none yet".into(),
            );
        }
        if action == RepositoryAction::Push && by_account.allowed() {
            if let Some(quota) = usage.quota_bytes {
                let bytes = |bytes: i64| ByteSize(bytes.unsigned_abs()).display().si();
                notes.push(format!(
                    "{} uses {} of its quota of {}",
                    usage.name,
                    bytes(usage.used_bytes),
                    bytes(quota)
                ));
            }
            if !RepositoryAction::Pull.foresee(actor, &facts, now).allowed() {
                notes.push(
                    "the account may not pull here, and most clients also pull during a push"
                        .into(),
                );
            }
            if facts.repository.is_some() && image.tag.is_none() && image.digest.is_none() {
                notes.push("no tag was named, so immutable tags were not checked".into());
            }
        }

        credentials.truncate(MAX_CREDENTIALS_SHOWN);
        let answer = Answer::new(format!("repository:{image}"), decision.into());
        let ImageReference { repository, tag, digest } = image;
        let image =
            Some(Judged { repository, tag, digest, exists, account_may: by_account.allowed() });
        Ok(Answer { image, credentials, notes, ..answer })
    }

    /// Judges the token `only`, or else each credential that the account has, or lately had, for the
    /// registry. Those that work come first, then those that would have worked.
    async fn credential_verdicts(
        &self,
        account: Option<&Account>,
        only: Option<&TokenId>,
        Need { repository: name, action, also_push }: Need<'_>,
    ) -> Result<Vec<CredentialVerdict>> {
        let mut verdicts = Vec::new();
        let verdict = |id, scopes: Scopes, expires_at, ending: Option<Rule>| {
            let is_pull_only = also_push && !scopes.cover(name, RepositoryAction::Push);
            let refused_by = ending
                .or((!scopes.cover(name, action)).then_some(Rule::OutsideScope))
                .or(is_pull_only.then_some(Rule::Unsigned));
            CredentialVerdict { token_id: Some(id), scopes, expires_at, refused_by }
        };
        if let Some(account) = account {
            if account.has_password && account.second_factor_setup_state == SetupState::NotRequired
            {
                verdicts.push(CredentialVerdict {
                    token_id: None,
                    scopes: Scopes::default(),
                    expires_at: None,
                    refused_by: None,
                });
            }
            for token in self.identity.known_tokens(&account.id).await? {
                let ending = token.ending(self.context.now());
                verdicts.push(verdict(token.id, token.scopes, token.expires_at, ending));
            }
            let configured = self
                .context
                .settings
                .configured_robots()
                .filter(|it| account.robot && it.account == account.username);
            verdicts
                .extend(configured.map(|it| verdict(it.id.clone(), it.scopes.clone(), None, None)));
        }
        verdicts.retain(|it| match only {
            Some(_) => it.token_id.as_ref() == only,
            None => it.token_id.is_none() || it.scopes.name_a_repository(),
        });
        if only.is_some() && verdicts.is_empty() {
            return Err(Error::not_found("token of that account"));
        }
        verdicts.sort_by_key(|it| match it.refused_by {
            None => 0,
            Some(Rule::Unsigned | Rule::TokenExpired) if it.scopes.cover(name, action) => 1,
            Some(Rule::OutsideScope) => 2,
            Some(_) => 3,
        });
        Ok(verdicts)
    }
}
