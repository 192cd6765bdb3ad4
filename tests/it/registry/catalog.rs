//! Lists read only where the caller may see something, and must still miss nothing.

use crate::support::*;

#[tokio::test]
async fn the_catalog_is_exactly_what_each_caller_can_pull_at_any_page_size() {
    let app = TestApp::new().await;
    let (member, outsider) = (app.crew("al", "member").await, app.user("out").await);
    let mut names: Vec<_> = ["al", "al/x", "al/y", "al-b/x", "al0", "alb/x", "pub/a", "pub/b", "z"]
        .map(String::from)
        .into();
    names.extend((0..40).map(|n| format!("team/{n:02}")));
    names.sort();
    for (n, name) in names.iter().enumerate() {
        let visibility = if name.starts_with("pub") {
            "public"
        } else if n % 4 == 3 {
            "hold"
        } else {
            "private"
        };
        app.admin
            .post("/v1/repositories", json!({"name": name, "visibility": visibility}))
            .await
            .is(201);
    }
    for n in (0..80).filter(|n| n % 7 != 0) {
        app.admin.grant(&format!("team/{n:02}"), "out", &["pull"]).await.is(201);
    }
    app.admin.grant("alb/*", "al", &["pull"]).await.is(201);
    app.admin.grant("z", "al", &["push"]).await.is(201);

    let (_, narrow) = member
        .token(&["repository:al*:pull", "repository:al/x:pull", "repository:pub/*:push"])
        .await;
    let narrow = Docker(app.site.basic("al", narrow.secret()));
    for docker in [
        member.docker().await,
        outsider.docker().await,
        narrow,
        app.admin.docker().await,
        app.anonymous_docker(),
    ] {
        let scopes: Vec<_> = names.iter().map(|name| format!("repository:{name}:pull")).collect();
        let (jwt, mut expected) = (docker.jwt(&scopes.join("+")).await, Vec::new());
        for name in &names {
            expected.extend(
                (jwt.get(&format!("/v2/{name}/tags/list")).await.status == 200)
                    .then(|| json!(name)),
            );
        }
        for size in [1, 7, 100] {
            let (mut listed, mut next) = (Vec::new(), Some(format!("/v2/_catalog?n={size}")));
            while let Some(path) = next {
                let page = jwt.get(&path).await.is(200);
                listed.extend(page.json()["repositories"].as_array().unwrap().clone());
                next = page.headers.get("link").map(|link| {
                    link.to_str().unwrap().split(['<', '>']).nth(1).unwrap().to_owned()
                });
            }
            assert_eq!(listed, expected);
        }
    }
}
