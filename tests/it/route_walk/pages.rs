//! The same walk, for the portal's and the dashboard's pages and forms.

use purser::testing::{Accepts, Route, routes};

use super::world::World;
use super::{NAME, is_among, name_of};
use crate::support::*;

/// Those that come before a session. They are named from the root, which stands for both.
const OPEN: &[&str] = &[
    "GET /",
    "GET /repositories/{repository_id}",
    "GET /r/{*image}",
    "GET /verify-email",
    "GET /reset-password",
    "POST ~/reset-password",
    "GET ~/forgot-password",
    "POST ~/forgot-password",
    "GET ~/resend-verification",
    "POST ~/resend-verification",
    "GET /invitation",
    "GET /admin",
    "GET ~/",
    "GET ~/bootstrap",
    "GET ~/sign-in",
    "POST ~/sign-in",
    "POST ~/sign-in/passkey/start",
    "POST ~/sign-in/passkey",
    "POST ~/sign-in/atproto",
    "GET /auth/oauth/callback",
    "GET ~/register",
    "POST ~/register",
    "POST ~/verify-email",
    "POST ~/invitation",
    "POST ~/invitation/safety",
    "GET /join",
    "POST ~/join",
    "POST ~/sign-in/phrase",
    "GET ~/record",
    "GET ~/veto",
    "POST ~/veto",
];

/// What any account has its own of.
const OWN: &[&str] = &[
    "GET /account",
    "~/sign-out",
    "~/second-factor",
    "~/security",
    "GET /account/repositories",
    "GET /account/teams",
    "/account/tokens",
    "/account/device",
    "/account/contacts",
    "/account/safety",
    "/account/atproto",
    "/account/enter",
    "GET /account/incidents",
    "GET /account/shared",
];

pub(super) fn pages() -> impl Iterator<Item = Route> {
    // The private listener's `/` only redirects, and has a test of its own.
    routes().into_iter().filter(|route| route.is_page && !(route.private && route.path == "/"))
}

pub(super) fn root_of(route: &Route) -> &'static str {
    if route.private { "/admin" } else { "/account" }
}

fn from_root(route: &Route) -> String {
    name_of(route).replacen(&format!(" {}/", root_of(route)), " ~/", 1)
}

pub(super) fn is_open(route: &Route) -> bool {
    OPEN.contains(&&*from_root(route))
}

fn is_own(route: &Route) -> bool {
    is_among(route, OWN)
        || OWN
            .iter()
            .filter(|it| !it.contains(' '))
            .any(|it| route.path.starts_with(it) || from_root(route).contains(&format!(" {it}")))
}

/// One browser for each listener.
struct Both([Browser; 2]);

impl Both {
    async fn new(open: impl AsyncFn(&'static str) -> Browser) -> Self {
        Self([open("/account").await, open("/admin").await])
    }

    fn on(&self, route: &Route) -> &Browser {
        &self.0[usize::from(route.private)]
    }
}

impl World {
    pub(super) fn page_path(&self, route: &Route) -> String {
        let path = match from_root(route).as_str() {
            "POST ~/incidents/{incident_id}/reassign" => {
                route.path.replace("{incident_id}", &self.unowned_id)
            }
            _ => route.path.clone(),
        };
        self.fill(route, path)
    }

