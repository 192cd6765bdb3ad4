//! The access file: what an apply changes, refuses and prunes.

use super::{Payments, rights};
use crate::support::*;

impl TestApp {
    async fn apply(&self, file: &str, flags: &[&str]) -> Answer {
        let mut request = json!({"file": file, "file_name": "access.toml"});
        flags.iter().for_each(|flag| request[flag] = json!(true));
        self.admin.post("/v1/access/apply", request).await
    }

    async fn export(&self) -> String {
        self.admin.get("/v1/access/export").await.is(200).at("/file")
    }
}

const EVERY_KIND: &str = r#"
hold.public = true
accounts = [{ name = "alice" }, { name = "bob" }, { name = "ci-web", robot = true, team = "web" }]
crew = [
    { account = "alice", role = "reader", expires_at = 2999-01-01 },
    { pattern = "*.example.com", permissions = ["blob:read", "blob:delete"] },
]
bars = [{ did = "did:web:spam.example.com", reason = 'Said "no" \ twice' }]
namespaces = [{ name = "alice", quota = 1234567, visibility = "private" }]
repositories = [{ name = "web/docs", visibility = "public", immutable_tags = [], retention.keep_newer_than = "30d" }]
grants = [
    { repository = "alice/*", team = "web", actions = ["pull"] },
    { repository = "*", account = "bob", actions = "pull" },
    { repository = "*", account = "bob", actions = "pull", expires_at = 2999-01-01 },
    { repository = "*", account = "bob", actions = "push, delete", expires = 2001-01-01T10:00:00+02:00 },
]

[[teams]]
name = "web"
description = "Front ends"
admins = ["alice"]
members = ["ci-web", { account = "bob", expires_at = 2999-01-01 }]
quota = "5 GB"
retention = { keep_last = 3, keep_matching = ["v*"] }
immutable_tags = ["v*", "stable"]
"#;

#[tokio::test]
async fn every_kind_of_entry_applies_once_exports_and_prunes() {
    let (app, copy) = tokio::join!(TestApp::new(), TestApp::new());
    let empty = app.export().await;
    let foreseen = app.apply(EVERY_KIND, &["dry_run"]).await.is(200).json();
    assert_eq!(app.export().await, empty);
    let made = app.apply(EVERY_KIND, &[]).await.is(200).json();
    assert_eq!(made["changes"], foreseen["changes"]);

    let (exported, entries) = (app.export().await, app.audit("action=access.apply").await);
    insta::assert_snapshot!(exported);
    for file in [EVERY_KIND, &format!("\u{feff}{}", EVERY_KIND.replace('\n', "\r\n")), &exported] {
        assert_eq!(app.apply(file, &["prune"]).await.is(200).json()["changes"], json!([]));
    }
    assert_eq!(app.audit("action=access.apply").await, entries);
    copy.apply(&exported, &[]).await.is(200);
    assert_eq!(copy.export().await, exported);

    app.apply("", &[]).await.is(200).saying("--prune would remove it");
    assert_eq!(app.export().await, exported);
    app.apply("", &["prune"]).await.is(200);
    assert_eq!(app.export().await, empty);
    assert_eq!(app.count("accounts").await, 1);
}

