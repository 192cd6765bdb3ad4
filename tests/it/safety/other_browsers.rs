//! The recorder and the player in Firefox and WebKit, with Chromium as the other party.

use super::playing::in_chromium;

#[tokio::test]
#[ignore = "needs Firefox, Chromium, Node.js, FFmpeg and aiosmtpd; tests/full.sh runs it"]
async fn chromium_and_firefox_each_play_the_others_audio_and_video_in_full() {
    in_chromium("browsers.mjs").await;
}

#[tokio::test]
#[ignore = "needs WebKitGTK, Xvfb, Chromium, Node.js, FFmpeg and aiosmtpd; tests/full.sh runs it"]
async fn webkit_plays_chromiums_audio_and_video_in_full() {
    in_chromium("in_webkit.mjs").await;
}
