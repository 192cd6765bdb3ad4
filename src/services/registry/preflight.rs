//! Works out, without changing anything, whether the registry would refuse a request that the policy
//! allows. Each check here has its counterpart in the push or the deletion itself.

use sqlx::AnyConnection;

use super::{Reference, Registry, tags};
use crate::error::Result;
use crate::platform::concurrency::Priority;
use crate::platform::store::Dialect;
use crate::policy::{Permit, RepositoryAction, RepositoryFacts, Rule, can};
use crate::services::hold::NamespaceUsage;
use crate::types::{Digest, ImageReference};

pub struct Preflight {
    /// Whether the repository exists, with the tag and the digest that were named.
    pub exists: bool,
    pub obstacle: Option<Rule>,
    /// For deleting a tag: the rule that would refuse deleting the tag's manifest.
    pub by_digest: Option<Rule>,
    /// Whether the repository requires a signature that the named image lacks.
    pub is_unsigned: bool,
    pub requires_signature: bool,
    pub usage: NamespaceUsage,
}

impl Registry {
    /// `size` is the number of new bytes that a push would store.
    pub async fn preflight(
        &self,
        _: &Permit<can::Audit>,
        facts: &RepositoryFacts,
        action: RepositoryAction,
        image: &ImageReference,
        size: u64,
    ) -> Result<Preflight> {
        let tagged = self.digest_at(facts, image.tag.clone().map(Reference::Tag)).await?;
        let stored = self.digest_at(facts, image.digest.clone().map(Reference::Digest)).await?;
        let exists = facts.repository.is_some()
            && image.tag.is_some() == tagged.is_some()
            && image.digest.is_some() == stored.is_some();

        let requires_signature = match &facts.repository {
            Some(it) => self.hold.signing(&it.id).await?.require_signature.0,
            None => false,
        };
        let is_unsigned =
            action == RepositoryAction::Pull && self.is_unsigned(facts, image).await?;
        let mut db = self.context.store.reader().acquire().await?;
        let usage = self.hold.usage(&mut *db, facts.name.namespace()).await?;
        let has_immutable_tag = match (&facts.repository, &image.tag, &tagged) {
            (Some(it), Some(tag), Some(_)) => {
                tags::load_keeping(&mut db, &it.id).await?.is_immutable(tag)
            }
            _ => false,
        };
        let exceeds_quota = usage
            .quota_bytes
            .is_some_and(|quota| usage.used_bytes.saturating_add_unsigned(size) > quota);
        let dialect = self.context.store.dialect();
        let obstacle = match (action, &stored) {
            (RepositoryAction::Pull, _) => None,
            (RepositoryAction::Push, _)
                if self.context.disk_reserve.check(0, Priority::Bulk).is_err() =>
            {
                Some(Rule::DiskFull)
            }
            (RepositoryAction::Push, None) if exceeds_quota => Some(Rule::OverQuota),
            (RepositoryAction::Push, _) => {
                (has_immutable_tag && stored != tagged).then_some(Rule::TagImmutable)
            }
            (RepositoryAction::Delete, None) => {
                (has_immutable_tag && image.digest.is_none()).then_some(Rule::TagImmutable)
            }
            (RepositoryAction::Delete, Some(digest)) => {
                protection(&mut db, dialect, facts, digest).await?
            }
        };
        let by_digest = match (action, &tagged, obstacle) {
            (RepositoryAction::Delete, Some(digest), None) => {
                protection(&mut db, dialect, facts, digest).await?
            }
            _ => None,
        };
        Ok(Preflight { exists, obstacle, by_digest, is_unsigned, requires_signature, usage })
    }

    /// A client that is given both a tag and a digest asks for the digest.
    async fn is_unsigned(&self, facts: &RepositoryFacts, image: &ImageReference) -> Result<bool> {
        let reference =
            image.digest.clone().map(Reference::Digest).or(image.tag.clone().map(Reference::Tag));
        let (Some(repository), Some(reference)) = (&facts.repository, reference) else {
            return Ok(false);
        };
        match self.load_manifest(&repository.id, &reference).await? {
            Some(manifest) => self.lacks_required_signature(facts, &reference, &manifest).await,
            None => Ok(false),
        }
    }

    async fn digest_at(
        &self,
        facts: &RepositoryFacts,
        reference: Option<Reference>,
    ) -> Result<Option<Digest>> {
        let (Some(repository), Some(reference)) = (&facts.repository, reference) else {
            return Ok(None);
        };
        Ok(self.load_manifest(&repository.id, &reference).await?.map(|it| it.digest.clone()))
    }
}

/// Returns the rule that keeps a manifest from being deleted, if one does.
async fn protection(
    db: &mut AnyConnection,
    dialect: Dialect,
    facts: &RepositoryFacts,
    digest: &Digest,
) -> Result<Option<Rule>> {
    let pinned = tags::check_not_pinned(db, dialect, facts, digest).await;
    match pinned.and(tags::check_not_in_tagged_index(db, dialect, facts, digest).await) {
        Ok(()) => Ok(None),
        Err(error) => error.denial().map(|denial| Some(denial.rule)).ok_or(error),
    }
}
