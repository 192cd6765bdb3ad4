//! Property tests of the repository rules, on random crew records, teams, grants and bars.

use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use super::matrix::on_repository;
use super::*;

fn handle(text: &str) -> crate::types::Handle {
    text.parse().unwrap()
}

fn expiry() -> impl Strategy<Value = Option<Timestamp>> {
    select(vec![None, Some(NOW), Some(Timestamp::from_millis(NOW.millis() + 1))])
}

prop_compose! {
    fn any_membership()(
        role in select(CrewRole::ALL),
        permissions in subsequence(Permission::ALL, 0..=3),
        expires_at in expiry(),
    ) -> Membership {
        Membership { permissions: permissions.into_iter().collect(), expires_at, ..membership(role) }
    }
}

prop_compose! {
    fn any_grant()(
        pattern in select(vec!["ns/app", "ns/*", "ns/app/*", "ns/ap", "other/*", "*"]),
through in prop::option::of(select(vec!["ns", "other"])),
        actions in subsequence(RepositoryAction::ALL, 1..=3),
        expires_at in expiry(),
    ) -> Grant {
        let (repository, actions) = (pattern.parse().unwrap(), actions.into_iter().collect());
        Grant { team: through.map(team), repository, actions, expires_at, ..grant("") }
    }
}

prop_compose! {
    fn any_teams()(
        roles in [prop::option::of(select(TeamRole::ALL)), prop::option::of(select(TeamRole::ALL))],
        expiries in [expiry(), expiry()],
    ) -> Vec<TeamMembership> {
        let membership = |((name, role), expires_at): ((_, Option<_>), _)| {
            Some(TeamMembership { id: MemberId::generate(), team: team(name), role: role?, expires_at })
        };
        ["ns", "other"].into_iter().zip(roles).zip(expiries).filter_map(membership).collect()
    }
}

prop_compose! {
    fn any_facts()(
        hold_is_public: bool,
        is_captain in prop::bool::weighted(0.1),
        barred_until in prop::option::weighted(0.2, expiry()),
        memberships in prop::collection::vec(any_membership(), 0..3),
        grants in prop::collection::vec(any_grant(), 0..3),
        mut teams in any_teams(),
        (hold_requires_owners, namespace_is_empty) in (any::<bool>(), prop::bool::weighted(0.3)),
        namespace in select(vec![
            Namespace::Shared, Namespace::Reserved, Namespace::Owned(me()), Namespace::Owned(someone_else()),
            Namespace::Unclaimed(handle("me.test")), Namespace::Team(team("ns")), Namespace::Team(team("ns")),
        ]),
        handle in select(vec![
            HandleStatus::None, HandleStatus::Unknown, HandleStatus::Claimed(handle("me.test")),
            HandleStatus::Verified(handle("me.test")), HandleStatus::Verified(handle("other.test")),
        ]),
        visibility in prop::option::of(select(Visibility::ALL)),
    ) -> RepositoryFacts {
        let bars = barred_until.map(|expires_at| Bar { expires_at, ..bar() }).into_iter().collect();
        // The team ns cannot exist unless it owns the namespace ns.
        teams.retain(|it| &*it.team != "ns" || matches!(namespace, Namespace::Team(_)));
        let standing = Standing { hold_is_public, hold_requires_owners, is_captain, bars, memberships, teams, grants, handle };
        RepositoryFacts { namespace_is_empty, ..repository(&namespace, visibility, &standing) }
    }
}

