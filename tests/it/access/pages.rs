//! Pages say only what the policy would do.

use super::Payments;
use crate::support::*;

#[track_caller]
fn lacks(page: Answer, words: &str) {
    assert!(!page.is(200).text().contains(words), "the page says {words:?}");
}

#[tokio::test]
async fn a_push_grant_says_so_while_its_holder_is_not_crew() {
    let app = TestApp::new().await;
    app.user("bob").await;
    app.repository("admin/app", "private").await;
    app.admin
        .grant("admin/app", "bob", &["pull", "push"])
        .await
        .is(201)
        .saying("bob cannot push with this grant");
    let (dashboard, path) = (app.dashboard().await, app.admin.repository_path("admin/app").await);
    let page = format!("{}/access", path.trim_start_matches("/v1"));
    dashboard.open(&page).await.saying("bob cannot push with this grant");
    app.add_crew(json!({"account": "bob"})).await;
    lacks(dashboard.open(&page).await, "cannot push");
}

#[tokio::test]
async fn an_accounts_page_follows_bars_patterns_and_the_captains_role() {
    let app = TestApp::new().await;
    let (bob, dashboard) = (app.user("bob").await, app.dashboard().await);
    let page = async |user: &User| dashboard.open(&format!("/accounts/{}", user.id)).await;
    page(&bob).await.saying("It cannot push to");
    app.add_crew(json!({"pattern": "*"})).await;
    lacks(page(&bob).await, "It cannot push to");

    app.bar(json!({"account": "bob", "expires_at": app.server.time_in(MINUTE)})).await;
    page(&bob).await.saying("<strong>Barred").saying("It cannot push to");
    dashboard.open("/barred").await.saying("Yes, added");
    app.wait(MINUTE).await;
    lacks(page(&bob).await, "<strong>Barred");
    lacks(dashboard.open("/barred").await.saying("No longer"), "Yes, added");

    app.bar(json!({"account": "admin"})).await;
    lacks(page(&app.admin).await.saying("no effect on the captain"), "<strong>Barred");
    dashboard.open("/barred").await.saying("no effect on the captain");
}

#[tokio::test]
async fn a_removal_leads_to_the_access_that_remains() {
    let Payments { app, dev, .. } = Payments::new().await;
    let expiry = app.server.time_in(DAY);
    let record = app.add_crew(json!({"account": "dev", "expires_at": expiry})).await;
    app.admin.grant("admin/*", "dev", &["pull"]).await.is(201);
    let dashboard = app.dashboard().await;
    dashboard
        .submit("/crew", "/crew", &[("who", "dev"), ("role", "reader"), ("expires_at", "")])
        .await
        .is(200);
    let crew = app.admin.get("/v1/hold/crew").await;
    assert_eq!([crew.at("/crew/0/role"), crew.at("/crew/0/expires_at")], ["reader", &expiry]);

    let remove = format!("{}/remove", record.trim_start_matches("/v1/hold"));
    let page = dashboard.submit("/crew", &remove, &[]).await.is(200);
    page.saying("a grant of pull on admin/*").saying("member of the team payments");
    let page =
        dashboard.submit("/access?who=dev", "/access/revoke", &[("who", "dev")]).await.is(200);
    page.saying("No crew record, team or grant gives dev access");
    dev.docker().await.pull("payments/api").await.is(404);
}

#[tokio::test]
async fn handing_over_the_hold_warns_what_the_captain_loses() {
    let app = TestApp::new().await;
    let (heir, dashboard) = (app.user("heir").await, app.dashboard().await);
    dashboard.open("/crew").await.saying("cannot push even to admin/*");
    app.add_crew(json!({"account": "admin", "role": "admin"})).await;
    lacks(
        dashboard.open("/crew").await.saying("still manages every repository"),
        "cannot push even to",
    );
    app.admin.patch("/v1/hold", json!({"captain": "heir"})).await.is(200).saying("still manages");
    heir.patch("/v1/hold", json!({"captain": "admin"}))
        .await
        .is(200)
        .saying("cannot push even to heir/*");
}
