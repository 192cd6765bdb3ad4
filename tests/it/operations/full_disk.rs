//! A file system that is really full: a small tmpfs, in a mount namespace of the server's own.

use std::fs;

use tokio::time::sleep;

use crate::support::*;

struct SmallDisk {
    it: Installation,
    /// The data folder, as this process reaches it.
    data: String,
}

impl SmallDisk {
    async fn new(megabytes: u32) -> Self {
        let home = Home::on_disk(&Installation::SETTINGS);
        let server = home
            .serve_after(&format!(
                "mkdir data; mount -t tmpfs -o size={megabytes}m,mode=700 none data"
            ))
            .await;
        let data = format!("/proc/{}/root{}", server.id(), home.data().display());
        let first_login = fs::read_to_string(format!("{data}/first-login.txt")).unwrap();
        let password =
            first_login.split("Password:").nth(1).unwrap().split_whitespace().next().unwrap();
        let admin = server.site.login_with("admin", password).await;
        eventually("the ballast", async || fs::metadata(format!("{data}/ballast")).ok()).await;
        Self { it: Installation::around(home, server, admin).await, data }
    }

    /// Takes every free byte, as another program might.
    fn fill(&self, name: &str) {
        assert!(fs::write(format!("{}/{name}", self.data), vec![0; 200 << 20]).is_err());
    }

    async fn purser(&self, arguments: &str) -> String {
        let target = self.it.server.id();
        let line = format!(
            r#"nsenter --target {target} --user --mount --preserve-credentials "$PURSER" {arguments}"#
        );
        self.it.home.sh(&line).await.succeeds()
    }

    /// Returns the number of images that fit.
    async fn push_until_full(&self, name: &str) -> usize {
        for number in 0.. {
            let image = Image::new(&format!("{name} {number:03}").repeat(100_000));
            let answer = self.it.docker.push_image(name, &format!("v{number}"), &image).await;
            if answer.status != 201 {
                answer.asks_to_retry("storage.min_free");
                return number;
            }
        }
        unreachable!()
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs unshare, to mount a small file system; tests/full.sh runs it"]
async fn pushes_leave_a_reserve_for_everything_else() {
    let disk = SmallDisk::new(48).await;
    let Installation { admin, server, home, .. } = &disk.it;
    let (recording, (token_id, _)) = (admin.record().await, admin.token(&["incidents:read"]).await);
    assert!(disk.push_until_full("app").await > 5);
    server.logs("is nearly full").await;
    let to_the_same_disk = format!("backup {}/saved 2>&1 || true", home.data().display());
    assert!(disk.purser(&to_the_same_disk).await.contains("storage.min_free"));

    recording.upload(1, &noise(3 << 20)).await.is(201);
    admin.get(&recording.stream_path("/chunks/1")).await.is(200);
    admin.delete(&format!("/v1/account/tokens/{token_id}")).await.is(204);
    recording.escalate(json!({"trigger": "on_start"})).await.is(200).saying("fired");
    disk.purser(&format!("backup {}/saved", home.dir.path().display())).await;

    // Chunks may use most of the reserve, and leave the rest to the database.
    recording.upload(2, &noise(20 << 20)).await.asks_to_retry("disk is full");
    admin.post(&recording.path("/checkins"), json!({})).await.is(201);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs unshare, to mount a small file system; tests/full.sh runs it"]
async fn an_operator_gets_out_of_a_completely_full_disk_with_pursers_own_commands() {
    for is_server_frozen in [false, true] {
        let disk = SmallDisk::new(100).await;
        let Installation { admin, server, docker, home } = &disk.it;
        let jwt = docker.on("unfinished").await;
        jwt.call("PATCH", &jwt.start_upload("unfinished").await)
            .body(noise(10 << 20))
            .await
            .is(202);
        disk.push_until_full("app").await;
        let repository = admin.repository_path("app").await;
        if is_server_frozen {
            // A host command must not depend on a running server.
            sleep(SECOND).await;
            server.signal("STOP").await;
        }
        disk.fill("from-another-program");
        if !is_server_frozen {
            server.logs("the ballast file was deleted").await;
        }
        disk.purser(&format!("backup {}/saved", home.dir.path().display())).await;
        server.signal("CONT").await;

        admin.delete(&repository).await.is(204);
        assert!(disk.purser("gc --grace 0").await.contains("removed"));
        assert!(files_under(format!("{}/blobs", disk.data).as_ref()).is_empty());
        docker.push("app").await.is(201);
        assert!(disk.purser("fsck").await.contains("no problems"));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs unshare, to mount a small file system; tests/full.sh runs it"]
async fn a_disk_that_stays_full_is_reported_plainly_and_loses_nothing() {
    let disk = SmallDisk::new(200).await;
    let it = &disk.it;
    it.docker.push("app").await.is(201);
    let (jwt, recording, layer) =
        (it.docker.on("app").await, it.admin.record().await, noise(3 << 20));
    let upload = jwt.start_upload("app").await;
    jwt.call("PATCH", &upload).body(layer[..1000].to_vec()).await.is(202);
    let close = || {
        jwt.call("PUT", &format!("{upload}?digest={}", sha256(&layer))).body(layer[1000..].to_vec())
    };
    let mut workload = Workload::start(it).await;
    workload.goes_on().await;

    // The ballast, and the writes under way, give some space back.
    disk.fill("first");
    it.server.logs("the ballast file was deleted").await;
    for name in ["second", "third"] {
        disk.fill(name);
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

    fs::remove_file(format!("{}/first", disk.data)).unwrap();
    close().await.is(201);
    recording.upload(1, &layer).await.is(201);
    workload.goes_on().await;
    let ledger = workload.finish().await;
    workload.finds(&ledger, &it.server.site).await;
    disk.purser("fsck").await;
    disk.purser("audit verify").await;
}
