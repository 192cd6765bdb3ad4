//! From a recorder to a trusted contact, through the binary, with things going wrong on the way.

use std::fs;

use crate::support::*;

async fn acknowledged(stage: &Stage, id: &str) -> usize {
    let incident = stage.owner.api(&stage.server.site).get(&format!("/v1/incidents/{id}")).await;
    incident.json()["streams"][0]["chunk_count"].as_u64().unwrap_or(0) as usize
}

async fn wait_for_chunks(stage: &Stage, id: &str, count: usize) {
    eventually("chunks to arrive", async || (acknowledged(stage, id).await >= count).then_some(()))
        .await;
}

async fn wait_for_queue(terminal: &Terminal, extension: &str, count: usize) {
    let queued = || {
        terminal.kept("queue").iter().filter(|file| file.extension().unwrap() == extension).count()
    };
    eventually("chunks to be queued", async || (queued() == count).then_some(())).await;
}

async fn whole(content: &[u8], chunk: usize) -> (Stage, String) {
    let stage = Stage::new().await;
    let id = stage.owner.record(content, &format!("--share contact --chunk-size {chunk}")).await;
    let (said, received) = stage.contact.download(&id).await;
    assert!(received == content && said.contains("; complete"), "{said}");
    assert!(stage.owner.download(&id).await.1 == content);
    assert_eq!(stage.owner.kept("queue"), Vec::<std::path::PathBuf>::new());
    (stage, said)
}

async fn with_the_server_stopped(content: &[u8], chunk: usize) {
    let mut stage = Stage::new().await;
    let mut recorder = stage
        .owner
        .start(&format!("incident record --share contact --chunk-size {chunk} --chunk-time 1h"));
    let id = recorder.first_line().await;
    let (before, rest) = content.split_at(content.len() / 3);
    let (during, after) = rest.split_at(content.len() / 3);
    recorder.feed(before).await;
    wait_for_chunks(&stage, &id, 2).await;

    stage.kill_server().await;
    recorder.feed(during).await;
    recorder.says("keeping the recording here").await;
    stage.restart_server().await;
    recorder.feed(after).await;
    recorder.finish().await.succeeds();
    assert!(stage.contact.download(&id).await.1 == content);
}

async fn with_the_recorder_killed(content: &[u8], chunk: usize) {
    let mut stage = Stage::new().await;
    let mut recorder = stage
        .owner
        .start(&format!("incident record --share contact --chunk-size {chunk} --chunk-time 1h"));
    let id = recorder.first_line().await;
    let sent = content.len() / 2 / chunk;
    recorder.feed(&content[..sent * chunk]).await;
    wait_for_chunks(&stage, &id, sent).await;
    wait_for_queue(&stage.owner, "chunk", 0).await;
    // Three more reach only the queue, and half of one not even that.
    stage.kill_server().await;
    recorder.feed(&content[sent * chunk..(sent + 3) * chunk + chunk / 2]).await;
    wait_for_queue(&stage.owner, "chunk", 3).await;
    recorder.0.kill().await.unwrap();
    assert!(stage.owner.kept("queue").iter().all(|file| !file.ends_with("key.json")));
    stage.restart_server().await;

    for arrived in [sent, sent + 3] {
        let (said, received) = stage.contact.download(&id).await;
        assert!(received == content[..arrived * chunk]);
        assert!(
            said.contains(&format!(
                "NOT FINISHED: anything recorded after chunk {arrived} is missing"
            )),
            "{said}"
        );
        stage.owner.purser("incident resume").await.succeeds();
    }
    assert!(stage.owner.kept("queue").is_empty());
}

#[tokio::test]
async fn a_contact_gets_a_recording_byte_for_byte_and_the_server_never_sees_it() {
    let content = [&b"TELLTALE"[..], &noise(100_000)].concat();
    let (mut stage, _) = whole(&content, 16_384).await;
    stage.owner.record(&content, "--key-file key.json --share contact").await;
    let key: Value =
        serde_json::from_slice(&fs::read(stage.owner.path("key.json")).unwrap()).unwrap();
    let key = key["key_b64"].as_str().unwrap();
    let raw = data_encoding::BASE64URL_NOPAD.decode(key.as_bytes()).unwrap();

    stage.kill_server().await;
    let mut places: Vec<_> = [stage.home.files(""), stage.owner.kept("")]
        .concat()
        .iter()
        .map(|file| fs::read(file).unwrap())
        .collect();
    places.push(stage.server.log().into_bytes());
    for secret in [&b"TELLTALE"[..], key.as_bytes(), &raw] {
        assert!(!places.iter().any(|place| place.windows(secret.len()).any(|it| it == secret)));
    }
}

#[tokio::test]
async fn a_stopped_server_loses_nothing() {
    with_the_server_stopped(&noise(300_000), 10_000).await;
}

