//! A store of format 9 gives the same decisions after the upgrade, and works with the newer features.

use std::collections::BTreeSet;
use std::process::Stdio;

use tokio::process::Command;

use super::rights;
use crate::support::*;

const PEOPLE: [&str; 8] =
    ["admin", "reader", "member", "boss", "deleter", "barred", "outsider", "auditor"];
const REPOSITORIES: [&str; 4] = ["member/", "outsider/", "payments/", "example.com/"];
const VISIBILITIES: [&str; 3] = ["private", "hold", "public"];

async fn set_up(home: &Home, site: &Site) -> (Vec<Docker>, User) {
    let captain = site
        .login_with("admin", &home.first_login("Password:"))
        .await
        .with_totp(unix_seconds())
        .await;
    let mut dockers = vec![captain.docker().await];
    for name in &PEOPLE[1..] {
        let role = if *name == "auditor" { name } else { "user" };
        captain
            .post(
                "/admin/api/accounts",
                json!({"username": name, "password": PASSWORD, "role": role}),
            )
            .await
            .is(201);
        let scopes = ["repository:*:*", "admin:metrics", "admin:users"];
        dockers
            .push(Docker(site.basic(name, site.login(name).await.token(&scopes).await.1.secret())));
    }
    for record in [
        json!({"account": "reader", "role": "reader"}),
        json!({"account": "member"}),
        json!({"account": "barred"}),
        json!({"account": "boss", "role": "admin"}),
        json!({"account": "deleter", "permissions": ["blob:read", "blob:delete"]}),
    ] {
        captain.post("/v1/hold/crew", record).await.is(201);
    }
    captain.post("/v1/hold/barred", json!({"account": "barred"})).await.is(201);
    for (name, visibility) in repositories() {
        dockers[0].push(&name).await.is(201);
        captain.set_visibility(&name, visibility).await.is(200);
    }
    for (pattern, who) in
        [("payments/*", "outsider"), ("outsider/private", "member"), ("member/*", "reader")]
    {
        captain.grant(pattern, who, &["pull", "push", "delete"]).await.is(201);
    }
    (dockers, captain)
}

fn repositories() -> impl Iterator<Item = (String, &'static str)> {
    REPOSITORIES.into_iter().flat_map(|prefix| VISIBILITIES.map(|it| (format!("{prefix}{it}"), it)))
}

/// Gives one line for each real request and each explanation, on a private hold and on a public one.
async fn decisions(dockers: &[Docker], captain: &User, site: &Site) -> BTreeSet<String> {
    let (captain, mut lines) = (captain.at(site), BTreeSet::new());
    for public in [true, false] {
        captain.patch("/v1/hold", json!({"public": public})).await.is(200);
        for (who, docker) in PEOPLE.iter().zip(dockers) {
            let docker = Docker(docker.0.at(site));
            for (name, _) in repositories() {
                let mut line = format!("{public} {who} {name}: {};", rights(&docker, &name).await);
                for action in ["pull", "push", "delete"] {
                    let question = json!({"account": who, "action": action, "resource": format!("repository:{name}")});
                    line += &captain
                        .post("/admin/api/policy/explain", question)
                        .await
                        .is(200)
                        .at("/rule");
                    line += " ";
                }
                lines.insert(line);
            }
            let catalog = docker.jwt("registry:catalog:*").await.get("/v2/_catalog").await.is(200);
            lines.insert(format!("{public} {who} sees {}", catalog.json()));
        }
    }
    lines
}

async fn serve_format_9(home: &Home) -> Process {
    let mut released = Command::new(std::env::var("TEST_FORMAT_9").unwrap());
    released
        .args(["serve", "--init"])
        .env_clear()
        .envs(&home.environment)
        .stdin(Stdio::null())
        .kill_on_drop(true);
    home.watch(released).await
}

