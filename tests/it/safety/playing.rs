//! What a player and a recorder in a browser need of the API, and then the browser itself.

use super::journeys::is_part_of_set_up;
use crate::support::*;

#[tokio::test]
async fn a_link_that_is_not_live_reads_chunks_only_of_a_finished_stream() {
    let app = TestApp::new().await;
    let recording = app.admin.record().await;
    recording.upload(1, b"one").await.is(201);
    recording.upload(3, b"three").await.is(201);
    let chunks = async |live| {
        format!("{}/streams/{}/chunks", recording.viewer(live).await, recording.stream_id)
    };
    let (live, plain, anyone) = (chunks(true).await, chunks(false).await, app.anonymous());

    let list = anyone.get(&format!("{live}?after=1")).await.is(200).json();
    assert_eq!(
        (&list["chunk_count"], &list["chunks"][0]["chunk_index"], &list["chunks"][1]),
        (&json!(2), &json!(3), &Value::Null)
    );
    for rest in ["", "/1"] {
        anyone.get(&format!("{plain}{rest}")).await.is(403);
        anyone.get(&format!("{plain}{rest}?complete=true")).await.fails(409, "stream_not_complete");
    }
    recording.upload(2, b"two").await.is(201);
    recording.complete(3).await.is(200);
    anyone.get(&format!("{plain}?complete=true")).await.is(200);
    assert_eq!(anyone.get(&format!("{plain}/2?complete=true")).await.is(200).text(), "two");
}

#[tokio::test]
async fn the_list_of_chunks_is_for_those_who_may_have_them() {
    let app = TestApp::new().await;
    let device = app.admin.token(&["incidents:capture"]).await.1;
    let recording = device.record().await.by(&app.admin);
    let other = recording.add_stream(json!({"media_type": "audio"})).await;
    let ben = app.admin.befriend(app.user("ben").await).await;
    recording.grant(&ben, json!({"data_class": "metadata"})).await;
    recording.grant(&ben, json!({"data_class": "ciphertext", "stream_id": other.stream_id})).await;
    ben.get(&shared(&other.stream_path("/chunks"))).await.is(200);
    ben.get(&shared(&recording.stream_path("/chunks"))).await.is(404);
    device.get(&recording.stream_path("/chunks")).await.is(403);
}

#[tokio::test]
async fn a_device_may_be_late_with_a_key_that_was_replaced_but_not_with_one_that_was_lost() {
    let app = TestApp::new().await;
    let recording = app.admin.token(&["incidents:capture"]).await.1.record().await;
    let (replaced, lost) = (app.admin.publish_key().await, app.admin.publish_key().await);
    app.admin
        .post(&format!("/v1/account-recipient-keys/{replaced}/replace"), public_key(json!({})))
        .await
        .is(201);
    app.admin.post(&format!("/v1/account-recipient-keys/{lost}/lost"), json!({})).await.is(200);
    recording.wrap(json!({"recipient_key_id": replaced})).await.is(201);
    recording.by(&app.admin).wrap(json!({"recipient_key_id": replaced})).await.is(201);
    app.admin
        .record()
        .await
        .wrap(json!({"recipient_key_id": replaced}))
        .await
        .fails(409, "key_not_active");
    recording.wrap(json!({"recipient_key_id": lost})).await.fails(409, "key_not_active");
}

#[tokio::test]
async fn a_backup_opens_with_its_passphrase_however_either_was_saved() {
    let stage = Stage::new().await;
    let (owner, elsewhere) = (&stage.owner, Terminal::new());
    owner.typing("contact backup key.json", "too short").await.fails_saying("12 characters");
    owner.typing("contact backup key.json", "cafe\u{301} on the corner\r\n").await.succeeds();
    let text = std::fs::read_to_string(owner.path("key.json")).unwrap();
    std::fs::write(elsewhere.path("key.json"), format!("\u{feff}{}", text.replace('\n', "\r\n")))
        .unwrap();
    elsewhere
        .typing("contact restore key.json", "cafe on the corner")
        .await
        .fails_saying("passphrase is wrong");
    assert!(elsewhere.kept("keys").is_empty());
    elsewhere.typing("contact restore key.json", " caf\u{e9} on the corner \n").await.succeeds();
    assert_eq!(
        std::fs::read(&elsewhere.kept("keys")[0]).unwrap(),
        std::fs::read(&owner.kept("keys")[0]).unwrap()
    );
}

#[tokio::test]
#[ignore = "needs Node.js; tests/full.sh runs it"]
async fn the_browsers_formats_agree_with_other_implementations() {
    let phrase = |seed: u8| {
        let entropy: [u8; 16] = std::array::from_fn(|at| {
            seed.wrapping_mul(37).rotate_left(at as u32) ^ (at as u8).wrapping_mul(seed)
        });
        json!({"entropy": entropy, "phrase": bip39::Mnemonic::from_entropy(&entropy).unwrap().to_string()})
    };
    let phrases: Vec<_> = (0..50).map(phrase).collect();
    let scene =
        json!({"words": bip39::Language::English.word_list().as_slice(), "phrases": phrases});
    run(node("formats.mjs"), &scene.to_string()).await.succeeds();
}

/// The script starts the server itself, behind a tap that it can cut. Gives the pages that it inspected.
pub async fn in_chromium(script: &str) -> String {
    in_chromium_with(script, json!({})).await
}

pub async fn in_chromium_with(script: &str, mut scene: Value) -> String {
    let mut smtp = Aiosmtpd::stopped();
    smtp.start().await;
    let url = format!("smtp://{}", smtp.address);
    let home = Home::new(&[
        ("MAIL__URL", &url),
        ("MAIL__FROM", "purser@example.com"),
        ("SECOND_FACTOR__REQUIRED_FOR", "[]"),
        ("LOG__LEVEL", "debug"),
    ])
    .await;
    let common = json!({
        "purser": env!("CARGO_BIN_EXE_purser"),
        "environment": home.environment,
        "maildir": smtp.maildir(),
        "folder": home.dir.path(),
        "blobs": home.blobs(),
    });
    scene.as_object_mut().unwrap().extend(common.as_object().unwrap().clone());
    run(node(script), &scene.to_string()).await.succeeds()
}

pub fn is_about_safety(route: &purser::testing::Route) -> bool {
    route.needs_break_glass
        || is_part_of_set_up(route)
        || ["/safety", "/record", "/escalation"].iter().any(|it| route.path.contains(it))
}

#[tokio::test]
#[ignore = "needs Chromium, Node.js, FFmpeg and aiosmtpd; tests/full.sh runs it"]
async fn a_phone_records_is_killed_and_its_contact_plays_what_arrived() {
    crate::web::in_chromium::check_all_were_inspected(&in_chromium("phone.mjs").await, |route| {
        is_about_safety(route) && !is_part_of_set_up(route)
    });
}

#[tokio::test]
#[ignore = "needs Chromium, Node.js, FFmpeg and aiosmtpd; tests/full.sh runs it"]
async fn the_player_takes_other_formats_gaps_and_an_hour() {
    in_chromium("player.mjs").await;
}

#[tokio::test]
#[ignore = "needs Chromium, Node.js, FFmpeg and aiosmtpd; tests/full.sh runs it"]
async fn the_recorder_says_what_went_wrong_and_keeps_what_it_can() {
    in_chromium("recorder.mjs").await;
}
