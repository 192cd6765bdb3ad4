//! `purser bundle verify` on exports that are assembled here, and then on the browser's exports.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Cursor, Write};

use zip::write::{FullFileOptions, SimpleFileOptions};

use crate::support::*;

type Files = BTreeMap<String, Vec<u8>>;

const VERIFY: &str = "bundle verify export.zip";
const SOUND: &[u8] = b"OggS11112222";
const SERVER_KEYS: &str = "proof/jwks.json";

/// Writes valid checksums, as a forger would.
fn zip(files: &Files) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        zip.start_file(name, SimpleFileOptions::default()).unwrap();
        zip.write_all(content).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn description(format: &str, utc_offset_minutes: i64) -> Vec<u8> {
    json!({"format": format, "utc_offset_minutes": utc_offset_minutes}).to_string().into()
}

/// An export, and someone with an empty home folder who received it.
struct Received {
    files: Files,
    media: String,
    lawyer: Terminal,
}

impl Received {
    async fn new(stage: &Stage) -> Self {
        let id = stage.owner.record(SOUND, "--chunk-size 4 --key-file key.json").await;
        let api = stage.owner.api(&stage.server.site);
        let bundle = api.get(&format!("/v1/incidents/{id}/download")).await.body.to_vec();
        let mut manifests = unzip(&bundle).into_iter().filter(|(name, _)| name.ends_with(".json"));
        let start = manifests.find_map(|(_, manifest)| {
            let manifest: Value = serde_json::from_slice(&manifest).unwrap();
            let start = manifest["started_at"].as_str();
            start.or(manifest["chunks"][0]["started_at"].as_str()).map(str::to_owned)
        });
        let media = format!(
            "{}_audio.ogg",
            start.unwrap().get(..16).unwrap().replace('T', "_").replace(':', "")
        );
        let files = [
            (&*media, SOUND.to_vec()),
            ("report.html", b"<p>Report".to_vec()),
            ("proof/export.json", description("purser-export-v1", 0)),
            ("proof/bundle.zip", bundle),
            ("proof/media-key-1.json", fs::read(stage.owner.path("key.json")).unwrap()),
            (SERVER_KEYS, api.get("/.well-known/jwks.json").await.body.to_vec()),
        ];
        let files = files.map(|(name, content)| (name.to_owned(), content)).into();
        Self { files, media, lawyer: Terminal::new() }
    }

    async fn verify_bytes(&self, bytes: &[u8]) -> Output {
        fs::write(self.lawyer.path("export.zip"), bytes).unwrap();
        self.lawyer.purser(VERIFY).await
    }

    /// Verifies the export with one file replaced, added or removed.
    async fn verify_with(&self, name: &str, content: Option<&[u8]>) -> Output {
        let mut files = self.files.clone();
        files.remove(name);
        files.extend(content.map(|content| (name.to_owned(), content.to_vec())));
        self.verify_bytes(&zip(&files)).await
    }
}

#[tokio::test]
async fn an_export_verifies_offline_and_fails_after_any_change_to_its_media_or_proof() {
    let mut stage = Stage::new().await;
    let export = Received::new(&stage).await;
    stage.kill_server().await;
    let (files, media) = (&export.files, &*export.media);

    let said = export.verify_bytes(&zip(files)).await.succeeds();
    let hash = sha256(SOUND).replace("sha256:", "");
    assert!(said.contains(&format!("{media}: 12 bytes, SHA-256 {hash}")), "{said}");
    assert!(said.contains("NOT CHECKED: report.html"), "{said}");

    for at in 0..SOUND.len() {
        let mut sound = SOUND.to_vec();
        sound[at] ^= 1;
        export.verify_with(media, Some(&sound)).await.fails_saying("it was altered");
    }
    for sound in [&SOUND[..8], &[SOUND, b"3"].concat()] {
        export.verify_with(media, Some(sound)).await.fails_saying("it was altered");
    }
    for name in files.keys().filter(|name| !name.contains("export.json") && !name.contains("key")) {
        export.verify_with(name, None).await.fails_saying(name);
    }
    for name in ["other.ogg", "proof/media-key-3.json", "proof/more/"] {
        export.verify_with(name, Some(b"")).await.fails_saying("does not belong in this export");
    }
    export.verify_with("proof/media-key-1.json", None).await.fails_saying("none of its chunks");
    for (format, offset, problem) in [
        ("purser-export-v2", 0, "does not know its format"),
        ("purser-export-v1", 60, "_audio.ogg: it is missing from the export"),
        ("purser-export-v1", 24 * 60, "not a time zone's offset"),
    ] {
        let description = description(format, offset);
        export.verify_with("proof/export.json", Some(&description)).await.fails_saying(problem);
    }

    // A forger drops the last chunk from the media and from the bundle.
    let mut bundle = unzip(&files["proof/bundle.zip"]);
    bundle.retain(|name, _| !name.ends_with("000003.enc"));
    let mut forged = files.clone();
    forged.extend([(media.into(), SOUND[..8].into()), ("proof/bundle.zip".into(), zip(&bundle))]);
    export.verify_bytes(&zip(&forged)).await.fails_saying("audio_000003.enc");
    let manifest = bundle.iter_mut().find(|(name, _)| name.ends_with("/manifest.json")).unwrap().1;
    let mut fields: Value = serde_json::from_slice(manifest).unwrap();
    fields["chunks"].as_array_mut().unwrap().pop();
    fields["chunk_count"] = json!(2);
    *manifest = fields.to_string().into();
    forged.insert("proof/bundle.zip".into(), zip(&bundle));
    export
        .verify_bytes(&zip(&forged))
        .await
        .fails_saying("not the manifest that the server signed");
}

