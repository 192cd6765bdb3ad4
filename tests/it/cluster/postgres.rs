use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use super::{join, shared_home};
use crate::support::*;

/// A server for one test to stop and to reconfigure. It ends when its input does.
struct OwnPostgres {
    url: String,
    shell: Child,
    said: Lines<BufReader<ChildStdout>>,
}

impl OwnPostgres {
    async fn start() -> Self {
        let script = r#". tests/lib.sh; work=$(mktemp -d); chmod 755 "$work"; trap 'kill $(jobs -p) 2>/dev/null || true; stop_postgres; rm -rf "$work"' EXIT
            start_postgres; echo "$postgres_url"
            control() { as_postgres "$postgres_bin/pg_ctl" -s -w -D "$work/postgres" -l "$work/postgres/log" "$@" 2>/dev/null; }
            sql() { "$postgres_bin/psql" -q "$postgres_url" -c "$1"; }
            ask() { "$postgres_bin/psql" -At "$postgres_url" -c "$1"; }
            port=$(ask 'SHOW port')
            while read -r line; do eval "$line" >&2 </dev/null; echo done; done"#;
        let mut shell = Command::new("bash");
        shell.args(["-ec", script]).current_dir(env!("CARGO_MANIFEST_DIR"));
        let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut said = BufReader::new(shell.stdout.take().unwrap()).lines();
        Self { url: said.next_line().await.unwrap().unwrap(), shell, said }
    }

