//! Service tokens, and the layers that other front ends store with them.

use data_encoding::BASE64URL_NOPAD;

use crate::support::*;

const INITIATE: &str = "io.atcr.hold.initiateUpload";
const COMPLETE: &str = "io.atcr.hold.completeUpload";
const DELETE: &str = "io.atcr.hold.deleteBlob";
const LAYER: &[u8] = b"first, second";

struct FrontEnd {
    app: TestApp,
    pds: MockPds,
    /// A member's, who has no account.
    did: String,
}

impl FrontEnd {
    async fn with(settings: &[(&str, &str)]) -> Self {
        let (app, pds) = TestApp::with_atproto(settings).await;
        let did = pds.add("alice.test");
        app.add_crew(json!({"did": did})).await;
        Self { app, pds, did }
    }

    async fn crew(&self, handle: &str, role: &str) -> String {
        let did = self.pds.add(handle);
        self.app.add_crew(json!({"did": did, "role": role})).await;
        did
    }

    async fn call(&self, method: &str, body: Value) -> Answer {
        self.pds.call(&self.app, &self.did, method, body).await
    }

    async fn begin(&self, content: &[u8]) -> String {
        self.call(INITIATE, json!({"digest": sha256(content)})).await.is(200).at("/uploadId")
    }

    async fn part_as(&self, did: &str, upload: &str, number: u32, content: &[u8]) -> Answer {
        let path = format!("/xrpc/io.atcr.hold.uploadPart?uploadId={upload}&partNumber={number}");
        self.pds
            .caller(&self.app, did, "io.atcr.hold.uploadPart")
            .await
            .call("POST", &path)
            .body(content.to_vec())
            .await
    }

    async fn part(&self, upload: &str, number: u32, content: &[u8]) -> Answer {
        self.part_as(&self.did, upload, number, content).await
    }

    async fn store(&self, content: &[u8]) -> Answer {
        let upload = self.begin(content).await;
        self.part(&upload, 1, content).await.is(200);
        self.call(COMPLETE, json!({"uploadId": upload})).await
    }

    async fn fetch_as(&self, did: &str, content: &[u8]) -> Answer {
        self.pds
            .caller(&self.app, did, "com.atproto.sync.getBlob")
            .await
            .get(&blob_path(content))
            .await
    }

    async fn present(&self, token: &str) -> Answer {
        self.app.site.bearer(token).post(&format!("/xrpc/{INITIATE}"), json!({})).await
    }
}

fn blob_path(content: &[u8]) -> String {
    format!("/xrpc/com.atproto.sync.getBlob?did=did:web:any.test&cid={}", sha256(content))
}

#[tokio::test]
async fn parts_arrive_in_any_order_and_a_wrong_one_can_be_sent_again() {
    let end = FrontEnd::with(&[]).await;
    let upload = end.begin(LAYER).await;
    let (second, wrong) =
        tokio::join!(end.part(&upload, 7, b" second"), end.part(&upload, 2, b"wrong,"));
    end.call(COMPLETE, json!({"uploadId": upload})).await.fails(400, "InvalidDigest");
    end.fetch_as(&end.did, LAYER).await.fails(404, "BlobNotFound");

    let first = end.part(&upload, 2, b"first,").await.is(200);
    end.call(COMPLETE, json!({"uploadId": upload, "parts": [wrong.json(), second.json()]}))
        .await
        .is(400)
        .saying("part 2");
    end.call(COMPLETE, json!({"uploadId": upload, "digest": sha256(b"other")}))
        .await
        .fails(400, "InvalidDigest");
    let done = end
        .call(COMPLETE, json!({"uploadId": upload, "parts": [second.json(), first.json()]}))
        .await
        .is(200);
    assert_eq!(done.json(), json!({"digest": sha256(LAYER), "size": LAYER.len()}));
    assert_eq!(end.fetch_as(&end.did, LAYER).await.is(200).body, LAYER);
    assert_eq!(end.app.home.files("blobs/staging").len(), 0);

    end.call(COMPLETE, json!({"uploadId": upload})).await.fails(404, "UploadNotFound");
    let entry = &end.app.audit(&format!("action=blob.push&actor={}", end.did)).await[0];
    assert_eq!((&entry["role"], &entry["reason"]), (&json!("service"), &json!("crew_permission")));
}