#[tokio::test]
async fn a_killed_recorder_loses_nothing_that_was_acknowledged_or_queued() {
    with_the_recorder_killed(&noise(300_000), 10_000).await;
}

#[tokio::test]
#[ignore = "needs sox, unzip and Node.js; tests/full.sh runs it"]
async fn fifty_megabytes_of_real_audio() {
    let studio = Terminal::new();
    studio
        .sh("sox -n -r 48000 -c 2 -b 16 take.wav synth 262 pinknoise synth 262 sine mix 220-880")
        .await;
    let audio = fs::read(studio.path("take.wav")).unwrap();
    assert!(audio.len() > 50_000_000);
    with_the_server_stopped(&audio, 1 << 20).await;
    with_the_recorder_killed(&audio, 1 << 20).await;

    let (stage, _) = whole(&audio, 1 << 20).await;
    let contact = &stage.contact;
    assert_eq!(contact.sh("soxi -D inc_*/audio_*.wav").await, "262.000000\n");
    contact.sh("unzip -tq inc_*/bundle.zip && unzip -q inc_*/bundle.zip -d unzipped").await;

    // And another implementation opens what this one wrapped and sealed.
    let api = contact.api(&stage.server.site);
    let id = api.get("/v1/trusted-contact/incidents").await.at("/incidents/0/id");
    let wrapped = api.get(&format!("/v1/trusted-contact/incidents/{id}/wrapped-keys")).await.json();
    fs::write(contact.path("wrapped.json"), wrapped["wrapped_keys"][0].to_string()).unwrap();
    let peer = format!("{}/tests/web/peer.mjs", env!("CARGO_MANIFEST_DIR"));
    contact.sh(&format!("node '{peer}' open .config/purser/keys/* wrapped.json unzipped/streams/* | cmp - inc_*/audio_*.wav")).await;
}

#[tokio::test]
async fn a_recording_made_with_no_server_at_all_is_sent_after_a_restart() {
    let (mut stage, content) = (Stage::new().await, noise(50_000));
    stage.kill_server().await;
    fs::write(stage.owner.path("input"), &content).unwrap();
    let mut recorder =
        stage.owner.start("incident record input --share contact --chunk-size 10kB --close");
    let state = || stage.owner.kept("queue").into_iter().find(|file| file.ends_with("state.json"));
    eventually("the end of the input", async || {
        fs::read_to_string(state()?).ok().filter(|it| it.contains("complete"))
    })
    .await;
    stage.owner.purser("incident resume").await.succeeds();
    recorder.0.kill().await.unwrap();
    let plan: Value = serde_json::from_slice(&fs::read(state().unwrap()).unwrap()).unwrap();

    stage.restart_server().await;
    stage.owner.typing("login -u contact", PASSWORD).await.succeeds();
    stage.owner.purser("incident resume").await.fails_saying("was recorded as owner");
    stage.owner.typing("login -u owner", PASSWORD).await.succeeds();
    let id = stage.owner.purser("incident resume").await.succeeds();
    let (said, received) = stage.contact.download(id.trim()).await;
    assert!(
        received == content && said.contains("5 chunks") && said.contains("; complete"),
        "{said}"
    );
    assert!(stage.contact.purser("incident list").await.succeeds().contains("owner  closed"));
    let incident = stage.owner.api(&stage.server.site).get("/v1/incidents").await;
    assert_eq!(incident.at("/incidents/0/started_at"), plan["plan"]["started_at"]);
    assert_ne!(incident.at("/incidents/0/started_at"), incident.at("/incidents/0/created_at"));
}

#[tokio::test]
async fn a_slow_pipe_is_cut_by_time_outlives_its_terminal_and_an_interrupt_finishes_it() {
    let stage = Stage::new().await;
    let mut recorder = stage.owner.start("incident record --chunk-time 50ms");
    let id = recorder.first_line().await;
    for (count, words) in [(1, "first "), (2, "second")] {
        stage.owner.sh(&format!("kill -HUP {}", recorder.0.id().unwrap())).await;
        recorder.feed(words.as_bytes()).await;
        wait_for_chunks(&stage, &id, count).await;
    }
    let _still_open = recorder.0.stdin.take();
    stage.owner.sh(&format!("kill -INT {}", recorder.0.id().unwrap())).await;
    recorder.finish().await.succeeds();
    let (said, received) = stage.owner.download(&id).await;
    assert!(received == b"first second" && said.contains("; complete"), "{said}");
}

#[tokio::test]
async fn a_refusal_does_not_stop_the_recording_and_what_is_left_is_sent_later() {
    let mut stage = Stage::new().await;
    stage.kill_server().await;
    stage.home.set(&[("EVIDENCE__ACCOUNT_QUOTA", "25kB")]);
    stage.restart_server().await;
    let (content, mut recorder) =
        (noise(60_000), stage.owner.start("incident record --chunk-size 10kB --chunk-time 1h"));
    let id = recorder.first_line().await;
    recorder.feed(&content[..30_000]).await;
    recorder.says("still recording").await;
    recorder.feed(&content[30_000..]).await;
    recorder.finish().await.fails_saying("purser incident resume");

    stage.kill_server().await;
    stage.home.set(&[("EVIDENCE__ACCOUNT_QUOTA", "1MB")]);
    stage.restart_server().await;
    stage.owner.purser("incident resume").await.succeeds();
    assert!(stage.owner.download(&id).await.1 == content);
}

