//! After a full run at the noisiest log level, no secret is anywhere that it should not be.

use std::fs;

use data_encoding::{BASE32_NOPAD, BASE64_NOPAD, HEXLOWER};

use crate::support::*;

#[tokio::test]
#[expect(clippy::disallowed_methods, reason = "the binary runs on the real clock")]
async fn none_is_in_the_log_the_data_folder_or_the_audit_trail() {
    let home =
        Home::new(&[("LOG__LEVEL", "trace"), ("BOOTSTRAP_SECRET", "a secret that is never used")])
            .await;
    let mut server = home.serve("--init").await;
    let (site, now) = (server.site.clone(), jiff::Timestamp::now().as_second().unsigned_abs());
    let (first_password, first_token) = (home.first_login("Password:"), home.first_login("Token:"));
    fs::remove_file(home.data().join("first-login.txt")).unwrap();

    let admin = site.login_with("admin", &first_password).await.with_totp(now).await;
    let pending_seed = admin.totp("enroll", None).await.at("/secret");
    admin
        .post("/admin/api/accounts", json!({"username": "alice", "password": PASSWORD}))
        .await
        .is(201);
    let change = json!({"current_password": first_password, "new_password": "the second password"});
    admin.post("/v1/account/password", change).await.is(200);
    let docker = admin.docker().await;
    docker.push("app").await.is(201);
    let jwt = docker.on("app").await;
    jwt.get("/v2/app/manifests/latest").await.is(200);
    let host_token = home.purser("token create alice --scope admin:dlq").await.succeeds();

    let recording =
        admin.record_with(json!({"notes": "a private note"}), json!({"media_type": "audio"})).await;
    let link = recording.link(json!({"label": "a private label"})).await.at("/token");
    admin
        .post(&recording.path("/checkins"), json!({"latitude": 48.858_444, "longitude": 2.294_555}))
        .await
        .is(201);
    let mut facts = recording.facts(1, b"x");
    facts["original_filename"] = json!("a private name");
    recording.send(&facts, b"x").header("idempotency-key", "an-idempotency-key").await.is(201);
    site.anonymous().get(&format!("/i/{link}")).await.is(200);
    site.anonymous().get(&format!("/i/{link}/nothing")).await.is(404);

    // The ways that people put secrets in the wrong place.
    site.try_login("mistyped-password", "a wrong password").await.is(401);
    site.basic(&first_token, PASSWORD).get("/auth/token").await.is(401);
    site.basic("admin", &first_token).get("/auth/token").await.is(200);
    site.anonymous().get(&format!("/v1/account?token={first_token}")).await.is(401);
    admin.delete(&format!("/v1/account/tokens/{first_token}")).await.is(404);
    admin
        .call("POST", "/v1/auth/login")
        .body(format!(r#"{{"password": "{PASSWORD}"#))
        .await
        .is(400);

    let read_all = || {
        home.files("")
            .into_iter()
            .map(|file| fs::read(file).unwrap_or_default())
            .collect::<Vec<_>>()
    };
    let mut places = read_all();
    server.signal("TERM").await;
    assert!(server.ends().await);
    places.extend(read_all());
    places.extend([
        server.log().into_bytes(),
        home.purser("audit export").await.succeeds().into_bytes(),
    ]);

    // The store has to hold these, but neither log may.
    for log in places.iter().rev().take(2).map(|log| String::from_utf8_lossy(log)) {
        assert!(!log.contains("a private") && !log.contains("858444"));
    }

    let mut secrets: Vec<Vec<u8>> = [
        &link,
        "an-idempotency-key",
        PASSWORD,
        &first_password,
        "the second password",
        "mistyped-password",
        "a wrong password",
        "a secret that is never used",
        &first_token,
        host_token.trim(),
        admin.secret(),
        docker.0.secret(),
        jwt.secret(),
        &admin.seed,
        &pending_seed,
    ]
    .map(|secret| secret.as_bytes().to_vec())
    .into();
    for seed in
        [&admin.seed, &pending_seed].map(|seed| BASE32_NOPAD.decode(seed.as_bytes()).unwrap())
    {
        secrets.extend([
            HEXLOWER.encode(&seed).into_bytes(),
            BASE64_NOPAD.encode(&seed).into_bytes(),
            seed,
        ]);
    }
    let is_anywhere = |needle: &[u8]| {
        places.iter().any(|place| place.windows(needle.len()).any(|it| it == needle))
    };
    assert!(is_anywhere(admin.id.as_bytes()), "the search should find what is there");
    for secret in secrets {
        assert!(!is_anywhere(&secret), "found {}", String::from_utf8_lossy(&secret));
    }
}
