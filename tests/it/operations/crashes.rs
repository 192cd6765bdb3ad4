//! `kill -9` loses nothing that was acknowledged.

use std::process::Stdio;
use std::time::Duration;

use tokio::time::sleep;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes a minute; tests/full.sh runs it, and KILLS=200 makes it thorough"]
async fn kills_at_random_moments_lose_nothing() {
    let kills = std::env::var("KILLS").map_or(20, |count| count.parse().unwrap());
    let mut it = Installation::new(&[]).await;
    let mut workload = Workload::start(&it).await;
    workload.goes_on().await;
    for moment in noise(kills).into_iter().map(u64::from) {
        sleep(Duration::from_millis(moment * 3)).await;
        it.server.kill().await;
        // Some are also killed as they start.
        if moment.is_multiple_of(4) {
            let mut starting = it.home.command("serve").stderr(Stdio::null()).spawn().unwrap();
            sleep(Duration::from_millis(moment)).await;
            starting.kill().await.unwrap();
        }
        it.server = it.home.serve("").await;
    }
    workload.goes_on().await;
    it.server.kill().await;
    let ledger = workload.finish().await;
    it.home.is_sound().await;
    workload.finds(&ledger, &it.home.serve("").await.site).await;
}
