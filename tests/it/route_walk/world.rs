//! Something real for each route to be aimed at, and a request that works on it.

use purser::testing::{Accepts, Route};

use super::{NAME, is_registry, name_of, public_name_of};
use crate::support::*;

pub struct World {
    pub app: TestApp,
    pub jwt: Caller,
    pub recording: Recording,
    pub contact: Contact,
    link: Caller,
    own_key_id: String,
    deleted_id: String,
    spare_token: String,
    pub unowned_id: String,
    pub robot_id: String,
    pub invitation_token: String,
    pub contact_link: InvitationLink,
    pub veto_token: String,
    pub public_key: String,
    pub image_digest: String,
    pub user_code: String,
    device_code: String,
    passkey: Authenticator,
    mail: Sink,
    pub pds: MockPds,
    hold_did: String,
    deposit_id: String,
    next_seed: String,
    pub parameters: Vec<(&'static str, String)>,
    _file: gate::GateFile,
}

async fn upload_for_deposit(caller: &Caller) -> String {
    let begun = caller.post("/xrpc/io.atcr.hold.initiateUpload", json!({"digest": sha256(b"")}));
    begun.await.is(200).at("/uploadId")
}

impl World {
    pub async fn new() -> Self {
        let pds = MockPds::start().await;
        let file = gate::GateFile::of(
            "gate.policy_file = 'roles.csv'\ngate.routes = [{ path = '/*', require = { role = 'annotator' } }]",
        );
        let settings = [
            pds.settings(),
            BREAK_GLASS.into(),
            vec![("TRUST__MINIMUM", "70"), ("REGISTRATION__MODE", "open"), ("CONFIG", &file.1)],
        ]
        .concat();
        let (app, mail) = TestApp::with_mail(&settings).await;
        let (admin, alice) = (&app.admin, app.user("alice").await);
        app.repository(NAME, "private").await;
        let jwt = admin.docker().await.on(NAME).await;
        let last_part = |path: String| path.rsplit('/').next().unwrap().to_owned();
        let recording = admin.record().await;
        recording.upload(1, b"sound").await.is(201);
        let contact = admin.befriend(alice.clone()).await;
        let grant_id = recording.grant(&contact, json!({})).await;
        let link = recording.link(json!({"live": true})).await;
        let (deleted, leaver) = (admin.record().await, app.user("leaver").await);
        deleted.delete().await.is(202);
        let unowned_id = leaver.record().await.incident_id;
        admin.delete(&format!("/admin/api/accounts/{}", leaver.id)).await.is(204);
        let robot =
            admin.post("/admin/api/accounts", json!({"username": "bot", "robot": true})).await;
        let robot_id = robot.at("/account/id");
        let robot_tokens = format!("/admin/api/accounts/{robot_id}/tokens");
        let robot_token = admin.post(&robot_tokens, json!({"scopes": ["admin:dlq"]})).await;
        let invitation = admin.post("/admin/api/invitations", json!({"username": "guest"})).await;
        let device = app.anonymous().post("/v1/auth/device/code", json!({})).await;
        let mut passkey = Authenticator::new(&app.site);
        passkey.add_to(admin).await.is(200);
        let factors = admin.get("/v1/account/second-factor").await;
        app.server
            .execute(&format!(
                "INSERT INTO email_factors VALUES ('{}', 'admin@example.com')",
                admin.id
            ))
            .await
            .unwrap();
        recording
            .escalate(json!({"trigger": "missed_checkin", "interval_seconds": 3600}))
            .await
            .is(200);
        recording.opt_in().await.is(200);
        let other_admin = app.account("second", "admin").await;
        let request_id =
            other_admin.ask_for_release(&recording).await.is(201).at("/request/request_id");
        let veto_token = mail.one(&app).await.token();
        app.assign(admin, &["corpus_manager"]).await.is(200);
        let resource = admin
            .post("/v1/gate/resources", json!({"resource": "corpus/1", "object": "corpus"}))
            .await;
        let resource_id = resource.at("/resource/resource_id");
        let role_grant = admin
            .post(
                &format!("/v1/gate/resources/{resource_id}/roles"),
                json!({"account": "alice", "role": "reader"}),
            )
            .await;
        let contact_link = admin.invitation_link().await;
        alice.publish_real_key().await;
        let session_id = app.site.try_login("admin", PASSWORD).await.at("/session_id");
        let devices = admin.get("/v1/account/devices").await.json()["devices"].take();
        let other_device =
            devices.as_array().unwrap().iter().find(|it| it["current"] == false).unwrap();
        app.team("payments", &[]).await;
        let team_token =
            admin.post("/v1/teams/payments/robots", json!({})).await.is(201).at("/token_id");
        let parameters = vec![
            ("{team}", "payments".to_owned()),
            ("{username}", "ci-payments".to_owned()),
            ("{team_token_id}", team_token),
            ("{invitation_id}", contact_link.id.clone()),
            ("{device_id}", other_device["device_id"].as_str().unwrap().to_owned()),
            ("{resource_id}", resource_id),
            ("{request_id}", request_id),
            ("{role_grant_id}", role_grant.at("/role_grant/role_grant_id")),
            ("{incident_id}", recording.incident_id.clone()),
            ("{stream_id}", recording.stream_id.clone()),
            (
                "{wrapped_key_id}",
                recording
                    .wrap(json!({"grant_id": grant_id}))
                    .await
                    .at("/wrapped_key/wrapped_key_id"),
            ),
            ("{sharing_grant_id}", grant_id),
            ("{link_id}", link.at("/token_id")),
            ("{relationship_id}", last_part(contact.relationship_path.clone())),
            ("{key_id}", last_part(contact.key_path.clone())),
            ("{name}", NAME.to_owned()),
            ("{*image}", format!("{NAME}:latest")),
            ("{reference}", "latest".to_owned()),
            ("{digest}", sha256(NAME.as_bytes())),
            ("{upload_id}", last_part(jwt.start_upload(NAME).await)),
            ("{account_id}", alice.id),
            ("{session_id}", session_id),
            ("{token_id}", admin.token(&["admin:dlq"]).await.0),
            ("{robot_token_id}", robot_token.at("/token_id")),
            ("{passkey_id}", factors.at("/passkeys/0/passkey_id")),
            ("{crew_id}", last_part(app.add_crew(json!({"account": "alice"})).await)),
            ("{barred_id}", last_part(app.bar(json!({"did": "did:web:barred.test"})).await)),
            ("{repository_id}", last_part(admin.repository_path(NAME).await)),
            ("{grant_id}", admin.grant(NAME, "alice", &["pull"]).await.at("/grant/grant_id")),
            ("{job_id}", admin.get("/admin/api/jobs").await.at("/jobs/0/job_id")),
        ];
        let finished = json!({"uploadId": upload_for_deposit(admin).await});
        admin.post("/xrpc/io.atcr.hold.completeUpload", finished).await.is(200);
        let deposit_id = upload_for_deposit(admin).await;
        pds.add("carol.test");
        let next_seed = admin.totp("enroll", None).await.at("/secret");
        let (link, own_key_id) = (app.site.bearer(&link.at("/token")), admin.publish_key().await);
        Self {
            _file: file,
            hold_did: app.hold_did().await,
            deposit_id,
            pds,
            app,
            jwt,
            recording,
            contact,
            link,
            own_key_id,
            deleted_id: deleted.incident_id,
            spare_token: robot_token.at("/token"),
            unowned_id,
            robot_id,
            invitation_token: ReceivedEmail(invitation.at("/url")).token(),
            contact_link,
            veto_token,
            public_key: Signer::new().pem(),
            image_digest: Image::new(NAME).digest(),
            user_code: device.at("/user_code"),
            device_code: device.at("/device_code"),
            passkey,
            mail,
            next_seed,
            parameters,
        }
    }

