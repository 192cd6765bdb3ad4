//! Checks that a break-glass release is allowed only when all of its conditions are met.

use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::types::{Flag, IncidentId, ReleaseId};

/// A release that another admin requested and `me` approved, whose waiting period has just ended.
pub fn ripe() -> ReleaseFacts {
    ReleaseFacts {
        request_id: ReleaseId::generate(),
        incident_id: IncidentId::generate(),
        is_escrowed: Flag(true),
        state: ReleaseState::Open,
        requested_by: someone_else(),
        approved_by: Some(me()),
        active_admins: 2,
        opens_at: Some(NOW),
    }
}

fn third() -> AccountId {
    format!("acct_{}", "t".repeat(24)).parse().unwrap()
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 4096, ..crate::types::seeded() })]

    #[test]
    fn nothing_is_released_unless_all_of_it_holds(
        requested_by in select(vec![me(), someone_else()]),
        approved_by in prop::option::weighted(0.8, select(vec![me(), someone_else(), third()])),
        state in prop_oneof![3 => Just(ReleaseState::Open), 1 => select(ReleaseState::ALL)],
        wait in prop::option::weighted(0.8, -1..=1_i64),
        holds in prop::array::uniform3(prop::bool::weighted(0.8)),
    ) {
        let [is_escrowed, both_stand, is_admin] = holds;
        let admins = [Some(&requested_by), approved_by.as_ref()];
        let expected = holds == [true; 3] && state == ReleaseState::Open && wait.is_some_and(|it| it <= 0)
            && admins[1].is_some() && admins[0] != admins[1] && admins.contains(&Some(&me()));
        let facts = ReleaseFacts {
            is_escrowed: Flag(is_escrowed),
            active_admins: 1 + i64::from(both_stand),
            opens_at: wait.map(|it| Timestamp::from_millis(NOW.millis() + it)),
            state,
            requested_by,
            approved_by,
            ..ripe()
        };
        let actor = on_dashboard(if is_admin { Role::Admin } else { Role::Auditor });
        prop_assert_eq!(can::TakeRelease::decide(&actor, &facts, NOW).allowed(), expected);
    }
}