#[tokio::test]
async fn a_mistake_names_its_line_and_changes_nothing() {
    let app = TestApp::new().await;
    app.user("alice").await;
    let before = app.export().await;
    for (mistake, line, words) in [
        ("admin = ['alice']", 3, "did you mean admins?"),
        ("members = [\n'alice',\n'alcie']", 5, "did you mean account alice?"),
        ("members = ['alice']\nadmins = ['alice']", 3, "also declared on line 4"),
        ("description = “Cards”", 3, "quot"),
        ("retention = {}", 3, "rule"),
        ("quota = 'lots'", 3, "must be a size"),
        ("[[team]]", 3, "did you mean teams?"),
        ("[[crew]]\naccount = 'alice'\nexpires_at = '30d'", 5, "must be a date"),
        ("[[grants]]\nrepository = 'a*'\nteam = 'fine'\nactions = ['pull']", 4, "prefix/*"),
        ("[[grants]]\nrepository = 'a/*'\nteam = 'fine'\nactions = []", 6, "at least one"),
        // The server finds these only while it makes the changes.
        ("[[teams]]\nname = 'alice'", 4, "alice"),
        ("[[accounts]]\nname = 'alice'\nrobot = true", 4, "cannot become a robot"),
        ("[[accounts]]\nname = 'fine'", 4, "already use that name"),
    ] {
        for flags in [&[][..], &["dry_run"]] {
            let answer = app.apply(&format!("[[teams]]\nname = 'fine'\n{mistake}"), flags).await;
            assert!([400, 409].contains(&answer.status), "{mistake}: {}", answer.text());
            answer.saying(&format!("access.toml, line {line}: ")).saying(words);
        }
    }
    assert_eq!(app.export().await, before);
    assert_eq!(app.audit("action=team.create&outcome=allowed").await.len(), 0);
}

#[tokio::test]
async fn each_change_needs_its_own_right() {
    let app = TestApp::new().await;
    let boss = app.crew("boss", "admin").await;
    let team = "[[teams]]\nname = 'web'\n";
    for more in [
        "[[crew]]\npattern = '*'",
        "[[grants]]\nrepository = '*'\nteam = 'web'\nactions = 'pull'",
        "quota = 5",
    ] {
        boss.post("/v1/access/apply", json!({"file": format!("{team}{more}")}))
            .await
            .is(403)
            .saying("not_captain");
    }
    assert_eq!(app.count("teams").await, 0);
    boss.post("/v1/access/apply", json!({"file": team})).await.is(200);
    assert_eq!(app.count("teams").await, 1);
}

#[tokio::test]
async fn a_dry_run_says_who_would_gain_lose_and_keep_what() {
    let Payments { app, .. } = Payments::new().await;
    app.crew("crew", "member").await.docker().await.push("tools/lint").await.is(201);
    app.admin.grant("payments/*", "guest", &["pull"]).await.is(201);
    app.apply("teams = [{ name = 'payments', admins = ['lead'], readers = ['guest'] }]", &[])
        .await
        .is(200);
    app.home.write(
        "access.toml",
        "teams = [{ name = 'payments', members = ['lead'] }, { name = 'tools', members = ['dev'] }]
         grants = [{ repository = 'admin/*', account = 'guest', actions = ['pull', 'push'] }]
         namespaces = [{ name = 'paymnets', quota = '1 GB' }]
         bars = [{ account = 'admin' }]",
    );
    let output = app.home.purser("apply access.toml --prune --dry-run").await;
    let notes = output.stderr.clone();
    insta::assert_snapshot!(output.succeeds() + notes.as_str());
    assert_eq!(app.count("teams").await, 1);
}

