//! Mailed codes, recovery codes, and the proof that it takes to change any factor.

use futures_util::future::join_all;

use crate::support::*;

const UNPROVED: &str = "second_factor_verification_required";
const WRONG_CODE: &str = "second_factor_challenge_invalid";

async fn alice_with_email() -> (TestApp, Sink, User) {
    let (app, mail) = TestApp::with_mail(&[("SECOND_FACTOR__REQUIRED_FOR", "user")]).await;
    let alice = app.user("alice").await;
    alice.factor("email/challenge", json!({"email": " Alice@Example.com "})).await.is(202);
    let letter = mail.one(&app).await;
    assert_eq!(letter.header("To"), "alice@example.com");
    alice.get("/v1/account/tokens").await.fails(403, "second_factor_setup_required");
    alice.factor("email/verify", json!({"code": letter.code()})).await.is(200);
    (app, mail, alice)
}

async fn mailed_code(app: &TestApp, mail: &Sink, user: &User, to: Value) -> Value {
    user.factor("email/challenge", to).await.is(202);
    json!({"code": mail.one(app).await.code()})
}

fn successes(answers: &[Answer]) -> usize {
    answers.iter().filter(|answer| answer.status == 200).count()
}

#[tokio::test]
async fn a_mailed_code_is_the_newest_in_time_and_for_the_session_that_asked() {
    let (app, mail, _) = alice_with_email().await;
    let (one, two) = (app.site.login("alice").await, app.site.login("alice").await);
    let older = mailed_code(&app, &mail, &one, json!({})).await;
    let newer = mailed_code(&app, &mail, &one, json!({"email": "ALICE@example.com"})).await;
    two.factor("email/verify", newer.clone()).await.fails(400, WRONG_CODE);
    one.factor("email/verify", older).await.fails(400, WRONG_CODE);
    one.factor("email/verify", newer).await.is(200);
    one.get("/v1/account/tokens").await.is(200);
    two.get("/v1/account/tokens").await.fails(403, UNPROVED);

    let late = mailed_code(&app, &mail, &two, json!({})).await;
    app.wait(10 * MINUTE).await;
    two.factor("email/verify", late).await.fails(400, WRONG_CODE);
}

#[tokio::test]
async fn two_requests_with_one_code_give_exactly_one_success() {
    let (app, mail, alice) = alice_with_email().await;
    let paper = json!({"code": alice.recovery_codes().await[0]});
    let seed = alice.with_totp(app.now()).await.seed;
    let sessions = join_all((0..4).map(|_| app.site.login("alice"))).await;
    for (step, code) in [
        ("recovery-codes/verify", paper),
        ("totp/verify", json!({"code": totp(&seed, app.now() + 30)})),
    ] {
        let answers = join_all(sessions.iter().map(|it| it.factor(step, code.clone()))).await;
        assert_eq!(successes(&answers), 1, "{step}");
        app.wait(SECOND).await;
    }
    let code = mailed_code(&app, &mail, &sessions[0], json!({})).await;
    let answers = join_all((0..3).map(|_| sessions[0].factor("email/verify", code.clone()))).await;
    assert_eq!(successes(&answers), 1);
}

#[tokio::test]
async fn a_session_with_only_a_password_cannot_add_replace_or_remove_a_factor() {
    let (app, mail, alice) = alice_with_email().await;
    let before = alice.get("/v1/account/second-factor").await.json();
    let thief = app.site.login("alice").await;
    for (step, body) in [
        ("email/challenge", json!({"email": "thief@example.com"})),
        ("totp/enroll", json!({})),
        ("totp/confirm", json!({"code": "000000"})),
        ("webauthn/register/start", json!({})),
        ("recovery-codes", json!({})),
    ] {
        thief.factor(step, body).await.fails(403, UNPROVED);
    }
    thief.delete("/v1/account/second-factor/email").await.fails(403, UNPROVED);
    assert!(mail.all(&app).await.is_empty());
    assert_eq!(alice.get("/v1/account/second-factor").await.json(), before);
}

#[tokio::test]
async fn an_enrolment_begun_before_the_owners_cannot_be_finished_after_it() {
    let (app, mail) = TestApp::with_mail(&[]).await;
    let (alice, thief) = (app.user("alice").await, app.site.login("alice").await);
    let code = mailed_code(&app, &mail, &thief, json!({"email": "thief@example.com"})).await;
    let passkey = Authenticator::new(&app.site).registration(&thief).await;
    alice.with_totp(app.now()).await;
    thief.factor("email/verify", code).await.fails(403, UNPROVED);
    thief.factor("webauthn/register/finish", passkey).await.fails(403, UNPROVED);
}

#[tokio::test]
async fn a_pending_seed_is_shown_only_to_the_session_that_asked() {
    let app = TestApp::with(&[("SECOND_FACTOR__REQUIRED_FOR", "user")]).await;
    app.create_account("alice", "user").await.is(201);
    let (alice, thief) =
        (app.half_in("/account", "alice").await, app.half_in("/account", "alice").await);
    alice.submit("/second-factor", "/security/totp/start", &[]).await.saying("otpauth://");
    assert!(!thief.open("/security/totp").await.text().contains("otpauth://"));
}