    /// A link's routes take the caller's credential in the path.
    fn path(&self, caller: &Caller, route: &Route) -> String {
        let token = caller.authorization.as_ref().map_or("none", |_| caller.secret());
        let path = route.path.replace("{token}", token).replace("{chunk_index}", "1");
        let path = match route.path.rsplit('/').next().unwrap() {
            _ if path.contains("recipient-keys") => path.replace("{key_id}", &self.own_key_id),
            "deletion" if route.method == "GET" => path.replace("{incident_id}", &self.deleted_id),
            "reassignment" => path.replace("{incident_id}", &self.unowned_id),
            _ if path.starts_with("/xrpc") => format!("{path}?{}", self.xrpc_query(&path)),
            "download" => path + "?partial=true",
            _ => path,
        };
        self.fill(route, path)
    }

    fn xrpc_query(&self, path: &str) -> String {
        let (did, digest) = (&*self.hold_did, sha256(b""));
        let parameters = match path.rsplit('.').next().unwrap() {
            "getBlob" => vec![("cid", &*digest)],
            "uploadPart" => vec![("uploadId", &*self.deposit_id), ("partNumber", "1")],
            _ => vec![
                ("repo", did),
                ("did", did),
                ("collection", "io.atcr.hold.captain"),
                ("rkey", "self"),
            ],
        };
        serde_urlencoded::to_string(parameters).unwrap()
    }

