//! Management commands on another machine.

use super::Payments;
use crate::support::*;

fn with_token(token: &str) -> Terminal {
    Terminal { environment: vec![("PURSER_TOKEN", token.to_owned())], ..Terminal::new() }
}

#[tokio::test]
async fn a_token_manages_over_tls_with_a_private_ca_and_every_command_prints_json() {
    let mut home = Home::new(&[]).await;
    home.use_tls().await;
    let server = home.serve("--init").await;
    let token = home.purser("token create admin --scope admin:access --scope admin:audit --scope admin:users --scope repository:*:*");
    let terminal = with_token(&token.await.succeeds());
    std::fs::write(terminal.path("access.toml"), include_str!("company.toml")).unwrap();
    let (public, ca) =
        (format!("--server https://{}", server.site.public), home.dir.path().join("ca.pem"));
    terminal.purser(&format!("whoami {public}")).await.fails_saying("certificate");

    let public = format!("{public} --ca-file {} --json", ca.display());
    let both = format!("{public} --admin-server https://{}", server.site.private);
    for (command, flags, expected) in [
        ("whoami", &public, "admin:audit"),
        ("apply access.toml", &public, "team payments"),
        ("export", &public, "[[teams]]"),
        ("team create web", &public, "team_"),
        ("team set web --description Sites", &public, "Sites"),
        ("team add web dev --role admin --expires 1d", &public, "admin"),
        ("team members web", &public, "dev"),
        ("team list", &public, "platform"),
        ("repo create web/site", &public, "private"),
        ("repo set web/* --keep-last 7", &public, "keep_last"),
        ("repo show web/site", &public, "keep_last"),
        ("repo list", &public, "web/site"),
        ("grant add web/* team:search", &public, "search"),
        ("grant list --repository web/site", &public, "cluster"),
        ("grant remove web/* team:search", &public, ""),
        ("crew add ops", &public, "member"),
        ("crew list", &public, "ops"),
        ("crew remove ops", &public, "platform"),
        ("quota set web 1GB", &public, "1000000000"),
        ("quota list", &public, "web"),
        ("access show dev", &public, "web"),
        ("team remove web dev", &public, "payments"),
        ("repo delete web/site", &public, "web/site"),
        ("team delete web", &public, "web"),
        ("explain dev delete payments/api", &both, "team_role_too_low"),
        ("account list", &both, "contractor"),
        ("account disable ops", &both, "disabled"),
        ("account delete ops", &both, "ops"),
        ("token list admin", &both, "tok_"),
        ("audit verify", &both, "true"),
    ] {
        let printed = terminal.purser(&format!("{command} {flags}")).await.succeeds();
        assert!(
            serde_json::from_str::<Value>(&printed).is_ok() && printed.contains(expected),
            "{command}: {printed}"
        );
    }
    for private in ["explain dev pull payments/api", "account delete dev", "audit export"] {
        terminal
            .purser(&format!("{private} {public}"))
            .await
            .fails_saying("only the private listener");
    }
    terminal
        .purser(&format!("account recover dev {both}"))
        .await
        .fails_saying("server's own machine");
    let accounts = home.purser("account list").await.succeeds();
    let lists = |name| accounts.split_whitespace().any(|word| word == name);
    assert!(lists("dev") && !lists("ops"), "{accounts}");
    assert!(!terminal.path("data").exists());
}

#[tokio::test]
async fn a_saved_sign_in_manages_as_far_as_its_account_may() {
    let Payments { app, .. } = Payments::new().await;
    let terminal = Terminal::new();
    let login = format!("login --server http://{} -u lead", app.site.public);
    terminal.typing(&login, &format!("{PASSWORD}\n")).await.succeeds();
    assert!(terminal.purser("whoami").await.succeeds().contains("admin of the team payments"));
    let token = terminal.purser("team add-robot payments").await.succeeds();
    Docker(app.site.basic("ci-payments", token.trim())).push("payments/web").await.is(201);
    terminal.purser("team create mine").await.fails_saying("not_crew_admin");
    terminal
        .purser(&format!("team list --admin-server http://{}", app.site.private))
        .await
        .fails_saying("not_admin");

    terminal.purser("grant add payments/api dev").await.succeeds();
    let remaining = terminal.purser("team remove payments dev").await.succeeds();
    assert!(remaining.contains("a grant of pull on payments/api"), "{remaining}");
    terminal.purser("access revoke dev --namespace payments").await.succeeds();
    assert_eq!(app.count("repository_grants").await, 0);

    let robot = with_token(&token);
    robot
        .purser(&format!("team list --server http://{}", app.site.public))
        .await
        .fails_saying("scope");
}

#[tokio::test]
async fn removing_crew_lists_the_access_that_remains_and_can_remove_it() {
    let Payments { app, .. } = Payments::new().await;
    let expiry = app.server.time_in(3650 * DAY);
    app.add_crew(json!({"account": "dev", "expires_at": expiry})).await;
    app.home.purser("crew add dev --role reader").await.succeeds();
    let crew = app.admin.get("/v1/hold/crew").await;
    assert_eq!([crew.at("/crew/0/role"), crew.at("/crew/0/expires_at")], ["reader", &expiry]);

    app.admin.grant("admin/*", "dev", &["pull"]).await.is(201);
    let printed = app.home.purser("crew remove dev").await.succeeds();
    for words in
        ["a grant of pull on admin/*", "member of the team payments", "purser access revoke"]
    {
        assert!(printed.contains(words), "{printed}");
    }
    app.add_crew(json!({"account": "dev"})).await;
    assert!(
        app.home
            .purser("crew remove dev --all")
            .await
            .succeeds()
            .contains("no crew record, team or grant")
    );
    assert_eq!([app.count("repository_grants").await, app.count("team_members").await], [0, 2]);
}
