//! Rules about incidents, as listed in `docs/safety/sharing.md`. The rules ignore roles, so an admin or
//! the captain has no more access to another account's incident than anyone else.

use super::{
    Ability, AccountFacts, Actor, Credential, Decision, Facts, Hidden, Link, Permit, Principal,
    Rule, Scope, can,
};
use crate::types::{
    AccountId, Flag, IncidentId, SharingGrantId, StreamId, Timestamp, TokenId, text_enum,
};

#[derive(Clone, Debug)]
pub struct IncidentFacts {
    pub incident_id: IncidentId,
    /// `None` if the incident has no owner or does not exist.
    pub owner_id: Option<AccountId>,
    pub device_id: Option<TokenId>,
    /// True as soon as deletion has been requested.
    pub deleted: bool,
    /// Set if the request is for one stream instead of the whole incident.
    pub stream_id: Option<StreamId>,
    /// The actor's sharing grants on a trusted-contact route, or `None` on an owner's route.
    pub shares: Option<Vec<Share>>,
}

impl Facts for IncidentFacts {
    const HIDDEN: Option<Hidden> = Some(Hidden::Incident);

    fn resource_id(&self) -> Option<String> {
        Some(self.incident_id.to_string())
    }
}

/// A sharing grant to the actor's account, with the state of the relationship and key that the
/// grant depends on.
#[derive(Clone, Debug, sqlx_macros::FromRow)]
pub struct Share {
    pub grant_id: SharingGrantId,
    pub relationship_is_active: Flag,
    pub key_is_active: Flag,
    pub grant_is_active: Flag,
    pub expires_at: Option<Timestamp>,
    pub stream_id: Option<StreamId>,
    pub data_class: DataClass,
}

text_enum! {
    DataClass {
        Metadata = "metadata",
        Ciphertext = "ciphertext",
        Both = "metadata_ciphertext",
    }
}

impl DataClass {
    pub fn includes(self, class: Self) -> bool {
        self == class || self == Self::Both
    }
}

impl Share {
    /// Returns the reason that the grant does not cover this class of data, if there is one. With no
    /// `stream`, ignores the grant's limit to one stream.
    fn refusal(&self, class: DataClass, stream: Option<&StreamId>, now: Timestamp) -> Option<Rule> {
        let in_scope = self.stream_id.as_ref().zip(stream).is_none_or(|(own, asked)| own == asked);
        [
            (self.relationship_is_active.0, Rule::NoRelationship),
            (self.key_is_active.0, Rule::KeyNotActive),
            (self.grant_is_active.0 && now.is_before(self.expires_at), Rule::GrantNotActive),
            (in_scope && self.data_class.includes(class), Rule::OutsideGrant),
        ]
        .into_iter()
        .find_map(|(holds, rule)| (!holds).then_some(rule))
    }
}

impl<A: Ability<Facts = IncidentFacts>> Permit<A> {
    /// Whether this permit for the incident also covers the given stream.
    pub fn reaches(&self, stream_id: &StreamId, now: Timestamp) -> bool {
        let facts =
            IncidentFacts { stream_id: Some(stream_id.clone()), ..IncidentFacts::clone(self) };
        A::decide(self.actor(), &facts, now).allowed()
    }
}

impl Permit<can::ReadWrappedKeys> {
    /// Whether the actor may see a wrapped key. The owner sees every key. A contact sees a key only
    /// if the key is active and its grant covers ciphertext.
    pub fn delivers(
        &self,
        grant_id: Option<&SharingGrantId>,
        is_active: bool,
        now: Timestamp,
    ) -> bool {
        let delivers = |share: &Share| {
            Some(&share.grant_id) == grant_id
                && share.refusal(DataClass::Ciphertext, None, now).is_none()
        };
        self.shares.as_ref().is_none_or(|shares| is_active && shares.iter().any(delivers))
    }
}

/// The callers who have an ability, in addition to the owner's session.
struct Allowed {
    read_token: bool,
    device: bool,
    contact: Option<DataClass>,
    link: fn(&Link) -> Rule,
}

const OWNER_ONLY: Allowed =
    Allowed { read_token: false, device: false, contact: None, link: |_| Rule::OutsideLink };
const OWNER_READS: Allowed = Allowed { read_token: true, ..OWNER_ONLY };
const CIPHERTEXT: Allowed = Allowed { contact: Some(DataClass::Ciphertext), ..OWNER_READS };
const METADATA: Allowed =
    Allowed { contact: Some(DataClass::Metadata), link: |_| Rule::ViewerLink, ..OWNER_READS };

pub fn read_metadata(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    decide(actor, facts, now, &Allowed { device: true, ..METADATA })
}

/// Check-ins contain locations. A grant for a single stream does not cover them, and a capture device
/// cannot read them, because the device may have been seized.
pub fn read_checkins(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    let mut facts = facts.clone();
    if let Some(shares) = &mut facts.shares {
        shares.retain(|share| share.stream_id.is_none());
    }
    decide(actor, &facts, now, &METADATA)
}