/// A naive reference implementation of the numbered rules in `docs/registry/access.md`.
fn by_the_book(action: RepositoryAction, facts: &RepositoryFacts, visibility: Visibility) -> bool {
    let standing = &facts.standing;
    let live = |expires_at: Option<Timestamp>| expires_at != Some(NOW);
    let crew: Vec<_> = standing.memberships.iter().filter(|it| live(it.expires_at)).collect();
    let has = |permission| crew.iter().any(|it| it.permissions.contains(&permission));
    let admin_with = |permission| {
        crew.iter().any(|it| it.role == CrewRole::Admin && it.permissions.contains(&permission))
    };
    let role_in = |name: &str| {
        standing
            .teams
            .iter()
            .find(|it| &*it.team == name && live(it.expires_at))
            .map(|it| it.role.name())
    };
    let grants = || {
        standing.grants.iter().filter(|it| {
            live(it.expires_at)
                && it.actions.contains(&action)
                && ["ns/app", "ns/*", "*"].contains(&it.repository.to_string().as_str())
        })
    };
    let granted_directly = grants().any(|it| it.team.is_none());
    let granted_to_team = grants()
        .filter_map(|it| role_in(it.team.as_ref()?))
        .any(|role| role != "reader" || action == RepositoryAction::Pull);
    let granted = granted_directly || granted_to_team;
    let (is_teams, role) = (matches!(facts.namespace, Namespace::Team(_)), role_in("ns"));
    let by_role = matches!(
        (role, action.name()),
        (Some(_), "pull") | (Some("member"), "push") | (Some("admin"), _)
    );
    let owner = facts.namespace == Namespace::Owned(me())
        || matches!(facts.namespace, Namespace::Unclaimed(_))
            && standing.handle == HandleStatus::Verified(handle("me.test"));
    let private = visibility == Visibility::Private;
    let open = visibility == Visibility::Public || (!private && standing.hold_is_public);

    match action {
        RepositoryAction::Push
            if standing.hold_requires_owners
                && facts.namespace_is_empty
                && !owner
                && !is_teams
                && !matches!(facts.namespace, Namespace::Owned(_)) =>
        {
            false
        }
        _ if standing.is_captain => true,
        _ if standing.bars.iter().any(|it| live(it.expires_at)) => false,
        RepositoryAction::Pull if open || granted => true,
        _ if by_role || granted_to_team || granted_directly && role.is_some() => true,
        _ if crew.is_empty() => false,
        RepositoryAction::Pull => {
            has(Permission::Read) && (!private || owner || admin_with(Permission::Read))
        }
        RepositoryAction::Push => {
            let shared = facts.namespace == Namespace::Shared && !private;
            has(Permission::Write) && (owner || granted || admin_with(Permission::Write) || shared)
        }
        RepositoryAction::Delete if is_teams => granted || admin_with(Permission::Delete),
        RepositoryAction::Delete => {
            let may_pull = by_the_book(RepositoryAction::Pull, facts, visibility);
            owner || granted || (has(Permission::Delete) && may_pull)
        }
    }
}

