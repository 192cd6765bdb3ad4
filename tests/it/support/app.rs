//! A server in this process, on a clock that stands still, with its first admin signed in.

use std::time::Duration;

use purser::testing::Server;

use super::database::Schema;
use super::{Answer, Caller, Docker, Home, PASSWORD, Site, User, Value, json, sha256};

pub struct TestApp {
    pub server: Server,
    pub site: Site,
    pub home: Home,
    /// The captain too.
    pub admin: User,
}

impl Home {
    pub async fn start(&self) -> (Server, Site) {
        let server = Server::start(self.environment.clone().into_iter().collect()).await.unwrap();
        let site = Site::new(server.public, server.private);
        (server, site)
    }
}

impl Site {
    pub async fn bootstrap(&self, secret: &str, username: &str, password: &str) -> Answer {
        let form = [("bootstrap_secret", secret), ("username", username), ("password", password)];
        self.anonymous()
            .call("POST", "/admin/bootstrap")
            .body(serde_urlencoded::to_string(form).unwrap())
            .await
    }
}

impl TestApp {
    pub async fn new() -> Self {
        Self::with(&[]).await
    }

    /// Unless `settings` say otherwise, only admins need a second factor, nothing is rate-limited, and
    /// no session is too old to act.
    pub async fn with(settings: &[(&str, &str)]) -> Self {
        let mut home = Home::with_schema(
            Schema::Migrated,
            &[
                ("BOOTSTRAP_SECRET", "open sesame"),
                ("SECOND_FACTOR__REQUIRED_FOR", "[]"),
                ("RATE_LIMIT__ENABLED", "false"),
                ("TRUST__MINIMUM", "0"),
            ],
        )
        .await;
        home.set(settings);
        let (server, site) = home.start().await;
        site.bootstrap("open sesame", "admin", PASSWORD).await.is(303);
        let admin = site.login("admin").await.with_totp(server.unix_seconds()).await;
        Self { server, site, home, admin }
    }

    pub async fn restart_with(self, settings: &[(&str, &str)]) -> Self {
        let Self { server, mut home, admin, .. } = self;
        server.stop().await.unwrap();
        home.set(settings);
        let (server, site) = home.start().await;
        let admin = User { session: admin.at(&site), ..admin };
        Self { server, site, home, admin }
    }

    pub fn anonymous(&self) -> Caller {
        self.site.anonymous()
    }

    pub fn anonymous_docker(&self) -> Docker {
        Docker(self.anonymous())
    }

    pub fn now(&self) -> u64 {
        self.server.unix_seconds()
    }

    /// Moves the clock, and keeps the caches trusted as a running server would.
    pub async fn wait(&self, duration: Duration) {
        self.server.advance(duration);
        self.server.confirm_caches().await.unwrap();
    }

    pub async fn count(&self, table: &str) -> i64 {
        self.server.count(table).await.unwrap()
    }

    /// Runs the health checks, and gives the kind of each problem in the metrics. A full disk is left out,
    /// because that depends on the machine.
    pub async fn problems(&self) -> Vec<String> {
        self.server.check_health().await.unwrap();
        let metrics = self.admin.get("/admin/metrics").await.is(200).text();
        let kind = |line: &str| {
            Some(line.strip_prefix("purser_problem{kind=\"")?.strip_suffix("\"} 1")?.to_owned())
        };
        metrics.lines().filter_map(kind).filter(|kind| kind != "disk_low").collect()
    }

    pub async fn create_account(&self, username: &str, role: &str) -> Answer {
        let account = json!({"username": username, "password": PASSWORD, "role": role});
        self.admin.post("/admin/api/accounts", account).await
    }

    pub async fn account(&self, username: &str, role: &str) -> User {
        self.create_account(username, role).await.is(201);
        let user = self.site.login(username).await;
        if role == "admin" { user.with_totp(self.now()).await } else { user }
    }

    /// Signed in, and no more.
    pub async fn user(&self, username: &str) -> User {
        self.account(username, "user").await
    }

    pub async fn crew(&self, username: &str, role: &str) -> User {
        let user = self.user(username).await;
        self.add_crew(json!({"account": username, "role": role})).await;
        user
    }

    /// Gives the record's path.
    pub async fn add_crew(&self, record: Value) -> String {
        format!(
            "/v1/hold/crew/{}",
            self.admin.post("/v1/hold/crew", record).await.is(201).at("/crew/crew_id")
        )
    }

    /// Gives the record's path.
    pub async fn bar(&self, record: Value) -> String {
        let answer = self.admin.post("/v1/hold/barred", record).await.is(201);
        format!("/v1/hold/barred/{}", answer.at("/barred/barred_id"))
    }

    /// Creates a team, with existing accounts as its members in the given roles.
    pub async fn team(&self, name: &str, members: &[(&str, &str)]) {
        self.admin.post("/v1/teams", json!({"name": name})).await.is(201);
        for (member, role) in members {
            self.admin
                .put(&format!("/v1/teams/{name}/members/{member}"), json!({"role": role}))
                .await
                .is(200);
        }
    }

    /// The captain pushes `name:latest`.
    pub async fn repository(&self, name: &str, visibility: &str) {
        self.admin.docker().await.push(name).await.is(201);
        self.admin.set_visibility(name, visibility).await.is(200);
    }

    pub async fn change_repository(&self, name: &str, change: Value) -> Answer {
        self.admin.patch(&self.admin.repository_path(name).await, change).await
    }

    /// Checks that a dry run changes nothing, and foretells the real one exactly.
    pub async fn collect(&self) -> Value {
        let sorted = |answer: Answer| {
            let mut report = answer.is(200).json();
            report["removed"].as_array_mut().unwrap().sort_by_key(Value::to_string);
            report.as_object_mut().unwrap().remove("dry_run");
            report
        };
        let before = self.home.files("blobs");
        let foretold = sorted(self.admin.post("/admin/api/gc", json!({"dry_run": true})).await);
        assert_eq!(self.home.files("blobs"), before);
        let done = sorted(self.admin.post("/admin/api/gc", json!({})).await);
        assert_eq!(foretold, done);
        self.check_usage().await;
        done
    }

    /// Holds the running count of each namespace against one made from scratch.
    pub async fn check_usage(&self) {
        let wrong = "namespaces n WHERE used <>
            (SELECT coalesce(sum(size), 0) FROM blobs WHERE digest IN (SELECT digest FROM repository_blobs
                 JOIN repositories r ON r.id = repository_id WHERE r.namespace = n.name))
            + (SELECT coalesce(sum(length(content)), 0) FROM manifests
               JOIN repositories r ON r.id = repository_id WHERE r.namespace = n.name)";
        assert_eq!(self.count(wrong).await, 0);
    }

    pub fn has_on_disk(&self, blob: &[u8]) -> bool {
        self.home
            .files("blobs/images")
            .iter()
            .any(|path| sha256(blob).ends_with(path.file_name().unwrap().to_str().unwrap()))
    }

    /// Newest first.
    pub async fn audit(&self, query: &str) -> Vec<Value> {
        let answer = self.admin.get(&format!("/admin/api/audit?limit=1000&{query}")).await.is(200);
        answer.json()["entries"].as_array().unwrap().clone()
    }
}