#[tokio::test]
async fn an_upload_is_its_owners_and_ends_when_given_up_or_left() {
    let end = FrontEnd::with(&[]).await;
    let (bob, upload) = (end.crew("bob.test", "admin").await, end.begin(LAYER).await);
    end.part(&upload, 1, LAYER).await.is(200);
    end.part(&upload, 0, LAYER).await.is(400);
    end.part_as(&bob, &upload, 1, b"poison").await.fails(404, "UploadNotFound");
    for method in [COMPLETE, "io.atcr.hold.abortUpload"] {
        end.pds.call(&end.app, &bob, method, json!({"uploadId": upload})).await.is(404);
    }
    end.call("io.atcr.hold.abortUpload", json!({"uploadId": upload})).await.is(200);
    assert_eq!(end.app.home.files("blobs/staging").len(), 0);

    let left = end.begin(LAYER).await;
    end.part(&left, 1, LAYER).await.is(200);
    end.app.wait(DAY).await;
    end.app.run_jobs().await;
    end.part(&left, 2, LAYER).await.is(404);
    assert_eq!(end.app.count("deposit_parts").await, 0);
    assert_eq!(end.app.home.files("blobs/staging").len(), 0);
    end.call(INITIATE, json!({"digest": "../../keys/mac.key"})).await.fails(400, "InvalidRequest");
}

#[tokio::test]
async fn the_policy_decides_who_stores_and_who_fetches() {
    let end = FrontEnd::with(&[]).await;
    let (app, pds) = (&end.app, &end.pds);
    let (reader, stranger) = (end.crew("reader.test", "reader").await, pds.add("stranger.test"));
    end.store(LAYER).await.is(200);
    pds.call(app, &reader, INITIATE, json!({}))
        .await
        .fails(403, "Forbidden")
        .saying("needs_blob_write");
    pds.call(app, &stranger, INITIATE, json!({})).await.fails(403, "Forbidden").saying("not_crew");
    end.fetch_as(&reader, LAYER).await.is(200);
    end.fetch_as(&stranger, LAYER).await.is(403);
    app.anonymous().get(&blob_path(LAYER)).await.fails(401, "AuthenticationRequired");

    app.admin.patch("/v1/hold", json!({"public": true})).await.is(200);
    assert_eq!(
        app.anonymous().get(&blob_path(LAYER)).header("range", "bytes=0-4").await.is(206).text(),
        "first"
    );
    let as_cid = format!(
        "/xrpc/com.atproto.sync.getBlob?cid=f01551220{}",
        sha256(LAYER).replace("sha256:", "")
    );
    app.anonymous().get(&as_cid).await.is(200);

    let upload = end.begin(b"more").await;
    app.bar(json!({"did": end.did})).await;
    end.part(&upload, 1, b"more").await.is(403);
    end.fetch_as(&end.did, LAYER).await.is(403);
}

#[tokio::test]
async fn no_digest_reaches_between_deposits_and_repositories() {
    let end = FrontEnd::with(&[("HOLD__PUBLIC", "true")]).await;
    end.app.repository("team/secret", "private").await;
    end.fetch_as(&end.did, b"team/secret").await.is(404);
    end.store(LAYER).await.is(200);
    end.app
        .admin
        .docker()
        .await
        .on("team/secret")
        .await
        .get_blob("team/secret", LAYER)
        .await
        .is(404);
    let token = end.pds.caller(&end.app, &end.did, INITIATE).await;
    for path in ["/v2/", "/v1/account", "/admin/api/accounts"] {
        token.get(path).await.is(401);
    }
}

#[tokio::test]
async fn a_collection_spares_a_deposit_until_it_is_withdrawn() {
    let end = FrontEnd::with(&[]).await;
    let (app, digest) = (&end.app, json!({"digest": sha256(LAYER)}));
    end.store(LAYER).await.is(200);
    app.admin.docker().await.on("team/app").await.put_blob("team/app", LAYER).await.is(201);
    app.wait(3 * HOUR).await;
    assert_eq!(app.collect().await["blobs"], 0);
    end.fetch_as(&end.did, LAYER).await.is(200);

    let (member, everyone) =
        (end.crew("bob.test", "member").await, json!({"digest": sha256(LAYER), "everyone": true}));
    end.pds.call(app, &member, DELETE, digest.clone()).await.is(404);
    end.pds.call(app, &member, DELETE, everyone.clone()).await.is(403);
    app.admin.post(&format!("/xrpc/{DELETE}"), everyone).await.is(200);
    end.store(LAYER).await.is(200);
    end.call(DELETE, digest).await.is(200);
    assert_eq!(app.collect().await["blobs"], 1);
    assert!(!app.has_on_disk(LAYER));
}

#[tokio::test]
async fn deposits_are_held_to_the_quota() {
    let end = FrontEnd::with(&[("REGISTRY__NAMESPACE_QUOTA", "20")]).await;
    let upload = end.begin(LAYER).await;
    end.part(&upload, 1, LAYER).await.is(200);
    end.part(&upload, 2, LAYER).await.fails(413, "PayloadTooLarge");
    end.call(COMPLETE, json!({"uploadId": upload})).await.is(200);
    end.store(LAYER).await.is(200);
    end.store(b"eight...").await.fails(403, "QuotaExceeded");
    assert!(end.app.has_on_disk(LAYER) && !end.app.has_on_disk(b"eight..."));

    // The refused upload is still open, and its part counts.
    let another = end.begin(LAYER).await;
    end.part(&another, 1, LAYER).await.is(413);
    end.part(&another, 1, b"one").await.is(200);
    let twice = json!({"uploadId": another, "parts": [{"partNumber": 1}, {"partNumber": 1}]});
    end.call(COMPLETE, twice).await.is(400).saying("only once");
}

