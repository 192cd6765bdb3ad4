//! Each cell of "Who may see what", and each of a contact's conditions taken away in turn.

use crate::support::*;

struct Scene {
    app: TestApp,
    owner: User,
    contact: Contact,
    device: Caller,
    /// Opened by the device: a finished stream, and an open one for adding to.
    recording: Recording,
    open: Recording,
    own_key_id: String,
    grant_id: String,
    wrapped_key_id: String,
}

/// The table's columns, in order.
const ALL: [&str; 6] = ["metadata", "ciphertext", "wrapped keys", "add", "share", "delete"];

impl Scene {
    async fn new() -> Self {
        Self::with_grant(|_, _| json!({})).await
    }

    async fn with_grant(fields: impl Fn(&TestApp, &Recording) -> Value) -> Self {
        let app = TestApp::new().await;
        let owner = app.user("owner").await;
        let contact = owner.befriend(app.user("contact").await).await;
        let (_, device) = owner.token(&["incidents:capture"]).await;
        let recording = device.record().await.finish(&["sound"]).await.by(&owner);
        let open = recording.add_stream(json!({"media_type": "audio"})).await;
        let own_key_id = owner.publish_key().await;
        recording.wrap(json!({"recipient_key_id": own_key_id})).await.is(201);
        let grant_id = recording.grant(&contact, fields(&app, &open)).await;
        let wrapped = recording.wrap(json!({"grant_id": grant_id})).await.json();
        let wrapped_key_id =
            wrapped["wrapped_key"]["wrapped_key_id"].as_str().unwrap_or("none").to_owned();
        Self { app, owner, contact, device, recording, open, own_key_id, grant_id, wrapped_key_id }
    }

    /// The columns that `caller` gets through the owner's routes. Every other must be `refusal`.
    async fn reach(&self, caller: &Caller, refusal: u16) -> Vec<&'static str> {
        let (it, open) = (self.recording.by(caller), self.open.by(caller));
        let index = self.app.count("chunks").await as u32;
        let cells = [
            vec![
                caller.get(&it.path("")),
                caller.get(&it.path("/chunks")),
                caller.get(&it.stream_path("")),
            ],
            vec![
                caller.get(&it.path("/download")),
                caller.get(&it.stream_path("/download")),
                caller.get(&it.stream_path("/chunks/1")),
            ],
            vec![
                caller.get(&it.path("/wrapped-keys")),
                caller.get(&format!("/v1/wrapped-keys/{}", self.wrapped_key_id)),
            ],
            vec![
                open.upload(index, b"more"),
                caller.post(&it.path("/checkins"), json!({})),
                it.wrap(json!({"grant_id": self.grant_id})),
            ],
            vec![
                caller.post(
                    &it.path("/sharing-grants"),
                    json!({"contact_id": self.contact.contact_id}),
                ),
                caller.post(&it.path("/incident-tokens"), json!({})),
            ],
            vec![it.delete()],
        ];
        let mut reached = Vec::new();
        for (column, calls) in ALL.into_iter().zip(cells) {
            let mut statuses = Vec::new();
            for call in calls {
                statuses.push(call.await.status);
            }
            if statuses.iter().all(|status| *status < 300) {
                reached.push(column);
            } else {
                assert!(statuses.iter().all(|status| *status == refusal), "{column}: {statuses:?}");
            }
        }
        reached
    }

    /// What `caller` is given through the contact's routes, of the finished stream.
    async fn delivered_to(&self, caller: &Caller) -> Vec<&'static str> {
        let it = &self.recording;
        let has = async |path: String, what: &str| {
            let answer = caller.get(&shared(&path)).await;
            assert!([200, 404].contains(&answer.status), "{answer:?}");
            answer.status == 200 && answer.text().contains(what)
        };
        let cells = [
            vec![has(it.path(""), &it.stream_id).await],
            vec![
                has(it.path("/download?partial=true"), "sound").await,
                has(it.stream_path("/download"), "sound").await,
                has(it.stream_path("/chunks/1"), "sound").await,
            ],
            vec![
                has(it.path("/wrapped-keys"), "sealed").await,
                has(format!("/v1/wrapped-keys/{}", self.wrapped_key_id), "sealed").await,
            ],
        ];
        assert!(cells.iter().all(|cell| cell.iter().all(|got| *got == cell[0])), "{cells:?}");
        assert_eq!(
            has("/v1/incidents".into(), &it.incident_id).await,
            has(it.path(""), &it.incident_id).await
        );
        caller.get(&shared(&it.path("/wrapped-keys"))).await.is(200);
        ALL.into_iter().zip(cells).filter_map(|(column, cell)| cell[0].then_some(column)).collect()
    }

    async fn delivered(&self) -> Vec<&'static str> {
        self.delivered_to(&self.contact).await
    }

    /// Shows that everything is delivered until `caller` posts to `path`, and nothing after.
    async fn ends_with(&self, caller: &Caller, path: String) {
        assert_eq!(self.delivered().await, ALL[..3]);
        caller.post(&path, json!({})).await.is(200);
        assert_eq!(self.delivered().await, ALL[..0], "{path}");
    }
}

