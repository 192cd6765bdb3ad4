//! The other client commands, and what they refuse to believe.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;

use crate::support::*;

#[tokio::test]
async fn login_sets_up_and_then_proves_a_second_factor() {
    let app = TestApp::with(&[("SECOND_FACTOR__REQUIRED_FOR", "")]).await;
    app.create_account("alice", "user").await.is(201);
    let (terminal, login) =
        (Terminal::new(), format!("login --server http://{} -u Alice", app.site.public));
    terminal.purser("incident list").await.fails_saying("purser login --server");
    terminal.typing(&login, "not the password\n").await.fails_saying("wrong username or password");

    let mut first = terminal.start(&login);
    first.feed(format!("{PASSWORD}\r\n").as_bytes()).await;
    let url = first.says("otpauth://").await;
    let seed = url.split(['=', '&']).nth(1).unwrap();
    let (wrong, right) = (totp(seed, app.now() - 3600), totp(seed, app.now()));
    first.feed(format!("{wrong}\n{right}\n").as_bytes()).await;
    first.finish().await.succeeds();

    terminal.typing(&login, PASSWORD).await.fails_saying("ended before \"Code");
    terminal
        .typing(&login, &format!("{PASSWORD}\n{}\n", totp(seed, app.now() + 30)))
        .await
        .succeeds();
    terminal.purser("incident list").await.succeeds();

    // The saved session goes to no other server.
    let other = TestApp::new().await;
    terminal
        .purser(&format!("incident list --server http://{}", other.site.public))
        .await
        .fails_saying("not signed in");
    assert_eq!(other.audit("outcome=denied").await[0]["reason"], "not_signed_in");
}

#[tokio::test]
async fn an_incident_is_shared_later_then_withdrawn_then_deleted() {
    let Stage { owner, contact, home: _home, server: _server } = Stage::new().await;
    let id = owner.record(b"the recording", "--label kitchen").await;
    contact
        .purser(&format!("incident download {id}"))
        .await
        .fails_saying("does not exist, or you may not");
    assert!(!contact.path(&id).exists());

    owner.purser(&format!("incident share {id} contact --expires 2d")).await.succeeds();
    assert_eq!(contact.download(&id).await.1, b"the recording");
    let again =
        contact.purser(&format!("bundle decrypt {id}/bundle.zip --output again")).await.succeeds();
    assert_eq!(contact.decrypted(&again), b"the recording");
    let shown = owner.purser(&format!("incident show {id}")).await.succeeds();
    assert!(shown.contains("contact: active") && shown.contains("contact  bundle.read"), "{shown}");

    owner.purser(&format!("incident share {id} contact --metadata-only")).await.succeeds();
    // What was downloaded opens with no help from the server.
    contact.purser(&format!("bundle decrypt {id}/bundle.zip --output later")).await.succeeds();
    assert!(
        contact
            .purser(&format!("incident show {id}"))
            .await
            .succeeds()
            .contains("by owner\nkitchen")
    );
    contact.purser(&format!("incident download {id}")).await.fails_saying("does not exist");
    // As on a new machine, after the first was lost.
    fs::remove_file(&owner.kept("pins")[0]).unwrap();
    assert!(
        owner
            .purser(&format!("incident share {id} contact --revoke"))
            .await
            .succeeds()
            .contains("cannot be taken back")
    );
    assert_eq!(contact.purser("incident list --json").await.succeeds(), "[\n]\n");

    owner
        .typing(&format!("incident delete {id}"), "no\n")
        .await
        .fails_saying("nothing was deleted");
    owner.purser(&format!("incident delete {id} --yes")).await.fails_saying("--allow-open");
    owner.purser(&format!("incident close {id}")).await.succeeds();
    owner.typing(&format!("incident delete {id}"), "yes\n").await.succeeds();
    owner.purser(&format!("incident show {id}")).await.fails_saying("does not exist");
}

