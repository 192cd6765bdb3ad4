//! Walks the route table. A new route is tried here by being in the table, and fails until it
//! either refuses strangers or is named below as one that need not.

mod forms;
mod pages;
mod step_up;
pub mod world;

use self::world::World;
use purser::testing::{Accepts, Route};

use crate::support::*;

/// Routes that look at no bearer credential. Those that check a secret have tests of their own.
const OPEN: &[&str] = &[
    "POST /v1/auth/login",
    "POST /v1/auth/web/login",
    "POST /v1/auth/passkey/start",
    "POST /v1/auth/passkey/finish",
    "POST /v1/auth/register",
    "POST /v1/auth/email/verify",
    "POST /v1/auth/email/resend",
    "POST /v1/auth/password/forgot",
    "POST /v1/auth/password/reset",
    "POST /v1/auth/invitation/accept",
    "POST /v1/auth/device/code",
    "POST /v1/auth/device/token",
    "POST /v1/auth/refresh",
    "POST /v1/auth/revoke",
    "POST /v1/contact-invitations/preview",
    PDS_PASSWORDS[0],
    PDS_PASSWORDS[1],
    "GET /v1/openapi.json",
    "GET /auth/token",
    "POST /auth/token",
    "POST /admin/bootstrap",
    "GET /.well-known/jwks.json",
    "GET /.well-known/did.json",
    "GET /.well-known/atproto-did",
    "GET /client-metadata.json",
    "GET /lexicons/{nsid}",
    "GET /xrpc/com.atproto.repo.describeRepo",
    "GET /xrpc/com.atproto.repo.getRecord",
    "GET /xrpc/com.atproto.repo.listRecords",
    "GET /xrpc/com.atproto.sync.getRepo",
    "GET /xrpc/com.atproto.sync.getRecord",
    "GET /xrpc/com.atproto.sync.getLatestCommit",
    "GET /xrpc/com.atproto.sync.getRepoStatus",
    "GET /xrpc/com.atproto.sync.listRepos",
    "GET /xrpc/com.atproto.sync.subscribeRepos",
    "GET /admin/health/live",
    "GET /admin/health/ready",
    "GET /admin/api/openapi.json",
];

/// `guarded_pds.rs` has a PDS for them to work on.
const PDS_PASSWORDS: [&str; 2] =
    ["POST /xrpc/com.atproto.server.createSession", "POST /@atproto/oauth-provider/~api/sign-in"];

/// Any token may ask whose it is.
const WHO_AM_I: [&str; 2] = ["GET /v1/whoami", "GET /admin/api/whoami"];

/// What any account may do, because it reaches nothing of anyone else's.
const SELF_SERVICE: &[&str] = &[
    "POST /v1/auth/logout",
    "GET /v1/account",
    "POST /v1/account/password",
    "GET /v1/account/sessions",
    "PATCH /v1/account",
    "GET /v1/account/devices",
    "GET /v1/account/sealed-keys",
    "POST /v1/account/sealed-keys",
    "GET /v1/account/tokens",
    "POST /v1/account/tokens",
    "POST /v1/account/second-factor/totp/enroll",
    "POST /v1/account/second-factor/totp/confirm",
    "POST /v1/account/second-factor/totp/verify",
    "GET /v1/account/second-factor",
    "POST /v1/account/second-factor/email/challenge",
    "POST /v1/account/second-factor/email/verify",
    "POST /v1/account/second-factor/webauthn/register/start",
    "POST /v1/account/second-factor/webauthn/register/finish",
    "POST /v1/account/second-factor/webauthn/verify/start",
    "POST /v1/account/second-factor/webauthn/verify/finish",
    "POST /v1/account/second-factor/recovery-codes",
    "POST /v1/account/second-factor/recovery-codes/verify",
    "POST /v1/auth/device/approve",
    "POST /v1/auth/device/deny",
    "POST /v1/auth/jwt",
    "POST /v1/auth/step-up",
    "POST /v1/gate/enforce",
    "GET /v1/gate/resources",
    "GET /v1/hold",
    "GET /v1/repositories",
    "GET /admin/api/repositories",
    "GET /v1/teams",
    WHO_AM_I[0],
    WHO_AM_I[1],
    "GET /v1/repository-grants",
    "POST /v1/incidents",
    "GET /v1/incidents",
    "POST /v1/trusted-contact-relationships",
    "GET /v1/trusted-contact-relationships",
    "POST /v1/account-recipient-keys",
    "GET /v1/account-recipient-keys",
    "POST /v1/contact-public-keys",
    "GET /v1/contact-public-keys",
    "GET /v1/escalation-defaults",
    "GET /v1/readiness",
    "GET /v1/verified-contacts",
    "PUT /v1/verified-contacts",
    "GET /v1/contact-invitations",
    "POST /v1/contact-invitations",
    "POST /v1/contact-invitations/accept",
    "DELETE /v1/escalation-defaults/{incident_mode}",
    "GET /v1/account/alert-address",
    "DELETE /v1/account/alert-address",
    "POST /v1/account/alert-address/challenge",
    "POST /v1/account/alert-address/verify",
    "GET /v1/trusted-contact/incidents",
    "GET /v1/trusted-contact/incidents/{incident_id}/wrapped-keys",
    "GET /v2/",
    "GET /v2/_catalog",
];