#[tokio::test]
async fn changing_factors_takes_a_proof_from_the_last_ten_minutes() {
    let (app, mail, alice) = alice_with_email().await;
    let alice = alice.with_totp(app.now()).await;
    app.wait(10 * MINUTE).await;
    alice.get("/v1/account/tokens").await.is(200);
    alice.delete("/v1/account/second-factor/totp").await.fails(403, "step_up_required");
    for step in ["totp/enroll", "webauthn/register/start", "recovery-codes"] {
        alice.factor(step, json!({})).await.fails(403, "step_up_required");
    }
    alice
        .factor("email/challenge", json!({"email": "other@example.com"}))
        .await
        .fails(403, "step_up_required");

    alice.factor("email/verify", mailed_code(&app, &mail, &alice, json!({})).await).await.is(200);
    alice.delete("/v1/account/second-factor/totp").await.is(204);
    alice.delete("/v1/account/second-factor/totp").await.is(404);
    alice.delete("/v1/account/second-factor/email").await.fails(409, "last_factor");
}

#[tokio::test]
async fn recovery_codes_are_ten_each_works_once_and_they_go_with_the_last_factor() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await;
    alice.factor("recovery-codes", json!({})).await.fails(409, "invalid_state");
    let alice = alice.with_totp(app.now()).await;
    let (old, codes) = (alice.recovery_codes().await, alice.recovery_codes().await);
    assert_eq!(codes.len(), 10);

    let again = app.site.login("alice").await;
    let spend = |code: &str| again.factor("recovery-codes/verify", json!({"code": code}));
    spend(&old[0]).await.fails(400, "recovery_code_invalid");
    spend(&app.admin.recovery_codes().await[0]).await.fails(400, "recovery_code_invalid");
    spend(&format!(" {} ", codes[0].to_lowercase().replace('-', " "))).await.is(200);
    spend(&codes[0]).await.fails(400, "recovery_code_invalid");
    assert_eq!(again.get("/v1/account/second-factor").await.json()["recovery_codes_left"], 9);

    again.delete("/v1/account/second-factor/totp").await.is(204);
    spend(&codes[1]).await.fails(400, "recovery_code_invalid");
    app.site.login("alice").await.get("/v1/account/tokens").await.is(200);
}

#[tokio::test]
async fn guesses_share_one_cap_which_does_not_keep_a_passkey_out() {
    let (app, mail, alice) = alice_with_email().await;
    let mut key = Authenticator::new(&app.site);
    key.add_to(&alice).await.is(200);
    let thief = app.site.login("alice").await;
    let right = mailed_code(&app, &mail, &thief, json!({})).await;
    for step in ["email/verify", "recovery-codes/verify"].repeat(5) {
        thief.factor(step, json!({"code": "wrong"})).await.is(400);
    }
    thief.factor("email/verify", right).await.fails(429, "too_many_attempts");
    key.prove(&app.site.login("alice").await.session).await.is(200);
}

#[tokio::test]
async fn an_account_is_mailed_at_most_ten_codes_an_hour() {
    let (app, mail, alice) = alice_with_email().await;
    for _ in 0..9 {
        alice.factor("email/challenge", json!({})).await.is(202);
    }
    alice.factor("email/challenge", json!({})).await.fails(429, "too_many_attempts");
    assert_eq!(mail.all(&app).await.len(), 9);
    app.wait(HOUR).await;
    alice.factor("email/challenge", json!({})).await.is(202);
}

#[tokio::test]
async fn a_reset_removes_every_kind_of_factor() {
    let (app, _, alice) = alice_with_email().await;
    let mut key = Authenticator::new(&app.site);
    key.add_to(&alice).await.is(200);
    let codes = alice.recovery_codes().await;
    let reset = format!("/admin/api/accounts/{}/second-factor/recovery/reset", alice.id);
    app.admin.post(&reset, json!({"reason": "lost_all_factors"})).await.is(200);

    key.sign_in(&app.site).await.is(400);
    let again = app.site.login("alice").await;
    again.factor("recovery-codes/verify", json!({"code": codes[0]})).await.is(400);
    again.factor("email/challenge", json!({})).await.is(400).saying("no address");
    again.get("/v1/account/tokens").await.fails(403, "second_factor_setup_required");
}

#[tokio::test]
async fn without_mail_a_code_is_refused_by_name() {
    let app = TestApp::new().await;
    app.admin
        .factor("email/challenge", json!({"email": "a@example.com"}))
        .await
        .fails(503, "mail_unavailable");
}

#[tokio::test]
async fn a_session_with_only_a_password_cannot_try_addresses_at_leisure() {
    let (app, _mail, _) = alice_with_email().await;
    let thief = app.site.login("alice").await;
    for n in 0..9 {
        thief
            .factor("email/challenge", json!({"email": format!("a{n}@example.com")}))
            .await
            .is(403);
    }
    thief.factor("email/challenge", json!({"email": "alice@example.com"})).await.is(429);
}
