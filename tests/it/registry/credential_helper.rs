//! `docker-credential-purser`. Docker itself uses it in `real_clients`.

use std::fs;

use crate::support::*;

const NOT_FOUND: &str = "credentials not found in native keychain\n";

/// Through the link, as Docker runs it.
async fn helper(terminal: &Terminal, verb: &str, input: &str) -> Output {
    terminal.run(terminal.path(".local/bin/docker-credential-purser"), verb, input).await
}

async fn docker(terminal: &Terminal, site: &Site) -> Docker {
    let got = helper(terminal, "get", &format!("https://{}/v2/\n", site.public)).await.succeeds();
    let got: Value = serde_json::from_str(&got).unwrap();
    Docker(site.basic(got["Username"].as_str().unwrap(), got["Secret"].as_str().unwrap()))
}

fn docker_config(terminal: &Terminal) -> Value {
    serde_json::from_slice(&fs::read(terminal.path(".docker/config.json")).unwrap()).unwrap()
}

#[tokio::test]
async fn installing_keeps_the_rest_of_dockers_file_and_takes_the_secret_out() {
    let app = TestApp::new().await;
    let (terminal, host) = (Terminal::new(), app.site.public.to_string());
    let before = json!({"psFormat": "x", "auths": {format!("http://{host}"): {"auth": "old"}, "other.test": {"auth": "kept"}}});
    terminal.sh("mkdir .docker && ln -s ../dotfile.json .docker/config.json").await;
    fs::write(terminal.path("dotfile.json"), format!("\u{feff}{before}\r\n")).unwrap();

    let output =
        terminal.purser(&format!("credential-helper install --server http://{host}")).await;
    assert!(
        output.stderr.contains("to PATH") && output.stderr.contains("purser login"),
        "{output:?}"
    );
    let after = json!({"psFormat": "x", "auths": {"other.test": {"auth": "kept"}}, "credHelpers": {&host: "purser"}});
    assert_eq!(docker_config(&terminal), after);
    assert!(terminal.path(".docker/config.json").is_symlink());
    assert_eq!(helper(&terminal, "get", &host).await.fails_saying("").stdout, NOT_FOUND);

    fs::write(terminal.path("dotfile.json"), "{ broken").unwrap();
    terminal
        .purser(&format!("credential-helper install --server http://{host}"))
        .await
        .fails_saying("dotfile.json");
    assert_eq!(fs::read_to_string(terminal.path("dotfile.json")).unwrap(), "{ broken");
}

#[tokio::test]
async fn its_token_outlasts_the_session_is_renewed_by_login_and_goes_with_logout() {
    let app = TestApp::new().await;
    let (terminal, alice) = (Terminal::new(), app.crew("alice", "member").await);
    terminal.log_in(&alice, "approve").await.succeeds();
    terminal.purser("credential-helper install").await.succeeds();
    assert_eq!(helper(&terminal, "get", "other.test").await.fails_saying("").stdout, NOT_FOUND);

    terminal.api(&app.site).post("/v1/auth/logout", json!({})).await.is(200);
    let first = docker(&terminal, &app.site).await;
    first.push("alice/app").await.is(201);
    app.site.bearer(&terminal.docker_token()).get("/v1/incidents").await.is(403);

    for id in alice.get("/v1/account/tokens").await.each("tokens", "token_id") {
        alice.delete(&format!("/v1/account/tokens/{}", id.as_str().unwrap())).await.is(204);
    }
    terminal.log_in(&alice, "approve").await.succeeds();
    docker(&terminal, &app.site).await.push("alice/app").await.is(201);

    terminal.purser("logout").await.succeeds();
    assert_eq!(app.count("access_tokens").await, 0);
    assert_eq!(helper(&terminal, "list", "").await.succeeds(), "{}\n");
}

#[tokio::test]
async fn it_keeps_what_docker_login_was_given_and_can_be_uninstalled() {
    let app = TestApp::new().await;
    let (terminal, host) = (Terminal::new(), app.site.public.to_string());
    terminal.purser(&format!("credential-helper install --server http://{host}")).await.succeeds();
    let token = app.admin.token(&["repository:*:*"]).await.1;
    let given = json!({"ServerURL": host, "Username": "admin", "Secret": token.secret()});
    helper(&terminal, "store", &given.to_string()).await.succeeds();
    docker(&terminal, &app.site).await.push("app").await.is(201);
    assert_eq!(
        helper(&terminal, "list", "").await.succeeds().trim(),
        json!({&host: "admin"}).to_string()
    );

    helper(&terminal, "erase", &host).await.succeeds();
    assert_eq!(helper(&terminal, "get", &host).await.stdout, NOT_FOUND);
    terminal
        .purser(&format!("credential-helper uninstall --server http://{host}"))
        .await
        .succeeds();
    assert_eq!(docker_config(&terminal)["credHelpers"], json!({}));
}

#[tokio::test]
async fn no_token_is_left_working_by_a_renewal_another_account_or_docker_logout() {
    let app = TestApp::new().await;
    let (terminal, host) = (Terminal::new(), app.site.public.to_string());
    let (alice, bob) = (app.user("alice").await, app.user("bob").await);
    let live = async || app.count("access_tokens WHERE label LIKE 'Docker%'").await;
    terminal.log_in(&alice, "approve").await.succeeds();
    terminal.purser("credential-helper install").await.succeeds();

    terminal.sh(r#"sed -i 's/"expires_at": *"[0-9]*/"expires_at": "2000/' .config/purser/registries.json"#).await;
    docker(&terminal, &app.site).await;
    assert_eq!(live().await, 2);
    terminal.log_in(&bob, "approve").await.succeeds();
    assert_eq!(live().await, 1);

    helper(&terminal, "erase", &host).await.succeeds();
    assert_eq!(helper(&terminal, "get", &host).await.stdout, NOT_FOUND);
    assert_eq!(live().await, 0);
    terminal.purser("logout").await.succeeds();
    terminal.purser("credential-helper uninstall").await.succeeds();
}
