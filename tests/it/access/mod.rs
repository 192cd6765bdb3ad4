//! Teams, the access file, management by token, and explanations.

mod apply;
mod audit;
mod commands;
mod company;
mod explain;
mod inheritance;
mod pages;
mod scopes;
mod teams;
mod upgrade;

use crate::support::*;

/// Tries each action for real, and gives those that worked. The repository must have a `latest` tag.
async fn rights(docker: &Docker, name: &str) -> String {
    let jwt = docker.on(name).await;
    let pull = jwt.manifest(name, "latest").await.status;
    let push = jwt.put_blob(name, b"a layer").await.status;
    // Whoever may delete is told that the tag is unknown.
    let delete = jwt.delete_manifest(name, "no-such-tag").await.status;
    let tried = [("pull", pull, 200, 404), ("push", push, 201, 403), ("delete", delete, 404, 403)];
    let allowed = tried.into_iter().filter(|&(action, status, if_allowed, if_denied)| {
        assert!([if_allowed, if_denied].contains(&status), "{action} in {name} got {status}");
        status == if_allowed
    });
    allowed.map(|(action, ..)| action).collect::<Vec<_>>().join(" ")
}

/// The team `payments`, with one person in each role and the image `payments/api:latest`.
struct Payments {
    app: TestApp,
    lead: User,
    dev: User,
    guest: User,
}

impl Payments {
    async fn new() -> Self {
        Self::on(TestApp::new().await).await
    }

    async fn on(app: TestApp) -> Self {
        let (lead, dev, guest) = tokio::join!(app.user("lead"), app.user("dev"), app.user("guest"));
        app.team("payments", &[("lead", "admin"), ("dev", "member"), ("guest", "reader")]).await;
        dev.docker().await.push("payments/api").await.is(201);
        Self { app, lead, dev, guest }
    }
}
