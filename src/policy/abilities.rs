//! The table of abilities. Each row gives the facts that the ability needs, the function that
//! decides it and, after `for`, the one background task that has it. A contact-only account is denied
//! every ability whose row does not end in `also contacts`.

use super::{
    AccountFacts, Actor, BootstrapFacts, Decision, EscrowFacts, Facts, GateFacts, GrantFacts,
    HoldFacts, IncidentFacts, JoinFacts, NamespaceFacts, RecipientFacts, RelationshipFacts,
    ReleaseFacts, RepositoryFacts, ResourceFacts, RobotFacts, Rule, Server, Task, TeamFacts,
    TeamRobotFacts, VetoFacts, account, break_glass, gate, hold, incident, management,
    relationship, repository, server, team, trust,
};
use crate::types::Timestamp;

/// Something that an actor may or may not do. Every ability is in [`can`].
pub trait Ability: private::InTable + Send + Sync + 'static {
    type Facts: Facts;

    fn decide(actor: &Actor, facts: &Self::Facts, now: Timestamp) -> Decision;
}

mod private {
    /// Prevents other modules from defining an ability with rules of their own.
    pub trait InTable {}
}

macro_rules! abilities {
    ($($(#[$doc:meta])* $name:ident: $facts:ty => $rules:path $(, for $task:ident)? $(, also $contacts:ident)?;)*) => {
        pub mod can {
            $($(#[$doc])* pub struct $name;)*

            #[cfg(test)]
            pub const ALL: &[&str] = &[$(stringify!($name)),*];
        }

        $(
            impl private::InTable for can::$name {}

            impl Ability for can::$name {
                type Facts = $facts;

                fn decide(actor: &Actor, facts: &$facts, now: Timestamp) -> Decision {
                    decide_for_task(actor, &[$(Task::$task)?])
                        .or_else(|| deny_contact_only(actor, &[$(stringify!($contacts))?]))
                        .unwrap_or_else(|| $rules(actor, facts, now))
                }
            }
        )*
    };
}

/// Returns `None` if the actor is not a background task.
fn decide_for_task(actor: &Actor, allowed: &[Task]) -> Option<Decision> {
    let Actor::System(task) = actor else { return None };
    Some(if allowed.contains(task) { Rule::Host } else { Rule::OutsideTask }.into())
}

/// `marker` is empty unless the ability's row ends in `also contacts`.
fn deny_contact_only(actor: &Actor, marker: &[&str]) -> Option<Decision> {
    (actor.is_contact_only() && marker.is_empty()).then(|| Rule::ContactOnly.into())
}

abilities! {
    /// Read the caller's own account, and sign out. A gate JWT issued to a session may do this too.
    Identify: AccountFacts => account::identify, also contacts;
    /// Verify a second factor. A session may do this while it has a pending step.
    UseSession: AccountFacts => account::use_session, also contacts;
    EnrolFactor: AccountFacts => account::enrol_factor, also contacts;
    /// Remove a factor, renew the recovery codes, or approve another device's sign-in. The session
    /// must have authenticated within the last ten minutes.
    ActOnFreshProof: AccountFacts => account::act_on_fresh_proof, also contacts;
    /// Manage the caller's own password, sessions and tokens.
    ManageCredentials: AccountFacts => account::manage_credentials, also contacts;
    /// Reset another account's password.
    ResetPassword: AccountFacts => account::reset_password;
    /// Reset another account's second factors.
    ResetFactors: AccountFacts => account::reset_factors;
    /// Change, sign out or delete an account.
    ManageAccount: AccountFacts => server::manage_accounts;
    /// Create an access token for a robot account, which cannot sign in to create one itself.
    CreateRobotToken: RobotFacts => account::create_robot_token;

    /// Have a high enough trust score for a route that requires step-up. The route's action is
    /// authorized separately, with its own ability.
    ActSensitively: Server => trust::act_sensitively, also contacts;

    /// Learn which account and which credential a request has.
    DescribeCredential: Server => server::describe_credential, also contacts;

    /// Create the first admin.
    Bootstrap: BootstrapFacts => server::bootstrap;
    /// List and create accounts.
    ManageAccounts: Server => server::manage_accounts;
    ManageJobs: Server => server::manage_jobs;
    ReadMetrics: Server => server::read_metrics;
    /// Back up, restore and check the installation, and rotate the encryption key.
    Maintain: Server => server::host_only;
    /// See the dashboard's statistics.
    ViewOverview: Server => server::admin_only;
    /// Run garbage collection: apply every repository's retention rules and delete unused blobs.
    Collect: Server => server::admin_only, for Collection;
    /// Read and verify the audit log, review access, and ask why the policy decides as it does.
    Audit: Server => server::audit, for AuditCheck;
    /// Request a list of repositories. Each repository in the list is then authorized separately.
    Browse: Server => server::browse;
    /// Delete what has expired, such as sessions, unfinished uploads and unsent emails.
    RemoveExpired: Server => server::host_only, for Cleanup;
    /// Delete the encryption keys that a rotation replaced.
    DropRetiredKeys: Server => server::host_only, for KeyRotation;
    /// Write and delete records on users' ATProto servers.
    PublishRecords: Server => server::host_only, for Publishing;

    /// Reach a service behind the gate. A contact-only account passes only as an anonymous caller would.
    PassGate: GateFacts => gate::pass, also contacts;
    /// Get a gate JWT, which other services accept without asking this policy.
    IssueJwt: AccountFacts => account::manage_credentials;
    /// Assign and list the gate's roles, and remove any account's resource.
    ManageGate: Server => server::admin_only;
    /// Replace the key that signs gate JWTs.
    RotateJwtKey: Server => server::admin_only, for KeyRotation;
    /// List the caller's own resources, and claim a new resource.
    OwnResources: AccountFacts => gate::own_resources;
    /// Grant roles on a resource, and release the resource.
    ManageResource: ResourceFacts => gate::manage_resource;

    /// Have any reason to see the registry's pages.
    UseRegistry: HoldFacts => hold::use_registry;
    ViewHold: HoldFacts => hold::view;
    ViewCrew: HoldFacts => hold::view_crew;
    /// Change the hold's settings, its crew and its barred list.
    ManageHold: HoldFacts => hold::manage, for Startup;
    /// Get a new account by signing in with a DID.
    Join: JoinFacts => hold::join;
    /// Link a DID to the caller's account, or unlink it.
    ChangeDid: HoldFacts => hold::change_did;
    /// Store and delete the caller's own deposits: image layers that a separate registry server keeps
    /// on this server, outside any repository.
    Deposit: HoldFacts => hold::deposit;
    FetchDeposit: HoldFacts => hold::fetch_deposit;
    /// Delete another user's deposit.
    DiscardDeposit: HoldFacts => hold::discard_deposit;

    Pull: RepositoryFacts => repository::pull;
    /// Pull an unsigned image from a repository that requires a signature. `Pull` is needed too.
    PullUnsigned: RepositoryFacts => repository::pull_unsigned;
    Push: RepositoryFacts => repository::push;
    Delete: RepositoryFacts => repository::delete;
    /// Know that a repository exists, and read its settings.
    ViewRepository: RepositoryFacts => repository::view;
    /// Create an empty repository.
    CreateRepository: RepositoryFacts => management::create_repository;
    /// Change a repository's settings.
    ManageRepository: RepositoryFacts => management::manage_repository;
    DeleteRepository: RepositoryFacts => management::delete_whole;
    MakePublic: RepositoryFacts => management::make_public;
    SetRetention: RepositoryFacts => management::set_retention;
    ManageGrants: GrantFacts => management::manage_grants;
    /// Change the settings that a namespace's repositories inherit, and see who has access there.
    ManageNamespace: NamespaceFacts => management::manage_namespace;
    /// Be the author of a change that may widen the recipient's access.
    GiveAccess: RecipientFacts => management::give_access;

    /// Request a list or a change of teams, grants or settings. Each item is then authorized separately.
    BrowseAccess: HoldFacts => hold::browse_access;
    /// Create teams, and list every team.
    ManageTeams: HoldFacts => team::manage_all;
    /// Export the access file, and apply one. Applying can create accounts that have no credential.
    /// Every other change in the file is authorized separately.
    ApplyAccess: HoldFacts => team::manage_all;
    ViewTeam: TeamFacts => team::view;
    /// Change a team's description, members and robots.
    ManageTeam: TeamFacts => team::manage;
    DeleteTeam: TeamFacts => team::delete;
    /// List and revoke the tokens of a team's robot.
    ManageTeamRobot: TeamRobotFacts => team::manage_robot;
    CreateTeamRobotToken: TeamFacts => team::create_robot_token;

    OpenIncident: AccountFacts => incident::open;
    /// List the caller's own incidents and public keys.
    BrowseEvidence: AccountFacts => incident::browse, also contacts;
    /// List the incidents that other accounts have shared with the caller.
    BrowseShared: AccountFacts => incident::browse_shared, also contacts;
    /// Manage the caller's own trusted contacts and public keys.
    ManageContacts: AccountFacts => incident::manage_contacts, also contacts;
    /// Invite and verify trusted contacts, and set up alerts and recorders.
    ManageSafety: AccountFacts => incident::manage_contacts;
    /// Accept, decline, revoke or replace a trusted-contact relationship.
    ChangeRelationship: RelationshipFacts => relationship::change, also contacts;
    /// Count, reassign and delete any account's incidents, without reading them.
    OperateEvidence: Server => server::admin_only;
    /// Make an account the owner of an incident that has no owner.
    AssignEvidence: AccountFacts => account::assign_evidence;
    /// Apply the retention period to incidents, and erase the data of deleted incidents.
    PurgeEvidence: Server => server::host_only, for EvidenceDeletion;
    /// Fire escalation timers, and notify owners of break-glass requests.
    SendAlerts: Server => server::host_only, for Alerting;

    ReadMetadata: IncidentFacts => incident::read_metadata, also contacts;
    ReadCheckins: IncidentFacts => incident::read_checkins, also contacts;
    /// Download finished streams.
    ReadCiphertext: IncidentFacts => incident::read_ciphertext, also contacts;
    /// Download unfinished streams, in bundles or chunk by chunk.
    ReadUnfinished: IncidentFacts => incident::read_unfinished, also contacts;
    ReadWrappedKeys: IncidentFacts => incident::read_wrapped_keys, also contacts;
    /// Read an incident's notes, its viewer links, and the list of who opened it.
    ReadPrivate: IncidentFacts => incident::read_private;
    ReadGrants: IncidentFacts => incident::read_grants;
    /// Add streams, chunks, check-ins and wrapped keys to an incident, and close it.
    AddEvidence: IncidentFacts => incident::add_evidence;
    ShareIncident: IncidentFacts => incident::share;
    /// Set, reset or cancel an incident's escalation timer.
    ControlEscalation: IncidentFacts => incident::share;
    DeleteIncident: IncidentFacts => incident::delete;

    RequestRelease: EscrowFacts => break_glass::request;
    ApproveRelease: ReleaseFacts => break_glass::approve;
    /// Download a released incident's ciphertext, with its media key wrapped for the escrow key.
    TakeRelease: ReleaseFacts => break_glass::take;
    VetoByLink: VetoFacts => break_glass::veto_by_link;
}