#[tokio::test]
#[ignore = "needs the binary of format 9; tests/full.sh runs it"]
async fn every_decision_on_a_store_of_format_9_is_unchanged_and_no_token_gains() {
    let home =
        Home::new(&[("SECOND_FACTOR__REQUIRED_FOR", "[]"), ("RATE_LIMIT__ENABLED", "false")]).await;
    let mut old = serve_format_9(&home).await;
    let (dockers, captain) = set_up(&home, &old.site).await;
    let before = decisions(&dockers, &captain, &old.site).await;
    old.signal("TERM").await;
    assert!(old.ends().await);

    let new = home.serve("").await;
    let after = decisions(&dockers, &captain, &new.site).await;
    assert_eq!(before.symmetric_difference(&after).collect::<Vec<_>>(), [] as [&String; 0]);
    assert_eq!(before.len(), 2 * PEOPLE.len() * (repositories().count() + 1));

    let basic = dockers.last().unwrap().0.secret();
    let basic = String::from_utf8(data_encoding::BASE64.decode(basic.as_bytes()).unwrap()).unwrap();
    let auditors = new.site.bearer(basic.split_once(':').unwrap().1);
    for path in ["/admin/metrics", "/admin/api/audit", "/v1/teams"] {
        auditors.get(path).await.is(403);
    }
    let query = "/admin/api/audit?repository=payments/hold&tag=latest";
    assert_eq!(captain.at(&new.site).get(query).await.each("entries", "action"), ["manifest.push"]);
    home.is_sound().await;
}

#[tokio::test]
#[ignore = "needs the binary of format 9; tests/full.sh runs it"]
async fn the_images_in_a_store_of_format_9_are_counted_searched_and_verified() {
    let home = Home::new(&[("HOLD__PUBLIC", "true")]).await;
    let mut old = serve_format_9(&home).await;
    let (docker, image, signer) = (home.first_docker(&old), Image::new("app"), Signer::new());
    let signature = signer.simple_signature(&image.manifest);
    docker.push_image("team/payments-api", "v1", &image).await.is(201);
    docker.push_image("team/payments-api", &image.signature_tag(), &signature).await.is(201);
    old.signal("TERM").await;
    assert!(old.ends().await);

    home.write("cosign.pub", signer.pem());
    home.purser("repo set team/payments-api --signing-key release=cosign.pub").await.succeeds();
    let new = home.serve("").await;
    let size =
        [&image, &signature].map(|it| it.config.len() + it.layer.len()).iter().sum::<usize>();
    let page = async |path| new.site.anonymous().get(path).await.is(200);
    page("/?q=ments").await.reads(&[&format!("team/payments-api Public 1 0 {size} B")]);
    page("/r/team/payments-api:v1").await.reads(&["Signed by release", "Pushed as"]);
}

#[tokio::test]
#[ignore = "needs the binary of format 9; tests/full.sh runs it"]
async fn only_an_address_that_was_confirmed_under_format_9_counts_as_verified() {
    let (address, mail) = Sink::start().await;
    let home = Home::new(&[
        ("SECOND_FACTOR__REQUIRED_FOR", "[]"),
        ("REGISTRATION__MODE", "open"),
        ("MAIL__URL", &format!("smtp://{address}")),
        ("MAIL__FROM", "Purser <purser@example.com>"),
    ])
    .await;
    let mut old = serve_format_9(&home).await;
    let register = async |name: &str| {
        let fields =
            json!({"username": name, "email": format!("{name}@example.com"), "password": PASSWORD});
        old.site.anonymous().post("/v1/auth/register", fields).await.is(202);
        eventually("the link", async || mail.take().pop()).await.token()
    };
    let token = register("confirmed").await;
    old.site.anonymous().post("/v1/auth/email/verify", json!({"token": token})).await.is(200);
    register("activated").await;
    old.signal("TERM").await;
    assert!(old.ends().await);

    home.purser("account enable activated").await.succeeds();
    let new = home.serve("").await;
    for (name, is_verified) in [("confirmed", true), ("activated", false)] {
        let account = new.site.login(name).await.get("/v1/account").await.is(200).json();
        assert_eq!(account["account"]["email_verified"], is_verified, "{account}");
    }
}
