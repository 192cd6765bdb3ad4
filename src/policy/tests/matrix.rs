//! Role × action × resource, as snapshots. A change in permissions shows up as a snapshot diff.

use std::fmt::Write;

use super::break_glass::ripe;
use super::*;
use crate::types::RelationshipId;

/// Renders rows of cells under their headings, in aligned columns.
pub fn table(headings: Vec<String>, rows: Vec<Vec<String>>) -> String {
    let rows: Vec<_> = std::iter::once(headings).chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap() + 2;
    let mut text = String::new();
    for row in &rows {
        let line: String =
            row.iter().enumerate().map(|(at, cell)| format!("{cell:0$}", width(at))).collect();
        writeln!(text, "{}", line.trim_end()).unwrap();
    }
    text
}

fn crew(role: CrewRole) -> Standing {
    Standing { memberships: vec![membership(role)], ..Standing::default() }
}

pub fn captain() -> Standing {
    Standing { is_captain: true, ..Standing::default() }
}

fn unresolved() -> Standing {
    Standing {
        handle: HandleStatus::Unknown,
        bars: vec![Bar { is_presumed: true, ..bar() }],
        ..crew(CrewRole::Member)
    }
}

fn registry_cast() -> Vec<(&'static str, Actor, Standing)> {
    let user = || session(Role::User, None);
    let granted = |standing| Standing { grants: vec![grant("pull push delete")], ..standing };
    let with_delete = Membership {
        permissions: CrewRole::Admin.default_permissions(),
        ..membership(CrewRole::Member)
    };
    let read_only = Membership { role: CrewRole::Admin, ..membership(CrewRole::Reader) };
    let expired = Membership { expires_at: Some(NOW), ..membership(CrewRole::Admin) };
    let only = |record| Standing { memberships: vec![record], ..Standing::default() };
    let granted_to_team = |role| Standing {
        grants: vec![Grant { team: Some(team("other")), ..grant("pull push delete") }],
        ..in_team("other", role)
    };
    vec![
        ("anonymous", Actor::Anonymous, Standing::default()),
        ("stranger", user(), Standing::default()),
        ("server admin, not crew", session(Role::Admin, None), Standing::default()),
        ("server admin, on the dashboard", on_dashboard(Role::Admin), Standing::default()),
        ("crew admin, on the dashboard", on_dashboard(Role::Auditor), crew(CrewRole::Admin)),
        ("stranger with full grant", user(), granted(Standing::default())),
        ("expired crew admin", user(), only(expired)),
        ("reader", user(), crew(CrewRole::Reader)),
        ("reader with full grant", user(), granted(crew(CrewRole::Reader))),
        ("member", user(), crew(CrewRole::Member)),
        ("member with full grant", user(), granted(crew(CrewRole::Member))),
        ("member with blob:delete", user(), only(with_delete)),
        ("crew admin", user(), crew(CrewRole::Admin)),
        ("crew admin, blob:read only", user(), only(read_only)),
        (
            "barred crew admin",
            user(),
            Standing { bars: vec![bar()], ..granted(crew(CrewRole::Admin)) },
        ),
        ("member, handle unresolved", user(), unresolved()),
        ("captain", user(), captain()),
        ("barred captain", user(), Standing { bars: vec![bar()], ..captain() }),
        (
            "captain, factor unproved",
            session(Role::Admin, Some(PendingStep::Verification)),
            captain(),
        ),
        ("captain's pull token", token(Role::Admin, "repository:ns/*:pull"), captain()),
        (
            "captain's other token",
            token(Role::Admin, "repository:other/*:* admin:users"),
            captain(),
        ),
        ("captain's push JWT", jwt(Role::Admin, "repository:ns/app:push"), captain()),
        ("captain's gate JWT", session_jwt(Role::Admin), captain()),
        ("captain's service token", service(), captain()),
        ("captain's admin:access token", token(Role::User, "admin:access"), captain()),
        ("team reader", user(), in_team("ns", TeamRole::Reader)),
        ("team reader with full grant", user(), granted(in_team("ns", TeamRole::Reader))),
        ("team member", user(), in_team("ns", TeamRole::Member)),
        ("team admin", user(), in_team("ns", TeamRole::Admin)),
        (
            "team admin's admin:access token",
            token(Role::User, "admin:access"),
            in_team("ns", TeamRole::Admin),
        ),
        (
            "barred team admin",
            user(),
            Standing { bars: vec![bar()], ..in_team("ns", TeamRole::Admin) },
        ),
        ("another team's admin", user(), in_team("other", TeamRole::Admin)),
        ("reader of a team with full grant", user(), granted_to_team(TeamRole::Reader)),
        ("member of a team with full grant", user(), granted_to_team(TeamRole::Member)),
    ]
}