#[tokio::test]
async fn a_link_with_its_key_is_all_that_an_outsider_needs() {
    let stage = Stage::new().await;
    let (id, outsider) = (stage.owner.record(b"for anyone", "").await, Terminal::new());
    let bare = stage.owner.purser(&format!("incident link {id}")).await.succeeds();
    outsider
        .typing("incident download --link", &bare)
        .await
        .fails_saying("saved, but not decrypted");

    let made = stage.owner.purser(&format!("incident link {id} --with-key --name Ana")).await;
    let links = stage
        .owner
        .api(&stage.server.site)
        .get(&format!("/v1/incidents/{id}/incident-tokens"))
        .await;
    links.saying(r#""shown_name":"Ana""#).saying(r#""live":true"#);
    let link_id = made.stderr.split([' ', ',']).nth(1).unwrap().to_owned();
    let link = made.succeeds();
    assert_eq!(
        outsider.decrypted(&outsider.typing("incident download --link", &link).await.succeeds()),
        b"for anyone"
    );
    let misplaced = outsider.purser(&format!("incident download --link {link}")).await;
    assert!(!misplaced.fails_saying("--link alone").stderr.contains("purv_"));
    assert!(!stage.server.log().contains("purv_"));
    stage.owner.purser(&format!("incident link {id} --revoke {link_id}")).await.succeeds();
    outsider.typing("incident download --link", &link).await.fails_saying("does not work");
}

#[tokio::test]
async fn nothing_is_wrapped_for_a_key_that_changed_or_was_never_compared() {
    let stage = Stage::new().await;
    let Stage { owner, contact, .. } = &stage;
    let earlier = owner.record(b"earlier", "--share contact").await;
    let old = fingerprint_in(&contact.purser("contact keygen").await.succeeds());
    let new = fingerprint_in(&contact.purser("contact keygen --replace").await.succeeds());
    assert!(owner.purser("contact list").await.succeeds().contains("changed"));

    let recorded =
        owner.purser("incident record input --share contact").await.fails_saying("key has changed");
    let id = recorded.stdout.trim();
    assert_eq!(owner.download(id).await.1, b"earlier", "the recording itself must go on");
    owner.purser(&format!("incident share {id} contact")).await.fails_saying("key has changed");
    owner.purser("contact verify contact").await.fails_saying("give --fingerprint");
    owner
        .purser(&format!("contact verify contact --fingerprint {old}"))
        .await
        .fails_saying("not the fingerprint");
    contact.purser(&format!("incident download {id}")).await.fails_saying("does not exist");

    owner
        .purser(&format!("contact verify contact --fingerprint {}", new.to_lowercase()))
        .await
        .succeeds();
    owner.purser(&format!("incident share {id} contact")).await.succeeds();
    assert_eq!(
        (contact.download(id).await.1, contact.download(&earlier).await.1),
        (b"earlier".into(), b"earlier".into())
    );
    owner.purser("contact revoke contact").await.succeeds();
    contact.purser(&format!("incident download {earlier}")).await.fails_saying("does not exist");
}

/// Whoever can write to the store can do what this session does here.
#[tokio::test]
async fn a_key_or_a_grant_slipped_in_on_the_server_gets_no_media_key() {
    let mut stage = Stage::new().await;
    let vectors: Value = serde_json::from_str(include_str!("../../web/vectors.json")).unwrap();
    let planted =
        || public_key(json!({"public_key": vectors["public_key"], "key_state": "active"}));
    let api = stage.owner.api(&stage.server.site);
    api.post("/v1/account-recipient-keys", planted()).await.is(201);
    let contact_id =
        api.post("/v1/contact-public-keys", planted()).await.at("/contact_public_key/contact_id");
    let id = api.post("/v1/incidents", json!({})).await.at("/incident_id");
    api.post(&format!("/v1/incidents/{id}/sharing-grants"), json!({"contact_id": contact_id}))
        .await
        .is(201);

    // A recording that was cut off just after it opened that incident.
    stage.kill_server().await;
    let mut recorder = stage.owner.start("incident record");
    recorder.says("keeping the recording here").await;
    recorder.0.kill().await.unwrap();
    let state =
        stage.owner.kept("queue").into_iter().find(|file| file.ends_with("state.json")).unwrap();
    fs::write(
        &state,
        fs::read_to_string(&state)
            .unwrap()
            .replace(r#""incident_id": null"#, &format!(r#""incident_id": "{id}""#)),
    )
    .unwrap();
    stage.restart_server().await;

    stage.owner.purser("incident resume").await.fails_saying("has not verified its contact");
    let wrapped = api
        .get(&format!("/v1/incidents/{id}/wrapped-keys"))
        .await
        .each("wrapped_keys", "public_wrapping_metadata");
    let own = fingerprint_in(&stage.owner.purser("contact keygen").await.succeeds());
    assert_eq!(wrapped, [json!({"recipient_fingerprint": own})]);
}

#[tokio::test]
async fn with_no_key_of_ones_own_the_media_key_stays_on_the_machine() {
    let stage = Stage::new().await;
    fs::remove_file(&stage.owner.kept("keys")[0]).unwrap();
    let api = stage.owner.api(&stage.server.site);
    stage.owner.purser("contact keygen").await.fails_saying("not on this machine");
    let key_id = api
        .get("/v1/account-recipient-keys")
        .await
        .at("/account_recipient_keys/0/recipient_key_id");
    api.post(&format!("/v1/account-recipient-keys/{key_id}/lost"), json!({})).await.is(200);

    let id = stage.owner.record(b"not lost", "--share contact").await;
    assert_eq!(
        (stage.owner.download(&id).await.1, stage.owner.kept("media-keys").len()),
        (b"not lost".into(), 1)
    );
    stage.owner.purser(&format!("bundle decrypt {id}/bundle.zip --output again")).await.succeeds();
    stage.owner.purser("contact keygen").await.succeeds();
    stage.owner.purser("incident resume").await.succeeds();
    assert!(stage.owner.kept("media-keys").is_empty());
    assert_eq!(stage.owner.download(&id).await.1, b"not lost");
}

#[tokio::test]
async fn only_ones_current_key_is_wrapped_for_whatever_else_the_server_lists() {
    let stage = Stage::new().await;
    let (owner, api) = (&stage.owner, stage.owner.api(&stage.server.site));
    let (old_camera, new_camera) = (stage.camera().await, stage.camera().await);
    let earlier = old_camera.record(b"earlier", "").await;
    let stolen =
        api.get("/v1/account-recipient-keys").await.at("/account_recipient_keys/0/public_key");
    let current = fingerprint_in(&owner.purser("contact keygen --replace").await.succeeds());
    let wrapped_for = async |id: &str| {
        let keys = api.get(&format!("/v1/incidents/{id}/wrapped-keys")).await;
        keys.each("wrapped_keys", "public_wrapping_metadata")
    };
    let only_current = [json!({"recipient_fingerprint": current})];

    let stranded = old_camera.purser("incident record input").await.fails_saying("verify --own");
    let stranded = stranded.stdout.trim();
    for (wrong, why) in [("ABCD-EFGH", "five groups"), (&"A".repeat(20), "no key")] {
        old_camera
            .purser(&format!("contact verify --own --fingerprint {wrong}"))
            .await
            .fails_saying(why);
    }
    old_camera.purser(&format!("contact verify --own --fingerprint {current}")).await.succeeds();
    old_camera.purser("incident resume").await.succeeds();
    assert!(old_camera.kept("media-keys").is_empty());
    for id in [&earlier, stranded] {
        assert_eq!(owner.download(id).await.1, b"earlier");
    }

    let planted = public_key(json!({"public_key": stolen, "key_state": "active"}));
    api.post("/v1/account-recipient-keys", planted).await.is(201);
    for machine in [owner, &old_camera] {
        assert_eq!(wrapped_for(&machine.record(b"later", "").await).await, only_current);
    }
    fs::write(new_camera.path("input"), "later").unwrap();
    let unsure = new_camera.purser("incident record input").await.fails_saying("verify --own");
    assert!(wrapped_for(unsure.stdout.trim()).await.is_empty());
}

#[tokio::test]
async fn a_download_never_replaces_evidence_that_it_lacks() {
    let stage = Stage::new().await;
    let (owner, outsider) = (&stage.owner, Terminal::new());
    let ids = [owner.record(b"first", "").await, owner.record(b"second", "").await];
    for id in &ids {
        let link = owner.purser(&format!("incident link {id} --with-key")).await.succeeds();
        outsider.typing("incident download --link", &link).await.succeeds();
    }
    assert!(ids.iter().all(|id| outsider.path(id).join("bundle.zip").exists()));

    let into = async |id| owner.purser(&format!("incident download {id} --output one")).await;
    into(&ids[0]).await.succeeds();
    let before = fs::read(owner.path("one/bundle.zip")).unwrap();
    into(&ids[1]).await.fails_saying("left as it is; the download is kept as one/unchecked-");
    assert_eq!(fs::read(owner.path("one/bundle.zip")).unwrap(), before);
}

#[tokio::test]
async fn one_bad_chunk_does_not_cost_the_contact_the_others() {
    let stage = Stage::new().await;
    let mut recorder =
        stage.owner.start("incident record --share contact --chunk-size 4 --chunk-time 1h");
    let id = recorder.first_line().await;
    recorder.feed(b"111122223333").await;
    let api = stage.owner.api(&stage.server.site);
    let stream_id = eventually("the chunks", async || {
        let stream = api.get(&format!("/v1/incidents/{id}")).await.json()["streams"][0].clone();
        (stream["chunk_count"] == 3).then(|| stream["id"].as_str().unwrap().to_owned())
    })
    .await;
    recorder.0.kill().await.unwrap();
    let link = stage.owner.purser(&format!("incident link {id}")).await.succeeds();
    stage.contact.typing("incident download --link", &link).await.fails_saying("made with --live");
    let recording = Recording { by: (*api).clone(), incident_id: id.clone(), stream_id };
    recording.upload(4, b"rubbish").await.is(201);
    let (contact, download) = (&stage.contact, format!("incident download {id}"));
    let said = contact.purser(&download).await.fails_saying("audio_000004.enc");
    assert_eq!(contact.decrypted(&said.stdout), b"111122223333");

    let file = stage.home.chunk_file(2);
    fs::write(&file, fs::read(&file).unwrap().to_ascii_uppercase()).unwrap();
    contact.purser(&download).await.fails_saying("try --salvage");
    let said =
        contact.purser(&format!("{download} --salvage")).await.fails_saying("MISSING chunk 2 of");
    assert_eq!(contact.decrypted(&said.stdout), b"11113333");
}

type Files = BTreeMap<String, Vec<u8>>;

fn rezip(terminal: &Terminal, files: &Files) {
    let mut zip = zip::ZipWriter::new(fs::File::create(terminal.path("bundle.zip")).unwrap());
    for (name, content) in files {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(content).unwrap();
    }
    zip.finish().unwrap();
}

#[tokio::test]
async fn a_swapped_cut_or_altered_chunk_fails_and_is_named() {
    const SECOND: &str = "chunks/audio_000002.enc";
    const THIRD: &str = "chunks/audio_000003.enc";
    let mut stage = Stage::new().await;
    let id = stage.owner.record(b"111122223333", "--chunk-size 4 --key-file key.json").await;
    let api = stage.owner.api(&stage.server.site);
    let stream_id = api.get(&format!("/v1/incidents/{id}")).await.at("/streams/0/id");
    let original =
        unzip(&api.get(&format!("/v1/incidents/{id}/streams/{stream_id}/download")).await.body);
    stage.kill_server().await;
    let (owner, stranger) = (&stage.owner, Terminal::new());
    let (verify, decrypt) =
        ("bundle verify bundle.zip", "bundle decrypt bundle.zip --key-file key.json --output out");
    fs::copy(owner.path("key.json"), stranger.path("key.json")).unwrap();

    rezip(owner, &original);
    owner.purser(verify).await.succeeds();
    assert_eq!(owner.decrypted(&owner.purser(decrypt).await.succeeds()), b"111122223333");
    fs::remove_dir_all(owner.path("out")).unwrap();

    let swap = |files: &mut Files| {
        let (second, third) = (files[SECOND].clone(), files[THIRD].clone());
        files.extend([(SECOND.to_owned(), third), (THIRD.to_owned(), second)]);
    };
    let tamperings: [fn(&mut Files); 4] = [
        swap,
        |files| files.get_mut(SECOND).unwrap().truncate(100),
        |files| *files.get_mut(SECOND).unwrap().last_mut().unwrap() ^= 1,
        |files| drop(files.remove(SECOND)),
    ];
    for (tamper, is_there) in tamperings.into_iter().zip([true, true, true, false]) {
        let mut files = original.clone();
        tamper(&mut files);
        rezip(owner, &files);
        owner.purser(verify).await.fails_saying(SECOND);
        owner.purser(decrypt).await.fails_saying(SECOND);
        assert_eq!(fs::read_dir(owner.path("out")).unwrap().count(), 0);
        if !is_there {
            let salvaged =
                owner.purser(&format!("{decrypt} --keep-going")).await.fails_saying(SECOND);
            assert_eq!(owner.decrypted(&salvaged.stdout), b"11113333");
            rezip(owner, &original);
            let whole = owner.purser(decrypt).await.succeeds();
            rezip(owner, &files);
            owner.purser(&format!("{decrypt} --keep-going")).await.fails_saying(SECOND);
            assert_eq!(owner.decrypted(&whole), b"111122223333");
            continue;
        }

        // With the manifest made to match, the signature shows it; without that, the cipher does.
        let mut manifest: Value = serde_json::from_slice(&files["manifest.json"]).unwrap();
        for (at, name) in [(1, SECOND), (2, THIRD)] {
            manifest["chunks"][at]["sha256_hex"] =
                json!(sha256(&files[name]).replace("sha256:", ""));
            manifest["chunks"][at]["byte_size"] = json!(files[name].len());
        }
        files.insert("manifest.json".into(), manifest.to_string().into());
        rezip(owner, &files);
        rezip(&stranger, &files);
        owner.purser(verify).await.fails_saying("not the manifest that the server signed");
        stranger.purser(decrypt).await.fails_saying(SECOND);
    }

    let mut files = original.clone();
    rezip(&stranger, &files);
    stranger.purser(verify).await.fails_saying("not signed by a known key");
    stranger
        .purser(&format!("{verify} --jwks {}", owner.kept("jwks")[0].display()))
        .await
        .succeeds();
    files.insert("chunks/audio_000004.enc".into(), b"extra".into());
    rezip(owner, &files);
    owner.purser(verify).await.fails_saying("audio_000004.enc: no manifest lists it");
    // An entry that has another's name, and comes first.
    let mut files = original.clone();
    files.insert("chunks/audio_000000.enc".into(), b"impostor".into());
    rezip(owner, &files);
    let mut bytes = fs::read(owner.path("bundle.zip")).unwrap();
    while let Some(at) = bytes.windows(10).position(|it| it == b"000000.enc") {
        bytes[at + 5] = b'2';
    }
    fs::write(owner.path("bundle.zip"), bytes).unwrap();
    owner.purser(verify).await.fails_saying("it is there twice");
    let escape =
        String::from_utf8_lossy(&original["manifest.json"]).replace(&stream_id, "../../escape");
    rezip(&stranger, &Files::from([("manifest.json".into(), escape.into())]));
    stranger.purser(decrypt).await.fails_saying("stream_id: ");
}

#[tokio::test]
async fn gaps_are_spelled_out() {
    let app = TestApp::new().await;
    let (recording, terminal) = (app.admin.record().await, Terminal::new());
    for index in [1, 3, 7] {
        recording.upload(index, b"x").await.is(201);
    }
    fs::write(
        terminal.path("b.zip"),
        app.admin.get(&recording.path("/download?partial=true")).await.body,
    )
    .unwrap();
    let said = terminal
        .purser(&format!("bundle verify b.zip --server http://{}", app.site.public))
        .await
        .succeeds();
    assert!(
        said.contains("MISSING chunks 2, 4-6; NOT FINISHED: anything recorded after chunk 7"),
        "{said}"
    );
}