/// What a session may do before it has proved a factor.
const BEFORE_PROOF: &[&str] = &[
    "GET /v1/account",
    "POST /v1/auth/logout",
    "POST /v1/auth/step-up",
    "POST /v1/account/second-factor/totp/verify",
    "POST /v1/account/second-factor/email/challenge",
    "POST /v1/account/second-factor/email/verify",
    "POST /v1/account/second-factor/webauthn/verify/start",
    "POST /v1/account/second-factor/webauthn/verify/finish",
    "POST /v1/account/second-factor/recovery-codes/verify",
];
const BEFORE_SETUP: &[&str] = &[
    "POST /v1/account/second-factor/totp/enroll",
    "POST /v1/account/second-factor/totp/confirm",
    "POST /v1/account/second-factor/webauthn/register/start",
    "POST /v1/account/second-factor/webauthn/register/finish",
];

const NAME: &str = "alice/secret";

/// The API. Pages have a walk of their own.
fn routes() -> Vec<Route> {
    purser::testing::routes().into_iter().filter(|route| !route.is_page).collect()
}

fn name_of(route: &Route) -> String {
    format!("{} {}", route.method, route.path)
}

fn is_among(route: &Route, names: &[&str]) -> bool {
    names.contains(&name_of(route).as_str())
}

fn is_registry(route: &Route) -> bool {
    matches!(route.accepts, Accepts::RegistryToken | Accepts::RegistryTokenOrNone)
}

fn is_open(route: &Route) -> bool {
    is_among(route, OPEN)
        || ["GET /static/", "GET /admin/static/"].iter().any(|it| name_of(route).starts_with(it))
}

/// The route's name as the public listener has it.
fn public_name_of(route: &Route) -> String {
    match is_on_both_listeners(route) {
        true => name_of(route).replace("/admin/api", "/v1"),
        false => name_of(route),
    }
}

fn is_on_both_listeners(route: &Route) -> bool {
    let first_segment =
        route.path.strip_prefix("/admin/api/").and_then(|rest| rest.split('/').next());
    first_segment.is_some_and(|it| {
        ["hold", "teams", "access", "whoami", "repositories", "repository-grants"].contains(&it)
    })
}

fn guarded_routes() -> impl Iterator<Item = Route> {
    routes().into_iter().filter(|route| !is_open(route))
}

#[test]
fn the_exceptions_are_exactly_the_routes_that_take_no_credential() {
    let all = routes();
    for route in &all {
        assert_eq!(route.accepts == Accepts::Nothing, is_open(route), "{route:?}");
        assert_eq!(route.private, route.path.starts_with("/admin"), "{route:?}");
        assert!(route.action.is_some() || route.method == "GET" && is_open(route), "{route:?}");
    }
    for name in [OPEN, SELF_SERVICE, BEFORE_PROOF, BEFORE_SETUP].concat() {
        assert!(all.iter().any(|route| name_of(route) == name), "{name} is no longer a route");
    }
}

#[tokio::test]
async fn nobody_gets_in_without_a_credential() {
    let world = World::new().await;
    let anonymous_jwt = world.app.anonymous_docker().on(NAME).await;
    for route in guarded_routes() {
        world.expect(&world.app.anonymous(), &route, &[401]).await;
        if route.accepts == Accepts::Cookie {
            world.expect(&world.app.admin, &route, &[401]).await;
        } else if !(is_registry(&route) && is_among(&route, SELF_SERVICE)) {
            world.expect_audited(&anonymous_jwt, &route, &[401]).await;
        }
    }
}