pub const REPOSITORY_ABILITIES: [&str; 11] = [
    "ViewRepository",
    "Pull",
    "PullUnsigned",
    "Push",
    "Delete",
    "ManageRepository",
    "ManageGrants",
    "MakePublic",
    "DeleteRepository",
    "CreateRepository",
    "SetRetention",
];

/// Returns the decision for each ability in [`REPOSITORY_ABILITIES`], in that order.
pub fn on_repository(actor: &Actor, facts: &RepositoryFacts) -> [Decision; 11] {
    // A dashboard cookie works only on the private listener.
    let is_private = actor.carrier() == Some(Carrier::DashboardCookie);
    let listener = if is_private { Listener::Private } else { Listener::Public };
    let facts = &RepositoryFacts { listener, ..facts.clone() };
    let grants = GrantFacts {
        listener,
        repository: "ns/*".parse().unwrap(),
        namespace: facts.namespace.clone(),
        standing: facts.standing.clone(),
    };
    [
        can::ViewRepository::decide(actor, facts, NOW),
        can::Pull::decide(actor, facts, NOW),
        can::PullUnsigned::decide(actor, facts, NOW),
        can::Push::decide(actor, facts, NOW),
        can::Delete::decide(actor, facts, NOW),
        can::ManageRepository::decide(actor, facts, NOW),
        can::ManageGrants::decide(actor, &grants, NOW),
        can::MakePublic::decide(actor, facts, NOW),
        can::DeleteRepository::decide(actor, facts, NOW),
        can::CreateRepository::decide(actor, facts, NOW),
        can::SetRetention::decide(actor, facts, NOW),
    ]
}

fn letters(actor: &Actor, facts: &RepositoryFacts) -> String {
    on_repository(actor, facts)
        .iter()
        .zip("vruwdmgpxck".chars())
        .map(|(it, letter)| if it.allowed() { letter } else { '.' })
        .collect()
}

#[test]
fn repositories() {
    let visibilities =
        [None, Some(Visibility::Private), Some(Visibility::Hold), Some(Visibility::Public)];
    let namespaces = [
        ("the actor's own", Namespace::Owned(me())),
        ("another account's", Namespace::Owned(someone_else())),
        ("shared", Namespace::Shared),
        ("reserved", Namespace::Reserved),
        ("a team's", Namespace::Team(team("ns"))),
    ];
    let mut text = String::from(
        "v view, r pull, u pull unsigned, w push, d delete, m manage, g manage grants, p make public,\n\
         x delete whole, c create, k set retention\n\
         A column is a repository's visibility; `+` marks a public hold.\n",
    );
    for (title, namespace) in namespaces {
        let columns =
            || [false, true].into_iter().flat_map(|open| visibilities.map(|it| (open, it)));
        let headings = columns().map(|(open, visibility)| {
            format!(
                "{}{}",
                if open { "+" } else { "" },
                visibility.map_or("missing", Visibility::name)
            )
        });
        let mut cast = registry_cast();
        // The team ns cannot exist unless it owns the namespace ns.
        cast.retain(|(.., standing)| {
            matches!(namespace, Namespace::Team(_)) || standing.in_team("ns", NOW).is_none()
        });
        let rows = cast.into_iter().map(|(who, actor, standing)| {
            let cells = columns().map(|(hold_is_public, visibility)| {
                let standing = Standing { hold_is_public, ..standing.clone() };
                letters(&actor, &repository(&namespace, visibility, &standing))
            });
            std::iter::once(who.to_owned()).chain(cells).collect()
        });
        let headings = std::iter::once(format!("NAMESPACE: {title}")).chain(headings).collect();
        write!(text, "\n{}", table(headings, rows.collect())).unwrap();
    }
    insta::assert_snapshot!(text);
}

type Check = (&'static str, &'static str, Box<dyn Fn(&Actor, &Standing) -> Decision>);

pub fn name_of<A>() -> &'static str {
    std::any::type_name::<A>().rsplit("::").next().unwrap()
}

