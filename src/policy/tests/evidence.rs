//! Snapshot and property tests of who may do what with an incident.

use proptest::prelude::*;
use proptest::sample::select;

use super::matrix::{name_of, table};
use super::*;
use crate::policy::incident::Share;
use crate::types::{Flag, IncidentId, LinkId, SharingGrantId, StreamId};

type Decide = fn(&Actor, &IncidentFacts, Timestamp) -> Decision;

pub fn abilities() -> [(&'static str, Decide); 11] {
    fn of<A: Ability<Facts = IncidentFacts>>() -> (&'static str, Decide) {
        (name_of::<A>(), A::decide)
    }
    [
        of::<can::ReadMetadata>(),
        of::<can::ReadCheckins>(),
        of::<can::ReadCiphertext>(),
        of::<can::ReadUnfinished>(),
        of::<can::ReadWrappedKeys>(),
        of::<can::ReadPrivate>(),
        of::<can::ReadGrants>(),
        of::<can::AddEvidence>(),
        of::<can::ShareIncident>(),
        of::<can::ControlEscalation>(),
        of::<can::DeleteIncident>(),
    ]
}

fn stream(letter: &str) -> StreamId {
    format!("str_{}", letter.repeat(24)).parse().unwrap()
}

pub fn incident(owner: AccountId) -> IncidentFacts {
    let incident_id = format!("inc_{}", "i".repeat(24)).parse().unwrap();
    IncidentFacts {
        incident_id,
        owner_id: Some(owner),
        device_id: None,
        deleted: false,
        stream_id: None,
        shares: None,
    }
}

fn share(data_class: DataClass) -> Share {
    Share {
        grant_id: SharingGrantId::generate(),
        relationship_is_active: Flag(true),
        key_is_active: Flag(true),
        grant_is_active: Flag(true),
        expires_at: None,
        stream_id: None,
        data_class,
    }
}

#[test]
fn incidents() {
    let (user, mine, theirs) =
        (|| session(Role::User, None), || incident(me()), || incident(someone_else()));
    let shared = |share| IncidentFacts { shares: Some(vec![share]), ..theirs() };
    let link = |incident_id, live| {
        Actor::Viewer(Sealed::for_test(Link { id: LinkId::generate(), incident_id, live }))
    };
    let device = token(Role::User, "incidents:capture");
    let one_stream = || shared(Share { stream_id: Some(stream("a")), ..share(DataClass::Both) });
    let cast = [
        ("owner", user(), mine()),
        ("owner, once deleted", user(), IncidentFacts { deleted: true, ..mine() }),
        ("owner, factor unproved", session(Role::User, Some(PendingStep::Verification)), mine()),
        ("owner's read token", token(Role::User, "incidents:read"), mine()),
        ("owner's registry token", token(Role::User, "repository:*:*"), mine()),
        (
            "device that opened it",
            device.clone(),
            IncidentFacts { device_id: device.token_id().cloned(), ..mine() },
        ),
        ("owner's other device", device.clone(), mine()),
        ("contact", user(), shared(share(DataClass::Both))),
        (
            "contact, once deleted",
            user(),
            IncidentFacts { deleted: true, ..shared(share(DataClass::Both)) },
        ),
        ("contact, metadata only", user(), shared(share(DataClass::Metadata))),
        ("contact, ciphertext only", user(), shared(share(DataClass::Ciphertext))),
        (
            "contact, on their stream",
            user(),
            IncidentFacts { stream_id: Some(stream("a")), ..one_stream() },
        ),
        (
            "contact, on another",
            user(),
            IncidentFacts { stream_id: Some(stream("b")), ..one_stream() },
        ),
        (
            "contact's read token",
            token(Role::User, "incidents:read"),
            shared(share(DataClass::Both)),
        ),
        ("contact's device", device, shared(share(DataClass::Both))),
        ("link", link(mine().incident_id, false), mine()),
        ("live link", link(mine().incident_id, true), mine()),
        ("another incident's link", link(IncidentId::generate(), true), mine()),
        ("admin", session(Role::Admin, None), theirs()),
        ("host", host(), theirs()),
        ("anonymous", Actor::Anonymous, theirs()),
    ];
    let rows = cast.iter().map(|(who, actor, facts)| {
        let cells = abilities()
            .map(|(_, decide)| if decide(actor, facts, NOW).allowed() { "yes" } else { "." });
        std::iter::once(*who).chain(cells).map(str::to_owned).collect()
    });
    let headings =
        std::iter::once("WHO").chain(abilities().map(|(name, _)| name)).map(str::to_owned);
    let text = table(headings.collect(), rows.collect());
    insta::assert_snapshot!(text);
}

prop_compose! {
    fn any_share()(
        holds in prop::array::uniform4(prop::bool::weighted(0.8)),
        stream_id in prop::option::of(select(vec![stream("a"), stream("b")])),
        data_class in select(DataClass::ALL),
    ) -> Share {
        let [relationship_is_active, key_is_active, grant_is_active, unexpired] = holds.map(Flag);
        let expires_at = (!unexpired.0).then_some(NOW);
        Share { relationship_is_active, key_is_active, grant_is_active, expires_at, stream_id, ..share(data_class) }
    }
}

proptest! {
    #![proptest_config(crate::types::seeded())]

    /// Grants that each meet only some of the conditions must not combine to give access.
    #[test]
    fn a_contact_needs_one_grant_that_meets_every_condition(shares in prop::collection::vec(any_share(), 0..4)) {
        let expected = shares.iter().any(|it| {
            it.relationship_is_active.0 && it.key_is_active.0 && it.grant_is_active.0 && it.expires_at.is_none()
                && it.stream_id != Some(stream("b")) && it.data_class != DataClass::Metadata
        });
        let facts = IncidentFacts { shares: Some(shares), stream_id: Some(stream("a")), ..incident(someone_else()) };
        let decision = can::ReadCiphertext::decide(&session(Role::Admin, None), &facts, NOW);
        prop_assert_eq!((decision.allowed(), decision.concealed), (expected, !expected));
    }
}
