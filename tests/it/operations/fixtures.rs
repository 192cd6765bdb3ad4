//! What each format's version wrote must open, whole, in every later one.
//!
//! A fixture is a backup, and `about.json`: how to sign in to it, and what its API said.

use std::fs;
use std::path::Path;

use sqlx::{AssertSqlSafe, Connection, SqliteConnection};

use crate::route_walk::world::World;
use crate::support::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// A later version may say more, and nothing less or different.
fn is_within(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), _) => {
            old.iter().all(|(name, old)| new.get(name).is_some_and(|new| is_within(old, new)))
        }
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_within(old, new))
        }
        _ => old == new,
    }
}

/// A migration that reshapes a table gets its exception here, with a check of its own.
async fn has_every_row(old: &Path, new: &Path) {
    let mut db = SqliteConnection::connect(&format!("sqlite:{}", new.display())).await.unwrap();
    let copy = new.with_file_name("old.db");
    fs::copy(old, &copy).unwrap();
    sqlx::query("ATTACH $1 AS old").bind(copy.to_str()).execute(&mut db).await.unwrap();
    let tables = sqlx::query_as(
        "SELECT t.name, group_concat('\"' || c.name || '\"') FROM old.sqlite_schema t, pragma_table_info(t.name, 'old') c
         WHERE t.type = 'table' AND t.name NOT IN ('sqlite_sequence', '_sqlx_migrations') GROUP BY t.name",
    );
    let tables: Vec<(String, String)> = tables.fetch_all(&mut db).await.unwrap();
    assert!(tables.len() > 50);
    for (table, columns) in tables {
        let lost = format!(
            "SELECT count(*) FROM (SELECT {columns} FROM old.{table} EXCEPT SELECT {columns} FROM main.{table})"
        );
        let lost: i64 = sqlx::query_scalar(AssertSqlSafe(lost)).fetch_one(&mut db).await.unwrap();
        assert_eq!(lost, 0, "rows of {table} were lost or changed");
    }
}

async fn opens_whole(fixture: &Path) {
    let about: Value =
        serde_json::from_slice(&fs::read(fixture.join("about.json")).unwrap()).unwrap();
    let text = |name: &str| about[name].as_str().unwrap();
    let home = Home::new(&[("SECOND_FACTOR__REQUIRED_FOR", "[]")]).await;
    home.purser(&format!("restore {}", fixture.display())).await.succeeds();
    home.is_sound().await;
    home.purser("backup again").await.succeeds();
    has_every_row(&fixture.join("purser.db"), &home.dir.path().join("again/purser.db")).await;

    let (server, site) = home.start().await;
    // Nothing that is compared depends on the day.
    server.advance(3650 * DAY);
    let admin = site.login("admin").await;
    admin.totp("verify", Some(&totp(text("totp_seed"), server.unix_seconds()))).await.is(200);
    for (path, old) in about["answers"].as_object().unwrap() {
        let new = admin.get(path).await.is(200).json();
        assert!(is_within(old, &new), "{path} was {old}, and is {new}");
    }
    let docker = Docker(site.basic("admin", text("registry_token")));
    docker
        .on(text("image"))
        .await
        .pulls_whole(text("image"), "latest", &Image::new(text("image")))
        .await;
    assert_eq!(admin.get(text("chunk")).await.is(200).text(), "sound");
    site.login("alice").await;
}

#[tokio::test]
async fn every_kept_store_opens_whole() {
    let fixtures: Vec<_> = fs::read_dir(FIXTURES).unwrap().map(|it| it.unwrap().path()).collect();
    assert!(!fixtures.is_empty());
    for fixture in fixtures {
        opens_whole(&fixture).await;
    }
}

#[tokio::test]
async fn what_this_version_writes_would_make_a_fixture() {
    let World { app, recording, .. } = &World::new().await;
    let admin = &app.admin;
    let place = json!({"latitude": 0.1, "longitude": -0.25, "device_battery_percent": 50});
    admin.post(&recording.path("/checkins"), place).await.is(201);
    admin.recovery_codes().await;
    app.server.run_jobs().await.unwrap();
    let lasting = json!({"scopes": ["repository:*:pull"], "expires_at": null});
    let mut about = json!({
        "totp_seed": admin.seed,
        "registry_token": admin.post("/v1/account/tokens", lasting).await.is(201).at("/token"),
        "image": "alice/secret",
        "chunk": recording.stream_path("/chunks/1"),
    });
    let lists = [
        "/admin/api/accounts",
        "/v1/account/second-factor",
        "/v1/account-recipient-keys",
        "/v1/contact-public-keys",
        "/v1/hold/barred",
        "/v1/hold/crew",
        "/v1/repository-grants",
        "/v1/trusted-contact-relationships",
    ];
    let of_incident = ["", "/chunks", "/escalation", "/sharing-grants", "/wrapped-keys"]
        .map(|it| recording.path(it));
    for path in lists.map(String::from).into_iter().chain(of_incident) {
        about["answers"][&path] = admin.get(&path).await.is(200).json();
    }

    let folder = std::env::var("KEEP_FIXTURE")
        .map_or(app.home.dir.path().join("fixture"), |it| std::path::absolute(it).unwrap());
    app.home.purser(&format!("backup {}", folder.display())).await.succeeds();
    fs::write(folder.join("about.json"), format!("{about:#}\n")).unwrap();
    opens_whole(&folder).await;
}
