//! Writes of many kinds at once against a real server that may fail, with a ledger of what it acknowledged.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{
    Answer, Call, Caller, Docker, Home, Image, OCI_MANIFEST, Process, Recording, Site, User, json,
    sha256, unix_seconds,
};

/// A real server, whose admin has a second factor and is signed in.
pub struct Installation {
    pub home: Home,
    pub server: Process,
    pub admin: User,
    pub docker: Docker,
}

impl Installation {
    pub const SETTINGS: [(&str, &str); 4] = [
        ("RATE_LIMIT__ENABLED", "false"),
        ("TRUST__MINIMUM", "0"),
        ("SECOND_FACTOR__REQUIRED_FOR", "[]"),
        // On an address of its own, no other test can take the port while the server is down.
        ("LISTEN", "127.0.0.4:0"),
    ];

    pub async fn new(settings: &[(&str, &str)]) -> Self {
        Self::at(Home::new(&[&Self::SETTINGS, settings].concat()).await).await
    }

    pub async fn at(mut home: Home) -> Self {
        home.set(&[("ADMIN_LISTEN", "127.0.0.4:0")]);
        let server = home.serve("--init").await;
        let admin = server.site.login_with("admin", &home.first_login("Password:")).await;
        Self::around(home, server, admin).await
    }

    pub async fn around(mut home: Home, server: Process, admin: User) -> Self {
        let Site { public, private, .. } = &server.site;
        home.set(&[("LISTEN", &public.to_string()), ("ADMIN_LISTEN", &private.to_string())]);
        let admin = admin.with_totp(unix_seconds()).await;
        Self { docker: admin.docker().await, home, server, admin }
    }
}

impl Home {
    pub async fn is_sound(&self) {
        assert!(self.purser("fsck").await.succeeds().contains("no problems"));
        assert!(self.purser("audit verify").await.succeeds().contains("intact"));
    }
}

#[derive(Clone, Default)]
pub struct Ledger {
    images: Vec<u32>,
    chunks: Vec<u32>,
    /// Each secret, and whether it was revoked.
    tokens: Vec<(String, bool)>,
    deleted: Vec<Recording>,
    /// What was refused without saying that it can be tried again.
    surprises: Vec<String>,
}

#[derive(Clone)]
struct Writer {
    admin: Caller,
    docker: Docker,
    recording: Recording,
    ledger: Arc<Mutex<Ledger>>,
}

pub struct Workload {
    writer: Writer,
    stop: CancellationToken,
    tasks: JoinSet<()>,
}

fn content(kind: &str, number: u32) -> String {
    format!("{kind} {number};").repeat(1 + number as usize * 7919 % 5000)
}

impl Workload {
    pub async fn start(at: &Installation) -> Self {
        let (admin, docker, ledger) = (at.admin.session.clone(), at.docker.clone(), Arc::default());
        let writer = Writer { recording: admin.record().await, admin, docker, ledger };
        let (stop, mut tasks) = (CancellationToken::new(), JoinSet::new());
        for kind in 0..5 {
            let (writer, stop) = (writer.clone(), stop.clone());
            tasks.spawn(async move {
                for number in (1..1_000_000).take_while(|_| !stop.is_cancelled()) {
                    let done = match kind {
                        0 => writer.keep_image(number).await,
                        1 => writer.keep_chunk(number).await,
                        2 => writer.mint_and_revoke(number).await,
                        3 => writer.record_and_delete(number).await,
                        _ => writer.push_and_collect(number).await,
                    };
                    tokio::time::sleep(Duration::from_millis(if done.is_some() { 5 } else { 25 }))
                        .await;
                }
            });
        }
        Self { writer, stop, tasks }
    }

    pub fn so_far(&self) -> Ledger {
        self.writer.ledger.lock().unwrap().clone()
    }

    /// Waits until more of every kind has been acknowledged.
    pub async fn goes_on(&self) {
        let counts =
            |it: Ledger| [it.images.len(), it.chunks.len(), it.tokens.len(), it.deleted.len()];
        let before = counts(self.so_far());
        let has_grown =
            || counts(self.so_far()).iter().zip(before).all(|(now, before)| *now > before + 1);
        super::eventually("the writes to go on", async || has_grown().then_some(())).await;
    }

    pub async fn finish(&mut self) -> Ledger {
        self.stop.cancel();
        std::mem::take(&mut self.tasks).join_all().await;
        self.so_far()
    }