#[tokio::test]
async fn a_stranger_is_refused_or_sees_only_their_own() {
    let world = World::new().await;
    let jwt = world.app.user("stranger").await.docker().await.on(NAME).await;
    // Sign-out and a password change go last, since they end what the rest is done with.
    let mut all: Vec<_> = guarded_routes().filter(|it| it.accepts != Accepts::Cookie).collect();
    all.sort_by_key(|route| {
        ["/v1/account/password", "/v1/auth/logout"].iter().position(|it| *it == route.path)
    });
    let session = world.app.site.login("stranger").await;
    for route in all {
        let stranger = if is_registry(&route) { &jwt } else { &session.session };
        let answer = match &route.path {
            _ if is_among(&route, SELF_SERVICE) => {
                world.expect(stranger, &route, &[200, 201, 202, 204, 400, 409]).await
            }
            // These are looked up among the caller's own, so there is no denial to record.
            path if [
                "/v1/account/",
                "{relationship_id}",
                "{key_id}",
                "{incident_mode}",
                "{invitation_id}",
            ]
            .iter()
            .any(|it| path.contains(it)) =>
            {
                world.expect(stranger, &route, &[404]).await
            }
            _ => world.expect_audited(stranger, &route, &[403, 404]).await,
        };
        for (_, value) in &world.parameters {
            assert!(!answer.text().contains(value), "{} shows {value}", name_of(&route));
        }
    }
}

#[tokio::test]
async fn a_revoked_credential_opens_nothing() {
    let world = World::new().await;
    let (app, scopes) = (&world.app, ["repository:*:*", "admin:users", "admin:dlq"]);
    let (token_id, token) = app.admin.token(&scopes).await;
    let jwt = Docker(app.site.basic("admin", token.secret())).on(NAME).await;
    let session = app.site.login("admin").await;
    session.totp("verify", Some(&totp(&app.admin.seed, app.now() + 30))).await.is(200);
    // Each is used once, so that a cache holds it.
    jwt.get("/v2/").await.is(200);
    for caller in [&token, &session.session] {
        caller.get("/admin/api/accounts").await.is(200);
    }
    app.admin.delete(&format!("/v1/account/tokens/{token_id}")).await.is(204);
    session.post("/v1/auth/logout", json!({})).await.is(200);

    let link = world.recording.link(json!({"live": true})).await;
    app.admin
        .post(&format!("/v1/incident-tokens/{}/revoke", link.at("/token_id")), json!({}))
        .await
        .is(200);

    for route in guarded_routes() {
        for caller in [&session.session, &token, &jwt, &app.site.bearer(&link.at("/token"))] {
            world.expect_audited(caller, &route, &[401]).await;
        }
    }
}

#[tokio::test]
async fn a_credential_of_the_wrong_kind_opens_nothing() {
    let world = World::new().await;
    let admin = &world.app.admin;
    let (_, token) = admin
        .token(&[
            "repository:*:*",
            "admin:users",
            "admin:dlq",
            "incidents:read",
            "incidents:capture",
        ])
        .await;
    let (_, unrelated) = admin.token(&["admin:metrics"]).await;
    let link =
        world.app.site.bearer(&world.recording.link(json!({"live": true})).await.at("/token"));
    let (session_jwt, _) = admin.session_jwt().await;
    let basic = world.app.site.basic("admin", token.secret());
    let cookie = world.app.browser("/account", admin).await.cookies.into_inner().unwrap();
    let cookie_as_bearer = world.app.site.bearer(&cookie["purser_session"]);
    for route in guarded_routes().filter(|it| it.accepts != Accepts::Cookie) {
        world.expect_audited(&cookie_as_bearer, &route, &[401]).await;
        world.expect_audited(&basic, &route, &[401]).await;
        if route.accepts != Accepts::ViewerLink {
            world.expect_audited(&link, &route, &[401]).await;
        }
        if is_registry(&route) {
            world.expect_audited(admin, &route, &[401]).await;
            world.expect_audited(&token, &route, &[401]).await;
            continue;
        }
        world.expect_audited(&world.jwt, &route, &[401]).await;
        let other = if route.path == "/admin/metrics" { &token } else { &unrelated };
        if !is_among(&route, &WHO_AM_I) {
            world.expect_audited(other, &route, &[403]).await;
        }
        if !matches!(route.accepts, Accepts::SessionOrJwt | Accepts::Gate | Accepts::Forwarded) {
            world.expect_audited(&session_jwt, &route, &[401]).await;
        }
        if route.accepts != Accepts::SessionOrToken {
            world.expect_audited(&token, &route, &[403]).await;
        }
    }
}

