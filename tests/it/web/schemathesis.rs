//! Schemathesis makes requests up from the OpenAPI documents, and none may get a 5xx.

use std::fs;

use crate::route_walk::world::World;

/// They would end the session that the rest are tried with. They get a run of their own.
const ENDINGS: &str =
    "logout|/account/password|/account/sessions/|/account/devices/|/second-factor/totp$";

async fn finds_no_failure(document: &str, selection: &str) {
    // It makes host names up too, which the server would look up.
    let devices = fs::read_to_string("/proc/self/net/dev").unwrap();
    assert_eq!(
        devices.lines().skip(2).filter(|it| !it.contains("lo:")).count(),
        0,
        "this needs a network of its own"
    );

    let world = World::new().await;
    let (app, examples) = (&world.app, std::env::var("EXAMPLES").unwrap_or("10".into()));
    let listener = if document.starts_with("/admin") { app.site.private } else { app.site.public };
    let credential =
        if selection.contains("include-path-regex '^/v2'") { &world.jwt } else { &app.admin };
    // Made-up IDs alone would get no further than a 404.
    let real: String = world
        .parameters
        .iter()
        .map(|(name, id)| format!("\"path.{}\" = {id:?}\n", name.trim_matches(['{', '}'])))
        .collect();
    for (file, parameters) in [("real.toml", &*real), ("made-up.toml", "")] {
        app.home.write(file, format!("[parameters]\n{parameters}"));
        let line = format!(
            "schemathesis --no-color --config-file {file} run http://{listener}{document} {selection} --checks not_a_server_error \
             --phases coverage,fuzzing --max-examples {examples} --seed 1 --suppress-health-check all --warnings off \
             --header 'Authorization: Bearer {}'",
            credential.secret()
        );
        let report = app.home.sh(&line).await.succeeds();
        println!(
            "{}",
            report
                .lines()
                .filter(|it| it.contains("generated") || it.contains("Tested"))
                .collect::<String>()
        );
    }
    if !selection.starts_with("--include") {
        app.admin.get("/v1/account").await.is(200);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Schemathesis, and a network of its own; tests/full.sh runs it"]
async fn the_public_api() {
    finds_no_failure("/v1/openapi.json", &format!("--exclude-path-regex '^/v2|{ENDINGS}'")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Schemathesis, and a network of its own; tests/full.sh runs it"]
async fn the_private_api_the_registry_and_signing_out() {
    finds_no_failure("/admin/api/openapi.json", "").await;
    finds_no_failure("/v1/openapi.json", "--include-path-regex '^/v2'").await;
    finds_no_failure("/v1/openapi.json", &format!("--include-path-regex '{ENDINGS}'")).await;
}
