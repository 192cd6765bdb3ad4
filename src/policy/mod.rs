//! Decides every question of access. The policy does no I/O: services load the facts and pass them
//! in, so each rule is a pure function that can be tested without a database.
//!
//! # Terms
//!
//! - **[`Actor`]**: who is asking, and with what credential. Only trusted code can construct an
//!   actor other than `Anonymous`; see [`Sealed`].
//! - **[`Ability`]**: one thing that an actor might be allowed to do, such as [`can::Push`].
//! - **[`Facts`]**: the data that an ability's rules need, such as a repository's visibility.
//! - **[`Rule`]**: the named reason for a decision. Errors and the audit log show the name.
//! - **[`Permit`]**: proof that the policy allowed an ability. Only [`authorize`] creates one.
//! - **[`Denial`]**: a refusal. A *hidden* denial is reported as "not found", so that the caller
//!   cannot learn that the resource exists.
//! - **[`Task`]**: one kind of background work. A task has only the abilities that name it.
//! - **Hold, captain, crew**: the registry as a whole, the account that owns it, and its members.
//!   An actor's **[`Standing`]** is the hold's crew records, teams, bans and grants for that actor.
//! - **Team**: a group of accounts that owns the namespace of its name.
//! - **Step-up**: authenticating again, which a sensitive action requires once a session's
//!   [`Trust`] score has fallen below the configured minimum.
//!
//! # Example: Alice pushes to `alice/app`
//!
//! 1. `identity` verifies Alice's registry token and returns an `Actor::RegistryClient`.
//! 2. The handler has a parameter of type `Permit<can::Push>`. To fill it, the HTTP pipeline has
//!    `hold` load the [`RepositoryFacts`] for `alice/app`, and calls [`authorize`].
//! 3. The table in `abilities.rs` sends `Push` to `repository::push`. That rule checks the kind of
//!    actor and the token's scopes. It then finds that Alice is crew and owns the namespace, and
//!    returns [`Rule::Owner`].
//! 4. The handler passes the permit to `registry`, which reads the repository's name from the permit
//!    and writes `owner` to the audit log. A service function that takes a permit cannot be called
//!    without one, so a forgotten check does not compile.
//!
//! For Bob, who is crew but has no grant, step 3 returns [`Rule::NoPushRight`]. He gets a 403 that
//! names the rule, and the handler never runs.
//!
//! # Failing closed
//!
//! Code here lists every variant when it matches on an `Actor`, and never uses `_`. A new kind of
//! actor therefore does not compile until each rule has decided about it. The snapshots in `tests/`
//! show every kind of actor against every ability, so a change in access appears as a diff.

mod abilities;
mod account;
mod actor;
mod break_glass;
mod credential;
mod facts;
mod gate;
mod hold;
mod incident;
mod listing;
mod management;
mod permit;
mod relationship;
mod repository;
mod roles;
mod rule;
mod scope;
mod sealed;
mod server;
mod standing;
mod team;
mod trust;

pub use self::abilities::{Ability, can};
pub use self::actor::{Actor, Delegator, Guest, HostAccess, Link, Task};
pub use self::break_glass::{EscrowFacts, ReleaseFacts, ReleaseState, VetoFacts};
pub use self::credential::{Carrier, Credential, PendingStep, Principal, Role};
pub use self::facts::{
    AccountFacts, BootstrapFacts, Facts, GrantFacts, Hidden, HoldFacts, JoinFacts, Listener,
    Namespace, NamespaceFacts, RecipientFacts, Repository, RepositoryFacts, RobotFacts, Server,
    TeamFacts, TeamRobotFacts, Visibility,
};
pub use self::gate::{
    AuthRules, Demand, Demands, GateFacts, GateRoute, LocalRole, ResourceFacts, Target,
    scopes_by_role, team_and_role,
};
pub use self::incident::{DataClass, IncidentFacts};
pub use self::listing::ListingBounds;
pub use self::permit::{Denial, Permit, RefusedToken, authorize};
pub use self::relationship::{Party, RelationshipFacts};
pub use self::roles::{Definition, Fault, GateRole, Mistake, RolePolicy};
pub use self::rule::{Decision, Rule};
pub use self::scope::{RepositoryAction, Scope, Scopes};
pub use self::sealed::{Sealable, Sealed};
pub use self::standing::{
    Bar, CrewRole, Grant, Membership, Permission, Standing, TeamMembership, TeamRole,
};
pub use self::trust::{Assurance, AuthMethod, HIGHEST_MINIMUM, Trust};

#[cfg(test)]
mod tests;
