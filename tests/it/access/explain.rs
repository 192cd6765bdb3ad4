//! Explain gives the answer that a real request gets.

use std::collections::BTreeSet;

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::Payments;
use crate::support::*;

const PEOPLE: [&str; 3] = ["lead", "dev", "guest"];
const NAMESPACES: [&str; 5] = ["payments", "search", "tools", "dev", "typo"];

async fn explain(app: &TestApp, question: Value) -> Value {
    app.admin.post("/admin/api/policy/explain", question).await.is(200).json()
}

struct Dice(TestRng);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.next_u32() as usize % choices.len()]
    }

    fn expiry(&mut self, app: &TestApp) -> Option<String> {
        self.pick(&[None, None, None, Some(SECOND)]).map(|it| app.server.time_in(it))
    }
}

/// Makes one random change to the access or the settings. The server may refuse it.
async fn change_something(app: &TestApp, dice: &mut Dice) {
    let (who, team, namespace) =
        (dice.pick(&PEOPLE), dice.pick(&NAMESPACES[..2]), dice.pick(&NAMESPACES[..4]));
    let (role, expires_at) = (dice.pick(&["reader", "member", "admin"]), dice.expiry(app));
    let settings = format!("/v1/hold/namespaces/{namespace}");
    let grant = |field: &str, holder: &str, dice: &mut Dice| {
        let repository = dice.pick(&["*", "payments/*", "search/app", "tools/*"]);
        let actions = [dice.pick(&["pull", "push", "delete"])];
        json!({field: holder, "repository": repository, "actions": actions, "expires_at": expires_at})
    };
    let admin = &app.admin;
    let call = match dice.pick(&[0, 0, 1, 1, 2, 3, 4, 5, 6, 7, 7, 8, 9]) {
        0 => admin.put(
            &format!("/v1/teams/{team}/members/{who}"),
            json!({"role": role, "expires_at": expires_at}),
        ),
        1 => admin
            .post("/v1/hold/crew", json!({"account": who, "role": role, "expires_at": expires_at})),
        2 => admin.post("/v1/repository-grants", grant("account", who, dice)),
        3 => admin.post("/v1/repository-grants", grant("team", team, dice)),
        4 => admin.post(
            "/v1/hold/barred",
            json!({"account": who, "expires_at": app.server.time_in(3 * SECOND)}),
        ),
        5 => admin.post("/v1/access/revoke", json!({"who": who})),
        6 => admin.patch(
            &settings,
            json!({"visibility": dice.pick(&["private", "private", "hold", "public"])}),
        ),
        7 => admin.patch(&settings, json!({"immutable_tags": [dice.pick(&["v*", "v*", "none"])]})),
        8 => admin.patch(&settings, json!({"quota": dice.pick(&["1", "unlimited"])})),
        _ => admin.patch("/v1/hold", json!({"public": dice.pick(&[true, false, false])})),
    };
    assert!(call.await.status < 500);
}

