//! Searching, sorting, counting and paging repositories and tags.

use crate::support::*;

/// Follows a list to its end and back to its start, and checks that both ways give the same pages.
async fn walk(caller: &Caller, path: &str, list: &str, field: &str) -> Vec<String> {
    let at = async |cursor: &Value| {
        let cursor =
            serde_urlencoded::to_string(Vec::from_iter(cursor.as_str().map(|it| ("cursor", it))));
        caller.get(&format!("{path}&{}", cursor.unwrap())).await.is(200)
    };
    let mut pages = vec![at(&Value::Null).await];
    while let next @ Value::String(_) = &pages.last().unwrap().json()["next_cursor"] {
        pages.push(at(next).await);
    }
    let mut previous = pages.last().unwrap().json()["previous_cursor"].take();
    for page in pages.iter().rev().skip(1) {
        let again = at(&previous).await;
        assert_eq!(again.each(list, field), page.each(list, field), "{path}");
        previous = again.json()["previous_cursor"].take();
    }
    assert_eq!(previous, Value::Null, "{path}");
    let all: Vec<String> = pages
        .iter()
        .flat_map(|it| it.each(list, field))
        .map(|it| it.as_str().unwrap().into())
        .collect();
    let total = pages[0].json();
    assert_eq!(
        (&total["total"], &total["total_is_exact"]),
        (&json!(all.len().min(1000)), &json!(all.len() <= 1000)),
        "{path}"
    );
    all
}

async fn names(caller: &Caller, query: &str) -> Vec<String> {
    walk(caller, &format!("/v1/repositories?limit=2&{query}"), "repositories", "name").await
}

async fn tags(app: &TestApp, query: &str) -> Vec<String> {
    let path = app.admin.repository_path("team/app").await;
    walk(&app.admin, &format!("{path}/tags?{query}"), "tags", "tag").await
}

#[tokio::test]
async fn a_search_matches_any_part_of_a_name_among_exactly_what_the_caller_may_see() {
    let app = TestApp::new().await;
    let (member, outsider) = (app.crew("al", "member").await, app.user("out").await);
    let long = format!("team/{}-payments", "x".repeat(40));
    let all = [
        ("al/pay", "private"),
        ("al/pay_roll", "hold"),
        ("pay", "public"),
        ("secret/payments", "private"),
        ("team/payments-api", "hold"),
        ("team/paypay", "private"),
        ("team/web", "public"),
        (&long, "hold"),
    ];
    for (name, visibility) in all {
        app.repository(name, visibility).await;
    }
    app.admin.grant("team/paypay", "out", &["pull"]).await.is(201);
    app.admin.grant("secret/*", "out", &["push"]).await.is(201);
    let (_, narrow) = member.token(&["repository:team/*:pull"]).await;

    let mut counts = Vec::new();
    for caller in [&*app.admin, &member, &outsider, &narrow] {
        let mut seen = Vec::new();
        for (name, _) in all {
            let path = app.admin.repository_path(name).await;
            seen.extend((caller.get(&path).await.status == 200).then_some(name));
        }
        counts.push(seen.len());
        for text in [
            "",
            "PAYments",
            "pay",
            "m/p",
            "_",
            "%25",
            "secret",
            long.split_at(3).1,
            &format!("{}y", "x".repeat(35)),
        ] {
            let expected: Vec<_> =
                seen.iter().copied().filter(|it| it.contains(&text.to_lowercase())).collect();
            assert_eq!(names(caller, &format!("q={text}")).await, expected, "{text}");
        }
    }
    assert_eq!(counts, [8, 6, 3, 3]);
    app.anonymous().get("/?q=payments").await.reads(&["No repository that you can see"]);
    app.anonymous().get("/?q=PAY").await.reads(&["1 ", "pay"]).lacks(&["al/", "team/"]);

    app.admin.delete(&app.admin.repository_path("team/payments-api").await).await.is(204);
    assert_eq!(names(&app.admin, "q=ts-api").await, [""; 0]);
    app.repository("team/payments-api", "hold").await;
    assert_eq!(names(&app.admin, "q=ts-api").await, ["team/payments-api"]);
    app.admin.get("/v1/repositories?sort=colour").await.is(400).saying("sort");
}

#[tokio::test]
async fn repositories_sort_by_their_last_push_their_pulls_and_their_size() {
    let app = TestApp::new().await;
    let docker = app.admin.docker().await;
    for (name, size, pulls) in [("b", 30, 1), ("d", 10, 0), ("a", 20, 0), ("c", 20, 3)] {
        app.wait(SECOND).await;
        docker.push_image(name, "latest", &Image::new(&name.repeat(size))).await.is(201);
        for _ in 0..pulls {
            docker.pull(name).await.is(200);
        }
    }
    app.server.record_pulls().await.unwrap();
    for (sort, expected) in
        [("name", "abcd"), ("pushed", "cadb"), ("pulls", "cbad"), ("size", "bacd")]
    {
        assert_eq!(names(&app.admin, &format!("sort={sort}")).await.concat(), expected);
    }
}

