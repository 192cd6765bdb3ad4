//! Whole journeys through Safety, in Chromium at phone size.

use super::playing::{in_chromium, in_chromium_with};
use crate::support::*;
use crate::web::in_chromium::check_all_were_inspected;

pub fn is_part_of_set_up(route: &purser::testing::Route) -> bool {
    route.path.ends_with("/join") || route.path.ends_with("/setup")
}

/// Prints the screens and taps that each person needed, and gives the pages that were inspected.
async fn journey(has_prf: bool) -> String {
    let output = in_chromium_with("journey.mjs", json!({"hasPrf": has_prf})).await;
    println!("{}", output.lines().last().unwrap());
    output
}

#[tokio::test]
#[ignore = "needs Chromium, Node.js and aiosmtpd; tests/full.sh runs it"]
async fn from_an_empty_server_to_a_playing_alert_with_prf() {
    check_all_were_inspected(&journey(true).await, is_part_of_set_up);
}

#[tokio::test]
#[ignore = "needs Chromium, Node.js and aiosmtpd; tests/full.sh runs it"]
async fn from_an_empty_server_to_a_playing_alert_without_prf() {
    journey(false).await;
}

#[tokio::test]
#[ignore = "needs Chromium, Node.js and aiosmtpd; tests/full.sh runs it"]
async fn a_lying_server_is_caught_and_contacts_follow_their_owner() {
    in_chromium("trust.mjs").await;
}

#[tokio::test]
#[ignore = "needs Chromium, Node.js and aiosmtpd; tests/full.sh runs it"]
async fn the_recorder_and_the_viewer_say_only_what_is_true() {
    in_chromium("honesty.mjs").await;
}

#[tokio::test]
#[ignore = "needs Chromium and the binary of format 9; tests/full.sh runs it"]
async fn a_phone_from_an_earlier_release_keeps_its_key_and_sends_its_queue() {
    let released = std::env::var("TEST_FORMAT_9").expect("tests/full.sh sets TEST_FORMAT_9");
    in_chromium_with("upgrade.mjs", json!({"released": released})).await;
}
