//! The one place that decides access. It does no I/O: services bring the facts.
//!
//! A decision that allows becomes a [`Permit`], which nothing else can make. Code that touches
//! protected rows takes one and reads its IDs from it, so a forgotten check does not compile.

mod account;
mod actor;
mod break_glass;
mod facts;
mod gate;
mod hold;
mod horizon;
mod incident;
mod relationship;
mod repository;
mod roles;
mod rule;
mod scope;
mod server;
mod trust;

use std::ops::Deref;

pub use self::actor::{
    Actor, Carrier, Credential, Delegator, Guest, Link, PendingStep, Principal, Role,
};
pub use self::break_glass::{EscrowFacts, ReleaseFacts, ReleaseState, VetoFacts};
pub use self::facts::{
    AccountFacts, Bar, CrewRole, Facts, Founding, GrantFacts, Hidden, HoldFacts, Listener,
    Membership, Namespace, Newcomer, Permission, Repository, RepositoryFacts, RobotFacts, Server,
    Standing, Visibility,
};
pub use self::gate::{
    AuthRules, Demand, Demands, GateFacts, GateRoute, LocalRole, ResourceFacts, Target,
    scopes_by_role,
};
pub use self::horizon::Horizon;
pub use self::incident::{DataClass, IncidentFacts};
pub use self::relationship::{Party, RelationshipFacts};
pub use self::roles::{Definition, Fault, GateRole, Mistake, RolePolicy};
pub use self::rule::{Decision, Rule};
pub use self::scope::{RepositoryAction, Scope, Scopes};
pub use self::trust::{Assurance, AuthMethod, HIGHEST_MINIMUM, Trust};
use crate::types::Timestamp;