    pub fn fill(&self, route: &Route, mut path: String) -> String {
        if route.path.contains("{account_id}/tokens") {
            path = path
                .replace("{account_id}", &self.robot_id)
                .replace("{token_id}", "{robot_token_id}");
        }
        if route.path.contains("{team}") {
            path = path.replace("{token_id}", "{team_token_id}");
        }
        if route.path.ends_with("/access") && !route.path.contains('{') {
            path += "?who=alice";
        }
        path = path
            .replace("{incident_mode}", "emergency")
            .replace("{namespace}", "alice")
            .replace("{nsid}", "io.atcr.tag");
        let fill = |path: String, (name, value): &(&str, String)| path.replace(name, value);
        let path = self.parameters.iter().fold(path, fill);
        assert!(!path.contains('{'), "give the world something for {path}");
        path
    }

    /// A request that succeeds when the right caller sends it.
    pub fn request(&self, caller: &Caller, route: &Route) -> (String, String) {
        let mut path = self.path(caller, route);
        let code = |seed| json!({"code": totp(seed, self.app.now() + 30)});
        let body = match public_name_of(route).as_str() {
            "POST /auth/token" => {
                let form = "grant_type=password&username=alice&password=correct+horse+battery";
                return (path, form.to_owned());
            }
            "PUT /v2/{name}/blobs/uploads/{upload_id}" => {
                path = format!("{path}?digest={}", sha256(b"{}"));
                json!({})
            }
            "PUT /v2/{name}/manifests/{reference}" => Image::new(NAME).manifest,
            "POST /v1/auth/register" => {
                json!({"username": "new", "email": "new@example.com", "password": PASSWORD})
            }
            "POST /v1/auth/password/forgot" => json!({"username": "alice"}),
            "POST /v1/auth/email/resend" => json!({"email": "waiting@example.com"}),
            "POST /v1/auth/invitation/accept" => {
                json!({"token": self.invitation_token, "password": PASSWORD})
            }
            "POST /v1/auth/device/approve" | "POST /v1/auth/device/deny" => {
                json!({"user_code": self.user_code})
            }
            "POST /v1/auth/device/token" => json!({"device_code": self.device_code}),
            "POST /admin/api/invitations" => json!({"username": "carol"}),
            "POST /v1/auth/login" | "POST /v1/auth/web/login" => {
                json!({"username": "alice", "password": PASSWORD})
            }
            "POST /v1/account/password" => {
                json!({"current_password": PASSWORD, "new_password": PASSWORD})
            }
            "POST /v1/account/tokens" | "POST /admin/api/accounts/{account_id}/tokens" => {
                json!({"scopes": ["admin:dlq"]})
            }
            "POST /v1/account/second-factor/totp/confirm" => code(&self.next_seed),
            "POST /v1/account/second-factor/totp/verify" => code(&self.app.admin.seed),
            "PATCH /v1/hold/namespaces/{namespace}" => json!({"visibility": "private"}),
            "POST /v1/teams" => json!({"name": "search"}),
            "POST /v1/teams/{team}/robots" => json!({"username": "payments-deploy"}),
            "POST /v1/access/revoke" => json!({"who": "alice"}),
            "POST /v1/access/apply" => json!({"file": "[[teams]]\nname = 'search'"}),
            "PATCH /v1/hold" => json!({"public": true}),
            "POST /v1/hold/crew" | "POST /v1/hold/barred" => json!({"account": "alice"}),
            "POST /v1/auth/step-up" => json!({"password": PASSWORD}),
            "POST /v1/gate/enforce" => json!({"object": "records", "action": "read"}),
            "POST /v1/gate/resources" => json!({"resource": "corpus/2", "object": "corpus"}),
            "POST /v1/gate/resources/{resource_id}/roles" => {
                json!({"account": "alice", "role": "annotator"})
            }
            "PUT /admin/api/accounts/{account_id}/roles" => json!({"roles": ["annotator"]}),
            "POST /v1/repositories" => json!({"name": "alice/new"}),
            "PATCH /v1/repositories/{repository_id}" => json!({"visibility": "public"}),
            "POST /v1/repository-grants" => {
                json!({"repository": NAME, "account": "alice", "actions": ["pull"]})
            }
            "POST /admin/api/accounts" => json!({"username": "carol", "password": PASSWORD}),
            "PATCH /admin/api/accounts/{account_id}" => json!({"account_state": "disabled"}),
            "POST /admin/api/accounts/{account_id}/password" => json!({"password": PASSWORD}),
            "POST /admin/api/accounts/{account_id}/second-factor/recovery/reset" => {
                json!({"reason": "lost_all_factors"})
            }
            "POST /xrpc/com.atproto.repo.putRecord"
            | "POST /xrpc/com.atproto.repo.deleteRecord" => {
                let record = json!({"memberPattern": "*.test"});
                json!({"repo": self.hold_did, "collection": "io.atcr.hold.crew", "rkey": "key", "record": record})
            }
            "POST /xrpc/io.atcr.hold.completeUpload" | "POST /xrpc/io.atcr.hold.abortUpload" => {
                json!({"uploadId": self.deposit_id})
            }
            "POST /xrpc/io.atcr.hold.deleteBlob" => json!({"digest": sha256(b"")}),
            "POST /v1/auth/revoke" => json!({"token": self.spare_token}),
            "PATCH /v1/account" => json!({"display_name": "Sam"}),
            "POST /v1/account/sealed-keys" => sealed_by_phrase(SOME_SECRET),
            "POST /v1/contact-invitations" => new_seed(),
            "POST /v1/contact-invitations/preview" => json!({"token": self.contact_link.token}),
            "POST /v1/contact-invitations/accept" => acceptance(&self.contact_link.token),
            "PUT /v1/verified-contacts" => list_change(json!([]), &[], None),
            "PATCH /v1/incidents/{incident_id}" => json!({"client_label": "Renamed"}),
            "PUT /v1/incidents/{incident_id}/escalation" => json!({"trigger": "on_start"}),
            "PUT /v1/escalation-defaults/{incident_mode}" => {
                json!({"trigger": "on_start", "contact_ids": [self.contact.contact_id]})
            }
            "POST /v1/account/alert-address/challenge" => json!({"email": "alerts@example.com"}),
            "PUT /v1/incidents/{incident_id}/escrow" => escrowed_key(),
            "POST /admin/api/break-glass/requests" => {
                json!({"incident_id": self.recording.incident_id, "reason_code": "missing"})
            }
            "POST /admin/api/policy/explain" => {
                json!({"account": "alice", "action": "push", "resource": "repository:app"})
            }
            _ => return (path, self.evidence_body(route)),
        };
        (path, body.to_string())
    }

