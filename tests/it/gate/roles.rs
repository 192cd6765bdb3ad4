//! Roles everywhere and on one resource, and the scopes and factors that go with them.

use crate::support::gate::*;
use crate::support::*;

#[tokio::test]
async fn an_admin_assigns_roles_and_they_count_at_once() {
    let file = GateFile::example("").add_roles("g, did:web:lab.test, experimenter");
    let app = file.app().await;
    let bob = app.user("bob").await;
    assert!(bob.may("read", "records", None).await && !bob.may("create", "persona", None).await);
    assert_eq!(
        app.assign(&bob, &["Corpus_Manager"]).await.is(200).json()["roles"],
        json!(["corpus_manager"])
    );
    assert!(bob.may("create", "persona", None).await && !bob.may("create", "template", None).await);
    bob.check("POST /corpora/1").await.is(200);

    app.assign(&bob, &["anotator"]).await.is(400).saying("did you mean annotator");
    bob.put(&format!("/admin/api/accounts/{}/roles", bob.id), json!({"roles": ["administrator"]}))
        .await
        .is(403);
    assert_eq!(app.home.purser("account roles bob --none").await.succeeds(), "bob: no roles\n");
    app.wait(SECOND).await;
    bob.check("POST /corpora/1").await.is(403);

    assert!(
        !app.admin.may("create", "corpus", None).await,
        "running the server is no role at the gate"
    );
    assert!(app.guest("did:web:lab.test", "").may("create", "template", None).await);
    assert!(!app.guest("did:web:other.test", "").may("create", "template", None).await);
    app.anonymous()
        .post("/v1/gate/enforce", json!({"object": "records", "action": "read"}))
        .await
        .is(401);
}

#[tokio::test]
async fn a_declared_scope_counts_only_with_its_role_whoever_claims_it() {
    let app = GateFile::example("").add_roles("g, did:web:lab.test, corpus_manager").app().await;
    for (did, scope, status) in [
        ("did:web:lab.test", "write:corpus", 200),
        ("did:web:lab.test", "atproto", 403),
        ("did:web:other.test", "write:corpus", 403),
    ] {
        app.guest(did, scope).check("POST /corpora/1").await.is(status);
    }
}

#[tokio::test]
async fn a_role_can_require_a_second_factor() {
    let file = GateFile::example("");
    let (app, pds) = TestApp::with_atproto(&[
        ("CONFIG", &file.1),
        ("SECOND_FACTOR__REQUIRED_FOR", "experimenter"),
    ])
    .await;
    let (alice, bob) = (app.user("alice").await, app.user("bob").await);
    let did = pds.add("alice.test");
    app.browser("/account", &alice).await.link(&pds, "alice.test").await.is(303);
    let token = alice.token(&["gate:access"]).await.1;
    app.assign(&bob, &["experimenter"]).await.is(200);
    app.assign(&alice, &["administrator"]).await.is(200);
    for user in [&bob, &alice] {
        user.get("/v1/hold").await.fails(403, "second_factor_setup_required");
        user.check("GET /records").await.is(403);
    }
    let session = alice.with_totp(app.now()).await;
    session.check("GET /admin/users").await.is(200);
    assert!(session.session_jwt().await.0.may("delete", "corpus", None).await);
    for unproved in [token, app.guest(&did, "")] {
        let ask = json!({"object": "corpus", "action": "delete"});
        assert_eq!(
            unproved.post("/v1/gate/enforce", ask).await.json(),
            json!({"allowed": false, "rule": "role_needs_second_factor"})
        );
    }
}

#[tokio::test]
async fn an_owner_gives_roles_on_one_resource_alone() {
    let app = GateFile::example("").app().await;
    let (owner, bob, lab) =
        (app.user("owner").await, app.user("bob").await, app.guest("did:web:lab.test", ""));
    let claim = async |who: &Caller| {
        who.post("/v1/gate/resources", json!({"resource": "corpus/1", "object": "corpus"})).await
    };
    claim(&owner).await.is(403).saying("may create");
    app.assign(&owner, &["corpus_manager"]).await.is(200);
    // An application does this for its user.
    let (by_jwt, _) = owner.session_jwt().await;
    let path =
        format!("/v1/gate/resources/{}", claim(&by_jwt).await.is(201).at("/resource/resource_id"));
    claim(&owner).await.fails(409, "resource_taken");

    let roles = format!("{path}/roles");
    owner
        .post(&roles, json!({"account": "bob", "role": "experimenter"}))
        .await
        .is(403)
        .saying("hold yourself");
    bob.post(&roles, json!({"account": "bob", "role": "reader"})).await.is(404);
    assert!(!bob.may("create", "persona", Some("corpus/1")).await);
    let grant = by_jwt.post(&roles, json!({"account": "bob", "role": "annotator"})).await.is(201);
    let for_a_while = json!({"did": "did:web:lab.test", "role": "annotator", "expires_at": app.server.time_in(MINUTE)});
    owner.post(&roles, for_a_while).await.is(201);
    for guest in [&bob.session, &lab] {
        assert!(guest.may("create", "persona", Some("corpus/1")).await);
        assert!(
            !guest.may("create", "persona", Some("corpus/2")).await
                && !guest.may("create", "persona", None).await
        );
    }
    assert_eq!(owner.get(&roles).await.each("role_grants", "role").len(), 2);

    app.wait(MINUTE).await;
    assert!(!lab.may("create", "persona", Some("corpus/1")).await);
    owner.delete(&format!("{roles}/{}", grant.at("/role_grant/role_grant_id"))).await.is(204);
    assert!(!bob.may("create", "persona", Some("corpus/1")).await);
    owner.post(&roles, json!({"account": "bob", "role": "annotator"})).await.is(201);
    for (roles, counts) in [("reader", false), ("annotator", true)] {
        app.assign(&owner, &[roles]).await.is(200);
        assert_eq!(bob.may("create", "persona", Some("corpus/1")).await, counts);
    }
    let account = format!("/admin/api/accounts/{}", owner.id);
    for (state, counts) in [("disabled", false), ("active", true)] {
        app.admin.patch(&account, json!({"account_state": state})).await.is(200);
        assert_eq!(bob.may("create", "persona", Some("corpus/1")).await, counts);
    }
    app.admin.delete(&account).await.is(204);
    assert!(!bob.may("create", "persona", Some("corpus/1")).await);
}
