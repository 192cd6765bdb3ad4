//! The possible reasons for a decision, each with its stable name and its message for users.

macro_rules! rules {
    (
        allow { $($allow:ident = $allow_name:literal, $allow_reason:literal;)* }
        deny { $($deny:ident = $deny_name:literal, $deny_reason:literal;)* }
    ) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Rule { $($allow,)* $($deny,)* }

        impl Rule {
            pub const ALL: &[Self] = &[$(Self::$allow,)* $(Self::$deny,)*];

            pub fn allows(self) -> bool {
                matches!(self, $(Self::$allow)|*)
            }

            pub fn name(self) -> &'static str {
                match self { $(Self::$allow => $allow_name,)* $(Self::$deny => $deny_name,)* }
            }

            pub fn reason(self) -> &'static str {
                match self { $(Self::$allow => $allow_reason,)* $(Self::$deny => $deny_reason,)* }
            }
        }
    };
}

rules! {
    allow {
        Host = "host", "it was done on the server's own machine";
        BootstrapSecret = "bootstrap_secret", "the bootstrap secret was given";
        OwnAccount = "own_account", "it is the account's own";
        Admin = "admin", "the account is an admin";
        Auditor = "auditor", "the account is an auditor";
        SignedIn = "signed_in", "any account may";
        Anyone = "anyone", "anyone may ask, and sees only what they may";
        Captain = "captain", "the account is the captain";
        PublicRepository = "public_repository", "the repository is public";
        PublicHold = "public_hold", "the hold is public, and the repository is not private";
        Grant = "repository_grant", "the account holds a grant on the repository";
        Owner = "owner", "the account is crew, and owns the namespace";
        TeamMember = "team_member", "the account is in the team, with a role that allows this";
        TeamAdmin = "team_admin", "the account is an admin of the team";
        OthersAccess = "not_self_granted", "no access token is giving access to its own account";
        CrewAdmin = "crew_admin", "the account is a crew admin";
        CrewRead = "crew_read", "the account is crew with blob:read";
        SharedRepository = "shared_repository",
            "the account is crew with blob:write, and the repository is shared";
        CrewDelete = "crew_delete",
            "the account is crew with blob:delete, and may pull the repository";
        Crew = "crew", "a crew record names the DID, or matches its handle";
        OpenRegistration = "open_registration", "anyone may have an account";
        CrewPermission = "crew_permission", "the caller is crew, with the permission that this takes";
        Trusted = "trusted", "the trust score is high enough";
        OpenRoute = "open_route", "the gate lets anyone through to this route";
        RulesMet = "gate_rules_met", "the caller meets the gate's rules for this";
        IncidentOwner = "incident_owner", "the account owns the incident";
        CaptureDevice = "capture_device", "this device opened the incident";
        SharingGrant = "sharing_grant", "the account is a trusted contact, with a grant";
        ViewerLink = "viewer_link", "a viewer link for the incident was given";
        TwoAdmins = "two_admins", "two admins agree, and the owner was told and has not vetoed";
        VetoLink = "veto_link", "the link that was mailed to the owner was given";
    }
    deny {
        NotOwner = "not_owner", "the incident is not the account's";
        OtherDevice = "other_device", "this device did not open the incident";
        IncidentDeleted = "incident_deleted", "the incident was deleted";
        NoGrant = "no_grant", "the incident was not shared with the account";
        NoRelationship = "no_relationship", "the account is not an accepted trusted contact";
        KeyNotActive = "key_not_active", "the grant's key is not active";
        GrantNotActive = "grant_not_active", "the grant is dormant, expired or revoked";
        OutsideGrant = "outside_grant", "the grant does not cover this stream or class of data";
        OutsideLink = "outside_link", "a viewer link does not reach this";
        LinkNotLive = "link_not_live", "this link downloads only finished recordings";
        OtherParty = "other_party",
            "only the recipient accepts or declines, and only the owner revokes or replaces";
        OwnAssignment = "own_assignment", "an admin cannot make themselves an incident's owner";
        NotEscrowed = "not_escrowed", "the incident's owner has not opted in to break-glass";
        SecondAdminRequired = "second_admin_required",
            "this takes two different admins: one who asks, and another who approves";
        NotReleaser = "not_releaser", "only the admin who asked, or the one who approved, may release it";
        WaitingPeriod = "waiting_period",
            "the waiting period is not over; it starts once the owner has been mailed";
        Vetoed = "vetoed", "the owner has vetoed this request";
        RequestEnded = "request_ended", "this request was already released, or has expired";
        WrongVetoLink = "wrong_veto_link", "that is not the link from the mail; check that you have all of it";
        NotSignedIn = "not_signed_in", "sign in first";
        SetupRequired = "second_factor_setup_required",
            "set up a second factor first: at /account, or with POST /v1/account/second-factor/totp/enroll";
        VerificationRequired = "second_factor_verification_required",
            "prove your second factor first, as with POST /v1/account/second-factor/totp/verify";
        StepUpRequired = "step_up_required",
            "this takes a fresher proof: prove your second factor again, or your password if you have \
             none; on the command line, run `purser login` again";
        NoRoute = "no_gate_route", "none of the gate's routes matches this request";
        UnclearRequest = "unclear_request",
            "the proxy must send one sound X-Forwarded-Uri, and the method and host if routes name them";
        RulesUnmet = "gate_rules_unmet", "the caller does not meet the gate's rules for this";
        RoleNeedsFactor = "role_needs_second_factor",
            "the role that would allow this counts only in a session that has proved a second factor";
        ResolutionFailed = "resolution_failed",
            "the gate's rules depend on the caller's handle, which cannot be resolved just now";
        NotRobot = "not_robot", "an admin makes tokens only for robots; people make their own";
        EvidenceScope = "evidence_scope",
            "an admin cannot make a token that reads evidence; run `purser token create` on the server";
        SessionRequired = "session_required", "this takes a signed-in session, not an access token";
        OutsideScope = "outside_scope",
            "the access token's scopes do not cover this; make a token that does";
        OutsideRegistryToken = "outside_registry_token",
            "the registry token does not cover this; ask for one that does";
        WrongBootstrapSecret = "wrong_bootstrap_secret", "that is not the bootstrap secret";
        OtherAccount = "other_account", "that belongs to another account";
        OwnReset = "own_reset",
            "an admin cannot reset their own password or factors; ask another admin, or run \
             `purser account recover` on the server";
        ContactOnly = "contact_only",
            "this account can only see what is shared with it; ask the server's operator for a full account";
        NotAdmin = "not_admin", "only an admin may do this";
        HostOnly = "host_only", "this is done only by a command on the server's own machine";
        OutsideTask = "outside_task", "this background task does not have that ability";
        NotAuditor = "not_auditor", "only an admin or an auditor may do this";
        NotCaptain = "not_captain",
            "only the captain may do this, or an admin on the private listener";
        Barred = "barred", "the account is barred from this hold; ask the captain";
        HandleUnresolved = "handle_unresolved",
            "the account's handle cannot be checked just now, and a pattern of this hold depends on it; \
             try again in a minute";
        NotCrew = "not_crew",
            "the account is not crew of this hold, or no longer; ask the captain to add it";
        NeedsRead = "needs_blob_read",
            "the account's crew record lacks blob:read; ask the captain for it";
        NeedsWrite = "needs_blob_write",
            "the account's crew record lacks blob:write; ask the captain for the member role";
        Private = "private_repository", "the repository is private; ask its owner for a pull grant";
        NoPushRight = "no_push_right",
            "this name is not the account's to push to; push under your own username or handle, or ask the \
             namespace's owner or the captain for a push grant";
        NoDeleteRight = "no_delete_right",
            "deleting takes ownership, a delete grant or blob:delete; ask the namespace's owner \
             or the captain";
        NotManager = "not_manager",
            "only the namespace's owner, a crew admin or the captain may do this";
        PrivateHold = "private_hold",
            "on a private hold only the captain or a crew admin may make a repository public";
        NotTeamMember = "not_team_member",
            "this belongs to a team that the account is not in, or no longer; ask one of the team's admins";
        TeamRoleTooLow = "team_role_too_low",
            "the account's role in the team does not allow this: readers pull, members also push, and \
             admins also delete; ask one of the team's admins";
        NotTeamAdmin = "not_team_admin",
            "only an admin of the team, a crew admin or the captain may do this";
        NotCrewAdmin = "not_crew_admin",
            "only the captain or a crew admin may do this, or an admin on the private listener";
        UnownedNamespace = "unowned_namespace",
            "no account or team has this name, and this server does not create shared namespaces";
        OwnAccess = "own_access",
            "an access token cannot change its own account's access; sign in, or ask someone else";
        OverQuota = "quota_exceeded",
            "the namespace's quota has no room for this; ask the captain for more, or delete older images";
        TagImmutable = "tag_immutable", "an immutable tag cannot be moved or deleted; use another tag";
        ManifestInUse = "manifest_in_use", "a tagged index lists the manifest; delete that index's tags first";
        Unsigned = "unsigned_image",
            "this repository serves only images that are signed with one of its signing keys, and this image \
             is not; ask someone who may push here to sign it";
        TokenExpired = "token_expired", "the access token has expired; create a new one";
        TokenRevoked = "token_revoked", "the access token was revoked; create a new one";
        InactiveAccount = "inactive_account", "the account is not active, so none of its credentials works";
        RegistryDisabled = "registry_disabled", "the server's settings turn the registry off";
        DiskFull = "disk_full", "the server's disk is too full to accept images";
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    pub rule: Rule,
    /// The grant, membership, crew record or barred record that the rule applied.
    pub record_id: Option<String>,
    /// Whether a denial must be reported as "not found".
    pub(super) concealed: bool,
}

impl Decision {
    pub fn allowed(&self) -> bool {
        self.rule.allows()
    }
}

impl Rule {
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|rule| rule.name() == name)
    }

    pub(super) fn through(self, record_id: &str) -> Decision {
        Decision { record_id: Some(record_id.to_owned()), ..self.into() }
    }
}

impl serde::Serialize for Rule {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl From<Rule> for Decision {
    fn from(rule: Rule) -> Self {
        Self { rule, record_id: None, concealed: false }
    }
}