    fn evidence_body(&self, route: &Route) -> String {
        let mut facts = self.recording.facts(1, b"sound");
        facts["byte_size"] = json!(5);
        let body = match route.path.rsplit('/').next().unwrap() {
            _ if route.method != "POST" => return String::new(),
            "chunks" => {
                return String::from_utf8(form(&self.recording.facts(2, b"more"), b"more"))
                    .unwrap();
            }
            "reconcile" => facts,
            "streams" => json!({"media_type": "audio"}),
            "complete" => json!({"expected_chunk_count": 1}),
            "deletion" => json!({"allow_open": true}),
            "reassignment" => json!({"action": "keep_unowned", "reason_code": "unsure"}),
            "sharing-grants" => json!({"contact_id": self.contact.contact_id}),
            "wrapped-keys" => wrapped_key(json!({"recipient_key_id": self.own_key_id})),
            "trusted-contact-relationships" => json!({"recipient_username": "bot"}),
            _ if route.path.contains("-keys") && route.status == 201 => public_key(json!({})),
            _ => return String::new(),
        };
        body.to_string()
    }

    pub fn send(&self, caller: &Caller, route: &Route) -> Call {
        let (path, body) = self.request(caller, route);
        let media_type = match route.path.rsplit('/').next().unwrap() {
            "chunks" => MULTIPART,
            _ if route.path.contains("/web/") => "application/json",
            _ => "text/plain",
        };
        caller
            .call(&route.method, &path)
            .header("x-forwarded-uri", "/")
            .header("content-type", media_type)
            .body(body)
    }