/// With many matches, a search reads a sorted index instead of sorting its matches.
#[tokio::test]
async fn a_search_with_over_a_thousand_matches_lists_them_all_and_stops_counting() {
    let app = TestApp::new().await;
    let mut expected: Vec<_> = (0..1010).map(|n| format!("t/r{n}")).collect();
    expected.sort();
    let entries: Vec<_> = expected.iter().map(|it| format!("{{ name = '{it}' }}")).collect();
    for part in entries.chunks(400) {
        let file = format!("repositories = [{}]", part.join(","));
        app.admin.post("/v1/access/apply", json!({"file": file})).await.is(200);
    }
    app.repository("other", "hold").await;
    app.repository("t/r-hidden", "private").await;
    let reader = app.crew("reader", "reader").await;
    for sort in ["name", "size"] {
        let path = format!("/v1/repositories?limit=400&q=t/r&sort={sort}");
        assert_eq!(walk(&reader, &path, "repositories", "name").await, expected);
    }
    assert_eq!(reader.get("/v1/repositories").await.json()["total"], 1011);

    let (docker, image) = (app.admin.docker().await, Image::new("one"));
    docker.push_image("team/app", "other", &image).await.is(201);
    let names: Vec<_> = expected.iter().map(|it| it.replace('/', "-")).collect();
    for part in names.chunks(50) {
        let reference = format!("{}?tag={}", image.digest(), part.join("&tag="));
        docker
            .on("team/app")
            .await
            .put_manifest("team/app", &reference, &image.manifest)
            .await
            .is(201);
    }
    assert_eq!(tags(&app, "limit=100&q=T-R&sort=name").await, names);
}

#[tokio::test]
async fn a_tag_search_sees_each_push_and_deletion_at_once() {
    let app = TestApp::new().await;
    let docker = app.admin.docker().await;
    let push = async |tag| {
        app.wait(SECOND).await;
        docker.push_image("team/app", tag, &Image::new(tag)).await.is(201);
    };
    for tag in ["v2-RC1", "main", "v1-rc2", "v1_0", "v1.0"] {
        push(tag).await;
    }
    assert_eq!(tags(&app, "limit=2").await, ["v1.0", "v1_0", "v1-rc2", "main", "v2-RC1"]);
    assert_eq!(tags(&app, "limit=2&sort=name").await, ["main", "v1-rc2", "v1.0", "v1_0", "v2-RC1"]);
    assert_eq!(tags(&app, "limit=1&q=rC&sort=oldest").await, ["v2-RC1", "v1-rc2"]);
    assert_eq!(tags(&app, "q=1_").await, ["v1_0"]);

    push("v3-rc1").await;
    assert_eq!(tags(&app, "q=rc1").await, ["v3-rc1", "v2-RC1"]);
    // The number of tags stays the same.
    docker.on("team/app").await.delete_manifest("team/app", "v2-RC1").await.is(202);
    push("v4-rc1").await;
    assert_eq!(tags(&app, "q=rc1").await, ["v4-rc1", "v3-rc1"]);
}

#[tokio::test]
async fn totals_leave_out_attachments_and_follow_every_change() {
    let app = TestApp::new().await;
    let (docker, signer) = (app.admin.docker().await, Signer::new());
    let (amd, arm) = (Image::new("amd"), Image::new("arm"));
    let (index, signature) =
        (index_over(&[&amd.manifest, &arm.manifest]), signer.simple_signature(&arm.manifest));
    let totals = async || {
        app.server.record_pulls().await.unwrap();
        let found = app.admin.get("/v1/repositories?name=team/app").await.json();
        ["tag_count", "size", "pulls"]
            .map(|it| found["repositories"][0][it].as_u64().unwrap() as usize)
    };

    // Without its image, a signature is all that there is to show.
    docker.push_image("team/app", &arm.signature_tag(), &signature).await.is(201);
    assert_eq!(tags(&app, "").await, [arm.signature_tag()]);
    for image in [&amd, &arm] {
        docker.push_by_digest("team/app", image).await;
    }
    let jwt = docker.on("team/app").await;
    for tag in ["v1", "v2", "v2"] {
        jwt.put_manifest("team/app", tag, &index).await.is(201);
    }
    assert_eq!(tags(&app, "sort=name").await, ["v1", "v2"]);
    for reference in ["v1", &arm.digest(), &arm.signature_tag()] {
        jwt.manifest("team/app", reference).await.is(200);
    }
    jwt.call("HEAD", &format!("/v2/team/app/manifests/{}", arm.digest())).await.is(200);
    let size = 2 + 3 + 3 + signature.config.len() + signature.layer.len();
    assert_eq!(totals().await, [2, size, 1]);

    jwt.delete_manifest("team/app", &digest_of(&index)).await.is(202);
    jwt.delete_manifest("team/app", &amd.digest()).await.is(202);
    app.wait(3 * HOUR).await;
    app.collect().await;
    assert_eq!(totals().await, [0, size - 3, 1]);

    // A node of an older version keeps no totals, so collection counts again.
    for table in ["repository_totals", "name_suffixes"] {
        app.server.execute(&format!("DELETE FROM {table}")).await.unwrap();
    }
    app.collect().await;
    assert_eq!(totals().await, [0, size - 3, 0]);
    assert_eq!(names(&app.admin, "q=app").await, ["team/app"]);
}
