//! Several nodes on Postgres and S3. Each has a data folder of its own, and they share nothing else.

mod bucket;
mod nodes;
mod postgres;

use crate::support::*;

const KEY_SECRET: &str = "thirty-two-characters-or-even-more";

async fn shared_home(settings: &[(&str, &str)]) -> Home {
    let own = [("STORAGE__HOLDS_KEYS", "true"), ("STORAGE__KEY_SECRET", KEY_SECRET)];
    let home = Home::new(&[&Installation::SETTINGS[..], &own, settings].concat()).await;
    assert!(home.has_bucket() && home.setting("DATABASE_URL").starts_with("postgres"));
    home
}

/// One more node, on ports that it gets again after a restart.
async fn join(first: &Home, mut change: impl AsyncFnMut(&mut Home)) -> (Home, Process) {
    let mut home = first.another_node();
    home.set(&[("LISTEN", "127.0.0.4:0"), ("ADMIN_LISTEN", "127.0.0.4:0")]);
    change(&mut home).await;
    let server = home.serve("").await;
    home.set(&[("LISTEN", &server.site.public.to_string())]);
    (home, server)
}