#[tokio::test]
async fn a_deposit_stays_its_makers_when_they_get_an_account() {
    let end = FrontEnd::with(&[("REGISTRY__NAMESPACE_QUOTA", "20")]).await;
    end.store(LAYER).await.is(200);
    end.app.arrives(&end.pds, "alice.test").await;
    end.store(b"eight...").await.fails(403, "QuotaExceeded");
    end.call(DELETE, json!({"digest": sha256(LAYER)})).await.is(200);
    end.store(b"eight...").await.is(200);
}

#[tokio::test]
async fn a_directory_that_is_down_is_no_fault_of_the_token() {
    let end = FrontEnd::with(&[]).await;
    end.pds.state().down = Some("/");
    end.call(INITIATE, json!({})).await.is(503);
}

#[tokio::test]
async fn a_token_with_any_one_thing_wrong_is_refused() {
    let end = FrontEnd::with(&[]).await;
    let (app, pds, did) = (&end.app, &end.pds, &end.did);
    let (hold, other) = (app.hold_did().await, pds.add("other.test"));
    for (field, value, status) in [
        ("aud", json!(format!("{hold}#atcr_hold")), 200),
        ("aud", json!(format!("{hold}#atproto_pds")), 401),
        ("aud", json!("did:web:other.test"), 401),
        ("lxm", json!(COMPLETE), 401),
        ("lxm", Value::Null, 401),
        ("exp", json!(app.now() + 3600), 200),
        ("exp", json!(app.now()), 401),
        ("exp", json!(app.now() + 7200), 401),
        ("exp", json!(i64::MAX), 401),
        ("jti", Value::Null, 401),
        ("iss", json!(other), 401),
        ("iss", json!(did_of("unregistered")), 401),
        ("alg", json!("ES256"), 401),
        ("alg", json!("none"), 401),
        ("typ", json!("at+jwt"), 401),
        ("kid", json!("#atproto_label"), 401),
    ] {
        let (mut header, mut claims) =
            (json!({"alg": "ES256K"}), pds.claims(app, did, INITIATE).await);
        *(if ["alg", "typ", "kid"].contains(&field) {
            &mut header[field]
        } else {
            &mut claims[field]
        }) = value.clone();
        assert_eq!(
            end.present(&pds.sign(did, &header, &claims)).await.status,
            status,
            "{field}: {value}"
        );
    }

    let token = pds.caller(app, did, INITIATE).await.secret().to_owned();
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let low =
        k256::ecdsa::Signature::from_slice(&BASE64URL_NOPAD.decode(signature.as_bytes()).unwrap())
            .unwrap();
    let high = k256::ecdsa::Signature::from_scalars(low.r(), -low.s()).unwrap();
    for broken in [
        format!("{signed}.{}", BASE64URL_NOPAD.encode(&high.to_vec())),
        format!("{signed}."),
        "a.b.c".into(),
    ] {
        end.present(&broken).await.fails(401, "InvalidToken");
    }
    let racers = futures_util::future::join_all((0..6).map(|_| end.present(&token))).await;
    assert_eq!(racers.iter().filter(|answer| answer.status == 200).count(), 1);
    end.present(&token).await.is(401).saying("used before");
}

#[tokio::test]
async fn a_new_key_is_fetched_once_and_forgeries_cannot_keep_fetching() {
    let end = FrontEnd::with(&[]).await;
    end.begin(LAYER).await;
    let by_old_key = end.pds.caller(&end.app, &end.did, INITIATE).await;
    end.pds.claim(&end.did, "alice.test");
    end.begin(LAYER).await;
    for _ in 0..5 {
        end.present(by_old_key.secret()).await.is(401).saying("signature");
    }
    assert_eq!(end.pds.count("/did:plc"), 2);
}

#[tokio::test]
async fn a_token_stops_with_its_account_even_while_its_body_is_on_the_way() {
    let end = FrontEnd::with(&[]).await;
    let alice = end.app.arrives(&end.pds, "alice.test").await;
    let caller = end.pds.caller(&end.app, &end.did, INITIATE).await;
    let mut wire = caller.begin("POST", &format!("/xrpc/{INITIATE}"), 2).await;
    let account = format!("/admin/api/accounts/{}", alice.id);
    end.app.admin.patch(&account, json!({"account_state": "suspended"})).await.is(200);
    wire.send(b"{}").await;
    assert!(wire.rest().await.starts_with("HTTP/1.1 401"));
    end.call(INITIATE, json!({})).await.is(401);
}