#[tokio::test]
async fn a_session_with_a_pending_step_can_only_complete_that_step() {
    let world = World::new().await;
    world.app.create_account("novice", "admin").await.is(201);
    let unproved = world.app.site.login("admin").await;
    let novice = world.app.site.login("novice").await;
    for route in guarded_routes().filter(|it| {
        !is_registry(it)
            && !matches!(it.accepts, Accepts::Cookie | Accepts::ViewerLink)
            && !is_among(it, BEFORE_PROOF)
    }) {
        let answer = world.expect_audited(&unproved, &route, &[403]).await;
        if route.needs_atproto || route.accepts == Accepts::Forwarded {
            answer.saying("prove your second factor");
            continue;
        }
        answer.fails(403, "second_factor_verification_required");
        if !is_among(&route, BEFORE_SETUP) {
            world
                .expect_audited(&novice, &route, &[403])
                .await
                .fails(403, "second_factor_setup_required");
        }
    }
}

#[tokio::test]
async fn a_route_does_not_exist_on_the_other_listener() {
    let world = World::new().await;
    for route in purser::testing::routes().into_iter().filter(|it| it.path != "/") {
        let other = if route.private { world.app.site.public } else { world.app.site.private };
        let caller = world.right_caller(&route);
        let (path, body) = world.request(caller, &route);
        let answer = caller.call_on(other, &route.method, &path).body(body).await;
        let unknown = caller.call_on(other, &route.method, "/no/such/route").await;
        assert_eq!((answer.status, &answer.body), (404, &unknown.body), "{}", name_of(&route));
    }
}

/// Which also shows that the refusals above are not for a mistake in the request.
#[tokio::test]
async fn every_route_works_for_the_right_caller_and_every_change_is_audited() {
    let (reads, changes): (Vec<_>, Vec<_>) = routes()
        .into_iter()
        .filter(|it| it.accepts != Accepts::Cookie && !is_among(it, &PDS_PASSWORDS))
        .partition(|route| ["GET", "HEAD"].contains(&&*route.method));
    let world = World::new().await;
    // A WebSocket takes a client of its own.
    for route in reads.into_iter().filter(|route| route.status != 101) {
        let answer = match route.accepts {
            Accepts::Nothing => world.send(&world.app.anonymous(), &route).await,
            _ => world.send(world.right_caller(&route), &route).await,
        };
        assert_eq!(answer.status, route.status, "{}: {answer:?}", name_of(&route));
    }

    for route in changes {
        let world = World::new().await;
        let filter = format!("outcome=allowed&action={}", route.action.unwrap());
        // The world's own beginning is the one time that this route can work.
        if route.path == "/admin/bootstrap" {
            assert_eq!(world.app.audit(&filter).await.len(), 1);
            continue;
        }
        let call = world.working_call(&route).await;
        let before = world.app.audit(&filter).await.len();
        let answer = call.await;
        assert_eq!(answer.status, route.status, "{}: {answer:?}", name_of(&route));
        let after = match route.path.as_str() {
            // The admin's session is gone, and with it the way to ask.
            "/v1/auth/logout" => {
                world.app.count("audit_entries WHERE action = 'session.sign_out'").await as usize
            }
            _ => world.app.audit(&filter).await.len(),
        };
        // A challenge for signing in is nobody's yet.
        let expected = usize::from(route.path != "/v1/auth/passkey/start");
        assert_eq!(after, before + expected, "{} must leave one audit entry", name_of(&route));
    }
}

