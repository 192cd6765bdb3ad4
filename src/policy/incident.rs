//! Rules about evidence: the table in `docs/safety/sharing.md`. No role appears in them, so an admin and
//! the captain are strangers like any other.

use super::{
    Ability, AccountFacts, Actor, Credential, Decision, Facts, Hidden, Link, Permit, Principal,
    Rule, Scope, Server, can,
};
use crate::types::{
    AccountId, Flag, IncidentId, SharingGrantId, StreamId, Timestamp, TokenId, text_enum,
};

#[derive(Clone, Debug)]
pub struct IncidentFacts {
    pub incident_id: IncidentId,
    /// `None` also for an incident that does not exist, which is thereby nobody's.
    pub owner_id: Option<AccountId>,
    pub device_id: Option<TokenId>,
    /// From the moment that its deletion is asked for.
    pub deleted: bool,
    /// The one stream that is asked about, if it is not the incident as a whole.
    pub stream_id: Option<StreamId>,
    /// The actor's grants if it comes as a trusted contact; `None` if it comes as the owner.
    pub shares: Option<Vec<Share>>,
}

impl Facts for IncidentFacts {
    const HIDDEN: Option<Hidden> = Some(Hidden::Incident);

    fn resource_id(&self) -> Option<String> {
        Some(self.incident_id.to_string())
    }
}

/// A sharing grant whose key is bound to the actor's account, with all else that it depends on.
#[derive(Clone, Debug, sqlx::FromRow)]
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
    /// Why it does not deliver this class of data from this stream, or from any.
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
    /// Whether what was allowed for the incident holds for one of its streams.
    pub fn reaches(&self, stream_id: &StreamId, now: Timestamp) -> bool {
        let facts = IncidentFacts { stream_id: Some(stream_id.clone()), ..self.facts.clone() };
        A::decide(&self.actor, &facts, now).allowed()
    }
}

impl Permit<can::ReadWrappedKeys> {
    /// The owner sees every record. A contact gets an active one whose own grant delivers.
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

/// Who, besides the owner's session, may do one thing.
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

/// Where someone was belongs to no one stream, and a phone that was taken must not tell it.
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

/// The one thing that can still be asked once a deletion has begun.
pub fn delete(actor: &Actor, facts: &IncidentFacts, now: Timestamp) -> Decision {
    decide(actor, &IncidentFacts { deleted: false, ..facts.clone() }, now, &OWNER_ONLY)
}

pub fn open(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_account(actor, facts, &[Scope::IncidentsCapture])
}

/// A list of one's own incidents or public keys, of which a device is then shown its part.
pub fn browse(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_account(actor, facts, &[Scope::IncidentsRead, Scope::IncidentsCapture])
}

pub fn browse_shared(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_account(actor, facts, &[Scope::IncidentsRead])
}

pub fn manage_contacts(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_account(actor, facts, &[])
}

pub fn operate(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    super::server::as_admin(actor, None).into()
}

fn own_account(actor: &Actor, facts: &AccountFacts, scopes: &[Scope]) -> Decision {
    match verified(actor, scopes) {
        Ok(principal) if principal.account_id == facts.account_id => Rule::OwnAccount,
        Ok(_) => Rule::OtherAccount,
        Err(rule) => rule,
    }
    .into()
}

/// The account, if it came with a verified session or with a token that has any of `scopes`.
fn verified<'a>(actor: &'a Actor, scopes: &[Scope]) -> Result<&'a Principal, Rule> {
    scopes
        .iter()
        .fold(actor.verified(None), |so_far, scope| so_far.or_else(|_| actor.verified(Some(scope))))
}

fn decide(actor: &Actor, facts: &IncidentFacts, now: Timestamp, allowed: &Allowed) -> Decision {
    if let Actor::Viewer(link) = actor {
        return match link.incident_id == facts.incident_id && !facts.deleted {
            true => (allowed.link)(link).through(&link.id),
            false => hidden(Rule::OutsideLink.into()),
        };
    }
    // The credential is judged first, so that its refusal says nothing about the incident.
    let scopes = [
        (allowed.read_token, Scope::IncidentsRead),
        (allowed.device && facts.shares.is_none(), Scope::IncidentsCapture),
    ];
    let scopes: Vec<_> =
        scopes.into_iter().filter_map(|(will_do, scope)| will_do.then_some(scope)).collect();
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

/// Any one grant that meets every condition will do. Otherwise the newest one's refusal is named.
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
