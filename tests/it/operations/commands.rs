//! The host commands, beside a running server.

use crate::support::*;

#[tokio::test]
async fn an_account_a_crew_record_and_a_token_are_enough_to_push() {
    let app = TestApp::with(&[("SECOND_FACTOR__REQUIRED_FOR", "")]).await;
    let home = &app.home;
    home.purser_with_input("account add Alice", &format!("\u{feff}{PASSWORD}\r\n"))
        .await
        .succeeds();
    home.purser("crew add alice --expires 30d").await.succeeds();
    let token = home
        .purser("token create alice --scope repository:alice/*:pull,push --label laptop")
        .await
        .succeeds();
    app.wait(SECOND).await;

    let docker = Docker(app.site.basic("alice", token.trim()));
    docker.push("alice/app").await.is(201);
    docker.push("shared").await.is(403);
    app.site.login("alice").await;
    let actions: Vec<_> =
        app.audit("actor=host").await.iter().map(|entry| entry["action"].clone()).collect();
    assert_eq!(actions, ["token.create", "crew.add", "account.create"]);
    app.wait(31 * DAY).await;
    docker.push("alice/app").await.is(403);
}

#[tokio::test]
async fn a_robot_has_tokens_only() {
    let app = TestApp::new().await;
    app.home.purser("account add ci --robot").await.succeeds();
    let minted = app
        .home
        .purser("token create ci --scope repository:*:pull --expires never --json")
        .await
        .succeeds();
    let minted: Value = serde_json::from_str(&minted).unwrap();
    assert_eq!(minted["never_expires"], true);
    app.site.basic("ci", minted["token"].as_str().unwrap()).get("/auth/token").await.is(200);
    app.home.purser_with_input("account recover ci", PASSWORD).await.fails_saying("tokens only");
    assert_eq!(app.count("access_tokens").await, 1);
}

#[tokio::test]
async fn lists_are_tables_or_json() {
    let app = TestApp::new().await;
    let home = &app.home;
    assert_eq!(
        serde_json::from_str::<Value>(&home.purser("crew list --json").await.succeeds()).unwrap(),
        json!([])
    );
    assert!(home.purser("crew list").await.stderr.contains("purser crew add"));
    home.purser("crew add *.example.com --role reader").await.succeeds();
    home.purser("crew add did:web:a.test --permissions blob:read,blob:delete").await.succeeds();

    let crew: Value =
        serde_json::from_str(&home.purser("crew list --json").await.succeeds()).unwrap();
    assert_eq!(crew, app.admin.get("/v1/hold/crew").await.json()["crew"]);
    let table = home.purser("crew list").await.succeeds();
    assert!(
        table.contains("\ndid:web:a.test  member  blob:read,blob:delete  never    crew_"),
        "{table}"
    );
    assert!(
        home.purser("account list")
            .await
            .succeeds()
            .contains("\nadmin     admin  active  complete")
    );

    home.purser(&format!("crew remove {}", crew[0]["crew_id"].as_str().unwrap())).await.succeeds();
    home.purser("crew remove did:web:a.test").await.succeeds();
    assert_eq!(app.count("crew").await, 0);
}

#[tokio::test]
async fn the_only_admin_can_be_recovered() {
    let app = TestApp::new().await;
    app.home.purser_with_input("account recover admin", "a brand new password\n").await.succeeds();
    app.wait(SECOND).await;
    app.admin.get("/v1/account").await.is(401);
    let admin =
        app.site.login_with("admin", "a brand new password").await.with_totp(app.now()).await;
    admin.get("/admin/api/accounts").await.is(200);
}

#[tokio::test]
async fn a_failure_is_one_clear_line() {
    let app = TestApp::new().await;
    for (command, input, words) in [
        ("account add alice", "", "no password on standard input"),
        ("account add alice", "short", "12 to 1024"),
        ("account add admin", PASSWORD, "taken"),
        ("account disable admin", "", "last admin"),
        ("crew add nobody", "", "no such account"),
        ("crew remove admin", "", "no such crew record"),
        ("token create admin --scope admin:dlq --expires 2001-01-01T00:00:00Z", "", "in the past"),
    ] {
        let output = app.home.purser_with_input(command, input).await.fails_saying(words);
        assert_eq!((output.stderr.lines().count(), &*output.stdout), (1, ""), "{command}");
    }
}

#[tokio::test]
async fn a_mistyped_data_folder_is_not_created() {
    let home = Home::on_disk(&[]);
    home.purser("audit verify --data-dir typo").await.fails_saying("there is no store in typo");
    home.purser("account add bot --robot").await.fails_saying("there is no store");
    assert_eq!(home.purser("config check").await.succeeds(), "the settings are valid\n");
    assert!(home.purser("completions bash").await.succeeds().contains("--admin-listen"));
    assert_eq!(std::fs::read_dir(&home.dir).unwrap().count(), 0);
}

#[tokio::test]
async fn commands_that_start_together_on_a_new_store_all_succeed() {
    let home = Home::new(&[]).await;
    let commands: Vec<_> =
        (0..6).map(|number| format!("account add bot{number} --robot --role admin")).collect();
    for output in futures_util::future::join_all(commands.iter().map(|it| home.purser(it))).await {
        output.succeeds();
    }
    assert!(home.purser("audit verify").await.succeeds().contains("6 sealed"));
}

#[tokio::test]
#[ignore = "needs root or sudo; tests/full.sh runs it"]
async fn a_command_run_by_root_leaves_the_files_to_their_owner() {
    let home = Home::on_disk(&[]);
    home.purser("account add first --robot --role admin").await.succeeds();
    let script = r#"sudo=$([ "$(id -u)" = 0 ] || echo sudo)
        $sudo sh -ec 'rm -r data/audit; chown -R 65534 data; "$0" account add second --robot >&2
                      test -f data/audit/checkpoint.jws; find data ! -uid 65534; rm -r data' "$0""#;
    let mut shell = tokio::process::Command::new("sh");
    shell.args(["-c", script, env!("CARGO_BIN_EXE_purser")]).current_dir(&home.dir);
    assert_eq!(run(shell, "").await.succeeds(), "");
}