#[tokio::test]
#[ignore = "needs OpenSSL; tests/full.sh runs it"]
async fn every_route_answers_over_http2_and_no_answer_to_head_has_a_body() {
    let world = World::new().await;
    let mut home = world.app.home.another_node();
    home.set(&[("DATA_DIR", world.app.home.data().to_str().unwrap())]);
    home.use_tls().await;
    let (_server, site) = home.start().await;
    let site = site.over_http2(&std::fs::read(home.dir.path().join("ca.pem")).unwrap());
    let mut all = purser::testing::routes();
    all.sort_by_key(|route| !["GET", "HEAD"].contains(&&*route.method));
    for route in all {
        for caller in [site.anonymous(), world.right_caller(&route).at(&site)] {
            let (path, _) = world.request(&caller, &route);
            assert_eq!(caller.call("HEAD", &path).await.body, "", "{}", name_of(&route));
            let answer = world.send(&caller, &route).await;
            assert!(answer.status < 500, "{}: {answer:?}", name_of(&route));
            let has_challenge = answer.status != 401
                || !is_registry(&route)
                || answer.header("www-authenticate").contains("https://");
            assert!(has_challenge, "{}: {answer:?}", name_of(&route));
        }
    }
}

#[tokio::test]
async fn each_listener_documents_its_own_routes_and_no_others() {
    let (plain, (full, _pds)) =
        (TestApp::new().await, TestApp::with_atproto(&[("BREAK_GLASS__ENABLED", "true")]).await);
    for (app, has_all, private, path) in [
        (&plain, false, false, "/v1/openapi.json"),
        (&full, true, false, "/v1/openapi.json"),
        (&full, true, true, "/admin/api/openapi.json"),
    ] {
        let answer = app.anonymous().get(path).await.is(200);
        let document = answer.json();
        let mut own = routes();
        own.retain(|route| {
            route.private == private
                && (has_all || !(route.needs_atproto || route.needs_break_glass))
        });
        let paths = document["paths"].as_object().unwrap();
        assert_eq!(
            paths.values().map(|it| it.as_object().unwrap().len()).sum::<usize>(),
            own.len()
        );
        for route in own {
            assert_ne!(
                paths[&route.path][route.method.to_lowercase()]["summary"].as_str().unwrap(),
                ""
            );
        }
        for after in answer.text().split(r##""$ref":"#"##).skip(1) {
            let target = after.split('"').next().unwrap();
            assert!(document.pointer(target).is_some(), "{path} lacks {target}");
        }
    }
}

#[tokio::test]
async fn each_route_documents_the_error_format_of_its_surface() {
    let app = TestApp::new().await;
    for (document, method, path, media_type, schema) in [
        ("/v1", "get", "/v1/account", "application/json", Some("Error")),
        ("/v1", "get", "/v2/", "application/json", Some("OciError")),
        ("/v1", "post", "/v1/auth/device/token", "application/json", Some("OAuthError")),
        ("/v1", "get", "/v1/gate/check", "application/json", Some("XrpcError")),
        ("/admin/api", "post", "/admin/bootstrap", "text/html", None),
    ] {
        let document = app.anonymous().get(&format!("{document}/openapi.json")).await.json();
        let reference = |name| json!({"schema": {"$ref": format!("#/components/schemas/{name}")}});
        let expected = json!({media_type: schema.map_or(json!({}), reference)});
        assert_eq!(
            document["paths"][path][method]["responses"]["default"]["content"], expected,
            "{path}"
        );
    }
}

#[test]
fn the_manual_lists_every_route() {
    let manual = [
        include_str!("../../../docs/operating/api.md"),
        include_str!("../../../docs/registry/api.md"),
        include_str!("../../../docs/registry/teams.md"),
        include_str!("../../../docs/registry/access-file.md"),
        include_str!("../../../docs/safety/api.md"),
        include_str!("../../../docs/safety/escalation.md"),
        include_str!("../../../docs/safety/break-glass.md"),
        include_str!("../../../docs/registry/xrpc.md"),
        include_str!("../../../docs/gate/rules.md"),
        include_str!("../../../docs/gate/api.md"),
    ]
    .concat();
    for route in routes()
        .into_iter()
        .filter(|it| (it.action.is_some() || it.needs_atproto) && !is_on_both_listeners(it))
    {
        let row = manual.lines().find(|line| {
            line.starts_with('|')
                && line.contains(&format!("{}`", route.path))
                && line.contains(&route.method)
        });
        assert!(row.is_some(), "the manual lacks {}", name_of(&route));
    }
}