fn check<A: Ability>(on: &'static str, facts: impl Fn(&Standing) -> A::Facts + 'static) -> Check {
    (name_of::<A>(), on, Box::new(move |actor, standing| A::decide(actor, &facts(standing), NOW)))
}

fn on_accounts<A: Ability<Facts = AccountFacts>>() -> Vec<Check> {
    vec![
        check::<A>("own account", |_| AccountFacts { account_id: me() }),
        check::<A>("another account", |_| AccountFacts { account_id: someone_else() }),
    ]
}

fn on_listeners<A: Ability<Facts = HoldFacts>>() -> Vec<Check> {
    let on = |listener| move |it: &Standing| HoldFacts { standing: Arc::new(it.clone()), listener };
    vec![
        check::<A>("public listener", on(Listener::Public)),
        check::<A>("private listener", on(Listener::Private)),
    ]
}

fn team_facts(name: &str, standing: &Standing) -> TeamFacts {
    let (id, standing) = (Some(TeamId::generate()), Arc::new(standing.clone()));
    TeamFacts { name: team(name), id, standing, listener: Listener::Public }
}

fn on_teams<A: Ability<Facts = TeamFacts>>() -> Vec<Check> {
    vec![
        check::<A>("the team ns", |it| team_facts("ns", it)),
        check::<A>("another team", |it| team_facts("other", it)),
        check::<A>("private listener", |it| TeamFacts {
            listener: Listener::Private,
            ..team_facts("ns", it)
        }),
    ]
}

fn access_checks() -> Vec<Check> {
    let namespace = |name: &'static str| {
        move |it: &Standing| NamespaceFacts {
            name: team(name).namespace(),
            namespace: Namespace::Team(team(name)),
            standing: Arc::new(it.clone()),
            listener: Listener::Public,
        }
    };
    let recipient = |recipient: String| {
        move |it: &Standing| RecipientFacts {
            recipient: recipient.clone(),
            standing: Arc::new(it.clone()),
        }
    };
    let groups = [
        on_listeners::<can::BrowseAccess>(),
        on_listeners::<can::ManageTeams>(),
        on_listeners::<can::ApplyAccess>(),
        on_teams::<can::ViewTeam>(),
        on_teams::<can::ManageTeam>(),
        on_teams::<can::DeleteTeam>(),
        on_teams::<can::CreateTeamRobotToken>(),
        vec![
            check::<can::ManageTeamRobot>("the team ns", |it| TeamRobotFacts {
                team: team_facts("ns", it),
                account_id: someone_else(),
            }),
            check::<can::ManageNamespace>("the team ns", namespace("ns")),
            check::<can::ManageNamespace>("another team", namespace("other")),
            check::<can::ManageGrants>("every repository", |it| GrantFacts {
                repository: crate::types::NamePattern::EVERYTHING,
                namespace: Namespace::Shared,
                standing: Arc::new(it.clone()),
                listener: Listener::Public,
            }),
            check::<can::GiveAccess>("own account", recipient(me().to_string())),
            check::<can::GiveAccess>("every account", recipient("*".into())),
            check::<can::GiveAccess>("another account", recipient(someone_else().to_string())),
            check::<can::DescribeCredential>("server", |_| Server),
        ],
    ];
    groups.into_iter().flatten().collect()
}