#[tokio::test]
async fn the_owner() {
    let scene = Scene::new().await;
    let (_, reader) = scene.owner.token(&["incidents:read"]).await;
    assert_eq!(scene.reach(&reader, 403).await, ALL[..3]);
    assert_eq!(scene.reach(&scene.owner, 0).await, ALL);
}

#[tokio::test]
async fn a_capture_device_adds_to_its_own_and_gives_nothing_away() {
    let scene = Scene::new().await;
    let Scene { device, owner, recording, .. } = &scene;
    assert_eq!(scene.reach(device, 403).await, ["metadata", "add"]);
    recording.by(device).wrap(json!({"recipient_key_id": scene.own_key_id})).await.is(201);
    for path in ["/notes", "/checkins", "/incident-tokens", "/access-log"] {
        device.get(&recording.path(path)).await.is(403);
    }
    device.get("/v1/trusted-contact-relationships").await.is(403);
    device.post(&format!("/v1/sharing-grants/{}/revoke", scene.grant_id), json!({})).await.is(403);

    device.get("/v1/account-recipient-keys").await.is(200).saying("a public key");
    device.get(&recording.path("/sharing-grants")).await.is(200).saying(&scene.contact.contact_id);
    let keys = device.get("/v1/contact-public-keys").await.is(200).saying("a public key").text();
    assert!(!keys.contains("Sam") && !keys.contains(&scene.contact.user.id));

    let by_hand = owner.record().await.by(device);
    assert_eq!(
        device.get("/v1/incidents").await.each("incidents", "id"),
        [&*recording.incident_id]
    );
    device.get(&by_hand.path("")).await.is(404);
    by_hand.upload(1, b"x").await.is(404);
    by_hand.close().await.is(404);
}

#[tokio::test]
async fn a_trusted_contact_reads_by_grant_and_changes_nothing() {
    let scene = Scene::new().await;
    assert_eq!(scene.delivered().await, ALL[..3]);
    assert_eq!(scene.reach(&scene.contact, 404).await, ALL[..0]);
    let keys = scene.contact.get(&shared(&scene.recording.path("/wrapped-keys"))).await;
    assert_eq!(keys.each("wrapped_keys", "wrapped_key_id"), [&*scene.wrapped_key_id]);

    let other = scene.owner.befriend(scene.app.user("other").await).await;
    assert_eq!(scene.delivered_to(&other).await, ALL[..0]);
    scene.recording.grant(&other, json!({})).await;
    assert_eq!(scene.delivered_to(&other).await, ALL[..2], "the first contact's key is not theirs");

    let visits = scene.owner.get(&scene.recording.path("/access-log")).await;
    let visits: Vec<_> = visits
        .each("entries", "actor_name")
        .into_iter()
        .zip(visits.each("entries", "action"))
        .collect();
    assert!(
        visits.contains(&(json!("contact"), json!("bundle.read")))
            && visits.iter().all(|it| it.0 != "owner")
    );
}

