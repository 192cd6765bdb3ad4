//! `purser::gate` in someone else's axum service.

use axum::middleware::from_fn_with_state;
use axum::routing::get;
use axum::{Extension, Router};
use purser::gate::*;

use crate::support::gate::*;
use crate::support::*;

/// Each guard is at its number, inside a nested router.
async fn service(guards: impl IntoIterator<Item = Guard>) -> Site {
    let whoami = async |Extension(it): Extension<Authenticated>| {
        json!([it.did(), it.handle(), it.username()]).to_string()
    };
    let guarded = |router: Router, (number, guard)| {
        router.route(
            &format!("/{number}"),
            get(whoami).route_layer(from_fn_with_state(guard, auth_middleware)),
        )
    };
    serve(Router::new().nest("/xrpc", (0..).zip(guards).fold(Router::new(), guarded))).await
}

fn with_no_database(pds: &MockPds) -> GateBuilder {
    let key = |name: &str| name.to_lowercase().replace("__", ".");
    pds.settings()
        .into_iter()
        .fold(GateState::builder(), |builder, (name, value)| builder.setting(&key(name), value))
}

fn token(did: &str, scope: &str) -> String {
    hs256(
        SHARED_SECRET.as_bytes(),
        json!({"alg": "HS256"}),
        &json!({"sub": did, "scope": scope, "exp": 4_102_444_800_u64}),
    )
}

#[tokio::test]
async fn each_builder_allows_and_denies() {
    let pds = MockPds::start().await;
    let (alice, bob) = (&pds.add("alice.team.test"), &pds.add("bobteam.test"));
    let state = &with_no_database(&pds).hs256_secret(SHARED_SECRET).build().unwrap();
    // Whether it lets in Alice with both scopes, with one and with none; and Bob with both.
    let cases = [
        (
            with_rules(AuthRules::Any(vec![AuthRules::All(Vec::new()), AuthRules::Crew]), state),
            "....",
        ),
        (handle_ends_with(".TEAM.test", state), "yyy."),
        (handle_ends_with_any([".other.test", "team.test"], state), "yyy."),
        (did_equals(bob, state), "...y"),
        (did_equals_any([alice, "did:web:other.test"], state), "yyy."),
        (scope_equals("b", state), "y..y"),
        (scope_any(["a", "c"], state), "yy.y"),
        (scope_all(["a", "b"], state), "y..y"),
        (handle_ends_with_and_scope(".team.test", "a", state), "yy.."),
        (handle_ends_with_and_scopes(".team.test", ["a", "b"], state), "y..."),
        (did_with_scope(alice, "a", state), "yy.."),
        (did_with_scopes(alice, vec!["a", "b"], state), "y..."),
    ];
    let site = service(cases.iter().map(|(guard, _)| guard.clone())).await;
    for (number, (_, expected)) in cases.iter().enumerate() {
        for ((did, scope), verdict) in [(alice, "a b"), (alice, "a"), (alice, ""), (bob, "a b")]
            .into_iter()
            .zip(expected.chars())
        {
            let answer = site.bearer(&token(did, scope)).get(&format!("/xrpc/{number}")).await;
            assert_eq!(
                answer.status,
                if verdict == 'y' { 200 } else { 403 },
                "{number}: {did} {scope}"
            );
        }
    }

    assert_eq!(
        site.bearer(&token(alice, "")).get("/xrpc/1").await.json(),
        json!([alice, "alice.team.test", null])
    );
    site.anonymous().get("/xrpc/1").await.fails(401, "AuthRequired");
    site.bearer(&token(alice, "").replace('.', ".e"))
        .get("/xrpc/1")
        .await
        .fails(401, "InvalidToken");
    site.bearer(&token(bob, "")).get("/xrpc/1").await.fails(403, "AccessDenied");
    site.bearer(&token(&did_of("unregistered"), ""))
        .get("/xrpc/1")
        .await
        .fails(500, "ResolutionError");
}

#[tokio::test]
async fn with_no_database_it_takes_pursers_jwts_by_their_published_keys() {
    let (app, pds) = (GateFile::example("").app().await, MockPds::start().await);
    let origin = format!("http://localhost:{}", app.site.public.port());
    let keys = format!("http://{}/.well-known/jwks.json", app.site.public);
    let state = with_no_database(&pds).jwks(keys, &origin, &origin).build().unwrap();
    let site =
        service([scope_equals("read:records", &state), scope_equals("write:corpus", &state)]).await;
    let bob = app.user("bob").await;
    let jwt = bob.session_jwt().await.0.at(&site);
    assert_eq!(jwt.get("/xrpc/0").await.json(), json!([null, null, "bob"]));
    jwt.get("/xrpc/1").await.is(403);
    bob.docker().await.on("app").await.at(&site).get("/xrpc/0").await.is(401);

    let complaint = |builder: GateBuilder| builder.build().err().unwrap().to_string();
    assert!(
        complaint(with_no_database(&pds).setting("gate.polcy_file", "x"))
            .contains("did you mean gate.policy_file")
    );
    assert!(complaint(with_no_database(&pds).hs256_secret("")).contains("empty"));
}

#[tokio::test]
async fn on_pursers_store_it_knows_accounts_and_their_revocation() {
    let app = GateFile::example("").app().await;
    let store = ["DATA_DIR", "DATABASE_URL"].into_iter().filter_map(|name| {
        Some(format!(
            "{} = '{}'\n",
            name.to_lowercase(),
            app.home.environment.get(&format!("PURSER_{name}"))?
        ))
    });
    let file = GateFile::of(
        &(store.collect::<String>()
            + "second_factor.required_for = []\ngate.policy_file = 'roles.csv'"),
    );
    let state = GateState::open(&file.1).await.unwrap();
    let rules = vec![
        AuthRules::Crew,
        AuthRules::Permits("corpus".into(), "create".into()),
        AuthRules::TrustAtLeast(80),
    ];
    let site = service([with_rules(AuthRules::All(rules), &state)]).await;
    let bob = app.crew("bob", "reader").await;
    let jwt = bob.session_jwt().await.0.at(&site);
    let becomes = async |status| {
        eventually("the change", async || (jwt.get("/xrpc/0").await.status == status).then_some(()))
            .await
    };
    becomes(403).await;
    app.assign(&bob, &["corpus_manager"]).await.is(200);
    becomes(200).await;
    bob.post("/v1/auth/logout", json!({})).await.is(200);
    becomes(401).await;
    eventually("the audit log", async || {
        (app.count("audit_entries WHERE action = 'gate.check'").await >= 3).then_some(())
    })
    .await;
}
