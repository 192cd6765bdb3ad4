use futures_util::future::join_all;

use super::{join, shared_home};
use crate::support::gate::Proxy;
use crate::support::*;

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn nodes_that_start_together_agree_on_one_schema_one_admin_and_one_set_of_keys() {
    let first = shared_home(&[
        ("ATPROTO__ENABLED", "true"),
        ("ATPROTO__PLC_URL", "https://127.0.0.1:9"),
        ("BASE_URL", "https://localhost"),
    ])
    .await;
    let homes: Vec<_> = (0..4).map(|_| first.another_node()).collect();
    let servers = join_all(homes.iter().map(|home| home.serve("--init"))).await;
    let founders: Vec<_> =
        homes.iter().filter(|home| !home.files("first-login.txt").is_empty()).collect();
    assert_eq!(founders.len(), 1);

    let jwt = founders[0].first_docker(&servers[0]).on("app").await;
    for server in &servers {
        jwt.at(&server.site).get("/v2/").await.is(200);
        for path in ["/.well-known/jwks.json", "/.well-known/did.json", "/client-metadata.json"] {
            assert_eq!(
                server.site.anonymous().get(path).await.is(200).body,
                servers[0].site.anonymous().get(path).await.body
            );
        }
    }
    assert!(
        homes.iter().all(|home| home.files("keys").is_empty() && home.files("oauth").is_empty())
    );
    let jwks = servers[0].site.anonymous().get("/.well-known/jwks.json").await;
    assert_eq!(jwks.each("keys", "kid").len(), 2);
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn an_upload_goes_on_at_any_node_and_two_that_race_cannot_mix_their_bytes() {
    let it = Installation::at(shared_home(&[]).await).await;
    let (_home, other) = join(&it.home, async |_| ()).await;
    let here = it.docker.on("app").await;
    let (nodes, layer) = ([&here, &here.at(&other.site)], noise(20 << 20));
    let upload = here.start_upload("app").await;
    let mut sent = 0;
    for (turn, size) in [1, 9 << 20, 70_000, 3].into_iter().enumerate() {
        let patch = nodes[turn % 2]
            .call("PATCH", &upload)
            .header("content-range", &format!("{sent}-{}", sent + size - 1));
        patch.body(layer[sent..sent + size].to_vec()).await.is(202);
        sent += size;
        assert_eq!(
            nodes[1 - turn % 2].get(&upload).await.header("range"),
            format!("0-{}", sent - 1)
        );
    }
    here.call("PUT", &format!("{upload}?digest={}", sha256(&layer)))
        .body(layer[sent..].to_vec())
        .await
        .is(201);
    assert!(nodes[1].get_blob("app", &layer).await.body == layer);

    let upload = here.start_upload("app").await;
    let mut overtaken = here.begin("PATCH", &upload, 4).await;
    nodes[1].call("PATCH", &upload).body("evil").await.is(202);
    overtaken.send(b"good").await;
    assert!(overtaken.rest().await.starts_with("HTTP/1.1 409"));
    here.call("PUT", &format!("{upload}?digest={}", sha256(b"good")))
        .await
        .fails(400, "DIGEST_INVALID");
    it.home.purser("gc").await.succeeds();
    assert!(it.home.files("blobs/staging").is_empty());
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn what_one_node_has_acknowledged_holds_at_once_at_the_other() {
    let it = Installation::at(shared_home(&[]).await).await;
    let (_home, other) = join(&it.home, async |_| ()).await;
    for round in 0..20 {
        let (name, (id, token)) =
            (format!("app{round}"), it.admin.token(&["repository:*:pull,push"]).await);
        let jwt = Docker(other.site.basic("admin", token.secret())).on(&name).await;
        jwt.manifest(&name, "latest").await.is(404);
        for image in ["first", "second"].map(Image::new) {
            it.docker.push_image(&name, "latest", &image).await.is(201);
            jwt.pulls_whole(&name, "latest", &image).await;
        }
        it.admin.delete(&format!("/v1/account/tokens/{id}")).await.is(204);
        jwt.manifest(&name, "latest").await.is(401);
    }
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn each_job_runs_once_and_a_new_key_reaches_every_node() {
    let (address, mail) = Sink::start().await;
    let url = format!("smtp://{address}");
    let it = Installation::at(
        shared_home(&[("MAIL__URL", &url), ("MAIL__FROM", "purser@example.com")]).await,
    )
    .await;
    let (home, other) = join(&it.home, async |_| ()).await;
    let inviting = async {
        for (number, site) in [&it.server.site, &other.site].iter().cycle().take(30).enumerate() {
            let invitation = json!({"username": format!("user{number}"), "email": format!("user{number}@example.com")});
            it.admin.at(site).post("/admin/api/invitations", invitation).await.is(201);
            tokio::time::sleep(SECOND / 5).await;
        }
    };
    tokio::join!(inviting, home.purser("keys rotate")).1.succeeds();
    let is_done = async || {
        (!it.admin.get("/admin/api/jobs").await.text().contains("send_mail")).then_some(())
    };
    eventually("the mail to be sent", is_done).await;
    let mut recipients: Vec<_> = mail.take().iter().map(|it| it.header("To").to_owned()).collect();
    assert_eq!(recipients.len(), 30);
    recipients.sort();
    recipients.dedup();
    assert_eq!(recipients.len(), 30);
    let again = other.site.login_with("admin", &it.home.first_login("Password:")).await;
    again.totp("verify", Some(&totp(&it.admin.seed, unix_seconds() + 30))).await.is(200);
    it.home.another_node().is_sound().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres, an S3 server, nginx, skopeo and umoci; tests/full.sh runs it"]
async fn skopeo_and_a_recorder_go_on_behind_nginx_while_a_node_is_killed() {
    let it = Installation::at(shared_home(&[("TRUSTED_PROXIES", "127.0.0.0/8")]).await).await;
    let (home, mut other) = join(&it.home, async |_| ()).await;
    it.home.make_certificates().await;
    let edge =
        Proxy::at_the_edge("nginx.conf", &it.home, &[it.server.site.public, other.site.public])
            .await;
    let host = format!("localhost:{}", edge.site.public.port());

    let owner = Terminal::of(&it.home, &it.server, "owner").await;
    owner.purser("contact keygen").await.succeeds();
    let token = it.home.purser("token create owner --scope incidents:capture").await.succeeds();
    let authority = it.home.dir.path().join("ca.pem").display().to_string();
    let environment = vec![
        ("PURSER_SERVER", format!("https://{host}")),
        ("PURSER_TOKEN", token),
        ("SSL_CERT_FILE", authority),
    ];
    let camera = Terminal { environment, ..Terminal::new() };
    let mut recorder = camera.start("incident record --chunk-size 10000 --chunk-time 1h");
    let (id, sound) = (recorder.first_line().await, noise(1_200_000));

    // A request that the dying node had begun fails, and its command is run again. nginx alternates
    // between the nodes, so without curl's extra request every upload could go to the same one.
    let copying = format!(
        r#"mkdir certificates; cp ca.pem certificates/ca.crt; umoci init --layout images
        copy() {{ skopeo copy -q --preserve-digests --{{src,dest}}-cert-dir=certificates --{{src,dest}}-creds=admin:{} "$@"; }}
        for round in $(seq 100); do
          umoci new --image images:$round
          head -c 3M /dev/urandom > file; tar -cf layer.tar file; umoci raw add-layer --image images:$round layer.tar
          copy oci:images:$round docker://{host}/app:$round || copy oci:images:$round docker://{host}/app:$round
          copy docker://{host}/app:$round oci:pulled:$round || copy docker://{host}/app:$round oci:pulled:$round
          cmp <(skopeo inspect --raw oci:images:$round) <(skopeo inspect --raw oci:pulled:$round)
          ((round % 2)) || curl -so /dev/null --cacert ca.pem https://{host}/v2/
          echo $round > rounds; [ ! -e enough ] || exit 0
        done; exit 1"#,
        it.home.first_login("Token:")
    );
    let rounds = || std::fs::read(it.home.dir.path().join("rounds")).unwrap_or_default();
    let disturbing = async {
        for node in [it.server.site.public, other.site.public] {
            let is_upload =
                |line: &str| line.contains("PATCH 202") && line.contains(&node.to_string());
            let has_upload = async || edge.log().lines().any(is_upload).then_some(());
            eventually("each node to receive an upload", has_upload).await;
        }
        for (step, part) in sound.chunks(200_000).enumerate() {
            let before = rounds();
            eventually("skopeo to go on", async || (rounds() != before).then_some(())).await;
            recorder.feed(part).await;
            tokio::time::sleep(SECOND / 4).await;
            match step {
                1 | 4 => other.kill().await,
                2 | 5 => other = home.serve("").await,
                _ => {}
            }
        }
        it.home.write("enough", "");
    };
    tokio::join!(async { it.home.sh(&copying).await.succeeds() }, disturbing);
    recorder.finish().await.succeeds();
    assert!(owner.download(&id).await.1 == sound);
    home.is_sound().await;
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_new_node_does_not_write_over_a_cut_in_the_audit_log() {
    let home = shared_home(&[]).await;
    for number in 0..3 {
        home.purser(&format!("account add bot{number} --robot --role admin")).await.succeeds();
    }
    let fresh = home.another_node();
    let cut = format!(
        "psql '{}' -c 'DELETE FROM audit_entries WHERE sequence > 1'",
        home.setting("DATABASE_URL")
    );
    home.sh(&cut).await.succeeds();
    for number in 3..7 {
        fresh.purser(&format!("account add bot{number} --robot --role admin")).await.succeeds();
    }
    home.another_node().purser("audit verify").await.fails_saying("audit entry 2 was removed");

    let (mut stranger, empty) = (home.another_node(), shared_home(&[]).await);
    stranger.set(&[("DATABASE_URL", empty.setting("DATABASE_URL"))]);
    stranger
        .purser("account add bot --robot --role admin")
        .await
        .fails_saying("another installation's");
}
