//! Backing up, restoring, moving and checking, with the real commands.

use std::fs;
use std::path::PathBuf;

use crate::support::*;

async fn signs_in_with_the_same_factor(admin: &User, password: &str, site: &Site) {
    let again = site.login_with("admin", password).await;
    again.get("/v1/incidents").await.is(403);
    again.totp("verify", Some(&totp(&admin.seed, unix_seconds() + 30))).await.is(200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_taken_under_load_restores_whole() {
    let it = Installation::new(&[]).await;
    let mut workload = Workload::start(&it).await;
    workload.goes_on().await;
    let before = workload.so_far();
    assert!(it.home.purser("backup saved").await.succeeds().contains("backed up"));
    workload.goes_on().await;
    workload.finish().await;
    it.home.purser("backup saved").await.fails_saying("is not empty");

    let saved = it.home.dir.path().join("saved");
    let contents = || {
        files_under(&saved)
            .into_iter()
            .map(|it| (sha256(&fs::read(&it).unwrap()), it))
            .collect::<Vec<_>>()
    };
    let (as_saved, restore) = (contents(), format!("restore {}", saved.display()));
    it.home.purser(&restore).await.fails_saying("already in use");
    for home in [Home::new(&Installation::SETTINGS).await, Home::on_disk(&Installation::SETTINGS)] {
        home.purser(&restore).await.succeeds();
        home.is_sound().await;
        let server = home.serve("").await;
        workload.finds(&before, &server.site).await;
        signs_in_with_the_same_factor(&it.admin, &it.home.first_login("Password:"), &server.site)
            .await;
        Docker(it.docker.0.at(&server.site)).push("new").await.is(201);
        let recording = it.admin.at(&server.site).record().await;
        recording.by.post(&recording.path("/checkins"), json!({})).await.is(201);
        home.is_sound().await;
        assert!(home.purser("audit export").await.succeeds().contains("server.restore"));
    }
    assert_eq!(contents(), as_saved);
}

#[tokio::test]
async fn an_update_copies_what_changed_and_an_interrupted_one_leaves_the_previous_backup() {
    let app = TestApp::new().await;
    let saved = app.home.dir.path().join("saved");
    let restored_tags = async || {
        let home = Home::on_disk(&[]);
        home.purser(&format!("restore {}", saved.display())).await.succeeds();
        home.is_sound().await;
        home.start().await.0.count("tags").await.unwrap()
    };
    app.repository("first", "hold").await;
    let doomed = app.admin.record().await.finish(&["deleted later"]).await;
    assert!(app.home.purser("backup saved --update").await.succeeds().contains("3 new blobs"));
    app.home.purser("backup data --update").await.fails_saying("something other than a backup");
    let other = Home::on_disk(&[]);
    other.purser("account add bot --robot --role admin").await.succeeds();
    other
        .purser(&format!("backup {} --update", saved.display()))
        .await
        .fails_saying("another installation's key");

    doomed.delete().await.is(202);
    app.server.run_jobs().await.unwrap();
    app.repository("second", "hold").await;
    // A file where the new layer's folder belongs stops the update while it copies blobs.
    let obstacle = saved.join("blobs/images/sha256").join(sha256(b"second").get(7..9).unwrap());
    fs::write(&obstacle, "").unwrap();
    assert!(!app.home.purser("backup saved --update").await.success);
    fs::remove_file(obstacle).unwrap();
    assert_eq!(restored_tags().await, 1);
    // The interrupted run could have copied a damaged blob, so the next one must not trust lengths.
    let is_first = |file: &PathBuf| fs::read(file).unwrap() == b"first";
    fs::write(files_under(&saved.join("blobs")).into_iter().find(is_first).unwrap(), "FIRST")
        .unwrap();

    assert!(
        app.home.purser("backup saved --update").await.succeeds().contains("copied 2 new blobs")
    );
    assert_eq!((restored_tags().await, files_under(&saved.join("blobs")).len()), (2, 3));
}

#[tokio::test]
async fn nothing_is_removed_while_a_backup_reads() {
    let app = TestApp::new().await;
    let jwt = app.admin.docker().await.on("app").await;
    jwt.put_blob("app", b"layer").await.is(201);
    jwt.delete(&format!("/v2/app/blobs/{}", sha256(b"layer"))).await.is(202);
    let recording = app.admin.record().await.finish(&["one"]).await;
    let pause =
        format!("INSERT INTO removal_pauses VALUES ('backup', {})", (app.now() + 300) * 1000);
    app.server.execute(&pause).await.unwrap();
    recording.delete().await;
    let remove = async || {
        app.admin.post("/admin/api/gc", json!({})).await.is(200);
        app.server.run_jobs().await.unwrap();
        app.home.files("blobs").len()
    };
    assert_eq!(remove().await, 2);
    app.admin.get(&recording.path("")).await.is(404);
    app.wait(6 * MINUTE).await;
    assert_eq!(remove().await, 0);
}

#[tokio::test]
async fn what_is_no_whole_backup_or_has_other_keys_in_its_way_is_refused() {
    let (app, home) = (TestApp::new().await, Home::new(&[]).await);
    app.repository("app", "hold").await;
    app.home.purser("backup saved").await.succeeds();
    let saved = app.home.dir.path().join("saved");
    let restore = format!("restore {}", saved.display());

    fs::create_dir_all(home.data().join("keys")).unwrap();
    home.write("data/keys/mac.key", "of another store");
    home.purser(&restore).await.fails_saying("another installation's key");
    assert_eq!(fs::read(&home.files("keys")[0]).unwrap(), b"of another store");
    fs::remove_dir_all(home.data().join("keys")).unwrap();

    home.purser("fsck").await.fails_saying("was interrupted");
    home.purser("restore nowhere").await.fails_saying("No such file");
    let label = fs::read(saved.join("backup.json")).unwrap();
    fs::remove_file(saved.join("backup.json")).unwrap();
    home.purser(&restore).await.fails_saying("not finished");
    fs::write(saved.join("backup.json"), label).unwrap();

    // What an earlier try left is kept only if it is whole.
    let blob = &files_under(&saved.join("blobs"))[0];
    let left = home.blobs().join(blob.strip_prefix(saved.join("blobs")).unwrap());
    fs::create_dir_all(left.parent().unwrap()).unwrap();
    fs::write(left, "rubbish").unwrap();
    home.purser(&restore).await.succeeds();
    home.is_sound().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_installation_on_a_disk_moves_once_it_has_stopped() {
    let mut old = Installation::at(Home::on_disk(&Installation::SETTINGS)).await;
    let mut workload = Workload::start(&old).await;
    workload.goes_on().await;
    let ledger = workload.finish().await;
    let new =
        Home::new(&[&Installation::SETTINGS[..], &[("STORAGE__HOLDS_KEYS", "true")]].concat())
            .await;
    let command = format!("move {}", old.home.data().display());
    new.purser(&command).await.fails_saying("a server is running");
    new.purser("move nowhere").await.fails_saying("there is no store in nowhere");

    new.purser("serve").await.fails_saying("no admin yet");
    old.server.kill().await;
    new.purser(&command).await.succeeds();
    let node = if new.has_bucket() { &new.another_node() } else { &new };
    node.is_sound().await;
    let server = node.serve("").await;
    workload.finds(&ledger, &server.site).await;
    signs_in_with_the_same_factor(&old.admin, &old.home.first_login("Password:"), &server.site)
        .await;
    old.home.is_sound().await;
    old.home.purser("serve").await.fails_saying("has moved");
}

#[tokio::test]
async fn fsck_names_each_kind_of_damage_and_changes_no_data() {
    let app = TestApp::new().await;
    let (docker, image) = (app.admin.docker().await, Image::new("a layer"));
    docker.push_image("app", "latest", &image).await.is(201);
    app.admin.record().await.finish(&["one", "two", "three", "four"]).await;
    app.home.is_sound().await;
    assert!(app.home.purser("fsck").await.succeeds().contains("and 1 manifest: no problems"));

    let layer = app
        .home
        .files("blobs/images")
        .into_iter()
        .find(|it| fs::read(it).unwrap() == image.layer)
        .unwrap();
    fs::write(&layer, "A layer").unwrap();
    fs::write(layer.with_file_name("stray"), "").unwrap();
    fs::write(app.home.chunk_file(2), "tw0").unwrap();
    fs::write(app.home.chunk_file(3), "th").unwrap();
    fs::remove_file(app.home.chunk_file(1)).unwrap();
    let quick = app
        .home
        .purser("fsck --quick")
        .await
        .fails_saying("problems found: 2;")
        .fails_saying("no database record: 1");
    assert!(
        quick.stdout.contains("is missing") && quick.stdout.contains("is cut short"),
        "{quick:?}"
    );
    let saved =
        app.home.purser("backup saved").await.fails_saying("intact except the 4 named above");
    assert!(
        saved.stdout.contains("backed up")
            && app.home.dir.path().join("saved/backup.json").exists()
    );

    let sabotage = format!(
        "UPDATE manifests SET content = (SELECT seed FROM totp_factors); UPDATE streams SET chunk_count = 5;
         UPDATE incidents SET total_bytes = 1; UPDATE jwt_keys SET number = 9;
         DELETE FROM repository_blobs WHERE digest = '{}'",
        sha256(&image.config)
    );
    app.server.execute(&sabotage).await.unwrap();
    let state =
        || app.home.files("blobs").iter().map(|it| fs::read(it).unwrap()).collect::<Vec<_>>();
    let before = state();
    let report = app.home.purser("fsck --json").await.fails_saying("no data was changed").stdout;
    for words in [
        &format!("blob {} is damaged", sha256(&image.layer)),
        "chunk 2 of",
        "(at evidence/inc_",
        &format!("manifest app@{} is damaged", image.digest()),
        "which its repository lacks",
        "is charged for other bytes",
        "counts other chunks",
        "counts other bytes",
        "a secret in jwt_keys",
        r#""problems":10"#,
    ] {
        assert!(report.contains(words), "no {words:?} in {report}");
    }
    assert_eq!(state(), before);
}

#[tokio::test]
async fn the_encryption_key_is_replaced_under_a_running_server() {
    let (app, mail) = TestApp::with_mail(&[]).await;
    let invitation = json!({"username": "ben", "email": "ben@example.com"});
    app.admin.post("/admin/api/invitations", invitation).await.is(201);
    app.admin.post("/admin/api/audit/verify", json!({})).await.is(200);
    let (cleo, jwt) = (app.user("cleo").await, app.admin.session_jwt().await.0);
    let pending = cleo.totp("enroll", None).await.is(201).at("/secret");
    let old = fs::read(app.home.data().join("keys/encryption.key")).unwrap();

    let said = app.home.purser("keys rotate").await.succeeds();
    assert!(
        said.contains("encrypted 6 secrets with") && said.contains("encryption-2.key"),
        "{said}"
    );
    // This server has not heard yet, and still writes with the old key.
    let late = app.user("dora").await.with_totp(app.now()).await;
    app.wait(SECOND).await;
    cleo.totp("confirm", Some(&totp(&pending, app.now()))).await.is(200);
    jwt.get("/v1/account").await.is(200);
    assert_eq!(mail.one(&app).await.header("To"), "ben@example.com");
    assert!(app.home.data().join("keys/encryption.key").exists());

    app.wait(2 * HOUR).await;
    app.server.run_jobs().await.unwrap();
    assert!(app.home.files("keys").iter().all(|file| fs::read(file).unwrap() != old));
    let app = app.restart_with(&[]).await;
    for user in [&app.admin, &late] {
        app.wait(MINUTE).await;
        app.site
            .login(&user.name)
            .await
            .totp("verify", Some(&totp(&user.seed, app.now())))
            .await
            .is(200);
    }
    app.home.is_sound().await;
}

#[tokio::test]
#[ignore = "needs root or sudo; tests/full.sh runs it"]
async fn a_restore_by_root_leaves_the_files_to_the_folders_owner() {
    let home = Home::on_disk(&[]);
    home.purser("account add first --robot --role admin").await.succeeds();
    home.purser("backup data/blobs/saved").await.fails_saying("is among the blobs");
    home.purser("backup saved").await.succeeds();
    let script = r#"[ "$(id -u)" = 0 ] || sudo=sudo; ${sudo:-} install -d -o 65534 new
        ${sudo:-} "$PURSER" --data-dir new restore saved >&2; ${sudo:-} find new ! -uid 65534; ${sudo:-} rm -r new"#;
    assert_eq!(home.sh(script).await.succeeds(), "");
}