#[tokio::test]
async fn a_viewer_link_shows_a_summary_and_bundles_and_is_no_credential() {
    let scene = Scene::new().await;
    let (link, anyone) = (scene.recording.viewer(true).await, scene.app.anonymous());
    let summary =
        anyone.get(&format!("{link}/data")).await.is(200).saying(&scene.recording.stream_id);
    let bundle = anyone.get(&format!("{link}/incident/download")).await.is(200).saying("sound");
    assert!(!summary.text().contains("sealed") && !bundle.text().contains("sealed"));
    anyone.get(&format!("{link}/wrapped-keys")).await.is(404);
    assert_eq!(scene.reach(&scene.app.site.bearer(&link.replace("/i/", "")), 401).await, ALL[..0]);

    let stranger = scene.app.user("stranger").await;
    stranger.get(&link).await.is(200);
    assert_eq!(scene.delivered_to(&stranger).await, ALL[..0]);
}

#[tokio::test]
async fn an_admin_the_captain_and_the_crew_get_404_as_for_nothing_at_all() {
    let scene = Scene::new().await;
    let app = &scene.app;
    let (admin, mate) = (app.account("second", "admin").await, app.crew("mate", "admin").await);
    for caller in [&app.admin, &admin, &mate] {
        assert_eq!(scene.reach(caller, 404).await, ALL[..0]);
        assert_eq!(scene.delivered_to(caller).await, ALL[..0]);
        let nothing = caller.get(&format!("/v1/incidents/inc_{}", "a".repeat(24))).await;
        assert_eq!(caller.get(&scene.recording.path("")).await.body, nothing.body);
        assert!(caller.get("/v1/incidents").await.each("incidents", "id").is_empty());
    }
    let deletion = scene.recording.path("/deletion").replace("/v1/", "/admin/api/");
    mate.post(&deletion, json!({"allow_open": true})).await.is(403);
    admin.post(&deletion, json!({"allow_open": true})).await.is(202);
    assert_eq!(scene.delivered().await, ALL[..0]);
}

#[tokio::test]
async fn without_the_relationship() {
    for by_owner in [true, false] {
        let scene = Scene::new().await;
        let (caller, verb) =
            if by_owner { (&scene.owner, "revoke") } else { (&scene.contact.user, "decline") };
        scene.ends_with(caller, format!("{}/{verb}", scene.contact.relationship_path)).await;

        // Old grants do not come back, and a new one waits for the invitation to be accepted.
        let again = scene.owner.invite("contact").await;
        let grant_id =
            scene.recording.grant(&scene.contact, json!({"data_class": "metadata"})).await;
        assert_eq!(scene.delivered().await, ALL[..0]);
        scene.contact.post(&format!("{again}/accept"), json!({})).await.is(200);
        assert_eq!(scene.delivered().await, ALL[..1], "only {grant_id}");
    }
}

#[tokio::test]
async fn without_an_active_key() {
    for verb in ["revoke", "lost"] {
        let scene = Scene::new().await;
        scene.ends_with(&scene.owner, format!("{}/{verb}", scene.contact.key_path)).await;
    }
    let scene = Scene::new().await;
    let theirs = scene.contact.user.publish_key().await;
    scene.ends_with(&scene.contact, format!("/v1/account-recipient-keys/{theirs}/lost")).await;

    let scene = Scene::new().await;
    for (state, delivered) in [("pending_verification", 0), ("active", 3)] {
        scene.owner.patch(&scene.contact.key_path, json!({"key_state": state})).await.is(200);
        assert_eq!(scene.delivered().await, ALL[..delivered]);
    }
    let successor = public_key(json!({"public_key": "a new key", "key_state": "active"}));
    scene.owner.post(&format!("{}/replace", scene.contact.key_path), successor).await.is(201);
    assert_eq!(scene.delivered().await, ALL[..0]);
    let grant = scene.owner.get(&format!("/v1/sharing-grants/{}", scene.grant_id)).await;
    assert_eq!(grant.at("/sharing_grant/grant_state"), "superseded");
}

#[tokio::test]
async fn without_a_key_bound_to_their_account() {
    let scene = Scene::new().await;
    scene.app.server.execute("UPDATE public_keys SET recipient_id = NULL").await.unwrap();
    assert_eq!(scene.delivered().await, ALL[..0]);
}

