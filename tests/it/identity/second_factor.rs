//! TOTP, and the two gates.

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn by_default_every_password_account_must_set_up_a_factor() {
    let app = TestApp::with(&[("SECOND_FACTOR__REQUIRED_FOR", "")]).await;
    let alice = app.user("alice").await;
    assert_eq!(
        alice.get("/v1/account").await.at("/account/second_factor_setup_state"),
        "setup_required"
    );
    alice.get("/v1/account/tokens").await.fails(403, "second_factor_setup_required");

    let enrolment = alice.totp("enroll", None).await.is(201);
    let seed = enrolment.at("/secret");
    assert_eq!(
        enrolment.at("/otpauth_url"),
        format!("otpauth://totp/Purser:alice?secret={seed}&issuer=Purser")
    );
    let code = totp(&seed, app.now());
    alice.totp("verify", Some(&code)).await.fails(400, "totp_challenge_invalid");
    alice.totp("confirm", Some("not a code")).await.fails(400, "totp_challenge_invalid");
    alice.get("/v1/account/tokens").await.is(403);

    let (start, end) = code.split_at(3);
    let confirmed = alice.totp("confirm", Some(&format!(" {start} {end}\n"))).await.is(200);
    assert_eq!(confirmed.at("/account/second_factor_setup_state"), "complete");
    alice.get("/v1/account/tokens").await.is(200);
}

#[tokio::test]
async fn the_setting_names_roles_and_admins_always_need_one() {
    let app = TestApp::with(&[("SECOND_FACTOR__REQUIRED_FOR", "auditor")]).await;
    for (role, state) in
        [("user", "not_required"), ("auditor", "setup_required"), ("admin", "setup_required")]
    {
        let created = app.create_account(&format!("new-{role}"), role).await;
        assert_eq!(created.at("/account/second_factor_setup_state"), state);
    }
}

#[tokio::test]
async fn a_code_works_once_and_within_one_step() {
    let app = TestApp::new().await;
    let verify = async |session: &User, steps: i64| {
        let code = totp(&app.admin.seed, app.now().saturating_add_signed(30 * steps));
        session.totp("verify", Some(&code)).await.status
    };
    let answer = app.site.try_login("admin", PASSWORD).await;
    assert_eq!(answer.json()["second_factor_verification_required"], true);
    let session = app.site.login("admin").await;
    assert_eq!(verify(&session, 0).await, 400, "confirming spent this step");

    app.wait(5 * MINUTE).await;
    for (steps, status) in [(-2, 400), (2, 400), (-1, 200), (-1, 400), (0, 200), (1, 200), (0, 400)]
    {
        assert_eq!(verify(&session, steps).await, status, "{steps} steps off");
    }
    session.get("/admin/api/accounts").await.is(200);
    app.site.bearer(&answer.at("/token")).get("/admin/api/accounts").await.is(403);
}

#[tokio::test]
async fn of_several_requests_with_one_code_exactly_one_succeeds() {
    let app = TestApp::new().await;
    let sessions = join_all((0..5).map(|_| app.site.login("admin"))).await;
    let code = totp(&app.admin.seed, app.now() + 30);
    let answers =
        join_all(sessions.iter().map(|session| session.totp("verify", Some(&code)))).await;
    let mut statuses: Vec<_> = answers.iter().map(|answer| answer.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 400, 400, 400, 400]);
}

#[tokio::test]
async fn guesses_are_capped_for_the_account_whatever_the_session() {
    let app = TestApp::new().await;
    let session = app.site.login("admin").await;
    let answers = join_all((0..25).map(|_| session.totp("verify", Some("guess")))).await;
    assert_eq!(answers.iter().filter(|answer| answer.status == 400).count(), 10);

    let fresh = app.site.login("admin").await;
    let right = || totp(&app.admin.seed, app.now() + 30);
    fresh.totp("verify", Some(&right())).await.fails(429, "too_many_attempts");
    app.wait(HOUR).await;
    fresh.totp("verify", Some(&right())).await.is(200);
}

#[tokio::test]
async fn a_new_factor_gates_the_sessions_that_were_already_open() {
    let app = TestApp::new().await;
    let (alice, thief) = (app.user("alice").await, app.site.login("alice").await);
    thief.get("/v1/account/tokens").await.is(200);
    let mut enrolling = thief.begin("POST", "/v1/account/second-factor/totp/enroll", 2).await;

    alice.with_totp(app.now()).await;
    thief.get("/v1/account/tokens").await.fails(403, "second_factor_verification_required");
    enrolling.send(b"{}").await;
    assert!(enrolling.rest().await.contains("second_factor_verification_required"));
}

#[tokio::test]
async fn the_old_factor_holds_until_its_replacement_is_confirmed() {
    let app = TestApp::new().await;
    let new_seed = app.admin.totp("enroll", None).await.is(201).at("/secret");
    let other = app.site.login("admin").await;
    app.wait(MINUTE).await;
    other.totp("verify", Some(&totp(&new_seed, app.now()))).await.is(400);
    other.totp("verify", Some(&totp(&app.admin.seed, app.now()))).await.is(200);

    app.admin.totp("confirm", Some(&totp(&new_seed, app.now()))).await.is(200);
    app.wait(MINUTE).await;
    other.totp("verify", Some(&totp(&app.admin.seed, app.now()))).await.is(400);
    other.totp("verify", Some(&totp(&new_seed, app.now()))).await.is(200);
}

#[tokio::test]
async fn a_reset_removes_the_factor_and_every_credential() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await.with_totp(app.now()).await;
    let docker = alice.docker().await;
    let path = format!("/admin/api/accounts/{}/second-factor/recovery/reset", alice.id);
    app.admin.post(&path, json!({"reason": "lost_all_factors"})).await.is(200);

    alice.get("/v1/account").await.is(401);
    docker.0.get("/auth/token").await.is(401);
    app.site.basic("alice", PASSWORD).get("/auth/token").await.is(401);
    let again = app.site.login("alice").await;
    again.totp("verify", Some(&totp(&alice.seed, app.now() + 30))).await.is(400);
    again.get("/v1/account/tokens").await.fails(403, "second_factor_setup_required");
    again.with_totp(app.now()).await.get("/v1/account/tokens").await.is(200);
}