    pub async fn finds(&self, ledger: &Ledger, site: &Site) {
        assert_eq!(ledger.surprises, Vec::<String>::new());
        assert!(
            !ledger.images.is_empty() && !ledger.chunks.is_empty() && !ledger.tokens.is_empty()
        );
        let (admin, docker) = (self.writer.admin.at(site), Docker(self.writer.docker.0.at(site)));
        let jwt = docker.on("kept").await;
        for number in &ledger.images {
            jwt.pulls_whole("kept", &number.to_string(), &Image::new(&content("kept", *number)))
                .await;
        }
        for number in &ledger.chunks {
            let chunk =
                admin.get(&self.writer.recording.stream_path(&format!("/chunks/{number}"))).await;
            assert_eq!(chunk.is(200).text(), content("chunk", *number));
        }
        for (secret, is_revoked) in &ledger.tokens {
            site.bearer(secret).get("/v1/incidents").await.is(if *is_revoked { 401 } else { 200 });
        }
        for recording in &ledger.deleted {
            admin.get(&recording.path("")).await.is(404);
        }
        let Ledger { images, chunks, tokens, deleted, .. } = ledger;
        let counts = [images.len(), chunks.len(), tokens.len(), deleted.len()];
        println!(
            "found all that was acknowledged; images, chunks, tokens and deletions: {counts:?}"
        );
    }
}

impl Writer {
    /// The answer, if it is a success.
    async fn send(&self, call: Call) -> Option<Answer> {
        let answer = call.answer().await.ok()?;
        // A slow push can lose its blobs to a collection.
        let can_retry = answer.status == 503 && answer.headers.contains_key("retry-after")
            || answer.text().contains("MANIFEST_BLOB_UNKNOWN");
        if answer.status >= 400 && !can_retry {
            self.ledger.lock().unwrap().surprises.push(format!(
                "{} {}",
                answer.status,
                answer.text()
            ));
        }
        (answer.status < 300).then_some(answer)
    }

    /// Gives the registry token that it used.
    async fn push(&self, name: &str, tag: u32, image: &Image) -> Option<Caller> {
        let token =
            self.send(self.docker.0.get(&format!("/auth/token?scope=repository:{name}:*"))).await?;
        let jwt = self.docker.0.site.bearer(&token.at("/token"));
        for blob in [&image.config, &image.layer] {
            let begun = self.send(jwt.call("POST", &format!("/v2/{name}/blobs/uploads/"))).await?;
            let (upload, (first, rest)) = (begun.header("location"), blob.split_at(blob.len() / 2));
            self.send(jwt.call("PATCH", upload).body(first.to_vec())).await?;
            self.send(
                jwt.call("PUT", &format!("{upload}?digest={}", sha256(blob))).body(rest.to_vec()),
            )
            .await?;
        }
        let put = jwt
            .call("PUT", &format!("/v2/{name}/manifests/{tag}"))
            .header("content-type", OCI_MANIFEST);
        self.send(put.body(image.manifest.to_string())).await.map(|_| jwt)
    }

    async fn keep_image(&self, number: u32) -> Option<()> {
        self.push("kept", number, &Image::new(&content("kept", number))).await?;
        self.ledger.lock().unwrap().images.push(number);
        Some(())
    }

    /// Of the same layers, so that a collection meets blobs that another push is about to need.
    async fn push_and_collect(&self, number: u32) -> Option<()> {
        let image = Image::new(&content(
            "kept",
            number + self.ledger.lock().unwrap().images.last().unwrap_or(&0) % 7,
        ));
        let jwt = self.push("passing", number, &image).await?;
        self.send(jwt.delete(&format!("/v2/passing/manifests/{}", image.digest()))).await?;
        self.send(jwt.delete(&format!("/v2/passing/blobs/{}", sha256(&image.layer)))).await?;
        if number.is_multiple_of(4) {
            self.send(self.admin.post("/admin/api/gc", json!({}))).await?;
        }
        Some(())
    }

    async fn keep_chunk(&self, number: u32) -> Option<()> {
        self.send(self.recording.upload(number, content("chunk", number).as_bytes())).await?;
        self.ledger.lock().unwrap().chunks.push(number);
        Some(())
    }

    async fn mint_and_revoke(&self, number: u32) -> Option<()> {
        let token = self
            .send(self.admin.post("/v1/account/tokens", json!({"scopes": ["incidents:read"]})))
            .await?;
        let is_revoked = !number.is_multiple_of(8);
        if is_revoked {
            self.send(self.admin.delete(&format!("/v1/account/tokens/{}", token.at("/token_id"))))
                .await?;
        }
        self.ledger.lock().unwrap().tokens.push((token.at("/token"), is_revoked));
        Some(())
    }

    async fn record_and_delete(&self, number: u32) -> Option<()> {
        let incident_id =
            self.send(self.admin.post("/v1/incidents", json!({}))).await?.at("/incident_id");
        let mut recording = Recording { incident_id, ..self.recording.clone() };
        let stream = self.admin.post(&recording.path("/streams"), json!({"media_type": "audio"}));
        recording.stream_id = self.send(stream).await?.at("/stream/id");
        self.send(recording.upload(1, content("passing", number).as_bytes())).await?;
        self.send(recording.delete()).await?;
        self.ledger.lock().unwrap().deleted.push(recording);
        Some(())
    }
}
