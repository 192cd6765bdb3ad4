//! Forms offer only what they accept, in words that their readers know. `route_walk::forms` checks what
//! every form shares.

use crate::support::*;

#[tokio::test]
async fn a_double_click_on_an_authenticators_code_still_shows_the_recovery_codes() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await;
    let browser = app.browser("/account", &alice).await;
    let page = browser.press(&browser.open("/security").await.form("/totp/start")).await;
    let seed =
        regex_lite::Regex::new("secret=([A-Z2-7]+)").unwrap().captures(&page.text()).unwrap()[1]
            .to_owned();
    let form = page.form("/totp").with("code", &totp(&seed, app.now()));
    let (first, second) = tokio::join!(browser.press(&form), browser.press(&form));
    let codes = first.is(200).copyable().concat();
    assert_eq!(second.copyable().concat(), codes);

    let [link] = second.links("download=").try_into().unwrap();
    let (_, content) = link.split_once(',').unwrap();
    let file = percent_encoding::percent_decode_str(content).decode_utf8().unwrap();
    assert_eq!(codes.lines().filter(|code| file.contains(code)).count(), 10);
    let code = codes.lines().next().unwrap();
    app.site
        .login("alice")
        .await
        .factor("recovery-codes/verify", json!({"code": code}))
        .await
        .is(200);
}

#[tokio::test]
async fn two_visits_to_a_form_make_two_tokens_and_a_double_click_makes_one() {
    let app = TestApp::new().await;
    let browser = app.browser("/account", &app.user("alice").await).await;
    for expected in [1, 2] {
        let form = browser.open("/tokens").await.form("/account/tokens");
        assert_eq!(browser.press(&form).await.copyable(), browser.press(&form).await.copyable());
        assert_eq!(app.count("access_tokens").await, expected);
    }
}

#[tokio::test]
async fn public_is_offered_only_to_those_who_may_choose_it() {
    let app = TestApp::new().await;
    let alice = app.crew("alice", "member").await;
    alice.docker().await.push("alice/app").await.is(201);
    let access = alice.repository_path("alice/app").await.replace("/v1", "") + "/access";
    for (user, is_offered) in [(&alice, false), (&app.admin, true)] {
        let browser = app.browser("/account", user).await;
        for (page, action) in [("/repositories", "/account/repositories"), (&access, "/visibility")]
        {
            let options = browser.open(page).await.form(action).options("visibility");
            assert_eq!(options.contains(&"public".into()), is_offered, "{page}");
            for (number, option) in options.iter().enumerate() {
                let mut form = browser.open(page).await.form(action).with("visibility", option);
                if page == "/repositories" {
                    form = form.with("name", &format!("{}/{number}", user.name));
                }
                browser.press(&form).await.is(200);
            }
        }
    }
}

#[tokio::test]
async fn a_quota_needs_its_unit() {
    let app = TestApp::new().await;
    app.repository("team/app", "hold").await;
    let dashboard = app.dashboard().await;
    let form = dashboard.open("/storage").await.form("/quota").with("namespace", "team");
    dashboard.press(&form.clone().with("quota", "10")).await.is(400).reads(&["10 GB"]);
    dashboard.open("/storage").await.lacks(&["over its quota"]);
    dashboard.press(&form.with("quota", "10 B")).await.is(200).reads(&["team is over its quota"]);
}

#[tokio::test]
async fn errors_and_lists_have_no_terms_of_the_api() {
    let app = TestApp::new().await;
    app.repository("team/app", "hold").await;
    app.user("alice").await;
    let (portal, dashboard) = (app.browser("/account", &app.admin).await, app.dashboard().await);
    let password = [("current_password", "not the password"), ("new_password", "a fine password")];
    let grant = [("repository", "team/app"), ("actions[]", "pull"), ("account", "")];
    for (page, words) in [
        (
            portal.submit("/security", "/security/password", &password).await,
            "the current password is wrong",
        ),
        (portal.submit("/repositories", "/grants", &grant).await, "fill in the account"),
        (
            dashboard
                .submit(
                    "/crew",
                    "/crew",
                    &[("who", "alice"), ("role", "reader"), ("expires", "never")],
                )
                .await,
            "alice is crew",
        ),
        (dashboard.open("/audit").await, "Signed in with"),
        (dashboard.open("/review").await, "reader (may pull)"),
        (dashboard.open("").await, "admin pushed team/app:latest"),
        (portal.open("/repositories").await, "team/app Internal"),
    ] {
        let text = page.reads(&[words]).words();
        let term = regex_lite::Regex::new(
            r"\b(crew|grant)_\w+|_password|access_token|exactly one of|blob:|\bhold\b",
        )
        .unwrap();
        assert_eq!(term.find(&text).map(|it| it.as_str()), None, "{text}");
    }
}

#[tokio::test]
async fn the_only_factor_that_an_account_needs_has_no_remove_button() {
    let app = TestApp::new().await;
    for (user, is_offered) in
        [(&app.admin, false), (&app.user("alice").await.with_totp(app.now()).await, true)]
    {
        let page = app.browser("/account", user).await.open("/security").await;
        assert_eq!(page.text().contains("/totp/remove"), is_offered);
    }
}