    /// Sets up what only this route needs. The one open break-glass request blocks another, and is not yet due.
    pub async fn prepare(&self, route: &Route) {
        let admin = &self.app.admin;
        if route.action == Some("break_glass.request") {
            admin.post(&self.recording.path("/escrow/veto"), json!({})).await.is(200);
        } else if route.action == Some("break_glass.release") {
            let approve =
                self.fill(route, "/admin/api/break-glass/requests/{request_id}/approve".into());
            admin.post(&approve, json!({})).await.is(200);
            self.app.wait(WAITING_PERIOD).await;
        } else if route.action == Some("email.resend") {
            let new = json!({"username": "waiting", "email": "waiting@example.com", "password": PASSWORD});
            self.app.anonymous().post("/v1/auth/register", new).await.is(202);
        } else if route.action == Some("password.forgot") {
            self.give_alice_an_address().await;
        } else if route.path.ends_with("/images/delete") {
            self.jwt.delete_manifest(NAME, "latest").await.is(202);
        } else if route.path.ends_with("/signing/keys/remove") {
            let keys =
                json!({"signing_keys": [{"name": "release", "public_key": self.public_key}]});
            self.app.change_repository(NAME, keys.clone()).await.is(200);
            admin.patch("/v1/hold/namespaces/payments", keys).await.is(200);
        }
    }

    async fn give_alice_an_address(&self) {
        let update = "UPDATE accounts SET email = 'alice@example.com', email_verified = 1 WHERE username = 'alice'";
        self.app.server.execute(update).await.unwrap();
    }

    /// The right caller's request, after whatever earlier step it answers.
    pub async fn working_call(&self, route: &Route) -> Call {
        let (app, admin) = (&self.app, &self.app.admin);
        self.prepare(route).await;
        let call = self.send(self.right_caller(route), route);
        let step = route.path.trim_start_matches("/v1/account/second-factor");
        let answer = match step {
            "/webauthn/register/finish" => Authenticator::new(&app.site).registration(admin).await,
            "/webauthn/verify/finish" => self.passkey.proof(admin).await,
            "/recovery-codes/verify" => json!({"code": admin.recovery_codes().await[0]}),
            "/email/verify" => {
                admin.factor("email/challenge", json!({})).await.is(202);
                json!({"code": self.mail.one(app).await.code()})
            }
            "/v1/account/alert-address/verify" => {
                admin
                    .post(
                        "/v1/account/alert-address/challenge",
                        json!({"email": "alerts@example.com"}),
                    )
                    .await
                    .is(202);
                json!({"code": self.mail.one(app).await.code()})
            }
            "/v1/auth/refresh" => {
                json!({"refresh_token": admin.session_jwt().await.1.at("/refresh_token")})
            }
            "/v1/auth/passkey/finish" => self.passkey.sign_in_answer(&app.site).await,
            "/v1/auth/email/verify" => {
                let new =
                    json!({"username": "new", "email": "new@example.com", "password": PASSWORD});
                app.anonymous().post("/v1/auth/register", new).await.is(202);
                json!({"token": self.mail.one(app).await.token()})
            }
            "/v1/auth/password/reset" => {
                self.give_alice_an_address().await;
                app.anonymous()
                    .post("/v1/auth/password/forgot", json!({"username": "alice"}))
                    .await
                    .is(202);
                json!({"token": self.mail.one(app).await.token(), "password": PASSWORD})
            }
            "/v1/auth/device/token" => {
                admin
                    .post("/v1/auth/device/approve", json!({"user_code": self.user_code}))
                    .await
                    .is(200);
                return call;
            }
            _ => return call,
        };
        call.body(answer.to_string())
    }

    /// The captain, but where the route is for a contact, a link or a registry client.
    pub fn right_caller(&self, route: &Route) -> &Caller {
        match &route.path {
            _ if is_registry(route) => &self.jwt,
            _ if route.accepts == Accepts::ViewerLink => &self.link,
            path if ["/trusted-contact/", "/accept", "/decline", "/step-up"]
                .iter()
                .any(|it| path.contains(it)) =>
            {
                &self.contact
            }
            _ => &self.app.admin,
        }
    }

    pub async fn expect(&self, caller: &Caller, route: &Route, statuses: &[u16]) -> Answer {
        // Whatever is wrong with a link, the answer is the same.
        let statuses = if route.accepts == Accepts::ViewerLink { &[404] } else { statuses };
        let answer = self.send(caller, route).await;
        assert!(statuses.contains(&answer.status), "{}: {answer:?}", name_of(route));
        answer
    }

    /// Also checks that the refusal is in the audit log.
    pub async fn expect_audited(&self, caller: &Caller, route: &Route, statuses: &[u16]) -> Answer {
        let filter = format!("outcome=denied&action={}", route.action.unwrap());
        let before = self.app.audit(&filter).await.len();
        let answer = self.expect(caller, route, statuses).await;
        assert!(self.app.audit(&filter).await.len() > before, "{} went unaudited", name_of(route));
        answer
    }
}
