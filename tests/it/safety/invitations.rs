//! Invitation links for contacts, the contact-only accounts that they create, and the verified list.

use crate::support::*;

const PREVIEW: &str = "/v1/contact-invitations/preview";
const VERIFIED: &str = "/v1/verified-contacts";

async fn preview(app: &TestApp, link: &InvitationLink) -> Answer {
    app.anonymous().post(PREVIEW, json!({"token": link.token})).await
}

#[tokio::test]
async fn one_link_makes_one_contact_whom_both_alerting_modes_include() {
    let (app, mail) = TestApp::with_mail(&[]).await;
    let (ana, ben) = (mail.user(&app, "ana").await, mail.user(&app, "ben").await);
    ana.patch("/v1/account", json!({"display_name": "Ana María"})).await.is(200);
    let link = ana.invitation_link().await;
    assert_eq!(preview(&app, &link).await.is(200).at("/owner_name"), "Ana María");

    ben.accept(&link).await.fails(409, "key_not_active");
    for user in [&ana, &ben] {
        user.publish_real_key().await;
    }
    ana.accept(&link).await.is(400).saying("your own link");
    ben.accept(&link).await.is(204);
    assert_eq!(mail.subjects(&app).await, ["ana: ben is now your trusted contact"]);
    let summaries = ana.get("/v1/readiness").await.each("modes", "summary");
    assert_eq!(summaries[0], "Alerts ben immediately.");
    assert_eq!(summaries.iter().filter(|it| *it == "Alerts nobody.").count(), 2);

    let cleo = app.user("cleo").await;
    cleo.publish_real_key().await;
    cleo.accept(&link).await.is(400).saying("ask for a new one");
    preview(&app, &link).await.is(400);
    app.visitor("/account").joins(&link, "Cleo").await.is(400);
}

#[tokio::test]
async fn a_link_ends_when_it_is_withdrawn_or_a_week_old_and_their_number_is_limited() {
    let app = TestApp::new().await;
    let ana = app.user("ana").await;
    let mut links = Vec::new();
    for _ in 0..20 {
        links.push(ana.invitation_link().await);
    }
    ana.post("/v1/contact-invitations", new_seed()).await.fails(409, "limit_reached");
    ana.delete(&format!("/v1/contact-invitations/{}", links[0].id)).await.is(204);
    preview(&app, &links[0]).await.is(400);
    preview(&app, &links[1]).await.is(200);

    // Withdrawing a link that has created an account frees no place.
    ana.invitation_link().await;
    app.visitor("/account").joins(&links[2], "Ben").await.is(303);
    ana.delete(&format!("/v1/contact-invitations/{}", links[2].id)).await.is(204);
    ana.post("/v1/contact-invitations", new_seed()).await.is(409);

    app.wait(7 * DAY).await;
    preview(&app, &links[1]).await.is(400);
    let (ana, seed) = (app.site.login("ana").await, new_seed());
    ana.post("/v1/contact-invitations", seed.clone()).await.is(201);
    ana.post("/v1/contact-invitations", seed).await.is(400).saying("already been used");
}

#[tokio::test]
async fn a_link_creates_one_account_and_only_that_account_can_accept_it() {
    let app = TestApp::new().await;
    let (link, cleo) = (app.admin.invitation_link().await, app.user("cleo").await);
    app.visitor("/account").joins(&link, "Ben").await.is(303);
    app.visitor("/account").joins(&link, "Ben").await.saying("already created an account");
    cleo.publish_real_key().await;
    cleo.accept(&link).await.saying("another account");
    assert_eq!(app.count("accounts WHERE role = 'contact'").await, 1);

    // An account whose holder never finished is removed.
    app.wait(8 * DAY).await;
    app.server.run_jobs().await.unwrap();
    assert_eq!(app.count("accounts WHERE role = 'contact'").await, 0);
}

#[tokio::test]
async fn the_operator_can_stop_links_from_creating_accounts() {
    let app = TestApp::with(&[("EVIDENCE__CONTACT_INVITATIONS", "false")]).await;
    let (link, visitor) = (app.admin.invitation_link().await, app.visitor("/account"));
    visitor.call("GET", "/join").await.is(200).saying("does not create accounts from a link");
    visitor.joins(&link, "Ben").await.is(403);
    assert_eq!(app.count("accounts").await, 1);

    let ben = app.user("ben").await;
    ben.publish_real_key().await;
    ben.accept(&link).await.is(204);
}