#[tokio::test]
async fn pruning_keeps_images_people_and_whatever_no_file_declared() {
    let app = TestApp::new().await;
    let (alice, bob) = (app.user("alice").await, app.user("bob").await);
    let file = "accounts = [{ name = 'alice' }, { name = 'carol' }, { name = 'unclaimed' }]
        teams = [{ name = 'web', members = ['alice'], retention.keep_last = 1 }]
        repositories = [{ name = 'web/full' }, { name = 'web/empty' }]
        grants = [{ repository = 'admin/*', account = 'bob', actions = ['pull'] }]";
    app.apply(file, &[]).await.is(200);
    let carol = app.admin.get("/admin/api/accounts?prefix=carol").await.at("/accounts/0/id");
    app.admin
        .post(&format!("/admin/api/accounts/{carol}/password"), json!({"password": PASSWORD}))
        .await;
    let docker = alice.docker().await;
    for tag in ["old", "latest"] {
        docker.push_image("web/full", tag, &Image::new(tag)).await.is(201);
    }
    app.admin.put("/v1/teams/web/members/bob", json!({})).await.is(200);
    app.apply(file, &["prune"]).await.is(200).saying("member bob of web: it was added by hand");
    assert_eq!(rights(&bob.docker().await, "web/full").await, "pull push");
    app.admin.grant("web/*", "bob", &["pull"]).await.is(201);

    app.admin.post("/v1/teams/web/robots", json!({})).await.is(201);
    let pruned = app.apply("", &["prune"]).await.is(200).saying("the repository has images");
    for made_by_hand in ["member bob of web", "account ci-web", "member ci-web of web"] {
        assert!(pruned.each("changes", "item").contains(&json!(made_by_hand)), "{made_by_hand}");
    }
    app.collect().await;
    assert_eq!(
        app.admin.docker().await.on("web/full").await.tags("web/full").await,
        ["latest", "old"]
    );
    assert_eq!(
        [rights(&docker, "web/full").await, rights(&bob.docker().await, "web/full").await],
        ["", "pull"]
    );
    assert_eq!(app.admin.get("/v1/repositories").await.each("repositories", "name"), ["web/full"]);
    assert_eq!(
        app.admin.get("/admin/api/accounts").await.each("accounts", "username"),
        ["admin", "alice", "bob", "carol"]
    );
    assert_eq!(app.count("repository_grants").await, 1);
}

#[tokio::test]
async fn pruning_does_not_expose_images_to_the_namespaces_retention() {
    let app = TestApp::new().await;
    let (docker, rules) =
        (app.admin.docker().await, "namespaces = [{ name = 'web', retention.keep_last = 1 }]");
    let file = format!(
        "{rules}
         teams = [{{ name = 'web' }}]
         repositories = [{{ name = 'web/a', retention.keep_last = 9 }}, {{ name = 'web/b', immutable_tags = '*' }}]"
    );
    app.apply(&file, &[]).await.is(200);
    for (name, tag) in
        ["web/a", "web/b", "web/c"].into_iter().flat_map(|it| [(it, "v1"), (it, "v2")])
    {
        app.wait(SECOND).await;
        docker.push_image(name, tag, &Image::new(tag)).await.is(201);
    }
    app.apply(rules, &["prune"]).await.is(200).saying("retention rules could delete images");
    assert_eq!(app.apply(rules, &["prune"]).await.json()["changes"], json!([]));
    app.collect().await;
    for (name, kept) in [("web/a", 2), ("web/b", 2), ("web/c", 1)] {
        assert_eq!(docker.on(name).await.tags(name).await.len(), kept, "{name}");
    }
    assert!(app.export().await.starts_with("# Note: web/* has no owner"));
}

fn many_accounts(count: usize) -> String {
    (0..count).map(|n| format!("[[accounts]]\nname = 'user{n}'\n")).collect()
}

/// By default, Postgres has room for about half this many locks.
#[tokio::test]
async fn an_apply_can_create_more_accounts_than_postgres_has_locks() {
    let app = TestApp::new().await;
    app.apply(&many_accounts(15_000), &[]).await.is(200);
    assert_eq!(app.count("accounts").await, 15_001);
    app.apply("", &["prune"]).await.is(409).saying("in stages");
}

#[tokio::test]
async fn on_sqlite_a_large_apply_gives_way_to_an_urgent_write_and_a_small_one_does_not() {
    let home = Home::on_disk(&[]);
    home.purser_with_input("account add admin --role admin", PASSWORD).await.succeeds();
    // A server holds this lock while one of its urgent writes is waiting.
    let waiting = std::fs::File::open(home.data().join("purser.db.urgent.lock")).unwrap();
    waiting.lock_shared().unwrap();
    let apply = async |count| home.purser_with_input("apply -", &many_accounts(count)).await;
    apply(1001).await.fails_saying("nothing was changed");
    assert!(apply(1000).await.succeeds().ends_with("made 1000 changes\n"));
    drop(waiting);
    assert!(apply(2001).await.succeeds().ends_with("made 1001 changes\n"));
}
