//! `kill -9`, a full disk, and nothing that was acknowledged is lost.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use tokio::time::sleep;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes a minute; tests/full.sh runs it, and KILLS=200 makes it thorough"]
async fn kills_at_random_moments_lose_nothing() {
    let kills = std::env::var("KILLS").map_or(20, |count| count.parse().unwrap());
    let mut it = Installation::new(&[]).await;
    let mut workload = Workload::start(&it).await;
    workload.goes_on().await;
    for moment in noise(kills).into_iter().map(u64::from) {
        sleep(Duration::from_millis(moment * 3)).await;
        it.server.kill().await;
        // Some are also killed as they start.
        if moment.is_multiple_of(4) {
            let mut starting = it.home.command("serve").stderr(Stdio::null()).spawn().unwrap();
            sleep(Duration::from_millis(moment)).await;
            starting.kill().await.unwrap();
        }
        it.server = it.home.serve("").await;
    }
    workload.goes_on().await;
    it.server.kill().await;
    let ledger = workload.finish().await;
    it.home.is_sound().await;
    workload.finds(&ledger, &it.home.serve("").await.site).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs unshare, to mount a small file system; tests/full.sh runs it"]
async fn a_full_disk_is_said_plainly_and_mended_by_making_room() {
    let home = Home::on_disk(&Installation::SETTINGS);
    let server =
        home.serve_after("mkdir data; mount -t tmpfs -o size=200m,mode=700 none data").await;
    let data = format!("/proc/{}/root{}", server.id(), home.data().display());
    let first_login = fs::read_to_string(format!("{data}/first-login.txt")).unwrap();
    let password =
        first_login.split("Password:").nth(1).unwrap().split_whitespace().next().unwrap();
    let admin = server.site.login_with("admin", password).await;
    let it = Installation::around(home, server, admin).await;
    it.docker.push("app").await.is(201);
    let (jwt, recording, layer) =
        (it.docker.on("app").await, it.admin.record().await, noise(3 << 20));
    let upload = jwt.start_upload("app").await;
    jwt.call("PATCH", &upload).body(layer[..1000].to_vec()).await.is(202);
    let close = || {
        jwt.call("PUT", &format!("{upload}?digest={}", sha256(&layer))).body(layer[1000..].to_vec())
    };
    let mut workload = Workload::start(&it).await;
    workload.goes_on().await;

    // Twice, since what the writes under way give back is room again.
    for ballast in ["first", "second"] {
        assert!(fs::write(format!("{data}/{ballast}"), vec![0; 200 << 20]).is_err());
        sleep(SECOND / 2).await;
    }
    close().await.asks_to_retry("disk is full");
    recording.upload(1, &layer).await.asks_to_retry("disk is full");
    // Until SQLite's log has to grow.
    let note = json!({"notes": "x".repeat(9000)});
    let refused = eventually("the store to be full", async || {
        Some(it.admin.post("/v1/incidents", note.clone()).await).filter(|it| it.status != 201)
    });
    refused.await.asks_to_retry("disk is full");
    it.docker.on("app").await.pulls_whole("app", "latest", &Image::new("app")).await;

    fs::remove_file(format!("{data}/first")).unwrap();
    close().await.is(201);
    recording.upload(1, &layer).await.is(201);
    workload.goes_on().await;
    let ledger = workload.finish().await;
    workload.finds(&ledger, &it.server.site).await;
    let inside = format!(
        r#"nsenter --target {} --user --mount --preserve-credentials "$PURSER""#,
        it.server.id()
    );
    it.home.sh(&format!("{inside} fsck; {inside} audit verify")).await.succeeds();
}