#[tokio::test]
async fn a_machine_with_only_a_device_token_records_what_it_cannot_read() {
    let stage = Stage::new().await;
    let camera = stage.camera().await;
    let id = camera.record(b"footage", "--media-type video").await;
    camera.purser(&format!("incident download {id}")).await.fails_saying("outside_scope");
    assert_eq!(camera.kept("").len(), 1, "only the owner's pinned public key");
    assert_eq!(stage.owner.download(&id).await.1, b"footage");
}

#[tokio::test]
async fn recording_outlasts_the_session_and_not_a_sign_out() {
    let stage = Stage::new().await;
    let owner = stage.owner.api(&stage.server.site);
    owner.post("/v1/auth/logout", json!({})).await.is(200);
    stage.owner.purser("incident list").await.fails_saying("run `purser login`");
    let id = stage.owner.record(b"still works", "").await;

    stage.owner.typing("login -u owner", PASSWORD).await.succeeds();
    assert_eq!(stage.owner.download(&id).await.1, b"still works");
    assert_eq!(stage.home.purser("token list owner").await.succeeds().lines().count(), 2);
    stage.owner.purser("logout").await.succeeds();
    assert_eq!(stage.home.purser("token list owner").await.succeeds(), "");
}

#[tokio::test]
async fn what_a_closed_incident_would_not_take_goes_into_a_new_one() {
    let stage = Stage::new().await;
    let mut recorder =
        stage.owner.start("incident record --share contact --chunk-size 4 --chunk-time 1h");
    let id = recorder.first_line().await;
    recorder.feed(b"1111").await;
    wait_for_chunks(&stage, &id, 1).await;
    stage.owner.purser(&format!("incident close {id}")).await.succeeds();
    recorder.feed(b"22223333").await;
    recorder.finish().await.fails_saying("purser incident resume");

    let rest = stage.owner.purser("incident resume").await.succeeds();
    assert_eq!(stage.contact.download(&id).await.1, b"1111");
    assert_eq!(stage.contact.download(rest.trim()).await.1, b"22223333");
    assert!(stage.owner.kept("queue").is_empty());
}

#[tokio::test]
async fn a_chunk_that_the_disk_will_not_take_waits_while_the_queue_can_drain() {
    let mut stage = Stage::new().await;
    let mut recorder = stage.owner.start("incident record --chunk-size 4 --chunk-time 1h");
    let id = recorder.first_line().await;
    recorder.feed(b"1111").await;
    wait_for_chunks(&stage, &id, 1).await;
    wait_for_queue(&stage.owner, "chunk", 0).await;
    stage.kill_server().await;
    let obstacle = stage.owner.kept("queue")[0].with_file_name("000003.chunk");
    fs::create_dir(&obstacle).unwrap();
    recorder.feed(b"22223333").await;
    recorder.says("waiting for the upload to make room").await;

    fs::remove_dir(obstacle).unwrap();
    stage.restart_server().await;
    recorder.finish().await.succeeds();
    assert_eq!(stage.owner.download(&id).await.1, b"111122223333");
}

#[tokio::test]
async fn damaged_files_of_the_clients_own_do_not_hold_a_recording_back() {
    let Stage { owner, home: _home, server: _server, .. } = Stage::new().await;
    fs::write(owner.path(".config/purser/keys/stray.json"), "{").unwrap();
    fs::write(&owner.kept("pins")[0], "{").unwrap();
    fs::write(owner.path("input"), "through").unwrap();
    let recorded = owner.purser("incident record input").await.fails_saying("is on the server");
    assert_eq!(owner.download(recorded.stdout.trim()).await.1, b"through");
}

#[tokio::test]
async fn a_sign_out_revokes_the_token_after_the_session_has_ended() {
    let stage = Stage::new().await;
    stage.owner.api(&stage.server.site).post("/v1/auth/logout", json!({})).await.is(200);
    assert!(stage.home.purser("token list owner").await.succeeds().contains("incidents:capture"));
    stage.owner.purser("logout").await.succeeds();
    assert_eq!(stage.home.purser("token list owner").await.succeeds(), "");
}

#[tokio::test]
async fn a_sign_out_that_leaves_the_token_alive_says_so() {
    let mut stage = Stage::new().await;
    stage.kill_server().await;
    stage.owner.purser("logout").await.fails_saying("did not revoke");
    stage.owner.purser("incident list").await.fails_saying("purser login --server");
}
