//! A CI job's own OIDC token as its `docker login` password.

use crate::support::gate::*;
use crate::support::*;

pub fn settings_for(issuer: &Issuer) -> GateFile {
    let robot = |claims, account, scope| {
        format!(
            "[[gate.ci.robots]]\nclaims = {claims}\naccount = '{account}'\nscopes = ['{scope}']\n"
        )
    };
    let robots = [
        robot(
            "{ repository = 'acme/app', ref = 'refs/heads/main' }",
            "ci",
            "repository:acme/app:pull,push",
        ),
        robot("{ repository = 'acme/person' }", "admin", "repository:*:*"),
        robot("{ repository = 'acme/*' }", "ci", "repository:acme/*:pull"),
    ];
    GateFile::of(&format!(
        "[[gate.ci]]\nissuer = '{}'\naudience = 'purser'\n{}",
        issuer.url,
        robots.concat()
    ))
}

pub fn job_on_main(issuer: &Issuer, now: u64) -> Value {
    json!({"iss": issuer.url, "aud": "purser", "exp": now + 7200, "sub": "repo:acme/app", "repository": "acme/app", "ref": "refs/heads/main"})
}

async fn scene() -> (TestApp, Issuer, SigningKey, GateFile) {
    let (issuer, key) = (Issuer::start().await, SigningKey::rsa());
    issuer.publish(&[&key]);
    let file = settings_for(&issuer);
    let app = file.app().await;
    app.admin.post("/admin/api/accounts", json!({"username": "ci", "robot": true})).await.is(201);
    app.add_crew(json!({"account": "ci"})).await;
    (app, issuer, key, file)
}

#[tokio::test]
async fn a_job_reaches_only_what_its_claims_map_to() {
    let (app, issuer, key, _file) = scene().await;
    let job = |changes| {
        Docker(app.site.basic("oidc", &key.sign(&with(job_on_main(&issuer, app.now()), changes))))
    };
    job(json!({})).push("acme/app").await.is(201);
    job(json!({})).push("acme/other").await.is(403).saying("outside_scope");
    let branch = job(json!({"ref": "refs/heads/main-2"}));
    branch.pull("acme/app").await.is(200);
    branch.push("acme/app").await.is(403);
    for (changes, words) in [
        (json!({"repository": "acme-evil/app"}), "match no entry"),
        (json!({"repository": ["acme/app"]}), "match no entry"),
        (json!({"repository": "acme/person"}), "not an active robot"),
        (json!({"aud": "another"}), "aud must be"),
        (json!({"exp": app.now()}), "expired"),
    ] {
        job(changes).0.get("/auth/token").await.is(401).saying(words);
    }
    let by_the_gates_issuer =
        hs256(SHARED_SECRET.as_bytes(), json!({"alg": "HS256"}), &job_on_main(&issuer, app.now()));
    app.site.basic("oidc", &by_the_gates_issuer).get("/auth/token").await.is(401);
    assert_eq!(
        app.audit("action=registry.sign_in&actor=ci").await[0]["detail"],
        "sub=repo:acme/app"
    );

    let live = job(json!({})).on("acme/app").await;
    live.get("/v2/acme/app/manifests/latest").await.is(200);
    app.home.purser("account disable ci").await.succeeds();
    app.wait(SECOND).await;
    live.get("/v2/acme/app/manifests/latest").await.is(401);
}

#[tokio::test]
async fn the_issuers_keys_are_followed() {
    let ((app, issuer, old, _file), new, forged) =
        (scene().await, SigningKey::rsa(), SigningKey::p256());
    let status = async |key: &SigningKey| {
        app.site
            .basic("oidc", &key.sign(&job_on_main(&issuer, app.now())))
            .get("/auth/token")
            .await
            .status
    };
    assert_eq!((status(&old).await, status(&old).await, issuer.fetches()), (200, 200, 1));
    issuer.publish(&[&old, &new]);
    assert_eq!((status(&new).await, status(&old).await), (200, 200));
    for _ in 0..20 {
        assert_eq!(status(&forged).await, 401);
    }
    assert_eq!(issuer.fetches(), 10);

    issuer.publish(&[&new]);
    app.wait(5 * MINUTE).await;
    assert_eq!((status(&old).await, status(&new).await), (401, 200));

    app.wait(5 * MINUTE).await;
    let (before, hanging) = (issuer.fetches(), issuer.stall.lock().await);
    let meanwhile = async {
        eventually("the fetch", async || (issuer.fetches() > before).then_some(())).await;
        assert_eq!((status(&new).await, issuer.fetches()), (200, before + 1));
        drop(hanging);
    };
    assert_eq!(tokio::join!(status(&new), meanwhile).0, 200);

    issuer.go_down();
    app.wait(59 * MINUTE).await;
    assert_eq!(status(&new).await, 200);
    app.wait(MINUTE).await;
    assert_eq!(status(&new).await, 503);
}