pub fn other_checks() -> Vec<Check> {
    fn relationship(by: Party) -> RelationshipFacts {
        RelationshipFacts {
            id: RelationshipId::generate(),
            owner_id: me(),
            recipient_id: someone_else(),
            by,
        }
    }
    fn resource(owner: AccountId) -> ResourceFacts {
        ResourceFacts { resource_id: crate::types::ResourceId::generate(), owner_id: Some(owner) }
    }
    fn escrow(is_escrowed: bool) -> EscrowFacts {
        EscrowFacts { incident_id: crate::types::IncidentId::generate(), is_escrowed }
    }
    fn robot(is_robot: bool, scopes: &str) -> RobotFacts {
        RobotFacts { is_robot, scopes: scopes.parse().unwrap() }
    }
    let newcomer = |registration_is_open| {
        move |it: &Standing| JoinFacts { standing: Arc::new(it.clone()), registration_is_open }
    };
    let hold = |hold_is_public| {
        move |it: &Standing| HoldFacts {
            standing: Arc::new(Standing { hold_is_public, ..it.clone() }),
            listener: Listener::Public,
        }
    };
    let groups = [
        on_accounts::<can::Identify>(),
        on_accounts::<can::UseSession>(),
        on_accounts::<can::EnrolFactor>(),
        on_accounts::<can::ActOnFreshProof>(),
        on_accounts::<can::ManageCredentials>(),
        on_accounts::<can::ResetPassword>(),
        on_accounts::<can::ResetFactors>(),
        on_accounts::<can::ManageAccount>(),
        on_accounts::<can::OpenIncident>(),
        on_accounts::<can::BrowseEvidence>(),
        on_accounts::<can::BrowseShared>(),
        on_accounts::<can::ManageContacts>(),
        on_accounts::<can::ManageSafety>(),
        on_accounts::<can::IssueJwt>(),
        on_accounts::<can::AssignEvidence>(),
        on_accounts::<can::OwnResources>(),
        vec![
            check::<can::ManageResource>("own resource", |_| resource(me())),
            check::<can::ManageResource>("another's", |_| resource(someone_else())),
            check::<can::UseRegistry>("private hold", hold(false)),
            check::<can::ManageGate>("server", |_| Server),
            check::<can::ActSensitively>("server", |_| Server),
            check::<can::PassGate>("signed_in", |_| gate_facts(Some(AuthRules::SignedIn))),
            check::<can::PassGate>("role admin", |_| {
                gate_facts(Some(AuthRules::Role("admin".into())))
            }),
            check::<can::PassGate>("team ns:member", |it: &Standing| GateFacts {
                standing: Some(Arc::new(it.clone())),
                ..gate_facts(Some(AuthRules::Team("ns:member".into())))
            }),
            check::<can::PassGate>("crew", |it: &Standing| GateFacts {
                standing: Some(Arc::new(it.clone())),
                ..gate_facts(Some(AuthRules::Crew))
            }),
        ],
        vec![
            check::<can::ChangeRelationship>("own move", |_| relationship(Party::Owner)),
            check::<can::ChangeRelationship>("the other's move", |_| {
                relationship(Party::Recipient)
            }),
            check::<can::OperateEvidence>("server", |_| Server),
            check::<can::Bootstrap>("without the secret", |_| BootstrapFacts {
                knows_bootstrap_secret: false,
            }),
            check::<can::Bootstrap>("with the secret", |_| BootstrapFacts {
                knows_bootstrap_secret: true,
            }),
            check::<can::ManageAccounts>("server", |_| Server),
            check::<can::CreateRobotToken>("a robot", |_| robot(true, "incidents:capture")),
            check::<can::CreateRobotToken>("a robot, to read evidence", |_| {
                robot(true, "incidents:read")
            }),
            check::<can::CreateRobotToken>("a person", |_| robot(false, "incidents:capture")),
            check::<can::ViewOverview>("server", |_| Server),
            check::<can::Collect>("server", |_| Server),
            check::<can::ManageJobs>("server", |_| Server),
            check::<can::ReadMetrics>("server", |_| Server),
            check::<can::Maintain>("server", |_| Server),
            check::<can::Audit>("server", |_| Server),
            check::<can::Browse>("server", |_| Server),
            check::<can::RemoveExpired>("server", |_| Server),
            check::<can::DropRetiredKeys>("server", |_| Server),
            check::<can::PublishRecords>("server", |_| Server),
            check::<can::RotateJwtKey>("server", |_| Server),
            check::<can::PurgeEvidence>("server", |_| Server),
            check::<can::SendAlerts>("server", |_| Server),
        ],
        vec![
            check::<can::RequestRelease>("opted in", |_| escrow(true)),
            check::<can::RequestRelease>("not opted in", |_| escrow(false)),
            check::<can::ApproveRelease>("another's request", |_| ripe()),
            check::<can::ApproveRelease>("own request", |_| ReleaseFacts {
                requested_by: me(),
                ..ripe()
            }),
            check::<can::TakeRelease>("approved and waited for", |_| ripe()),
            check::<can::VetoByLink>("with the link", |_| VetoFacts {
                incident_id: Some(crate::types::IncidentId::generate()),
            }),
            check::<can::VetoByLink>("with a wrong link", |_| VetoFacts { incident_id: None }),
        ],
        on_listeners::<can::ViewHold>(),
        on_listeners::<can::ViewCrew>(),
        on_listeners::<can::ManageHold>(),
        access_checks(),
        vec![
            check::<can::Join>("closed registration", newcomer(false)),
            check::<can::Join>("open registration", newcomer(true)),
            check::<can::ChangeDid>("own account", hold(false)),
            check::<can::Deposit>("public hold", hold(true)),
            check::<can::DiscardDeposit>("public hold", hold(true)),
            check::<can::FetchDeposit>("private hold", hold(false)),
            check::<can::FetchDeposit>("public hold", hold(true)),
        ],
    ];
    groups.into_iter().flatten().collect()
}