#[tokio::test]
async fn a_contact_only_account_sees_what_is_shared_with_it_and_nothing_else() {
    let file = gate::GateFile::of("gate.routes = [{ path = '/*', require = 'signed_in' }]");
    let app = TestApp::with(&[("CONFIG", &file.1)]).await;
    app.add_crew(json!({"pattern": "*"})).await;

    let ben = app.contact_only(&app.admin, "Ben").await;
    let ordinary = app.browser("/account", &app.user("cleo").await).await;

    let (recording, other) = (app.admin.record().await, app.admin.record().await);
    let contact_id = app.admin.get(VERIFIED).await.at("/contact_keys/0/contact_id");
    app.admin
        .post(&recording.path("/sharing-grants"), json!({"contact_id": contact_id}))
        .await
        .is(201);
    ben.call("GET", &shared(&recording.path(""))).await.is(200);
    ben.call("GET", &shared(&other.path(""))).await.is(404);
    let home = ben.open("").await.is(200).saying("Shared with you").text();
    assert!(!home.contains("Repositories") && !home.contains("Tokens"), "{home}");

    for (method, path, body) in [
        ("GET", "/v1/repositories", json!({})),
        ("POST", "/v1/incidents", json!({})),
        ("POST", "/v1/contact-invitations", new_seed()),
        ("POST", "/v1/trusted-contact-relationships", json!({"recipient_username": "admin"})),
        ("POST", "/v1/auth/jwt", json!({})),
    ] {
        ben.api(method, path, body.clone()).await.is(403);
        assert!(ordinary.api(method, path, body).await.status < 300, "{path}");
    }
    for (browser, status) in [(&ordinary, 202), (&ben, 403)] {
        let token = browser
            .api("POST", "/v1/account/tokens", json!({"scopes": ["repository:*:pull,push"]}))
            .await
            .at("/token");
        let name = browser.call("GET", "/v1/account").await.at("/account/username");
        let repository = format!("{name}/app");
        let client = Docker(app.site.basic(&name, &token)).on(&repository).await;
        client.call("POST", &format!("/v2/{repository}/blobs/uploads/")).await.is(status);
    }
    let gate = |it: &Browser| it.call("GET", "/v1/gate/check").header("x-forwarded-uri", "/wiki");
    gate(&ordinary).await.is(200);
    gate(&ben).await.is(403);
    assert!(app.audit("outcome=denied").await.iter().any(|it| it["reason"] == "contact_only"));
}

#[tokio::test]
async fn the_list_is_replaced_only_from_the_version_that_was_read_and_a_device_cannot_write_it() {
    let app = TestApp::new().await;
    let (ana, change) = (app.user("ana").await, |from| list_change(json!([]), &[], from));
    let device = ana.token(&["incidents:capture"]).await.1;
    app.contact_only(&ana, "Ben").await;
    ana.put(VERIFIED, change(None)).await.is(204);
    ana.put(VERIFIED, change(None)).await.is(409);
    device.put(VERIFIED, change(Some(1))).await.is(403);
    ana.put(VERIFIED, change(Some(1))).await.is(204);

    let read = device.get(VERIFIED).await.is(200);
    assert_eq!(read.json()["list"]["version"], 2);
    assert!(!read.text().contains("ben-") && ana.get(VERIFIED).await.text().contains("ben-"));
}

#[tokio::test]
async fn a_contact_verified_on_one_machine_is_trusted_on_the_next_unless_the_list_was_edited() {
    let stage = Stage::new().await;
    stage.owner.typing("contact backup key.json", "a long enough passphrase").await.succeeds();
    let another_machine = async || {
        let laptop = Terminal::new();
        let login = format!("login --server http://{} -u owner", stage.server.site.public);
        laptop.typing(&login, PASSWORD).await.succeeds();
        let restore = format!("contact restore {}", stage.owner.path("key.json").display());
        laptop.typing(&restore, "a long enough passphrase").await.succeeds();
        laptop
    };
    let id = another_machine().await.record(b"from the laptop", "--share contact").await;
    assert_eq!(stage.contact.download(&id).await.1, b"from the laptop");

    let api = stage.owner.api(&stage.server.site);
    let mut list = api.get(VERIFIED).await.json()["list"].take();
    list["contacts"][0]["public_key"] = json!(REAL_KEY);
    api.put(VERIFIED, json!({"replaces_version": list["version"], "list": list})).await.is(204);
    let shared = another_machine().await.purser(&format!("incident share {id} contact")).await;
    shared.fails_saying("altered or rolled back").fails_saying("not verified on this machine");
    // A machine that had verified the contact warns, and goes on with its own pin.
    let shared = stage.owner.purser(&format!("incident share {id} contact")).await;
    assert!(shared.success && shared.stderr.contains("altered or rolled back"), "{shared:?}");
}