/// Something that an actor may or may not do. They are all in [`can`].
pub trait Ability: sealed::Sealed + Send + Sync + 'static {
    type Facts: Facts;

    fn decide(actor: &Actor, facts: &Self::Facts, now: Timestamp) -> Decision;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! abilities {
    ($($(#[$doc:meta])* $name:ident: $facts:ty => $rules:path,)*) => {
        pub mod can {
            $($(#[$doc])* pub struct $name;)*

            #[cfg(test)]
            pub const ALL: &[&str] = &[$(stringify!($name)),*];
        }

        $(
            impl sealed::Sealed for can::$name {}

            impl Ability for can::$name {
                type Facts = $facts;

                fn decide(actor: &Actor, facts: &$facts, now: Timestamp) -> Decision {
                    $rules(actor, facts, now)
                }
            }
        )*
    };
}

abilities! {
    /// Read the account, and sign out. A session's JWT may too.
    Identify: AccountFacts => account::identify,
    /// Prove a factor: what else a session may do behind a gate.
    UseSession: AccountFacts => account::use_session,
    EnrolFactor: AccountFacts => account::enrol_factor,
    /// Remove a factor, renew the recovery codes, or let another device in.
    ActOnFreshProof: AccountFacts => account::act_on_fresh_proof,
    /// The account's own password, sessions and tokens.
    ManageCredentials: AccountFacts => account::manage_credentials,
    /// Someone else's password.
    ResetPassword: AccountFacts => account::reset_password,
    /// Someone else's second factors.
    ResetFactors: AccountFacts => account::reset_factors,
    /// Change, sign out or delete an account.
    ManageAccount: AccountFacts => server::manage_accounts,
    /// Mint a token for a robot, which cannot sign in to do that itself.
    EquipRobot: RobotFacts => account::equip_robot,

    /// Have enough trust for a sensitive action. The action itself takes an ability of its own.
    ActSensitively: Server => trust::act_sensitively,

    /// Create the first admin.
    Found: Founding => server::found,
    /// List and create accounts.
    ManageAccounts: Server => server::manage_accounts,
    ManageJobs: Server => server::manage_jobs,
    ReadMetrics: Server => server::read_metrics,
    /// Back up, restore and check everything, and rotate the encryption key.
    Maintain: Server => server::maintain,
    /// See the server in figures.
    ViewOverview: Server => server::operate,
    /// Apply every repository's retention, and free what nothing needs.
    Collect: Server => server::operate,
    /// Read the audit log, review access, and have decisions explained.
    Audit: Server => server::audit,
    /// Ask for a list, of which each item is then decided on its own.
    Browse: Server => server::browse,

    /// Reach a service that Purser guards.
    PassGate: GateFacts => gate::pass,
    /// See who has which of the gate's roles, take a resource from its owner, and rotate the JWTs' key.
    ManageGate: Server => server::operate,
    /// List one's own resources, and claim another.
    OwnResources: AccountFacts => gate::own_resources,
    /// Give roles on it, and give it up.
    ManageResource: ResourceFacts => gate::manage_resource,

    ViewHold: HoldFacts => hold::view,
    ViewCrew: HoldFacts => hold::view_crew,
    /// The hold's settings, its crew and its barred list.
    ManageHold: HoldFacts => hold::manage,
    /// Have an account made for a DID that has none.
    Join: Newcomer => hold::join,
    /// Link a DID to one's account, or unlink it.
    ChangeDid: HoldFacts => hold::change_did,
    /// Keep layers here for another front end, and remove one's own.
    Deposit: HoldFacts => hold::deposit,
    FetchDeposit: HoldFacts => hold::fetch_deposit,
    /// Remove someone else's.
    DiscardDeposit: HoldFacts => hold::discard_deposit,

    Pull: RepositoryFacts => repository::pull,
    Push: RepositoryFacts => repository::push,
    Delete: RepositoryFacts => repository::delete,
    /// Know that a repository exists, and its settings.
    ViewRepository: RepositoryFacts => repository::view,
    /// Create it, and change its settings.
    ManageRepository: RepositoryFacts => repository::manage,
    DeleteRepository: RepositoryFacts => repository::delete_whole,
    MakePublic: RepositoryFacts => repository::make_public,
    ManageGrants: GrantFacts => repository::manage_grants,

    OpenIncident: AccountFacts => incident::open,
    /// List one's own incidents and public keys.
    BrowseEvidence: AccountFacts => incident::browse,
    /// List what others have shared.
    BrowseShared: AccountFacts => incident::browse_shared,
    /// One's own relationships and public keys.
    ManageContacts: AccountFacts => incident::manage_contacts,
    MoveRelationship: RelationshipFacts => relationship::move_on,
    /// Count, reassign and delete anyone's incidents.
    OperateEvidence: Server => incident::operate,
    /// Make this account the owner of an unowned incident.
    AssignEvidence: AccountFacts => account::assign_evidence,

    ReadMetadata: IncidentFacts => incident::read_metadata,
    ReadCheckins: IncidentFacts => incident::read_checkins,
    /// Finished streams.
    ReadCiphertext: IncidentFacts => incident::read_ciphertext,
    /// Streams that are not finished, in bundles or chunk by chunk.
    ReadUnfinished: IncidentFacts => incident::read_unfinished,
    ReadWrappedKeys: IncidentFacts => incident::read_wrapped_keys,
    /// Notes, links, and who opened it.
    ReadPrivate: IncidentFacts => incident::read_private,
    ReadGrants: IncidentFacts => incident::read_grants,
    /// Streams, chunks, check-ins and wrapped keys; and closing.
    AddEvidence: IncidentFacts => incident::add_evidence,
    ShareIncident: IncidentFacts => incident::share,
    /// Set its timer, reset it, or cancel it.
    SteerEscalation: IncidentFacts => incident::share,
    DeleteIncident: IncidentFacts => incident::delete,

    RequestRelease: EscrowFacts => break_glass::request,
    ApproveRelease: ReleaseFacts => break_glass::approve,
    /// Get the ciphertext, and the key as it was wrapped for the escrow.
    TakeRelease: ReleaseFacts => break_glass::take,
    VetoByLink: VetoFacts => break_glass::veto_by_link,
}

/// Proof that the policy allowed `A`. It derefs to the facts that were decided on.
pub struct Permit<A: Ability> {
    actor: Actor,
    decision: Decision,
    facts: A::Facts,
}

impl<A: Ability> Permit<A> {
    pub fn actor(&self) -> &Actor {
        &self.actor
    }

    pub fn decision(&self) -> &Decision {
        &self.decision
    }

    /// Asks for a second ability on the same facts.
    pub fn also<B: Ability<Facts = A::Facts>>(&self, now: Timestamp) -> Result<Permit<B>, Denial>
    where
        A::Facts: Clone,
    {
        authorize(&self.actor, self.facts.clone(), now)
    }
}

impl<A: Ability> Deref for Permit<A> {
    type Target = A::Facts;

    fn deref(&self) -> &A::Facts {
        &self.facts
    }
}

#[derive(Clone, Debug)]
pub struct Denial {
    pub rule: Rule,
    /// Set if the answer must be the same as if the resource did not exist.
    pub hidden: Option<Hidden>,
    pub resource_id: Option<String>,
    pub resource_name: Option<String>,
    pub record_id: Option<String>,
}

impl From<Rule> for Denial {
    fn from(rule: Rule) -> Self {
        Self { rule, hidden: None, resource_id: None, resource_name: None, record_id: None }
    }
}

pub fn authorize<A: Ability>(
    actor: &Actor,
    facts: A::Facts,
    now: Timestamp,
) -> Result<Permit<A>, Denial> {
    let decision = A::decide(actor, &facts, now);
    if decision.allowed() {
        return Ok(Permit { actor: actor.clone(), decision, facts });
    }
    let Decision { rule, concealed, record_id } = decision;
    let hidden = A::Facts::HIDDEN.filter(|_| concealed);
    let (resource_id, resource_name) = (facts.resource_id(), facts.resource_name());
    Err(Denial { rule, hidden, record_id, resource_id, resource_name })
}

#[cfg(test)]
mod tests;