#[tokio::test]
async fn the_key_inside_an_export_is_used_last_and_never_called_the_servers() {
    let (stage, other) = tokio::join!(Stage::new(), TestApp::new());
    let export = Received::new(&stage).await;
    let (files, lawyer) = (&export.files, &export.lawyer);
    let keys: Value = serde_json::from_slice(&files[SERVER_KEYS]).unwrap();
    let key_id = keys["keys"][0]["kid"].as_str().unwrap();
    let mut other_keys = other.anonymous().get("/.well-known/jwks.json").await.json();

    let said = export.verify_bytes(&zip(files)).await.succeeds();
    assert!(said.contains(&format!("key {key_id}\nKEY NOT CONFIRMED")), "{said}");
    assert!(!said.contains("verified"), "{said}");

    fs::write(lawyer.path("own.json"), keys.to_string()).unwrap();
    fs::write(lawyer.path("other.json"), other_keys.to_string()).unwrap();
    fs::write(stage.owner.path("export.zip"), zip(files)).unwrap();
    for output in [
        lawyer.purser(&format!("{VERIFY} --jwks own.json")).await,
        lawyer.purser(&format!("{VERIFY} --server http://{}", stage.server.site.public)).await,
        stage.owner.purser(VERIFY).await,
    ] {
        let said = output.succeeds();
        assert!(said.contains("\nverified: ") && !said.contains("NOT CONFIRMED"), "{said}");
    }
    for flag in ["--jwks other.json".into(), format!("--server http://{}", other.site.public)] {
        lawyer.purser(&format!("{VERIFY} {flag}")).await.fails_saying("not signed by that server");
    }

    // A key under another key's ID is ignored, so it is never tried on the signature.
    other_keys["keys"][0]["kid"] = json!(key_id);
    let renamed = other_keys.to_string();
    let output = export.verify_with(SERVER_KEYS, Some(renamed.as_bytes())).await;
    output.fails_saying("not signed by the export's key");

    // A plain bundle gains nothing from the files of an export.
    let mut bundle = unzip(&files["proof/bundle.zip"]);
    export.verify_bytes(&zip(&bundle)).await.fails_saying("not signed by a known key");
    bundle.extend(files.clone());
    export.verify_bytes(&zip(&bundle)).await.fails_saying("no manifest lists it");
}

#[tokio::test]
async fn an_archive_that_programs_could_read_differently_is_refused() {
    let export = Received::new(&Stage::new().await).await;
    let (original, media) = (zip(&export.files), export.media.as_bytes());
    export.verify_bytes(&original).await.succeeds();
    let decrypt = export.lawyer.purser("bundle decrypt export.zip --output out").await;
    decrypt.fails_saying("that is an export");

    let twin = export.media.replace("audio", "aaaaa");
    let mut files = export.files.clone();
    files.insert(twin.clone(), b"impostor".into());
    let with_twin = zip(&files);
    let rename_twin = |times| {
        let mut bytes = with_twin.clone();
        for _ in 0..times {
            let at = bytes.windows(twin.len()).position(|it| it == twin.as_bytes()).unwrap();
            bytes[at..][..media.len()].copy_from_slice(media);
        }
        bytes
    };
    let mut with_link = zip::ZipWriter::new_append(Cursor::new(original.clone())).unwrap();
    with_link.add_symlink("link", "elsewhere", SimpleFileOptions::default()).unwrap();
    // Info-ZIP's Unicode Path field gives a file a second name, which only some programs use.
    let mut with_alias = zip::ZipWriter::new_append(Cursor::new(original.clone())).unwrap();
    let alias = [&[1][..], &crc32fast::hash(b"name").to_le_bytes(), b"alias"].concat();
    let mut options = FullFileOptions::default();
    // The `zip` crate refuses to write the field, so its ID is filled in afterwards.
    options.add_extra_field(0x7a7a, alias, false).unwrap();
    with_alias.start_file("name", options).unwrap();
    let mut with_alias = with_alias.finish().unwrap().into_inner();
    while let Some(at) = with_alias.windows(4).position(|it| it == b"zz\x0a\0") {
        with_alias[at..][..2].copy_from_slice(b"up");
    }
    for bytes in [
        with_alias,
        rename_twin(1),
        rename_twin(2),
        [&with_twin[..], &original].concat(),
        [&original[..], b"more"].concat(),
        with_link.finish().unwrap().into_inner(),
    ] {
        export.verify_bytes(&bytes).await.fails_saying("the export's ZIP structure");
    }
}

#[tokio::test]
#[ignore = "needs Chromium, Node.js, FFmpeg, unzip and aiosmtpd; tests/full.sh runs it"]
async fn the_browser_exports_seekable_media_that_verifies() {
    super::playing::in_chromium("export.mjs").await;
}