#[tokio::test]
async fn explain_agrees_with_real_requests_under_random_access() {
    let Payments { app, lead, dev, guest } =
        Payments::on(TestApp::with(&[("HOLD__SHARED_NAMESPACES", "false")]).await).await;
    app.team("search", &[]).await;
    app.admin.post("/v1/repositories", json!({"name": "tools/app"})).await.is(201);
    let (captain, stored) = (app.admin.docker().await, Image::new("stored"));
    for namespace in &NAMESPACES[..4] {
        for tag in ["latest", "v1"] {
            captain.push_image(&format!("{namespace}/app"), tag, &stored).await.is(201);
        }
    }

    let (mut dice, mut rules) =
        (Dice(TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32])), BTreeSet::new());
    for round in 0..400 {
        change_something(&app, &mut dice).await;
        let user = dice.pick(&[&lead, &dev, &guest]);
        let scope = dice.pick(&["*:*", "*:*", "*:*", "*:*", "*:pull", "payments/*:pull,push"]);
        let expires_at = dice
            .pick(&[true, false, false, false, false, false])
            .then(|| app.server.time_in(SECOND));
        let token = json!({"scopes": [format!("repository:{scope}")], "expires_at": expires_at});
        let token = user.post("/v1/account/tokens", token).await.is(201);
        if round % 17 == 0 {
            user.delete(&format!("/v1/account/tokens/{}", token.at("/token_id"))).await.is(204);
        }
        app.wait(SECOND).await;

        let (name, tag) = (format!("{}/app", dice.pick(&NAMESPACES)), dice.pick(&["latest", "v1"]));
        let action = dice.pick(&["pull", "push", "push", "delete"]);
        let resource = format!("{}/{name}:{tag}", app.site.public);
        let question = json!({"account": user.name, "action": action, "resource": resource, "token_id": token.at("/token_id")});
        let said = explain(&app, question.clone()).await;

        let docker = Docker(app.site.basic(&user.name, &token.at("/token")));
        let sign_in = docker.0.get("/auth/token").await;
        let real = match action {
            _ if sign_in.status != 200 => sign_in,
            "pull" => docker.on(&name).await.manifest(&name, tag).await,
            "push" => docker.push_image(&name, tag, &Image::new(&round.to_string())).await,
            _ => docker.on(&name).await.delete_manifest(&name, tag).await,
        };
        let context = format!(
            "round {round}: {question} gave {said}, and the request {} {}",
            real.status,
            real.text()
        );
        let is_there = action == "push" || said["image"]["exists"] == true;
        assert_eq!(said["allowed"] == true && is_there, real.status < 300, "{context}");
        let rule = said["rule"].as_str().unwrap().to_owned();
        if real.status == 403 && is_there {
            assert!(real.text().contains(&rule), "{context}");
        }
        rules.insert(rule);
    }
    let must_occur = "team_member repository_grant crew_admin not_team_member team_role_too_low not_crew barred \
                      unowned_namespace outside_scope token_expired token_revoked quota_exceeded tag_immutable";
    for rule in must_occur.split(' ') {
        assert!(rules.contains(rule), "no case had the rule {rule}: {rules:?}");
    }
}

#[tokio::test]
async fn explain_names_what_it_judged_and_shows_recent_refusals() {
    let Payments { app, guest, .. } = Payments::new().await;
    guest.docker().await.push("payments/api").await.is(403);
    let digest = Image::new("payments/api").digest();
    for (resource, judged, exists) in [
        ("127.0.0.1:8080/payments/api:latest", "payments/api:latest", true),
        ("repository:payments/api", "payments/api", true),
        (
            &format!("docker://registry.test/payments/api@{digest}"),
            &format!("payments/api@{digest}"),
            true,
        ),
        ("payments/api:v9", "payments/api:v9", false),
        ("localhost:8080/payments/none", "payments/none", false),
    ] {
        let answer =
            explain(&app, json!({"account": "guest", "action": "pull", "resource": resource}))
                .await;
        assert_eq!(answer["resource"], format!("repository:{judged}"));
        assert_eq!(
            (&answer["rule"], &answer["image"]["exists"]),
            (&json!("team_member"), &json!(exists))
        );
        assert_eq!(answer["notes"].to_string().contains("does not exist"), !exists);
        assert_eq!(answer["recent_refusals"][0]["reason"], "team_role_too_low");
    }
}

#[tokio::test]
async fn without_a_named_token_explain_judges_the_best_that_the_account_has() {
    let Payments { app, lead, .. } = Payments::new().await;
    let robots = "/v1/teams/payments/robots";
    lead.post(robots, json!({"expires_at": app.server.time_in(MINUTE)})).await.is(201);
    let question = json!({"account": "ci-payments", "action": "push", "resource": "payments/api"});
    let rule = async || explain(&app, question.clone()).await["rule"].take();
    assert_eq!(rule().await, "team_member");
    app.wait(MINUTE).await;
    assert_eq!(rule().await, "token_expired");
    lead.post(&format!("{robots}/ci-payments/tokens"), json!({})).await.is(201);
    assert_eq!(rule().await, "team_member");
}

#[tokio::test]
async fn explain_warns_if_a_tag_can_be_deleted_but_its_manifest_cannot() {
    let Payments { app, lead, .. } = Payments::new().await;
    let question =
        json!({"account": "lead", "action": "delete", "resource": "payments/api:latest"});
    let warns =
        async || explain(&app, question.clone()).await["notes"].to_string().contains("skopeo");
    lead.docker().await.push_image("payments/api", "v1", &Image::new("payments/api")).await.is(201);
    assert!(!warns().await);
    lead.patch("/v1/hold/namespaces/payments", json!({"immutable_tags": ["v*"]})).await.is(200);
    assert!(warns().await);
}