fn with_visibility(facts: &RepositoryFacts, visibility: Option<Visibility>) -> RepositoryFacts {
    RepositoryFacts {
        namespace_is_empty: facts.namespace_is_empty,
        ..repository(&facts.namespace, visibility, &facts.standing)
    }
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 4096, ..crate::types::seeded() })]

    #[test]
    fn the_rules_are_those_of_the_manual(
        facts in any_facts(),
        visibility in select(Visibility::ALL),
        action in select(RepositoryAction::ALL),
    ) {
        let decision = action.decide(&session(Role::User, None), &with_visibility(&facts, Some(visibility)), NOW);
        prop_assert_eq!(decision.allowed(), by_the_book(action, &facts, visibility), "{:?}", decision);
    }

    #[test]
    fn a_scope_only_narrows(
        facts in any_facts(),
        action in select(RepositoryAction::ALL),
        scope in "repository:(\\*|ns/\\*|ns/app|ns/ap|other\\*):(pull|push|delete|\\*)",
    ) {
        let covered = scope.parse::<Scopes>().unwrap().cover(&facts.name, action);
        let expected = covered && action.decide(&session(Role::User, None), &facts, NOW).allowed();
        for narrowed in [token(Role::Admin, &scope), jwt(Role::Admin, &scope)] {
            // For a missing repository, a token that cannot create it may be denied even an
            // action that its scope covers.
            let allowed = action.decide(&narrowed, &facts, NOW).allowed();
            prop_assert!(allowed == expected || !allowed && facts.repository.is_none());
        }
    }

    #[test]
    fn the_listing_bounds_hold_exactly_the_visible_repositories(
        facts in any_facts(),
        visibility in select(Visibility::ALL),
        scope in "repository:(\\*|ns/\\*|ns/app|other\\*):(pull|push|\\*)",
    ) {
        // A namespace that has a repository is never unclaimed, and one that is named like a team is the team's.
        let namespace = match facts.namespace.clone() {
            _ if facts.standing.in_team("ns", NOW).is_some() => Namespace::Team(team("ns")),
            Namespace::Unclaimed(_) => Namespace::Owned(me()),
            other => other,
        };
        let facts = RepositoryFacts { namespace, ..with_visibility(&facts, Some(visibility)) };
        for actor in [session(Role::User, None), token(Role::User, &scope), token(Role::User, "admin:access"), host()] {
            let hold = HoldFacts { standing: facts.standing.clone(), listener: Listener::Public };
            let owned = Vec::from_iter((facts.namespace == Namespace::Owned(me())).then(|| "ns".to_owned()));
            let has = |patterns: &[crate::types::NamePattern]| patterns.iter().any(|it| it.matches(&facts.name));
            let is_inside = ListingBounds::of(&actor, &hold, &owned, NOW).iter().any(|it| {
                has(&it.within) && (it.visibilities.contains(&visibility) || has(&it.granted))
            });
            prop_assert_eq!(is_inside, can::ViewRepository::decide(&actor, &facts, NOW).allowed(), "{:?}", actor);
        }
    }

    /// The team `other` does not own the namespace, and the generated grants to it are left out.
    #[test]
    fn a_role_in_one_team_changes_nothing_in_another_namespace(facts in any_facts(), role in select(TeamRole::ALL)) {
        let mut without = Standing::clone(&facts.standing);
        without.teams.retain(|it| &*it.team != "other");
        without.grants.retain(|it| it.team != Some(team("other")));
        let with = Standing { teams: [without.teams.clone(), in_team("other", role).teams].concat(), ..without.clone() };
        for actor in [session(Role::User, None), token(Role::User, "admin:access repository:*:*")] {
            let decide = |standing: &Standing| on_repository(&actor, &RepositoryFacts { standing: Arc::new(standing.clone()), ..facts.clone() });
            for (with, without) in decide(&with).into_iter().zip(decide(&without)) {
                let is_told_of_a_typo = (with.rule, without.rule) == (Rule::UnownedNamespace, Rule::NotCrew);
                prop_assert!(with == without || is_told_of_a_typo, "{:?} and {:?}", with, without);
            }
        }
    }

    /// A team's admins hold its robots' tokens.
    #[test]
    fn a_teams_robot_can_do_nothing_that_the_teams_admin_cannot(facts in any_facts(), owner in select(vec!["ns", "other"])) {
        // "ns" is the repository's namespace, so only a team that owns the namespace has that name.
        let owner = if matches!(facts.namespace, Namespace::Team(_)) { owner } else { "other" };
        let robot = Standing { is_captain: false, handle: HandleStatus::None, ..Standing::clone(&facts.standing) };
        let grants = robot.grants.iter().filter(|it| it.team == Some(team(owner))).cloned().collect();
        let admin = Standing { hold_is_public: robot.hold_is_public, grants, ..in_team(owner, TeamRole::Admin) };
        let decide = |standing| on_repository(&session(Role::User, None), &RepositoryFacts { standing: Arc::new(standing), ..facts.clone() });
        for (robots, admins) in decide(robot.confined_to(&team(owner))).into_iter().zip(decide(admin)) {
            prop_assert!(!robots.allowed() || admins.allowed(), "{:?}", robots);
        }
    }

    #[test]
    fn a_token_with_every_scope_can_do_nothing_that_its_account_cannot(facts in any_facts()) {
        let by_token = on_repository(&token(Role::User, "admin:access admin:users repository:*:*"), &facts);
        let by_session = on_repository(&session(Role::User, None), &facts);
        prop_assert_eq!(by_token.map(|it| it.allowed()), by_session.map(|it| it.allowed()));
        // Without admin:access, which no older token has, a token manages nothing.
        let [_, _, _, _, _, managing @ ..] = on_repository(&token(Role::Admin, "admin:users repository:*:*"), &facts);
        prop_assert!(managing.iter().all(|it| !it.allowed()));
    }

    /// Only a caller who may create a repository can tell a missing repository from a private one.
    #[test]
    fn private_and_missing_look_the_same(
        facts in any_facts(),
        action in select(RepositoryAction::ALL),
        scope in "repository:\\*:(pull|pull,delete|\\*)",
    ) {
        let actor = token(Role::User, &scope);
        let (missing, private) = (with_visibility(&facts, None), with_visibility(&facts, Some(Visibility::Private)));
        if !can::Push::decide(&actor, &missing, NOW).allowed() {
            prop_assert_eq!(action.decide(&actor, &missing, NOW), action.decide(&actor, &private, NOW));
        }
    }
}
