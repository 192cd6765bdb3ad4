//! The server's own memory does not grow with a layer, and only a little with its clients.

use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use futures_util::future::join_all;

use crate::support::*;

const MIB: u64 = 1 << 20;

fn finish(context: Context) -> String {
    format!("sha256:{}", data_encoding::HEXLOWER.encode(context.finish().as_ref()))
}

#[tokio::test]
#[ignore = "needs Linux's /proc, and writes 2 GiB; tests/full.sh runs it"]
async fn a_two_gibibyte_layer_goes_in_and_out_in_under_64_mebibytes() {
    let home = Home::new(&[]).await;
    let server = home.serve("--init").await;
    let password = home.first_login("Password:");
    join_all((0..8).map(|_| server.site.login_with("admin", &password))).await;
    let idle = server.memory("RssAnon");
    assert!(idle < 30 * MIB, "{idle} bytes when idle, after some sign-ins");

    let part: Bytes = (0..MIB).map(|at| (at % 251) as u8).collect();
    let mut sent = Context::new(&SHA256);
    (0..2048).for_each(|_| sent.update(&part));
    let digest = finish(sent);
    let jwt = home.first_docker(&server).on("app").await;
    let round_trip = async {
        let upload = jwt.start_upload("app").await;
        let parts = futures_util::stream::iter(
            (0..2048).map(move |_| Ok::<_, std::io::Error>(part.clone())),
        );
        jwt.call("PATCH", &upload).body(reqwest::Body::wrap_stream(parts)).await.is(202);
        let stored = jwt.call("PUT", &format!("{upload}?digest={digest}")).await.is(201);
        let mut download = jwt.get(stored.header("location")).streamed().await;
        let mut received = Context::new(&SHA256);
        while let Some(part) = download.chunk().await.unwrap() {
            received.update(&part);
        }
        finish(received)
    };

    let mut round_trip = std::pin::pin!(round_trip);
    let mut peak = idle;
    let received = loop {
        peak = peak.max(server.memory("RssAnon"));
        if let Ok(received) = tokio::time::timeout(Duration::from_millis(5), &mut round_trip).await
        {
            break received;
        }
    };
    assert_eq!(received, digest);
    // A bucket is sent whole parts.
    assert!(peak < if home.has_bucket() { 128 } else { 64 } * MIB, "{peak} bytes at the peak");
}

#[tokio::test]
#[ignore = "needs Linux's /proc; tests/full.sh runs it"]
async fn five_hundred_slow_downloads_take_under_150_mebibytes_and_hold_up_no_manifest() {
    let home = Home::new(&[]).await;
    let server = home.serve("--init").await;
    let (docker, image) = (home.first_docker(&server), Image::new(&"layer".repeat(4_000_000)));
    docker.push_image("app", "latest", &image).await.is(201);
    let (jwt, path) = (docker.on("app").await, format!("/v2/app/blobs/{}", sha256(&image.layer)));

    let mut downloads = Vec::new();
    for _ in 0..500 {
        let mut download = jwt.get(&path).streamed().await;
        download.chunk().await.unwrap().unwrap();
        downloads.push(download);
    }
    jwt.pulls_whole("app", "latest", &image).await;
    let held = server.memory("RssAnon");
    assert!(held < 150 * MIB, "{held} bytes");
    assert!(std::fs::read_dir(format!("/proc/{}/fd", server.id())).unwrap().count() > 1000);
}

#[tokio::test]
#[ignore = "needs Linux's /proc; tests/full.sh runs it"]
async fn a_huge_sbom_costs_little_memory_and_leaves_its_page_whole() {
    let home = Home::on_disk(&[("HOLD__PUBLIC", "true")]);
    let server = home.serve("--init").await;
    let docker = home.first_docker(&server);
    let packages = |count| {
        let package = format!(r#"{{"name": "{}"}},"#, "p".repeat(1000));
        format!(r#"{{"spdxVersion": "2.3", "packages": [{}{{}}]}}"#, package.repeat(count))
    };
    for (sbom, words) in [
        (packages(60_000), "40,001 more packages"),
        (format!(r#"{{"spdxVersion": "{}"}}"#, "a".repeat(60_000_000)), "it is damaged"),
        (
            format!(
                r#"{{"predicate": {}null{}"#,
                format!(r#"{{"packages": [{}{{}}], "result": "#, "{},".repeat(20_000)).repeat(100),
                "}".repeat(101)
            ),
            "it is damaged",
        ),
        (packages(130_000), "it is larger than 128.0 MB"),
    ] {
        let image = Image::new(words);
        docker.push_image("app", "latest", &image).await.is(201);
        docker
            .push_by_digest(
                "app",
                &Image::attachment(&image.manifest, "application/spdx+json", sbom),
            )
            .await;
        // This resets the peak.
        std::fs::write(format!("/proc/{}/clear_refs", server.id()), "5").unwrap();
        let before = server.memory("VmHWM");
        for page in
            join_all((0..8).map(|_| server.site.anonymous().get("/r/app:latest").into_future()))
                .await
        {
            page.is(200).reads(&[words]);
        }
        let growth = server.memory("VmHWM") - before;
        assert!(growth < 32 * MIB, "{growth} bytes for {words}");
    }
}
