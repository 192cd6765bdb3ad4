//! The content of an audit entry: IDs, names and codes, never free text from a user.

use super::Recorded;
use crate::policy::{
    Ability, Actor, Assurance, AuthMethod, Credential, Denial, Facts, Permit, Principal,
    RefusedToken, Trust,
};
use crate::types::{AccountId, Did, LinkId, RepositoryName, Tag, Timestamp, Username, text_enum};

/// Enough for two names and a digest. Entries are kept forever, so callers must not be able to
/// inflate them.
const MAX_DETAIL: usize = 700;
/// The role recorded for a caller who presents a service token.
const SERVICE_ROLE: &str = "service";
/// The role recorded for a caller who presents another issuer's token.
const GUEST_ROLE: &str = "guest";

text_enum! {
    Action {
        Bootstrap = "server.bootstrap",
        SignIn = "session.sign_in",
        SignOut = "session.sign_out",
        SessionList = "session.list",
        SessionRevoke = "session.revoke",
        AccountRead = "account.read",
        AccountList = "account.list",
        AccountCreate = "account.create",
        AccountInvite = "account.invite",
        InvitationAccept = "invitation.accept",
        Register = "account.register",
        EmailVerify = "email.verify",
        EmailResend = "email.resend",
        EmailChallenge = "email.challenge",
        AccountUpdate = "account.update",
        AccountDelete = "account.delete",
        AccountRecover = "account.recover",
        DidRead = "did.read",
        DidLink = "did.link",
        DidUnlink = "did.unlink",
        ProfileUpdate = "profile.update",
        StarAdd = "star.add",
        StarRemove = "star.remove",
        PasswordChange = "password.change",
        PasswordReset = "password.reset",
        PasswordForgot = "password.forgot",
        FactorEnrol = "factor.enroll",
        FactorConfirm = "factor.confirm",
        FactorVerify = "factor.verify",
        FactorChallenge = "factor.challenge",
        FactorList = "factor.list",
        FactorRemove = "factor.remove",
        FactorReset = "factor.reset",
        RecoveryCodesRenew = "recovery_codes.renew",
        DeviceRequest = "device.request",
        DeviceApprove = "device.approve",
        DeviceDeny = "device.deny",
        DeviceList = "device.list",
        DeviceRemove = "device.remove",
        SealedKeyRead = "sealed_key.read",
        SealedKeyAdd = "sealed_key.add",
        TokenList = "token.list",
        TokenCreate = "token.create",
        TokenRevoke = "token.revoke",
        TokenUse = "token.use",
        JwtCreate = "jwt.create",
        JwtRefresh = "jwt.refresh",
        JwtKeyRotate = "jwt_key.rotate",
        GateCheck = "gate.check",
        GateEnforce = "gate.enforce",
        RoleList = "role.list",
        RoleAssign = "role.assign",
        RoleGrantAdd = "role_grant.add",
        RoleGrantRemove = "role_grant.remove",
        ResourceList = "resource.list",
        ResourceClaim = "resource.claim",
        ResourceRelease = "resource.release",
        PdsSignIn = "pds.sign_in",
        HoldRead = "hold.read",
        HoldUpdate = "hold.update",
        CrewList = "crew.list",
        CrewAdd = "crew.add",
        CrewRemove = "crew.remove",
        BarredList = "barred.list",
        BarredAdd = "barred.add",
        BarredRemove = "barred.remove",
        TeamList = "team.list",
        TeamRead = "team.read",
        TeamCreate = "team.create",
        TeamUpdate = "team.update",
        TeamDelete = "team.delete",
        MemberSet = "team_member.set",
        MemberRemove = "team_member.remove",
        NamespaceRead = "namespace.read",
        NamespaceUpdate = "namespace.update",
        RecordPut = "record.put",
        RecordDelete = "record.delete",
        RepositoryList = "repository.list",
        RepositoryRead = "repository.read",
        RepositoryCreate = "repository.create",
        RepositoryUpdate = "repository.update",
        RepositoryDelete = "repository.delete",
        GrantList = "grant.list",
        GrantAdd = "grant.add",
        GrantRemove = "grant.remove",
        RegistrySignIn = "registry.sign_in",
        RegistryPing = "registry.ping",
        TagList = "tag.list",
        ManifestPull = "manifest.pull",
        ManifestPush = "manifest.push",
        ManifestDelete = "manifest.delete",
        ManifestExpire = "manifest.expire",
        TagImport = "tag.import",
        BlobPull = "blob.pull",
        BlobPush = "blob.push",
        BlobMount = "blob.mount",
        BlobDelete = "blob.delete",
        BlobExpire = "blob.expire",
        Collect = "registry.collect",
        RepositoryCollect = "repository.collect",
        CollectPreview = "collection.preview",
        QuotaList = "quota.list",
        QuotaSet = "quota.set",
        UploadStart = "upload.start",
        UploadRead = "upload.read",
        UploadAppend = "upload.append",
        UploadCancel = "upload.cancel",
        UploadExpire = "upload.expire",
        IncidentList = "incident.list",
        IncidentRead = "incident.read",
        IncidentOpen = "incident.open",
        IncidentRename = "incident.rename",
        IncidentClose = "incident.close",
        IncidentDelete = "incident.delete",
        IncidentPurge = "incident.purge",
        IncidentReassign = "incident.reassign",
        CheckinAdd = "checkin.add",
        CheckinRead = "checkin.read",
        StreamOpen = "stream.open",
        StreamComplete = "stream.complete",
        StreamFail = "stream.fail",
        ChunkAdd = "chunk.add",
        ChunkReconcile = "chunk.reconcile",
        ChunkRead = "chunk.read",
        BundleRead = "bundle.read",
        ContactRead = "contact.read",
        ContactInvite = "contact.invite",
        ContactAccept = "contact.accept",
        ContactDecline = "contact.decline",
        ContactRevoke = "contact.revoke",
        ContactReplace = "contact.replace",
        ContactLinkRead = "contact_invitation.read",
        ContactLinkAdd = "contact_invitation.add",
        ContactLinkRevoke = "contact_invitation.revoke",
        VerifiedListSet = "verified_list.set",
        KeyRead = "public_key.read",
        KeyAdd = "public_key.add",
        KeyUpdate = "public_key.update",
        KeyReplace = "public_key.replace",
        ShareRead = "sharing.read",
        ShareAdd = "sharing_grant.add",
        ShareRevoke = "sharing_grant.revoke",
        WrappedKeyRead = "wrapped_key.read",
        WrappedKeyAdd = "wrapped_key.add",
        WrappedKeyRevoke = "wrapped_key.revoke",
        LinkAdd = "link.add",
        LinkRevoke = "link.revoke",
        AddressRead = "alert_address.read",
        AddressChallenge = "alert_address.challenge",
        AddressSet = "alert_address.set",
        AddressRemove = "alert_address.remove",
        EscalationRead = "escalation.read",
        EscalationSet = "escalation.set",
        EscalationConfirm = "escalation.confirm",
        EscalationCancel = "escalation.cancel",
        EscalationRemind = "escalation.remind",
        EscalationFire = "escalation.fire",
        DefaultSet = "escalation_default.set",
        DefaultRemove = "escalation_default.remove",
        EscrowRead = "escrow.read",
        EscrowAdd = "escrow.add",
        EscrowRemove = "escrow.remove",
        ReleaseList = "break_glass.list",
        ReleaseRequest = "break_glass.request",
        ReleaseAnnounce = "break_glass.announce",
        ReleaseApprove = "break_glass.approve",
        ReleaseVeto = "break_glass.veto",
        ReleaseTake = "break_glass.release",
        AuditRead = "audit.read",
        AuditExport = "audit.export",
        AuditVerify = "audit.verify",
        OverviewRead = "overview.read",
        AccessReview = "access.review",
        AccessList = "access.list",
        AccessRevoke = "access.revoke",
        AccessApply = "access.apply",
        AccessPreview = "access.preview",
        AccessExport = "access.export",
        PolicyExplain = "policy.explain",
        JobList = "job.list",
        JobRetry = "job.retry",
        MetricsRead = "metrics.read",
        Backup = "server.backup",
        Restore = "server.restore",
        EncryptionKeyRotate = "encryption_key.rotate",
        EncryptionKeyDrop = "encryption_key.drop",
    }
}

