//! The form that creates the first admin.

use futures_util::future::join_all;

use crate::support::*;

const SECRET: &str = "open sesame, open";

#[tokio::test]
async fn it_takes_the_secret_and_works_once() {
    let home = Home::new(&[("BOOTSTRAP_SECRET", SECRET)]).await;
    let (server, site) = home.start().await;
    let page = site.anonymous().get("/admin").await.is(200).saying(r#"name="bootstrap_secret""#);
    assert!(page.header("content-security-policy").starts_with("default-src 'none'"));
    assert_eq!(
        (page.header("cache-control"), page.header("x-frame-options")),
        ("no-store", "DENY")
    );

    site.bootstrap("", "root", PASSWORD).await.is(403);
    site.bootstrap("open sesame", "root", PASSWORD)
        .await
        .is(403)
        .saying("not the bootstrap secret");
    site.bootstrap(SECRET, "root", "short")
        .await
        .is(400)
        .saying("12 to 1024")
        .saying(r#"value="root""#);
    let marked_up = site.bootstrap(SECRET, r#""><script>"#, PASSWORD).await.is(400);
    assert!(!marked_up.text().contains("<script>") && !marked_up.text().contains(SECRET));
    assert_eq!(server.count("accounts").await.unwrap(), 0);

    assert_eq!(
        site.bootstrap(&format!(" {SECRET}\n"), "Root", PASSWORD).await.is(303).header("location"),
        "/admin"
    );
    site.anonymous().get("/admin").await.saying("Sign in with a passkey");
    let again = site.bootstrap(SECRET, "second", PASSWORD).await.is(409);
    assert_eq!(site.bootstrap("wrong", "second", PASSWORD).await.body, again.body);
    let root = site.login("root").await.with_totp(server.unix_seconds()).await;
    assert_eq!(root.get("/v1/hold").await.at("/captain"), "root");
}

#[tokio::test]
async fn a_race_has_one_winner() {
    let home = Home::new(&[("BOOTSTRAP_SECRET", SECRET)]).await;
    let (server, site) = home.start().await;
    let names: Vec<_> = (0..6).map(|number| format!("root{number}")).collect();
    let answers = join_all(names.iter().map(|name| site.bootstrap(SECRET, name, PASSWORD))).await;
    let mut statuses: Vec<_> = answers.iter().map(|answer| answer.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [303, 409, 409, 409, 409, 409]);
    assert_eq!(server.count("accounts").await.unwrap(), 1);
}

#[tokio::test]
async fn with_no_secret_set_no_secret_is_right() {
    let home = Home::new(&[]).await;
    let (_server, site) = home.start().await;
    site.bootstrap("", "root", PASSWORD).await.is(403);
}