    /// What makes a form succeed for the right person.
    pub(super) fn fields(&self, route: &Route) -> Vec<(&str, &str)> {
        let token = vec![("purpose", "pull"), ("expires", "30d")];
        match from_root(route).trim_start_matches("POST ~") {
            "/sign-in" => vec![("username", "alice"), ("password", PASSWORD)],
            "/register" => {
                vec![("username", "new"), ("email", "new@example.com"), ("password", PASSWORD)]
            }
            "/invitation" => vec![("token", &self.invitation_token), ("password", PASSWORD)],
            "/invitation/safety" => {
                vec![("token", &self.invitation_token), ("display_name", "Sam")]
            }
            "/join" => vec![("token", &self.contact_link.token), ("display_name", "Sam")],
            "/contacts/name" => vec![("display_name", "Sam")],
            "/safety/timers" => vec![
                ("trigger", "missed_checkin"),
                ("interval", "1 hour"),
                ("contact_ids[]", &self.contact.contact_id),
            ],
            "/security/password" => {
                vec![("current_password", PASSWORD), ("new_password", PASSWORD)]
            }
            "/crew" => vec![("who", "alice"), ("role", "reader"), ("expires", "never")],
            "/teams" => vec![("name", "search")],
            "/teams/{team}/members" => vec![("username", "alice"), ("role", "reader")],
            "/teams/{team}/robots" => vec![("username", "payments-deploy")],
            "/teams/{team}/visibility" => vec![("visibility", "hold")],
            "/barred" | "/access/revoke" => vec![("who", "alice")],
            "/storage/quota" => vec![("namespace", "alice"), ("quota", "1 GB")],
            "/sign-in/atproto" | "/atproto/link" => vec![("handle", "carol.test")],
            "/hold" => vec![("public?", "true")],
            "/repositories" => vec![("name", "alice/new")],
            "/repositories/{repository_id}/visibility" => vec![("visibility", "public")],
            "/grants" => {
                vec![("repository", NAME), ("account", "alice"), ("actions[]", "pull push")]
            }
            "/tokens" | "/accounts/{account_id}/tokens" => token,
            "/device/approve" | "/device/deny" => vec![("user_code", &self.user_code)],
            "/contacts" => vec![("recipient_username", "bot")],
            "/contacts/address" | "/security/address" => vec![("email", "alerts@example.com")],
            "/forgot-password" => vec![("username", "alice")],
            "/resend-verification" => vec![("email", "waiting@example.com")],
            "/repositories/{repository_id}/tags/delete" => vec![("selected[]", "latest")],
            "/repositories/{repository_id}/images/delete" => vec![("only", &self.image_digest)],
            path if path.ends_with("/signing/keys") => {
                vec![("name", "release"), ("public_key", &self.public_key)]
            }
            path if path.ends_with("/signing/keys/remove") => vec![("key", "release")],
            "/safety/defaults" => vec![
                ("incident_mode", "emergency"),
                ("trigger", "on_start"),
                ("contact_ids[]", &self.contact.contact_id),
            ],
            "/incidents/{incident_id}/escalation" => {
                vec![("trigger", "missed_checkin"), ("interval", "1 hour")]
            }
            "/veto" => vec![("token", &self.veto_token)],
            "/break-glass" => {
                vec![("incident_id", &self.recording.incident_id), ("reason_code", "missing")]
            }
            "/incidents/{incident_id}/delete" => vec![("allow_open?", "true")],
            "/incidents/{incident_id}/grants" => vec![("contact_id", &self.contact.contact_id)],
            "/incidents/{incident_id}/reassign" => {
                vec![("new_owner", "alice"), ("reason_code", "asked")]
            }
            "/accounts" => vec![("username", "carol"), ("role", "user"), ("way", "robot")],
            "/accounts/{account_id}" => vec![("account_state", "disabled")],
            "/accounts/{account_id}/password" => vec![("password", PASSWORD)],
            "/accounts/{account_id}/factors/reset" => vec![("reason", "lost_device")],
            _ => Vec::new(),
        }
    }

    async fn visit(&self, browser: &Browser, route: &Route, csrf_token: &str) -> Answer {
        match route.method.as_str() {
            "GET" => browser.call("GET", &self.page_path(route)).await,
            _ => {
                let fields = [self.fields(route), vec![("csrf_token", csrf_token)]].concat();
                let body = serde_urlencoded::to_string(fields).unwrap();
                browser.call("POST", &self.page_path(route)).body(body).await
            }
        }
    }

    pub(super) async fn visit_properly(&self, browser: &Browser, route: &Route) -> Answer {
        self.visit(browser, route, &browser.csrf_token().await).await
    }

