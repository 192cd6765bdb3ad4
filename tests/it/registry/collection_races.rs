//! A collection with next to no grace period runs in a loop, in another process, while clients
//! push, mount, retag and delete images that share their layers.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;

use crate::support::*;

const CLIENTS: usize = 4;
const STEPS: usize = 60;
const LAYERS: u64 = 6;

/// It alone changes its tags, so it knows what each must be.
struct Client {
    jwt: Caller,
    name: String,
    seed: u64,
    tags: BTreeMap<String, u64>,
}

fn image(layer: u64) -> Image {
    Image::new(&format!("layer {layer}"))
}

impl Client {
    fn draw(&mut self, below: u64) -> u64 {
        self.seed = self.seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.seed >> 33) % below
    }

    async fn step(&mut self) {
        let (tag, layer) = (format!("t{}", self.draw(3)), self.draw(LAYERS));
        match self.draw(5) {
            0 => {
                let status = self.jwt.delete_manifest(&self.name, &tag).await.status;
                assert_eq!(status, if self.tags.remove(&tag).is_some() { 202 } else { 404 });
            }
            1 => {
                let status =
                    self.jwt.delete_manifest(&self.name, &image(layer).digest()).await.status;
                assert!(
                    status == 202 || status == 404 && !self.tags.values().any(|it| *it == layer)
                );
                self.tags.retain(|_, it| *it != layer);
            }
            _ => self.push(tag, layer).await,
        }
        self.check().await;
    }

    /// With so short a grace period a manifest may be refused, but never taken without its blobs.
    async fn push(&mut self, tag: String, layer: u64) {
        let (image, from) = (image(layer), self.draw(CLIENTS as u64));
        let Self { jwt, name, .. } = &*self;
        for blob in [&image.config, &image.layer] {
            let digest = sha256(blob);
            if jwt.call("HEAD", &format!("/v2/{name}/blobs/{digest}")).await.status == 200 {
                continue;
            }
            let mount = format!("/v2/{name}/blobs/uploads/?mount={digest}&from=team/app{from}");
            let started = jwt.call("POST", &mount).await;
            if started.status != 201 {
                let upload = format!("{}?digest={digest}", started.is(202).header("location"));
                jwt.call("PUT", &upload).body(blob.clone()).await.is(201);
            }
        }
        match jwt.put_manifest(name, &tag, &image.manifest).await {
            Answer { status: 201, .. } => drop(self.tags.insert(tag, layer)),
            refused => drop(refused.fails(400, "MANIFEST_BLOB_UNKNOWN")),
        }
    }

    async fn check(&self) {
        for (tag, layer) in &self.tags {
            self.jwt.pulls_whole(&self.name, tag, &image(*layer)).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_image_still_pulls_and_the_bytes_of_the_rest_are_gone() {
    let app = TestApp::with(&[("REGISTRY__GC_GRACE", "1ms")]).await;
    // Its clock is ahead, so to it nothing is ever recent.
    let (other, site) = app.home.start().await;
    other.advance(HOUR);
    let collect =
        async || app.admin.at(&site).post("/admin/api/gc", json!({})).await.is(200).json();

    let names: Vec<_> = (0..CLIENTS).map(|n| format!("team/app{n}")).collect();
    for name in &names {
        app.admin.post("/v1/repositories", json!({"name": name})).await.is(201);
        app.change_repository(name, json!({"retention": {"keep_matching": ["*"]}})).await.is(200);
    }
    let scopes: Vec<_> = names.iter().map(|name| format!("repository:{name}:*")).collect();
    let jwt = app.admin.docker().await.jwt(&scopes.join("+")).await;
    let is_busy = Cell::new(true);
    let working = async {
        let clients = join_all(names.iter().zip(1..).map(async |(name, seed)| {
            let mut client =
                Client { jwt: jwt.clone(), name: name.clone(), seed, tags: BTreeMap::new() };
            for _ in 0..STEPS {
                client.step().await;
                app.wait(SECOND).await;
            }
            client
        }));
        (clients.await, is_busy.set(false)).0
    };
    let collecting = async {
        let mut removed = 0;
        while is_busy.get() {
            removed += collect().await["manifests"].as_u64().unwrap();
        }
        removed
    };
    let (clients, removed) = tokio::join!(working, collecting);
    assert!(removed > 0 && clients.iter().any(|client| !client.tags.is_empty()));

    collect().await;
    app.wait(SECOND).await;
    join_all(clients.iter().map(Client::check)).await;
    let needed: BTreeSet<_> = clients.iter().flat_map(|client| client.tags.values()).collect();
    assert_eq!(
        app.home.files("blobs").len(),
        needed.len() + 1,
        "the layers in use, and their config"
    );
    app.check_usage().await;
}

#[tokio::test]
async fn an_upload_whose_bytes_are_collected_before_it_commits_puts_them_back() {
    let app = TestApp::new().await;
    let jwt = app.admin.docker().await.on("app").await;
    let removal =
        format!("INSERT INTO blob_removals VALUES ('{}', 'attempt', 0, 0)", sha256(b"layer"));
    app.server.execute(&removal).await.unwrap();
    let collector = async {
        let file =
            eventually("the bytes to be in place", async || app.home.files("blobs/images").pop())
                .await;
        assert_eq!(app.count("repository_blobs").await, 0);
        std::fs::remove_file(file).unwrap();
        app.server.execute("UPDATE blob_removals SET finished = 1").await.unwrap();
    };
    tokio::join!(jwt.put_blob("app", b"layer"), collector).0.is(201);
    assert_eq!(jwt.get_blob("app", b"layer").await.is(200).body, "layer");
    assert_eq!(app.home.files("blobs").len(), 1);
}