#[test]
fn everything_else() {
    let nothing = Standing::default;
    let every_scope = "admin:users admin:dlq admin:metrics repository:*:*";
    let stale = session_credential(Carrier::Bearer, None, Timestamp::from_millis(0));
    let cast = [
        ("anonymous", Actor::Anonymous, nothing()),
        ("crew member with no account", Actor::Anonymous, crew(CrewRole::Member)),
        ("host", host(), nothing()),
        ("user", session(Role::User, None), nothing()),
        ("user with a stale proof", Actor::Account(principal(Role::User, stale)), nothing()),
        ("crew admin", session(Role::User, None), crew(CrewRole::Admin)),
        ("captain", session(Role::User, None), captain()),
        ("auditor", session(Role::Auditor, None), nothing()),
        ("admin", session(Role::Admin, None), nothing()),
        ("admin before set-up", session(Role::Admin, Some(PendingStep::Setup)), captain()),
        ("admin before proof", session(Role::Admin, Some(PendingStep::Verification)), captain()),
        ("admin:users token", token(Role::Admin, "admin:users"), captain()),
        ("admin:dlq token", token(Role::Admin, "admin:dlq"), captain()),
        ("user's token with admin and registry scopes", token(Role::User, every_scope), captain()),
        ("team reader", session(Role::User, None), in_team("ns", TeamRole::Reader)),
        ("team admin", session(Role::User, None), in_team("ns", TeamRole::Admin)),
        (
            "barred team admin",
            session(Role::User, None),
            Standing { bars: vec![bar()], ..in_team("ns", TeamRole::Admin) },
        ),
        (
            "team admin's admin:access token",
            token(Role::User, "admin:access"),
            in_team("ns", TeamRole::Admin),
        ),
        ("captain's admin:access token", token(Role::User, "admin:access"), captain()),
        (
            "admin's access and pull token",
            token(Role::Admin, "admin:access repository:*:pull"),
            nothing(),
        ),
        (
            "auditor's audit and metrics token",
            token(Role::Auditor, "admin:audit admin:metrics"),
            nothing(),
        ),
        (
            "user's audit and metrics token",
            token(Role::User, "admin:audit admin:metrics"),
            nothing(),
        ),
        ("capture token", token(Role::User, "incidents:capture"), nothing()),
        ("read token", token(Role::User, "incidents:read"), nothing()),
        ("admin's JWT", jwt(Role::Admin, "repository:*:*"), captain()),
        (
            "barred",
            session(Role::User, None),
            Standing { bars: vec![bar()], ..crew(CrewRole::Admin) },
        ),
        ("stranger's service token", service(), nothing()),
        ("reader's service token", service(), crew(CrewRole::Reader)),
        ("member's service token", service(), crew(CrewRole::Member)),
        ("unresolved member's service token", service(), unresolved()),
        ("captain's service token", service(), captain()),
        ("admin on another network", on_another_network(session(Role::Admin, None)), nothing()),
        ("gate token", token(Role::Admin, "gate:access"), crew(CrewRole::Reader)),
        ("admin's session JWT", session_jwt(Role::Admin), captain()),
        (
            "captain's token from an issuer",
            Actor::Guest(Sealed::for_test(guest(AuthMethod::Issuer))),
            captain(),
        ),
        (
            "self-signed token",
            Actor::Guest(Sealed::for_test(guest(AuthMethod::ServiceKey))),
            nothing(),
        ),
    ];
    let rows = other_checks().into_iter().map(|(ability, on, decide)| {
        let allowed = cast.iter().filter(|(_, actor, standing)| decide(actor, standing).allowed());
        let allowed: Vec<_> = allowed.map(|(who, ..)| *who).collect();
        vec![ability.to_owned(), on.to_owned(), allowed.join(", ")]
    });
    let everyone: Vec<_> = cast.iter().map(|(who, ..)| *who).collect();
    let table = table(["ABILITY", "ON", "ALLOWED"].map(str::to_owned).into(), rows.collect());
    let text = format!("Tried: {}\n\n{table}", everyone.join(", "));
    insta::assert_snapshot!(text);
}
