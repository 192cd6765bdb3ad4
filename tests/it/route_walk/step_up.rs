//! Walks the changing routes with a session whose last authentication is too old for step-up.

use purser::testing::{Route, routes};

use super::name_of;
use super::world::World;
use crate::support::*;

/// The private listener's changing routes that need no step-up: signing in and out, the steps of
/// stepping up, and checks that change no access.
const PRIVATE_WITHOUT_STEP_UP: [&str; 8] = [
    "server.bootstrap",
    "session.sign_in",
    "session.sign_out",
    "factor.challenge",
    "factor.verify",
    "password.change",
    "policy.explain",
    "audit.verify",
];

fn changing_routes() -> impl Iterator<Item = Route> {
    routes().into_iter().filter(|route| !["GET", "HEAD"].contains(&&*route.method))
}

/// A reviewer sees each new or changed step-up decision as a line in this snapshot.
#[test]
fn every_changing_route_states_whether_it_requires_step_up() {
    let line = |route: Route| {
        format!("{:<9}{}", if route.requires_step_up { "step-up" } else { "-" }, name_of(&route))
    };
    insta::assert_snapshot!(changing_routes().map(line).collect::<Vec<_>>().join("\n"));
}

#[test]
fn every_change_on_the_private_listener_requires_step_up() {
    for route in changing_routes().filter(|route| route.private && !route.requires_step_up) {
        assert!(PRIVATE_WITHOUT_STEP_UP.contains(&route.action.unwrap()), "{route:?}");
    }
}

#[tokio::test]
async fn an_old_session_is_refused_by_every_route_that_requires_step_up() {
    let world = World::new().await;
    let admin = &world.app.admin;
    let (portal, dashboard) =
        (world.app.browser("/account", admin).await, world.app.browser("/admin", admin).await);
    // The world's admin last used a passkey, which is enough for a whole session. A code is enough for 4 hours.
    world.app.wait(MINUTE).await;
    admin.totp("verify", Some(&totp(&admin.seed, world.app.now()))).await.is(200);
    world.app.wait(5 * HOUR).await;
    for route in changing_routes().filter(|route| route.requires_step_up) {
        let refusals = async || {
            let filter = format!("outcome=denied&action={}", route.action.unwrap());
            let entries = world.app.audit(&filter).await;
            entries.iter().filter(|entry| entry["reason"] == "step_up_required").count()
        };
        let before = refusals().await;
        if route.is_page {
            let browser = if route.private { &dashboard } else { &portal };
            let answer = world.visit_properly(browser, &route).await.is(303);
            assert!(answer.header("location").contains("/second-factor?"), "{route:?}");
        } else {
            world.expect(admin, &route, &[403]).await;
        }
        assert!(refusals().await > before, "{route:?}");
    }
}