text_enum! {
    Outcome {
        Allowed = "allowed",
        Denied = "denied",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    action: Action,
    actor: AuditActor,
    resource_id: Option<String>,
    grant_id: Option<String>,
    outcome: Outcome,
    reason: &'static str,
    detail: Option<String>,
    repository: Option<RepositoryName>,
    tag: Option<Tag>,
    /// Converted to `trust` when the entry is recorded, because the score depends on the time.
    assurance: Option<Assurance>,
    trust: Option<Trust>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum AuditActor {
    Anonymous,
    Host,
    Viewer(LinkId),
    /// A DID that has no account on this server, and the role to record for it.
    ExternalDid(Did, &'static str),
    Account {
        id: AccountId,
        name: Username,
        role: &'static str,
        credential_id: Option<String>,
    },
}

/// Whether `text` could be an entry's `actor_id`. Such text is not allowed as a username.
pub fn is_actor_id(text: &str) -> bool {
    ["anonymous", "host"].contains(&text)
        || text.parse::<AccountId>().is_ok()
        || text.parse::<LinkId>().is_ok()
        || text.parse::<Did>().is_ok()
}

impl AuditActor {
    fn of(actor: &Actor) -> Self {
        match actor {
            Actor::Anonymous => Self::Anonymous,
            Actor::Host(_) | Actor::System(_) => Self::Host,
            Actor::Viewer(link) => Self::Viewer(link.id.clone()),
            Actor::Account(principal) | Actor::RegistryClient(principal, _) => {
                Self::of_principal(principal)
            }
            Actor::Guest(guest) if let Some(session) = &guest.session => {
                Self::of_principal(session)
            }
            Actor::Guest(guest) if guest.assurance.method == AuthMethod::Issuer => {
                Self::named_by_token(actor, GUEST_ROLE)
            }
            Actor::Guest(_) | Actor::Service(_) => Self::named_by_token(actor, SERVICE_ROLE),
        }
    }

    fn of_principal(principal: &Principal) -> Self {
        Self::Account {
            id: principal.account_id.clone(),
            name: principal.username.clone(),
            role: principal.role.name(),
            credential_id: match &principal.credential {
                Credential::Session { id, .. } => Some(id.to_string()),
                Credential::Token { id, .. } => Some(id.to_string()),
                Credential::Password { .. } => None,
            },
        }
    }

    fn of_refused(RefusedToken { id, account_id, username, role }: &RefusedToken) -> Self {
        Self::Account {
            id: account_id.clone(),
            name: username.clone(),
            role: role.name(),
            credential_id: Some(id.to_string()),
        }
    }

    /// For a token that Purser did not issue: the account that the token names, or else its DID.
    fn named_by_token(actor: &Actor, role: &'static str) -> Self {
        match (actor.named_account(), actor.did()) {
            (Some((id, name)), _) => {
                Self::Account { id: id.clone(), name: name.clone(), role, credential_id: None }
            }
            (None, Some(did)) => Self::ExternalDid(did.clone(), role),
            (None, None) => Self::Anonymous,
        }
    }
}

impl Entry {
    pub fn allowed<A: Ability>(permit: &Permit<A>, action: Action) -> Self {
        let decision = permit.decision();
        Self {
            resource_id: permit.resource_id(),
            grant_id: decision.record_id.clone(),
            repository: permit.repository().cloned(),
            ..Self::new(permit.actor(), action, Outcome::Allowed, decision.rule.name())
        }
    }

    /// Records a change that the server made by itself. The log shows the actor as `host`.
    pub fn by_server(action: Action, reason: &'static str) -> Self {
        Self {
            actor: AuditActor::Host,
            ..Self::new(&Actor::Anonymous, action, Outcome::Allowed, reason)
        }
    }

    pub fn denied(actor: &Actor, action: Action, denial: &Denial) -> Self {
        let mut entry = Self::new(actor, action, Outcome::Denied, denial.rule.name());
        entry.grant_id = denial.record_id.clone();
        if let Some(token) = &denial.token {
            entry.actor = AuditActor::of_refused(token);
        }
        // Omit the resource for anonymous callers, who could otherwise add an entry for every name
        // that they invent.
        if matches!(actor, Actor::Anonymous) {
            return entry;
        }
        Self {
            resource_id: denial.resource_id.clone(),
            detail: denial.resource_name.clone(),
            repository: denial.repository.clone(),
            tag: denial.tag.clone(),
            ..entry
        }
    }

    /// Creates an entry for an event that the policy does not decide: authentication, or the
    /// server's own work.
    pub fn new(actor: &Actor, action: Action, outcome: Outcome, reason: &'static str) -> Self {
        let assurance = actor.assurance();
        let actor = AuditActor::of(actor);
        Self {
            action,
            actor,
            resource_id: None,
            grant_id: None,
            outcome,
            reason,
            detail: None,
            repository: None,
            tag: None,
            assurance,
            trust: None,
        }
    }

    /// Replaces the assurance with its trust score at `now`. Repeats with the same score then
    /// compare equal, whenever the actor authenticated.
    pub(super) fn with_trust_score(self, now: Timestamp) -> Self {
        Self { trust: self.assurance.map(|it| it.trust(now)), assurance: None, ..self }
    }

    pub fn with_action(self, action: Action) -> Self {
        Self { action, ..self }
    }

    pub fn on(self, resource_id: &str) -> Self {
        Self { resource_id: Some(resource_id.to_owned()), ..self }
    }

    /// Adds text that the resource ID cannot provide once its row is deleted, such as a username or
    /// tag.
    pub fn detail(self, detail: impl Into<String>) -> Self {
        let mut detail = detail.into();
        if detail.len() > MAX_DETAIL {
            detail.truncate(detail.floor_char_boundary(MAX_DETAIL));
            detail.push('…');
        }
        Self { detail: Some(detail), ..self }
    }

    /// Files the entry under a repository that is not the one in its permit.
    pub fn in_repository(self, name: &RepositoryName) -> Self {
        Self { repository: Some(name.clone()), ..self }
    }

    /// Files the entry under a tag, which its detail must name too.
    pub fn tagged(self, tag: Option<&Tag>) -> Self {
        Self { tag: tag.cloned(), ..self }
    }

    /// Attributes the entry to the anonymous actor.
    pub fn anonymized(self) -> Self {
        Self { actor: AuditActor::Anonymous, ..self }
    }

    pub(super) fn is_about(&self, resource_id: &str) -> bool {
        self.resource_id.as_deref() == Some(resource_id)
    }

    pub(super) fn budget_key(&self) -> (Option<String>, Outcome) {
        match &self.actor {
            AuditActor::Account { id, .. } => (Some(id.to_string()), self.outcome),
            AuditActor::Viewer(id) => (Some(id.to_string()), self.outcome),
            AuditActor::ExternalDid(did, _) if self.outcome == Outcome::Allowed => {
                (Some(did.to_string()), self.outcome)
            }
            // Anyone can create unlimited DIDs, so denials of DIDs without an account share one
            // budget.
            AuditActor::Anonymous | AuditActor::Host | AuditActor::ExternalDid(..) => {
                (None, self.outcome)
            }
        }
    }

    /// Removes the fields that a caller can vary freely, so that a flood collapses into one entry.
    pub(super) fn without_details(self) -> Self {
        let actor = match self.actor {
            AuditActor::ExternalDid(..) if self.outcome == Outcome::Denied => AuditActor::Anonymous,
            other => other,
        };
        Self {
            actor,
            resource_id: None,
            grant_id: None,
            detail: None,
            repository: None,
            tag: None,
            ..self
        }
    }

    pub(super) fn into_recorded(self, at: Timestamp, count: i64) -> Recorded {
        let (actor_id, actor_name, role, credential_id) = match self.actor {
            AuditActor::Anonymous => ("anonymous".to_owned(), None, None, None),
            AuditActor::Host => ("host".to_owned(), None, None, None),
            AuditActor::Viewer(id) => (id.to_string(), None, Some("viewer".to_owned()), None),
            AuditActor::ExternalDid(did, role) => {
                (did.to_string(), None, Some(role.to_owned()), None)
            }
            AuditActor::Account { id, name, role, credential_id } => {
                (id.to_string(), Some(name.to_string()), Some(role.to_owned()), credential_id)
            }
        };
        Recorded {
            id: 0,
            sequence: None,
            at,
            action: self.action.to_string(),
            actor_id,
            actor_name,
            role,
            credential_id,
            resource_id: self.resource_id,
            grant_id: self.grant_id,
            outcome: self.outcome.to_string(),
            reason: self.reason.to_owned(),
            detail: self.detail,
            count,
            trust_score: self.trust.map(|trust| trust.score.into()),
            trust_parts: self.trust.map(|trust| trust.to_string()),
            repository: self.repository,
            image_tag: self.tag,
            tag: Vec::new(),
            link: None,
        }
    }
}