    async fn run(&mut self, line: &str) {
        self.shell.stdin.as_mut().unwrap().write_all(format!("{line}\n").as_bytes()).await.unwrap();
        assert_eq!(self.said.next_line().await.unwrap().as_deref(), Some("done"), "{line}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_restart_is_retryable_and_loses_nothing() {
    let mut postgres = OwnPostgres::start().await;
    let it = Installation::at(shared_home(&[("DATABASE_URL", &postgres.url)]).await).await;
    let mut workload = Workload::start(&it).await;
    for mode in ["fast", "immediate"] {
        workload.goes_on().await;
        postgres.run(&format!("control stop -m {mode}")).await;
        it.admin.get("/v1/incidents").await.asks_to_retry("database is not answering");
        it.admin.get("/admin/health/ready").await.is(503);
        it.admin.get("/admin/health/live").await.is(200);
        postgres.run("control restart").await;
    }
    workload.goes_on().await;
    let ledger = workload.finish().await;
    workload.finds(&ledger, &it.server.site).await;
    it.home.is_sound().await;
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_node_that_is_cut_off_serves_nothing_from_its_caches() {
    let it = Installation::at(shared_home(&[]).await).await;
    let mut relay = None;
    let (_home, other) =
        join(&it.home, async |home| relay = Some(Relay::before(home, "DATABASE_URL").await)).await;
    let (relay, probe) = (relay.unwrap(), other.site.anonymous());
    it.docker.push("app").await.is(201);
    for fault in [Fault::Closed, Fault::Silent] {
        let (id, token) = it.admin.token(&["repository:*:pull"]).await;
        let jwt = Docker(other.site.basic("admin", token.secret())).on("app").await;
        jwt.manifest("app", "latest").await.is(200);

        relay.set(fault);
        it.admin.delete(&format!("/v1/account/tokens/{id}")).await.is(204);
        jwt.manifest("app", "latest").await.asks_to_retry("database is not answering");
        probe.get("/admin/health/ready").await.is(503);

        relay.set(Fault::None);
        let answer = eventually("it to be back", async || {
            Some(jwt.manifest("app", "latest").await).filter(|it| it.status != 503)
        });
        answer.await.is(401);
        probe.get("/admin/health/ready").await.is(200);
    }
}

#[tokio::test]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn its_certificate_is_verified_and_its_password_can_change_under_a_running_node() {
    let (mut postgres, mut home) = (OwnPostgres::start().await, shared_home(&[]).await);
    home.make_certificates().await;
    home.make_authority("stranger").await;
    let plain = postgres.url.clone();
    let url = |password, authority| {
        format!(
            "{}?sslmode=verify-full&sslrootcert={authority}.pem",
            plain.replace("purser@", &format!("node:{password}@"))
        )
    };
    home.set(&[
        ("DATABASE_URL", ""),
        ("DATABASE_URL_FILE", &home.write("url", url("first", "ca"))),
    ]);
    home.purser("serve --init").await.fails_saying("over verified TLS");

    let folder = home.dir.path().display().to_string();
    postgres.run(&format!(r#"for it in pem:crt key:key; do as_postgres install -m 600 /dev/null "$work/postgres/server.${{it#*:}}"; cat {folder}/server."${{it%:*}}" > "$work/postgres/server.${{it#*:}}"; done"#)).await;
    postgres.run(r#"sed -i '1i hostssl all node 127.0.0.1/32 scram-sha-256\nhost all node 127.0.0.1/32 reject' "$work/postgres/pg_hba.conf""#).await;
    postgres.run(r#"sql "CREATE USER node SUPERUSER PASSWORD 'first'"; sql "ALTER SYSTEM SET ssl = on"; control restart"#).await;
    home.write("url", url("first", "stranger"));
    home.purser("serve --init").await.fails_saying("over verified TLS");
    home.write("url", url("first", "ca"));
    let it = Installation::at(home).await;

    postgres.run(r#"sql "ALTER USER node PASSWORD 'second'"; control restart"#).await;
    it.admin.get("/v1/incidents").await.is(503);
    it.home.write("url", url("second", "ca"));
    eventually("the new password", async || {
        (it.admin.get("/v1/incidents").await.status == 200).then_some(())
    })
    .await;
    it.home.write("url", url("second", "ca").replace("/postgres?", "/template1?"));
    it.server.logs("names another database").await;
    it.admin.get("/v1/incidents").await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and an S3 server; tests/full.sh runs it"]
async fn a_standby_at_the_address_is_not_used_and_writes_resume_once_it_is_promoted() {
    let mut postgres = OwnPostgres::start().await;
    let it = Installation::at(shared_home(&[("DATABASE_URL", &postgres.url)]).await).await;
    let mut workload = Workload::start(&it).await;
    postgres.run(r#"as_postgres "$postgres_bin/pg_basebackup" -d "$postgres_url" -c fast -R -N -D "$work/sockets/standby""#).await;
    postgres.run(r#"as_postgres "$postgres_bin/pg_ctl" start -s -w -D "$work/sockets/standby" -l "$work/sockets/log" -o "-h '' -p 1 -k $work/sockets -c max_connections=500 -c fsync=off""#).await;
    postgres.run(r#"wait_for /dev/null sql "DO 'BEGIN ASSERT EXISTS (SELECT FROM pg_stat_replication WHERE state = ''streaming''); END'""#).await;
    workload.goes_on().await;

    // A clean stop sends the standby everything. The standby then takes over the primary's address.
    postgres.run(r#"control stop -m fast; as_postgres "$postgres_bin/pg_ctl" stop -s -w -D "$work/sockets/standby""#).await;
    postgres
        .run(r#"mv "$work/postgres" "$work/old"; mv "$work/sockets/standby" "$work/postgres""#)
        .await;
    postgres.run(r#"control start -o "-h 127.0.0.1 -p $port -k $work/sockets -c max_connections=500 -c fsync=off"; [ "$(ask 'SELECT pg_is_in_recovery()')" = t ]"#).await;
    it.server.logs("the server is a standby").await;
    it.admin.get("/admin/health/ready").await.is(503);
    it.admin.post("/v1/incidents", json!({})).await.asks_to_retry("database is not answering");
    it.home.purser("account list").await.fails_saying("needs the primary");

    postgres.run("control promote").await;
    workload.goes_on().await;
    it.admin.get("/admin/health/ready").await.is(200);
    let ledger = workload.finish().await;
    workload.finds(&ledger, &it.server.site).await;
    it.home.is_sound().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres, PgBouncer and an S3 server; tests/full.sh runs it"]
async fn pgbouncer_works_in_session_mode_and_transaction_mode_is_refused_with_the_reason() {
    let (mut postgres, port) = (OwnPostgres::start().await, gate::free_address().port());
    let settings = format!(
        r#"[databases]\nsession = host=127.0.0.1 port=$port dbname=postgres user=purser\nspare = host=127.0.0.1 port=$port dbname=postgres user=purser pool_size=5\ntransaction = host=127.0.0.1 port=$port dbname=postgres user=purser pool_mode=transaction\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"#
    );
    let url = |database| format!("postgres://purser@127.0.0.1:{port}/{database}");
    postgres
        .run(&format!(
            r#"printf "{settings}" > "$work/pgbouncer.ini"; install "$TEST_PGBOUNCER" "$work""#
        ))
        .await;
    postgres.run(r#""$work/pgbouncer" -q $([ "$(id -u)" != 0 ] || echo -u postgres) "$work/pgbouncer.ini" &"#).await;
    postgres
        .run(&format!(r#"wait_for /dev/null "$postgres_bin/psql" {} -c SELECT"#, url("session")))
        .await;

    let home = shared_home(&[("DATABASE_URL", &url("transaction"))]).await;
    home.purser("serve --init").await.fails_saying("set pool_mode = session");
    let mut it = Installation::at(shared_home(&[("DATABASE_URL", &url("session"))]).await).await;
    let mut workload = Workload::start(&it).await;
    workload.goes_on().await;
    let ledger = workload.finish().await;
    workload.finds(&ledger, &it.server.site).await;
    it.home.is_sound().await;

    // The busiest server leaves five of the default twenty connections for a host command.
    it.home.set(&[("DATABASE_URL", &url("spare"))]);
    it.home.is_sound().await;
    it.home.purser("gc").await.succeeds();
    it.home.purser(&format!("backup {}/saved", it.home.dir.path().display())).await.succeeds();
}