pub fn read_ciphertext(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    decide(actor, facts, now, &Allowed { link: |_| Rule::ViewerLink, ..CIPHERTEXT })
}

pub fn read_unfinished(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    let link = |link: &Link| if link.live { Rule::ViewerLink } else { Rule::LinkNotLive };
    decide(actor, facts, now, &Allowed { link, ..CIPHERTEXT })
}

pub fn read_wrapped_keys(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    decide(actor, facts, now, &CIPHERTEXT)
}

pub fn read_private(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    decide(actor, facts, now, &OWNER_READS)
}

pub fn read_grants(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    decide(actor, facts, now, &Allowed { device: true, ..OWNER_READS })
}

pub fn add_evidence(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    decide(actor, facts, now, &Allowed { device: true, ..OWNER_ONLY })
}

pub fn share(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    decide(actor, facts, now, &OWNER_ONLY)
}

/// This is the only ability that the owner keeps after requesting deletion.
pub fn delete(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    decide(actor, &IncidentFacts { deleted: false, ..facts.clone() }, now, &OWNER_ONLY)
}

pub fn open(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_account(actor, facts, &[Scope::IncidentsCapture])
}

/// A capture device may list too. The service then shows only the incidents that the device opened.
pub fn browse(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_account(actor, facts, &[Scope::IncidentsRead, Scope::IncidentsCapture])
}

pub fn browse_shared(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_account(actor, facts, &[Scope::IncidentsRead])
}

pub fn manage_contacts(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_account(actor, facts, &[])
}

fn own_account(actor: &Actor, facts: &AccountFacts, scopes: &[Scope]) -> Decision {
    match verified(actor, scopes) {
        Ok(principal) if principal.account_id == facts.account_id => Rule::OwnAccount,
        Ok(_) => Rule::OtherAccount,
        Err(rule) => rule,
    }
    .into()
}

/// Returns the account if it presented a verified session, or a token that has any of `scopes`.
fn verified<'a>(actor: &'a Actor, scopes: &[Scope]) -> Result<&'a Principal, Rule> {
    scopes
        .iter()
        .fold(actor.verified(None), |so_far, scope| so_far.or_else(|_| actor.verified(Some(scope))))
}

fn decide(actor: &Actor, facts: &IncidentFacts, now: Timestamp, allowed: &Allowed) -> Decision {
    match actor {
        Actor::Account(_) => as_account(actor, facts, now, allowed),
        Actor::Viewer(link) if link.incident_id == facts.incident_id && !facts.deleted => {
            (allowed.link)(link).through(&link.id)
        }
        Actor::Viewer(_) => hidden(Rule::OutsideLink.into()),
        Actor::Anonymous
        | Actor::Host(_)
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Service(_)
        | Actor::Guest(_) => actor.wrong_kind().into(),
    }
}

fn as_account(actor: &Actor, facts: &IncidentFacts, now: Timestamp, allowed: &Allowed) -> Decision {
    // Check the credential first, so that its denial reveals nothing about the incident.
    let scopes = [
        (allowed.read_token, Scope::IncidentsRead),
        (allowed.device && facts.shares.is_none(), Scope::IncidentsCapture),
    ];
    let scopes: Vec<_> = scopes
        .into_iter()
        .filter_map(|(is_accepted, scope)| is_accepted.then_some(scope))
        .collect();
    let principal = match verified(actor, &scopes) {
        Ok(principal) => principal,
        Err(rule) => return rule.into(),
    };
    let decision = match &facts.shares {
        _ if facts.deleted => Rule::IncidentDeleted.into(),
        Some(shares) => as_contact(shares, facts, now, allowed),
        None => as_owner(principal, facts, allowed).into(),
    };
    hidden(decision)
}

fn as_owner(principal: &Principal, facts: &IncidentFacts, allowed: &Allowed) -> Rule {
    match &principal.credential {
        _ if facts.owner_id.as_ref() != Some(&principal.account_id) => Rule::NotOwner,
        Credential::Token { scopes, .. }
            if allowed.read_token && scopes.contains(&Scope::IncidentsRead) =>
        {
            Rule::IncidentOwner
        }
        Credential::Token { id, .. } if facts.device_id.as_ref() == Some(id) => Rule::CaptureDevice,
        Credential::Token { .. } => Rule::OtherDevice,
        Credential::Session { .. } | Credential::Password { .. } => Rule::IncidentOwner,
    }
}

/// Allows the contact if any one grant meets every condition. Otherwise reports why the newest grant
/// does not.
fn as_contact(
    shares: &[Share],
    facts: &IncidentFacts,
    now: Timestamp,
    allowed: &Allowed,
) -> Decision {
    let Some(class) = allowed.contact else { return Rule::NotOwner.into() };
    let decisions = shares.iter().map(|share| {
        let refusal = share.refusal(class, facts.stream_id.as_ref(), now);
        refusal.unwrap_or(Rule::SharingGrant).through(&share.grant_id)
    });
    decisions.max_by_key(Decision::allowed).unwrap_or(Rule::NoGrant.into())
}

fn hidden(decision: Decision) -> Decision {
    Decision { concealed: !decision.allowed(), ..decision }
}
