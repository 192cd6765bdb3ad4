//! Docker's token authentication, as real clients use it.

use crate::support::*;

fn access_in(jwt: &Caller) -> Value {
    let claims =
        data_encoding::BASE64URL_NOPAD.decode(jwt.secret().split('.').nth(1).unwrap().as_bytes());
    serde_json::from_slice::<Value>(&claims.unwrap()).unwrap()["access"].clone()
}

#[tokio::test]
async fn a_bare_ping_is_challenged_even_on_a_public_hold() {
    let app = TestApp::with(&[("HOLD__PUBLIC", "true")]).await;
    let ping = app
        .anonymous()
        .get("/v2/")
        .header("host", "registry.test:5000")
        .await
        .fails(401, "UNAUTHORIZED");
    let challenge = r#"Bearer realm="http://registry.test:5000/auth/token",service="purser""#;
    assert_eq!(ping.header("www-authenticate"), challenge);
    assert_eq!(ping.header("docker-distribution-api-version"), "registry/2.0");
    app.anonymous().get("/v2").await.is(401);
    app.anonymous_docker().jwt("").await.get("/v2/").await.is(200);

    let odd = app.anonymous().get("/v2/").header("host", r#"x",scope="y"#).await;
    assert_eq!(odd.header("www-authenticate"), r#"Bearer realm="/auth/token",service="purser""#);
}

#[tokio::test]
async fn each_route_challenges_with_its_scope_and_the_base_url() {
    let app = TestApp::with(&[("BASE_URL", "https://localhost:8443/")]).await;
    for (method, path, scope) in [
        ("HEAD", "/v2/a/b/manifests/latest", "repository:a/b:pull"),
        ("GET", "/v2/a/tags/list", "repository:a:pull"),
        ("PUT", "/v2/a/manifests/latest", "repository:a:pull,push"),
        ("POST", "/v2/a/blobs/uploads/", "repository:a:pull,push"),
        ("DELETE", "/v2/a/blobs/uploads/1", "repository:a:pull,push"),
        ("DELETE", "/v2/a/manifests/latest", "repository:a:delete"),
        ("GET", "/v2/_catalog", "registry:catalog:*"),
    ] {
        let expected = format!(
            r#"Bearer realm="https://localhost:8443/auth/token",service="purser",scope="{scope}""#
        );
        assert_eq!(
            app.anonymous().call(method, path).await.is(401).header("www-authenticate"),
            expected
        );
    }
}

#[tokio::test]
async fn a_token_comes_by_basic_by_password_form_or_by_refresh_token() {
    let app = TestApp::new().await;
    let (_, token) = app.admin.token(&["repository:*:*"]).await;
    let secret = token.secret();
    let form = |form: String| {
        app.anonymous().call("POST", "/auth/token").body(form + "&scope=repository:app:push")
    };
    for answer in [
        app.site
            .basic("Admin", &format!("{secret}\r\n"))
            .get("/auth/token?scope=repository:app:push")
            .await,
        form(format!("grant_type=password&username=admin&password={secret}&client_id=x")).await,
        form(format!("grant_type=refresh_token&refresh_token={secret}")).await,
    ] {
        let answer = answer.is(200);
        assert_eq!(answer.at("/token"), answer.at("/access_token"));
        assert_eq!(answer.json()["expires_in"], 900);
        assert!(answer.at("/issued_at").ends_with('Z'));
        app.site.bearer(&answer.at("/token")).start_upload("app").await;
    }
    form("grant_type=client_credentials".into()).await.is(400);
    form(format!("grant_type=refresh_token&refresh_token={PASSWORD}")).await.is(401);
}

#[tokio::test]
async fn bad_credentials_all_get_one_answer_and_never_an_anonymous_token() {
    let app = TestApp::new().await;
    let alice = app.user("alice").await;
    let (_, token) = alice.token(&["repository:*:pull"]).await;
    app.site.basic("alice", PASSWORD).get("/auth/token").await.is(200);

    let has_factor = app.site.basic("admin", PASSWORD).get("/auth/token").await;
    let has_factor = has_factor.fails(401, "UNAUTHORIZED").saying("use an access token");
    let made_up = format!("pur_{}", "a".repeat(52));
    for (username, secret) in [
        ("alice", "not the password"),
        ("nobody", PASSWORD),
        ("admin", token.secret()),
        ("alice", alice.secret()),
        ("alice", &made_up),
        ("", ""),
    ] {
        assert_eq!(
            app.site.basic(username, secret).get("/auth/token").await.is(401).body,
            has_factor.body
        );
    }
    token.get("/auth/token").await.is(401);
    app.anonymous().get("/auth/token").header("authorization", "Basic ???").await.is(401);
}

#[tokio::test]
async fn scopes_are_merged_and_cut_to_what_is_permitted() {
    let app = TestApp::new().await;
    let bob = app.crew("bob", "member").await.docker().await;
    app.repository("admin/app", "hold").await;
    let asked = "repository:bob/a:pull%20repository:bob/a:push&scope=repository:admin/app:*\
                 &scope=registry:catalog:*&scope=repository:NOT:pull&scope=repository:admin/none:pull";
    let expected = json!([
        {"type": "repository", "name": "admin/app", "actions": ["pull"]},
        {"type": "repository", "name": "bob/a", "actions": ["pull", "push"]},
    ]);
    assert_eq!(access_in(&bob.jwt(asked).await), expected);
}

#[tokio::test]
async fn a_jwt_reaches_only_what_it_lists_and_only_for_fifteen_minutes() {
    let app = TestApp::new().await;
    app.repository("one", "hold").await;
    app.repository("two", "hold").await;
    let jwt = app.admin.docker().await.jwt("repository:one:pull").await;
    jwt.get("/v2/one/manifests/latest").await.is(200);
    for refused in [jwt.get("/v2/two/manifests/latest").await, jwt.put_blob("one", b"x").await] {
        assert!(
            refused.is(401).header("www-authenticate").ends_with(r#"error="insufficient_scope""#)
        );
    }
    app.wait(15 * MINUTE).await;
    let expired = jwt.get("/v2/one/manifests/latest").await.is(401);
    assert!(expired.header("www-authenticate").ends_with(r#"error="invalid_token""#));
}

#[tokio::test]
async fn only_this_servers_registry_jwts_are_taken() {
    let (app, other) = (TestApp::new().await, TestApp::new().await);
    let (narrow, wide) =
        (app.admin.docker().await.jwt("").await, app.admin.docker().await.on("app").await);
    let [header, _, signature] = narrow.secret().split('.').collect::<Vec<_>>()[..] else {
        panic!()
    };
    let claims = wide.secret().split('.').nth(1).unwrap();
    let unsigned = data_encoding::BASE64URL_NOPAD.encode(br#"{"alg":"none"}"#);
    app.server.catch_up_audit().await.unwrap();
    for forged in [
        format!("{header}.{claims}.{signature}"),
        format!("{unsigned}.{claims}."),
        other.anonymous_docker().jwt("").await.secret().to_owned(),
        app.home.purser("audit export --checkpoint").await.succeeds().trim().to_owned(),
    ] {
        app.site.bearer(&forged).get("/v2/").await.is(401);
    }
}

#[tokio::test]
async fn private_and_missing_look_the_same() {
    let app = TestApp::with(&[("HOLD__PUBLIC", "true")]).await;
    app.repository("admin/secret", "private").await;
    let member = app.crew("bob", "member").await.docker().await;
    let stranger = app.user("stranger").await.docker().await;
    let digest = sha256(b"admin/secret");
    for docker in [app.anonymous_docker(), member, stranger] {
        let probe = async |name: &str| {
            let mut seen = vec![access_in(&docker.on(name).await).to_string()];
            for jwt in [docker.on(name).await, docker.jwt("").await] {
                for (method, rest) in [
                    ("GET", "manifests/latest"),
                    ("GET", "manifests/.bad"),
                    ("GET", "tags/list"),
                    ("GET", &format!("blobs/{digest}")),
                    ("GET", &format!("referrers/{digest}")),
                    ("POST", "blobs/uploads/"),
                    ("DELETE", "manifests/latest"),
                ] {
                    let answer = jwt.call(method, &format!("/v2/{name}/{rest}")).await;
                    assert!(answer.status >= 400);
                    seen.push(format!("{} {}", answer.status, answer.text()));
                }
            }
            seen
        };
        assert_eq!(probe("admin/secret").await, probe("admin/absent").await);
    }
}

#[tokio::test]
async fn the_catalog_shows_what_the_caller_may_pull() {
    let app = TestApp::new().await;
    for (name, visibility) in [("a-b", "hold"), ("a/b", "public"), ("a0", "private"), ("b", "hold")]
    {
        app.repository(name, visibility).await;
    }
    let bob = app.crew("bob", "reader").await;
    let catalog = async |docker: Docker, query: &str| {
        docker.jwt("").await.get(&format!("/v2/_catalog{query}")).await
    };
    let names = |answer: Answer| answer.is(200).json()["repositories"].clone();
    assert_eq!(names(catalog(app.anonymous_docker(), "").await), json!(["a/b"]));
    assert_eq!(
        names(catalog(app.admin.docker().await, "").await),
        json!(["a-b", "a/b", "a0", "b"])
    );
    assert_eq!(names(catalog(bob.docker_with("repository:b:pull").await, "").await), json!(["b"]));

    let first = catalog(bob.docker().await, "?n=2").await;
    assert_eq!(first.header("link"), r#"</v2/_catalog?n=2&last=a%2Fb>; rel="next""#);
    let second = catalog(bob.docker().await, "?n=2&last=a%2Fb").await;
    assert!(!second.headers.contains_key("link"));
    assert_eq!((names(first), names(second)), (json!(["a-b", "a/b"]), json!(["b"])));
}

#[tokio::test]
async fn the_catalog_looks_past_any_number_of_hidden_repositories() {
    let app = TestApp::new().await;
    for number in 0..120 {
        app.admin
            .post("/v1/repositories", json!({"name": format!("hidden/{number}")}))
            .await
            .is(201);
    }
    app.repository("visible", "public").await;
    let catalog = app.anonymous_docker().jwt("").await.get("/v2/_catalog?n=1").await;
    assert_eq!(catalog.json()["repositories"], json!(["visible"]));
}

#[tokio::test]
async fn the_challenge_for_a_mount_names_its_source_too() {
    let app = TestApp::new().await;
    for (from, scope) in [("team/base", " repository:team/base:pull"), ("a%22b", "")] {
        let mount = format!("/v2/app/blobs/uploads/?mount={}&from={from}", sha256(b""));
        let answer = app.anonymous().call("POST", &mount).await.is(401);
        assert!(
            answer
                .header("www-authenticate")
                .ends_with(&format!(r#"scope="repository:app:pull,push{scope}""#))
        );
    }
}

#[tokio::test]
async fn oras_for_python_gets_at_once_what_it_will_not_ask_for_again_and_no_more() {
    let app = TestApp::new().await;
    let docker = app.admin.docker_with("repository:app:pull,push").await;
    for (agent, actions) in [("oras-py", json!(["pull", "push"])), ("docker/28", json!(["pull"]))] {
        let answer =
            docker.0.get("/auth/token?scope=repository:app:pull").header("user-agent", agent).await;
        assert_eq!(access_in(&app.site.bearer(&answer.at("/token")))[0]["actions"], actions);
    }
}
