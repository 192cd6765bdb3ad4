//! The life cycles of relationships and keys.

use crate::support::*;

const RELATIONSHIP: &str = "/trusted_contact_relationship";

#[tokio::test]
async fn only_the_recipient_answers_and_only_the_owner_withdraws() {
    let app = TestApp::new().await;
    let (owner, friend) = (app.user("owner").await, app.user("friend").await);
    friend.publish_key().await;
    let invitation = json!({"recipient_account_id": friend.id, "display_label": "my sister"});
    let invite = || owner.post("/v1/trusted-contact-relationships", invitation.clone());
    let invited = invite().await.is(201).saying("pending_invite");
    assert!(!invited.text().contains("a public key"));
    invite().await.fails(409, "relationship_exists");
    let path = format!(
        "/v1/trusted-contact-relationships/{}",
        invited.at(&format!("{RELATIONSHIP}/relationship_id"))
    );
    let step = |by: &User, verb| by.post(&format!("{path}/{verb}"), json!({}));

    for (by, verb) in
        [(&owner, "accept"), (&owner, "decline"), (&friend, "revoke"), (&friend, "replace")]
    {
        step(by, verb).await.fails(403, "forbidden");
    }
    step(&app.admin, "accept").await.is(404);
    assert!(!step(&friend, "accept").await.is(200).text().contains("my sister"));
    owner.get(&path).await.saying("a public key").saying("my sister");

    assert_eq!(
        step(&owner, "replace").await.is(201).at(&format!("{RELATIONSHIP}/recipient_username")),
        "friend"
    );
    assert!(!owner.get(&path).await.saying(r#""replaced""#).text().contains("a public key"));
    step(&friend, "accept").await.fails(409, "invalid_state");
    assert_eq!(
        friend
            .get("/v1/trusted-contact-relationships")
            .await
            .each("trusted_contact_relationships", "owner_username"),
        ["owner"; 2]
    );
    for (name, status) in [("owner", 400), ("nobody", 404)] {
        owner
            .post("/v1/trusted-contact-relationships", json!({"recipient_username": name}))
            .await
            .is(status);
    }
}

#[tokio::test]
async fn a_key_is_verified_before_use_and_its_end_is_final() {
    let app = TestApp::new().await;
    let (owner, recording) = (&app.admin, app.admin.record().await);
    let opaque = " ssh-anything AAAA\n";
    let key = owner
        .post("/v1/contact-public-keys", public_key(json!({"public_key": opaque})))
        .await
        .is(201);
    let field = |answer: &Answer, name: &str| answer.json()["contact_public_key"][name].clone();
    assert_eq!(
        (field(&key, "key_state"), field(&key, "public_key")),
        (json!("pending_verification"), json!(opaque))
    );
    let path = format!("/v1/contact-public-keys/{}", key.at("/contact_public_key/public_key_id"));
    let grant = || {
        owner.post(
            &recording.path("/sharing-grants"),
            json!({"contact_id": field(&key, "contact_id")}),
        )
    };
    grant().await.fails(409, "key_not_active");
    owner.patch(&path, json!({"key_state": "active"})).await.is(200);
    let grant_id = grant().await.is(201).at("/sharing_grant/grant_id");
    let wrapped = recording
        .wrap(json!({"grant_id": grant_id, "public_wrapping_metadata": {"a": [1]}}))
        .await
        .is(201);

    let next = owner.post(&format!("{path}/replace"), public_key(json!({}))).await.is(201);
    assert_eq!(
        (field(&next, "contact_id"), field(&next, "version")),
        (field(&key, "contact_id"), json!(2))
    );
    owner.patch(&path, json!({"key_state": "active"})).await.fails(409, "invalid_state");
    owner.post(&format!("{path}/revoke"), json!({})).await.fails(409, "invalid_state");
    owner.post(&format!("{path}/replace"), public_key(json!({}))).await.fails(409, "invalid_state");
    grant().await.fails(409, "key_not_active");
    assert_eq!(
        owner.get(&recording.path("/wrapped-keys")).await.json()["wrapped_keys"][0],
        wrapped.json()["wrapped_key"]
    );
}

#[tokio::test]
async fn nobody_elses_key_contact_or_grant_can_be_named() {
    let app = TestApp::new().await;
    let (owner, other) = (app.user("owner").await, app.user("other").await);
    let contact = other.befriend(app.user("friend").await).await;
    let (mine, theirs) = (owner.record().await, other.record().await);
    let their_grant = theirs.grant(&contact, json!({})).await;

    owner
        .post(&mine.path("/sharing-grants"), json!({"contact_id": contact.contact_id}))
        .await
        .is(404);
    owner
        .post("/v1/contact-public-keys", public_key(json!({"contact_id": contact.contact_id})))
        .await
        .is(404);
    mine.wrap(json!({"grant_id": their_grant})).await.is(404);
    mine.wrap(json!({"recipient_key_id": other.publish_key().await})).await.is(404);
    other
        .post(
            &theirs.path("/sharing-grants"),
            json!({"contact_id": contact.contact_id, "stream_id": mine.stream_id}),
        )
        .await
        .is(404);
    let rebound =
        public_key(json!({"contact_id": contact.contact_id, "recipient_account_id": owner.id}));
    other.post("/v1/contact-public-keys", rebound).await.is(400);
    other.get(&contact.key_path.replace("contact-public", "account-recipient")).await.is(404);
}

#[tokio::test]
async fn a_device_cannot_use_up_the_owners_room_for_wrapped_keys() {
    let app = TestApp::new().await;
    let (_, device) = app.admin.token(&["incidents:capture"]).await;
    let (recording, own) =
        (device.record().await, json!({"recipient_key_id": app.admin.publish_key().await}));
    recording.wrap(own.clone()).await.is(201);
    let copies = "WITH RECURSIVE n (i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 2000)
        INSERT INTO wrapped_keys (id, incident_id, media_key_id, wrapping_algorithm, state, created_at)
        SELECT 'copy' || i, incident_id, 'k', 'a', state, 0 FROM n, wrapped_keys";
    app.server.execute(copies).await.unwrap();
    recording.wrap(own.clone()).await.fails(409, "limit_reached");
    recording.by(&app.admin).wrap(own).await.is(201);
}
