//! Static files (styles, scripts and icons), embedded in the binary.

use std::sync::LazyLock;

use axum::Json;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use serde_json::json;

use super::html::PAGE_CSP;
use crate::http::pipeline::route::{Feature, Route};
use crate::types::{Algorithm, Hasher};

/// The path of the recorder's page, which the service worker keeps available offline.
pub const RECORDER: &str = "/account/record";

type Asset = (&'static str, &'static [u8]);

macro_rules! assets {
    ($($name:literal),* $(,)?) => { &[$(($name, include_bytes!(concat!("../../../static/", $name)))),*] };
}

const COMMON_ASSETS: &[Asset] = assets![
    "purser.css",
    "icon.svg",
    "bytes.js",
    "pages.js",
    "passkeys.js",
    "webauthn.js",
    "keys/unlock_secrets.js",
    "shared/local_time.js"
];

/// What signing in with a recovery phrase needs.
const PHRASE_ASSETS: &[Asset] = assets![
    "sign_in.js",
    "crypto/envelope.js",
    "crypto/phrase.js",
    "crypto/secret_box.js",
    "shared/dom.js"
];

const EVIDENCE_ASSETS: &[Asset] = assets![
    "evidence.js",
    "viewer.js",
    "contacts/invitation.js",
    "contacts/page.js",
    "contacts/verified_list.js",
    "crypto/backup.js",
    "crypto/contact_proofs.js",
    "crypto/key_pair.js",
    "crypto/wrapping.js",
    "export/build.js",
    "export/bundle.js",
    "export/checksums.js",
    "export/download.js",
    "export/export.js",
    "export/gaps.js",
    "export/html.js",
    "export/media.js",
    "export/report.js",
    "export/zip.js",
    "keys/device.js",
    "keys/key_page.js",
    "keys/keyring.js",
    "keys/new_phrase.js",
    "keys/passkey.js",
    "keys/sealed_keys.js",
    "keys/sharing.js",
    "keys/unlock.js",
    "media/blob_writer.js",
    "media/ebml.js",
    "media/remux.js",
    "media/webm.js",
    "player/chunks.js",
    "player/containers.js",
    "player/feeder.js",
    "player/mp4_packer.js",
    "player/player.js",
    "player/position.js",
    "player/webm_packer.js",
    "player/whole_file.js",
    "recorder/app.webmanifest",
    "recorder/capture.js",
    "recorder/checkins.js",
    "recorder/choices.js",
    "recorder/formats.js",
    "recorder/icon.png",
    "recorder/monitors.js",
    "recorder/outlook.js",
    "recorder/page.js",
    "recorder/position.js",
    "recorder/queue.js",
    "recorder/readiness.js",
    "recorder/recording.js",
    "recorder/session.js",
    "recorder/timers.js",
    "recorder/uploader.js",
    "setup/contact.js",
    "setup/join.js",
    "setup/owner.js",
    "setup/page.js",
    "setup/practice.js",
    "setup/received_link.js",
    "setup/steps.js",
    "shared/api.js",
    "shared/ids.js",
    "shared/offset_time.js",
    "shared/qr.js",
    "shared/refresh.js",
    "shared/storage.js",
    "shared/time_zone.js",
];

pub fn private_routes() -> Vec<Route> {
    COMMON_ASSETS.iter().map(|asset| route("/admin/static", asset)).collect()
}

pub fn public_routes() -> Vec<Route> {
    let files = |assets: &'static [Asset]| assets.iter().map(|asset| route("/static", asset));
    let worker = Route::get("/static/recorder/worker.js", async || {
        let headers = [(CONTENT_TYPE, media_type(".js")), (CONTENT_SECURITY_POLICY, PAGE_CSP)];
        (headers, [("service-worker-allowed", RECORDER)], SERVICE_WORKER.as_str())
    });
    let words = Route::get("/static/crypto/words.json", async || {
        Json(bip39::Language::English.word_list().as_slice())
    });
    let worker =
        worker.open_to_all("Get the service worker that caches the recorder for offline use");
    let words = words.open_to_all("List the words that recovery phrases use");
    let evidence = Feature::Evidence.routes(files(EVIDENCE_ASSETS).chain([worker]));
    files(COMMON_ASSETS).chain(files(PHRASE_ASSETS)).chain([words]).chain(evidence).collect()
}

fn route(folder: &str, &(name, content): &Asset) -> Route {
    Route::get(format!("{folder}/{name}"), async move || {
        ([(CONTENT_TYPE, media_type(name))], content)
    })
    .open_to_all("Get a static file")
}

fn media_type(name: &str) -> &'static str {
    match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        Some("png") => "image/png",
        Some("webmanifest") => "application/manifest+json",
        _ => "text/javascript; charset=utf-8",
    }
}

/// The service worker's script, followed by a version and the list of paths to cache. The version is
/// a hash of the cached files, because a browser installs a new worker only when the script changes.
static SERVICE_WORKER: LazyLock<String> = LazyLock::new(|| {
    let (mut hasher, mut paths) = (Hasher::new(Algorithm::Sha256), vec![RECORDER.to_owned()]);
    hasher.update(include_bytes!("../../../templates/portal/record.html"));
    hasher.update(env!("CARGO_PKG_VERSION").as_bytes());
    for (name, content) in [COMMON_ASSETS, PHRASE_ASSETS, EVIDENCE_ASSETS].concat() {
        hasher.update(content);
        paths.push(format!("/static/{name}"));
    }
    let script = include_str!("../../../static/recorder/worker.js");
    format!("{script}\nkeep({}, {});\n", json!(hasher.finish().hex()), json!(paths))
});
