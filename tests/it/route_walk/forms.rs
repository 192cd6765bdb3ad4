//! What the shared form code promises for every form: it acts once, asks before it destroys anything, and
//! keeps what was typed through a step-up.

use std::collections::BTreeMap;

use purser::testing::Route;

use super::NAME;
use super::pages::{is_open, pages, root_of};
use super::world::World;
use crate::support::*;

/// Forms that take an answer to an earlier step. The tests of each flow send them.
const ANSWERS: &[&str] = &[
    "/passkey",
    "/passkeys",
    "/email",
    "/totp",
    "/recovery",
    "/verify-email",
    "/address/code",
    "/reset-password",
    "/second-factor/password",
    "/sign-in/phrase",
];

/// The last words of the paths of the forms that destroy something.
const DESTRUCTIVE: [&str; 9] = [
    "remove",
    "revoke",
    "delete",
    "reset",
    "unlink",
    "withdraw",
    "decline",
    "gc",
    "recovery-codes",
];
/// These are named like the destructive forms, but are undone with one press.
const HARMLESS: [&str; 2] = ["/stars/{repository_id}/remove", "/escrow/remove"];

fn forms() -> impl Iterator<Item = Route> {
    pages().filter(|route| route.method == "POST")
}

/// Which also shows that the refusals in the other walks are not for a mistake in the form.
#[tokio::test]
async fn every_form_works_once_for_a_double_click_and_a_destructive_one_asks_first() {
    for route in forms().filter(|it| !ANSWERS.iter().any(|end| it.path.ends_with(end))) {
        let world = World::new().await;
        let browser = world.right_browser(&route).await;
        if route.path.starts_with("/account/atproto") {
            browser.link(&world.pds, "carol.test").await.is(303);
            world.app.admin.set_visibility(NAME, "public").await.is(200);
            browser
                .send("/atproto", &world.fill(&route, "/atproto/stars/{repository_id}".into()), &[])
                .await
                .is(303);
        }
        world.prepare(&route).await;
        let action = route.action.unwrap();
        let entries = async || {
            world.app.server.catch_up_audit().await.unwrap();
            world
                .app
                .count(&format!("audit_entries WHERE outcome = 'allowed' AND action = '{action}'"))
                .await
        };
        let (token, before) = (browser.csrf_token().await, entries().await);
        let mut fields =
            [world.fields(&route), vec![("csrf_token", &token), ("form_id", "one")]].concat();
        let send = |fields: &[_]| {
            browser
                .call("POST", &world.page_path(&route))
                .body(serde_urlencoded::to_string(fields).unwrap())
                .into_future()
        };

        let is_destructive = DESTRUCTIVE.contains(&route.path.rsplit('/').next().unwrap())
            || route.path == "/account/safety/cancel";
        if is_destructive && !HARMLESS.iter().any(|it| route.path.ends_with(it)) {
            let question = send(&fields).await;
            assert!(
                question.text().contains(r#"name="confirmed""#),
                "{route:?} does not ask: {question:?}"
            );
            assert_eq!(entries().await, before, "{route:?}");
        }
        fields.push(("confirmed", "true"));
        let (first, second) = tokio::join!(send(&fields), send(&fields));
        let [first, second] =
            if first.status == route.status { [first, second] } else { [second, first] };
        assert_eq!(first.status, route.status, "{route:?}: {first:?}");
        // A download is not kept for a second request, and a sign-out leaves no session to send one with.
        if !["break_glass.release", "session.sign_out"].contains(&action) {
            let outcome =
                |it: &Answer| (it.status, it.headers.get("location").cloned(), it.body.clone());
            assert_eq!(outcome(&first), outcome(&second), "{route:?}");
        }
        // These only begin something, and its end is what is audited.
        let beginnings = ["/sign-in/passkey/start", "/sign-in/atproto", "/atproto/link"];
        let expected = i64::from(!beginnings.iter().any(|it| route.path.ends_with(it)));
        assert_eq!(entries().await - before, expected, "{route:?}");
    }
}

#[tokio::test]
async fn every_form_that_needs_a_step_up_comes_back_as_it_was_typed() {
    let world = World::new().await;
    let (app, mut found) = (&world.app, BTreeMap::new());
    for root in ["/account", "/admin"] {
        let browser = app.browser(root, &app.admin).await;
        browser.send("/security", "/security/totp/start", &[]).await.is(303);
        for route in pages().filter(|it| it.method == "GET" && root_of(it) == root && !is_open(it))
        {
            let usual = world.page_path(&route);
            let others = [
                usual.replace(":latest", ""),
                usual.replace(&world.recording.incident_id, &world.unowned_id),
                usual.replace(&world.contact.user.id, &world.robot_id),
            ];
            for page in [usual].into_iter().chain(others) {
                let forms = browser.call("GET", &page).await.forms();
                for form in forms.into_iter().filter(HtmlForm::has_choices) {
                    found.entry(form.action.clone()).or_insert((page.clone(), form));
                }
            }
        }
    }

    let mut cases = Vec::new();
    for route in forms().filter(|it| it.requires_step_up || it.path.ends_with("/address")) {
        let typed_in = found.remove(&world.page_path(&route));
        let has_fields = world
            .fields(&route)
            .iter()
            .any(|(name, _)| !["password", "key", "only", "who"].contains(name));
        assert!(
            typed_in.is_some() || !has_fields || route.path.ends_with("/hold"),
            "no page has the form {}",
            route.path
        );
        if let Some((page, _)) = typed_in {
            cases.push((
                app.browser(root_of(&route), &app.admin).await,
                page,
                world.page_path(&route),
            ));
        }
    }
    assert!(cases.len() > 25, "{}", cases.len());

    app.wait(5 * HOUR).await;
    for (browser, page, action) in cases {
        let typed = browser.call("GET", &page).await.form(&action).with_everything_changed();
        let prompt = browser.press(&typed).await.saying("Confirm that it is you");
        app.wait(30 * SECOND).await;
        let proof = prompt.form(&format!("{}/second-factor/totp", browser.root));
        let back = browser.press(&proof.with("code", &totp(&app.admin.seed, app.now()))).await;
        assert!(!back.text().contains("typed-password"), "{action}");
        assert_eq!(
            back.saying("Nothing was changed yet").form(&action).choices(),
            typed.choices(),
            "{action}"
        );
        let later = browser.call("GET", &page).await;
        assert!(!later.text().contains("Nothing was changed yet"), "{action}");
    }
}
