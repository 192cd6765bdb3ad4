//! Property tests of the repository rules, on random crew records, grants and bars.

use proptest::prelude::*;
use proptest::sample::{select, subsequence};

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
        pattern in select(vec!["ns/app", "ns/*", "ns/app/*", "ns/ap", "other/*"]),
        actions in subsequence(RepositoryAction::ALL, 1..=3),
        expires_at in expiry(),
    ) -> Grant {
        let (repository, actions) = (pattern.parse().unwrap(), actions.into_iter().collect());
        Grant { repository, actions, expires_at, ..grant("") }
    }
}

prop_compose! {
    fn any_facts()(
        hold_is_public: bool,
        is_captain in prop::bool::weighted(0.1),
        barred_until in prop::option::weighted(0.2, expiry()),
        memberships in prop::collection::vec(any_membership(), 0..3),
        grants in prop::collection::vec(any_grant(), 0..3),
        namespace in select(vec![
            Namespace::Shared, Namespace::Reserved, Namespace::Owned(me()), Namespace::Owned(someone_else()),
            Namespace::Unclaimed(handle("me.test")),
        ]),
        handle in select(vec![
            HandleStatus::None, HandleStatus::Unknown, HandleStatus::Claimed(handle("me.test")),
            HandleStatus::Verified(handle("me.test")), HandleStatus::Verified(handle("other.test")),
        ]),
        visibility in prop::option::of(select(Visibility::ALL)),
    ) -> RepositoryFacts {
        let bars = barred_until.map(|expires_at| Bar { expires_at, ..bar() }).into_iter().collect();
        repository(&namespace, visibility, &Standing { hold_is_public, is_captain, bars, memberships, grants, handle })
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
    let granted = standing.grants.iter().any(|it| {
        live(it.expires_at)
            && it.actions.contains(&action)
            && ["ns/app", "ns/*"].contains(&it.repository.to_string().as_str())
    });
    let owner = facts.namespace == Namespace::Owned(me())
        || matches!(facts.namespace, Namespace::Unclaimed(_))
            && standing.handle == HandleStatus::Verified(handle("me.test"));
    let private = visibility == Visibility::Private;
    let open = visibility == Visibility::Public || (!private && standing.hold_is_public);

    match action {
        _ if standing.is_captain => true,
        _ if standing.bars.iter().any(|it| live(it.expires_at)) => false,
        RepositoryAction::Pull if open || granted => true,
        _ if crew.is_empty() => false,
        RepositoryAction::Pull => {
            has(Permission::Read) && (!private || owner || admin_with(Permission::Read))
        }
        RepositoryAction::Push => {
            let shared = facts.namespace == Namespace::Shared && !private;
            has(Permission::Write) && (owner || granted || admin_with(Permission::Write) || shared)
        }
        RepositoryAction::Delete => {
            let may_pull = by_the_book(RepositoryAction::Pull, facts, visibility);
            owner || granted || (has(Permission::Delete) && may_pull)
        }
    }
}

fn with_visibility(facts: &RepositoryFacts, visibility: Option<Visibility>) -> RepositoryFacts {
    repository(&facts.namespace, visibility, &facts.standing)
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
    fn every_visible_repository_is_within_the_listing_bounds(
        facts in any_facts(),
        visibility in select(Visibility::ALL),
        scope in "repository:(\\*|ns/\\*|ns/app|other\\*):(pull|push|\\*)",
    ) {
        let facts = with_visibility(&facts, Some(visibility));
        for actor in [session(Role::User, None), token(Role::User, &scope), host()] {
            let ListingBounds { visibilities, granted, within } = ListingBounds::of(&actor, &facts.standing, NOW);
            let has = |patterns: &[crate::types::NamePattern]| patterns.iter().any(|it| it.matches(&facts.name));
            // A namespace that contains a repository is never unclaimed, so treat the generated
            // `Unclaimed` case as owned.
            let is_own = matches!(facts.namespace, Namespace::Unclaimed(_)) || facts.namespace == Namespace::Owned(me());
            let is_inside = has(&within) && (visibilities.contains(&visibility) || has(&granted) || is_own);
            prop_assert!(is_inside || !can::ViewRepository::decide(&actor, &facts, NOW).allowed());
        }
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