    /// The admin, but where the page is a contact's.
    pub(super) async fn right_browser(&self, route: &Route) -> Browser {
        let is_contacts =
            ["/shared/", "/accept", "/decline"].iter().any(|it| route.path.contains(it));
        match is_open(route) && route.path != "/admin" {
            true => self.app.visitor(root_of(route)),
            false if is_contacts => self.app.browser("/account", &self.contact.user).await,
            false => self.app.browser(root_of(route), &self.app.admin).await,
        }
    }
}

#[tokio::test]
async fn a_visitor_is_sent_to_sign_in() {
    let world = World::new().await;
    let visitors = Both::new(async |root| world.app.visitor(root)).await;
    for route in pages() {
        assert_eq!(route.accepts != Accepts::Cookie, is_open(&route), "{route:?}");
        if !is_open(&route) {
            let answer = world.visit_properly(visitors.on(&route), &route).await.is(303);
            assert!(
                answer.header("location").starts_with(&format!("{}/sign-in?", root_of(&route)))
            );
        }
    }
}

#[tokio::test]
async fn a_password_alone_leads_only_to_the_second_factor() {
    let world = World::new().await;
    let browsers = Both::new(async |root| world.app.half_in(root, "admin").await).await;
    let is_gate = |it: &Route| it.path.contains("/second-factor") || it.path.ends_with("/sign-out");
    for route in pages().filter(|it| !is_gate(it) && (!is_open(it) || it.path == "/admin")) {
        let answer = world.visit_properly(browsers.on(&route), &route).await;
        let location = answer.headers.get("location").map(|it| it.to_str().unwrap());
        assert!(location.is_some_and(|it| it.contains("/second-factor?")), "{route:?}: {answer:?}");
    }
}

#[tokio::test]
async fn a_stranger_is_refused_or_sees_only_their_own() {
    let world = World::new().await;
    let stranger = world.app.user("stranger").await;
    let browsers = Both::new(async |root| world.app.browser(root, &stranger).await).await;
    let ends_the_session =
        |it: &Route| it.path.ends_with("/sign-out") || it.path.ends_with("/security/password");
    for route in pages().filter(|it| !ends_the_session(it) && (!is_open(it) || it.path == "/admin"))
    {
        let answer = world.visit_properly(browsers.on(&route), &route).await;
        if !is_own(&route) || route.path.contains("_id}") {
            assert!([403, 404].contains(&answer.status), "{route:?}: {answer:?}");
        }
        let asked = world.page_path(&route);
        for (_, value) in world.parameters.iter().filter(|(_, value)| !asked.contains(value)) {
            assert!(!answer.text().contains(value), "{} shows {value}", name_of(&route));
        }
    }
}

#[tokio::test]
async fn every_form_refuses_a_missing_or_foreign_csrf_token() {
    let world = World::new().await;
    let app = &world.app;
    let admins = Both::new(async |root| app.browser(root, &app.admin).await).await;
    let elsewhere = Both::new(async |root| app.browser(root, &app.admin).await).await;
    let visitors = Both::new(async |root| app.visitor(root)).await;
    let other_visitors = Both::new(async |root| app.visitor(root)).await;
    let changes = async || {
        app.count("audit_entries WHERE outcome = 'allowed' AND count = 1 AND action NOT LIKE '%.read' AND action NOT LIKE '%.list'").await
    };
    app.audit("").await;
    let before = changes().await;

    for route in pages().filter(|route| route.method == "POST") {
        let browser = if is_open(&route) { visitors.on(&route) } else { admins.on(&route) };
        let own = browser.csrf_token().await;
        // None, another session's of the same account, and another visitor's.
        for token in [
            String::new(),
            elsewhere.on(&route).csrf_token().await,
            other_visitors.on(&route).csrf_token().await,
        ] {
            world
                .visit(browser, &route, &token)
                .await
                .is(403)
                .saying("out of date or came from another site");
        }
        let from_another_port =
            browser.call("POST", &world.page_path(&route)).header("sec-fetch-site", "same-site");
        from_another_port.body(format!("csrf_token={own}")).await.is(403);
        let refusals = app.audit(&format!("outcome=denied&action={}", route.action.unwrap())).await;
        assert!(refusals.iter().any(|entry| entry["reason"] == "csrf_required"), "{route:?}");
    }
    assert_eq!(changes().await, before);
}

#[tokio::test]
async fn every_page_opens_for_the_right_person() {
    let world = World::new().await;
    // It takes a state, and `did_sign_in.rs` brings one.
    for route in pages().filter(|route| route.method == "GET" && !route.path.ends_with("/callback"))
    {
        let browser = world.right_browser(&route).await;
        if route.path.ends_with("/security/totp") {
            browser.send("/security", "/security/totp/start", &[]).await.is(303);
        }
        if route.path.starts_with("/r") && route.path.contains('{') {
            world.app.admin.set_visibility(NAME, "private").await.is(200);
            world.visit(&browser, &route, "").await.is(404);
            world.app.admin.set_visibility(NAME, "public").await.is(200);
        }
        let answer = world.visit(&browser, &route, "").await;
        assert_eq!(answer.status, route.status, "{route:?}: {answer:?}");
        if answer.status == 200 && !route.path.ends_with("/export") {
            assert!(
                answer
                    .header("content-security-policy")
                    .starts_with("default-src 'none'; style-src 'self'")
            );
            assert_eq!(answer.header("cache-control"), "no-store");
        }
    }
}