#[tokio::test]
async fn without_an_active_grant() {
    let scene = Scene::new().await;
    scene.ends_with(&scene.owner, format!("/v1/sharing-grants/{}/revoke", scene.grant_id)).await;
    scene
        .recording
        .wrap(json!({"grant_id": scene.grant_id}))
        .await
        .fails(409, "wrapped_key_grant_not_authorized");
    scene.recording.grant(&scene.contact, json!({})).await;
    assert_eq!(scene.delivered().await, ALL[..2], "a revoked grant's key stays withheld");

    let dormant = Scene::with_grant(|_, _| json!({"activation": "on_escalation"})).await;
    assert!(dormant.wrapped_key_id.starts_with("wkey_"));
    assert_eq!(dormant.delivered().await, ALL[..0]);
}

#[tokio::test]
async fn once_the_grant_has_expired() {
    let scene = Scene::with_grant(|app, _| json!({"expires_at": app.server.time_in(HOUR)})).await;
    scene.app.wait(HOUR - SECOND).await;
    assert_eq!(scene.delivered().await, ALL[..3]);
    scene.app.wait(SECOND).await;
    assert_eq!(scene.delivered().await, ALL[..0]);
    assert_eq!(
        scene
            .owner
            .get(&scene.recording.path("/sharing-grants"))
            .await
            .each("sharing_grants", "grant_state"),
        ["expired"]
    );
}

#[tokio::test]
async fn outside_the_grants_stream() {
    let scene = Scene::with_grant(|_, open| json!({"stream_id": open.stream_id})).await;
    assert_eq!(scene.delivered().await, ["wrapped keys"], "which is the other stream's");
    scene.open.upload(1, b"theirs").await.is(201);
    scene
        .contact
        .get(&shared(&scene.open.path("/download?partial=true")))
        .await
        .is(200)
        .saying("theirs");
    scene.contact.get(&shared(&scene.open.path("/checkins"))).await.is(404);
    let other_stream = json!({"grant_id": scene.grant_id, "stream_id": scene.recording.stream_id});
    scene.recording.wrap(other_stream).await.fails(409, "wrapped_key_grant_not_authorized");
}

#[tokio::test]
async fn outside_the_grants_data_class() {
    let scene = Scene::with_grant(|_, _| json!({"data_class": "metadata"})).await;
    assert_eq!(scene.delivered().await, ["metadata"]);
    scene.contact.get(&shared(&scene.open.path("/checkins"))).await.is(200);
    scene
        .recording
        .wrap(json!({"grant_id": scene.grant_id}))
        .await
        .fails(409, "wrapped_key_grant_not_authorized");

    let scene = Scene::with_grant(|_, _| json!({"data_class": "ciphertext"})).await;
    assert_eq!(scene.delivered().await, ["ciphertext", "wrapped keys"]);
    scene.contact.get(&shared(&scene.open.path("/checkins"))).await.is(404);
}

#[tokio::test]
async fn once_the_wrapped_key_is_revoked() {
    let scene = Scene::new().await;
    let revoked = scene
        .owner
        .post(&format!("/v1/wrapped-keys/{}/revoke", scene.wrapped_key_id), json!({}))
        .await;
    assert!(!revoked.is(200).text().contains("sealed"));
    assert_eq!(scene.delivered().await, ALL[..2]);
    scene.contact.get(&shared(&format!("/v1/wrapped-keys/{}", scene.wrapped_key_id))).await.is(404);
}

#[tokio::test]
async fn no_label_grants_anything() {
    let scene = Scene::new().await;
    let labels = json!({
        "incident_mode": "emergency", "escalation_policy": "trusted_contacts_on_start", "sharing_state": "trusted_contact_access",
    });
    let recording = scene
        .owner
        .record_with(labels, json!({"media_type": "audio"}))
        .await
        .finish(&["sound"])
        .await;
    let scene = Scene { recording, wrapped_key_id: "none".into(), ..scene };
    assert_eq!(scene.delivered().await, ALL[..0]);
}
