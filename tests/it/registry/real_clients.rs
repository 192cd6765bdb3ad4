//! Docker, skopeo, podman, containerd and oras against the real binary, with nothing but what `--init` printed.

use std::fs;
use std::time::SystemTime;

use tokio::process::Command;

use crate::support::*;

/// A server, and a shell in a folder that holds the OCI layout `images` with the tags `amd64` and
/// `arm64`, of three layers each, and `multi`, an index of both.
struct Workshop {
    home: Home,
    server: Process,
}

impl Workshop {
    async fn new() -> Self {
        Self::with(&[]).await
    }

    async fn with(settings: &[(&str, &str)]) -> Self {
        let home = Home::new(settings).await;
        let shop = Self { server: home.serve("--init").await, home };
        shop
            .sh("umoci init --layout images
                 for arch in amd64 arm64; do
                   umoci new --image images:$arch
                   for layer in 1 2 3; do
                     head -c 2M /dev/urandom > file$layer
                     tar -cf layer.tar file$layer
                     umoci raw add-layer --image images:$arch layer.tar
                   done
                   umoci config --image images:$arch --os linux --architecture $arch --config.cmd /none
                 done
                 umoci gc --layout images")
            .await
            .succeeds();
        shop.add_index();
        shop
    }

    fn add_index(&self) {
        let path = self.home.dir.path().join("images/index.json");
        let mut layout: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        let tag = "org.opencontainers.image.ref.name";
        let platforms = layout["manifests"].as_array().unwrap().iter().map(|it| {
            let platform = json!({"os": "linux", "architecture": it["annotations"][tag]});
            json!({"mediaType": OCI_MANIFEST, "digest": it["digest"], "size": it["size"], "platform": platform})
        });
        let index = json!({"schemaVersion": 2, "mediaType": OCI_INDEX, "manifests": platforms.collect::<Vec<_>>()});
        let mut entry = descriptor(OCI_INDEX, index.to_string().as_bytes());
        let file = entry["digest"].as_str().unwrap().replace("sha256:", "blobs/sha256/");
        fs::write(path.with_file_name(file), index.to_string()).unwrap();
        entry["annotations"] = json!({tag: "multi"});
        layout["manifests"].as_array_mut().unwrap().push(entry);
        fs::write(path, layout.to_string()).unwrap();
    }

    /// `$HOST` and `$TOKEN` are set, and each client keeps its state in this folder.
    async fn sh(&self, script: &str) -> Output {
        let dir = self.home.dir.path();
        let podman = r#"podman() {
            command podman --root "$PWD/podman" --runroot "$PWD/run" --tmpdir "$PWD/tmp" \
                --storage-driver vfs --cgroup-manager cgroupfs --events-backend none "$@"
        }"#;
        let mut shell = Command::new("bash");
        shell.args(["-euo", "pipefail", "-c", &format!("{podman}\n{script}")]).current_dir(dir);
        shell.env("HOST", format!("localhost:{}", self.server.site.public.port()));
        shell.env("TOKEN", self.home.first_login("Token:"));
        shell
            .env("DOCKER_CONFIG", dir.join("docker"))
            .env("REGISTRY_AUTH_FILE", dir.join("auth.json"));
        // Never the daemon that this machine may have for its own use.
        shell.env(
            "DOCKER_HOST",
            std::env::var("TEST_DOCKER_HOST").unwrap_or("unix:///no/test/daemon".into()),
        );
        run(shell, "").await
    }

    /// The digest that the server has for a tag, checked against the bytes that it serves.
    async fn served(&self, name: &str, tag: &str) -> String {
        let jwt = self.home.first_docker(&self.server).on(name).await;
        let answer = jwt.get(&format!("/v2/{name}/manifests/{tag}")).await.is(200);
        assert_eq!(answer.header("docker-content-digest"), sha256(&answer.body));
        sha256(&answer.body)
    }
}

#[tokio::test]
#[ignore = "needs a Docker daemon, skopeo and umoci; tests/full.sh runs it"]
async fn docker() {
    let shop = Workshop::new().await;
    let printed = shop.home.first_login_text();
    let pasted: Vec<_> = printed.lines().filter(|line| line.contains("docker ")).collect();
    let pushed = shop.sh(&pasted.join("\n")).await.succeeds();
    let digest = shop.served("admin/hello", "latest").await;
    assert!(pushed.contains("Login Succeeded") && pushed.contains(&digest), "{pushed}");
    let pulled = shop
        .sh("docker rmi purser-hello $HOST/admin/hello >&2; docker pull $HOST/admin/hello")
        .await;
    assert!(pulled.succeeds().contains(&format!("Digest: {digest}")));

    // Several layers, the second time by mounting them, then an index that Docker itself makes.
    let ids = shop
        .sh("for arch in amd64 arm64; do
               skopeo copy -q oci:images:$arch docker-archive:$arch.tar:$HOST/admin/app:$arch
               docker load -qi $arch.tar >&2
               docker push $HOST/admin/app:$arch >&2
             done
             docker tag $HOST/admin/app:amd64 $HOST/team/copy
             docker push $HOST/team/copy | grep 'Mounted from admin/app' >&2
             export DOCKER_CLI_EXPERIMENTAL=enabled
             docker manifest create --insecure $HOST/admin/app:multi $HOST/admin/app:{amd64,arm64} >&2
             docker manifest push --insecure $HOST/admin/app:multi
             docker inspect -f '{{.Id}}' $HOST/admin/app:arm64
             docker rmi $HOST/admin/app:{amd64,arm64} $HOST/team/copy >&2
             docker pull --platform linux/arm64 $HOST/admin/app:multi >&2
             docker inspect -f '{{.Id}}' $HOST/admin/app:multi")
        .await
        .succeeds();
    let [.., index, before, after] = ids.lines().collect::<Vec<_>>()[..] else { panic!("{ids}") };
    assert_eq!((index, before), (&*shop.served("admin/app", "multi").await, after));

    // Someone who is not crew is told so, and sees nothing.
    shop.home.purser("account add ci --robot").await.succeeds();
    let token = shop.home.purser("token create ci --scope repository:*:*").await.succeeds();
    shop.sh("echo wrong | docker login $HOST -u ci --password-stdin")
        .await
        .fails_saying("use an access token");
    shop.sh(&format!("echo {} | docker login $HOST -u ci --password-stdin", token.trim()))
        .await
        .succeeds();
    shop.sh("docker push $HOST/admin/hello")
        .await
        .fails_saying("ask the captain to add it (rule: not_crew)");
    shop.sh("docker pull $HOST/team/copy")
        .await
        .fails_saying("does not exist, or you may not pull it");
}

#[tokio::test]
#[ignore = "needs a Docker daemon and umoci; tests/full.sh runs it"]
async fn docker_with_the_credential_helper() {
    let shop = Workshop::new().await;
    let admin = shop.server.site.login_with("admin", &shop.home.first_login("Password:")).await;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (admin, terminal) = (admin.with_totp(now).await, Terminal::new());
    terminal.log_in(&admin, "approve").await.succeeds();

    let (home, server) = (terminal.dir.path().display(), shop.server.site.public);
    let as_person =
        format!("export HOME={home} PATH={home}/bin:$PATH HOST={server}; unset XDG_CONFIG_HOME");
    let purser = env!("CARGO_BIN_EXE_purser");
    let script = format!(
        "{as_person}
         echo $TOKEN | docker login $HOST -u admin --password-stdin >&2
         {purser} credential-helper install --bin-dir $HOME/bin >&2
         tar -cf - -T /dev/null | docker import - $HOST/admin/helped >&2
         docker push $HOST/admin/helped >&2
         cat $DOCKER_CONFIG/config.json"
    );
    let config: Value = serde_json::from_str(&shop.sh(&script).await.succeeds()).unwrap();
    assert_eq!(config, json!({"auths": {}, "credHelpers": {server.to_string(): "purser"}}));
    shop.served("admin/helped", "latest").await;

    // Signed out, Docker goes on as anyone would.
    terminal.purser("logout").await.succeeds();
    let pull = format!("{as_person}; docker pull $HOST/admin/helped");
    shop.sh(&pull).await.fails_saying("");
    admin.set_visibility("admin/helped", "public").await.is(200);
    shop.sh(&pull).await.succeeds();
}

#[tokio::test]
#[ignore = "needs skopeo and umoci; tests/full.sh runs it"]
async fn skopeo() {
    let shop = Workshop::new().await;
    let push = "skopeo copy --all --preserve-digests --dest-tls-verify=false oci:images:multi docker://$HOST/admin/app:multi";
    shop.sh(push).await.fails_saying("unauthorized");
    shop.sh("echo $TOKEN | skopeo login --tls-verify=false $HOST -u admin --password-stdin")
        .await
        .succeeds();
    shop.sh(push).await.succeeds();
    let original = shop.sh("skopeo inspect --raw oci:images:multi").await.succeeds();
    assert_eq!(shop.served("admin/app", "multi").await, sha256(original.as_bytes()));

    shop
        .sh("skopeo copy --all --preserve-digests --src-tls-verify=false docker://$HOST/admin/app:multi oci:back:multi
             diff -r images/blobs back/blobs
             skopeo list-tags --tls-verify=false docker://$HOST/admin/app | grep multi
             skopeo delete --tls-verify=false docker://$HOST/admin/app:multi")
        .await
        .succeeds();
    shop.sh("skopeo inspect --tls-verify=false docker://$HOST/admin/app:multi")
        .await
        .fails_saying("manifest unknown");

    let token = shop.home.purser("token create admin --scope repository:other:*").await.succeeds();
    let narrow = format!("{push} --dest-creds admin:{}", token.trim());
    shop.sh(&narrow).await.fails_saying("(rule: outside_scope)");
}

#[tokio::test]
#[ignore = "needs podman and umoci; tests/full.sh runs it"]
async fn podman() {
    let shop = Workshop::new().await;
    let lines = shop
        .sh("echo $TOKEN | podman login --tls-verify=false $HOST -u admin --password-stdin >&2
             id=$(podman pull -q oci:images:amd64)
             podman push --tls-verify=false --digestfile one $id $HOST/admin/app:one
             podman manifest create list >&2
             for arch in amd64 arm64; do podman manifest add list oci:images:$arch >&2; done
             podman manifest push --all --tls-verify=false --digestfile multi list docker://$HOST/admin/app:multi
             echo $(cat one) $(cat multi) $id
             podman manifest rm list >&2
             podman rmi --all >&2
             podman pull -q --tls-verify=false $HOST/admin/app:one
             podman rmi --all >&2
             podman pull -q --tls-verify=false --arch amd64 $HOST/admin/app:multi")
        .await
        .succeeds();
    let [one, multi, id, pulled, from_index] = lines.split_whitespace().collect::<Vec<_>>()[..]
    else {
        panic!("{lines}")
    };
    assert_eq!(
        (one, multi),
        (&*shop.served("admin/app", "one").await, &*shop.served("admin/app", "multi").await)
    );
    assert_eq!((pulled, from_index), (id, id));
}

#[tokio::test]
#[ignore = "needs containerd, skopeo and umoci; tests/full.sh runs it"]
async fn containerd() {
    let shop = Workshop::new().await;
    let ctr = r#"ctr() { "$TEST_CTR" --address "$TEST_CONTAINERD" --namespace "test${HOST#*:}" "$@"; }
                 image=$HOST/admin/app:multi login="--plain-http --user admin:$TOKEN""#;
    shop.sh(&format!(
        "{ctr}
         skopeo copy -q --all --preserve-digests oci:images:multi oci-archive:multi.tar:$image
         ctr images import --all-platforms --no-unpack multi.tar
         ctr images push $login $image
         ctr images remove --sync $image
         ctr content fetch --all-platforms $login $image
         ctr images export --all-platforms back.tar $image
         mkdir back && tar -xf back.tar -C back
         diff -r images/blobs back/blobs
         ctr images pull --snapshotter native --platform linux/amd64 $login $image"
    ))
    .await
    .succeeds();
    shop.sh(&format!("{ctr}; ctr content fetch --plain-http $image"))
        .await
        .fails_saying("401 Unauthorized");

    // What it exported is an OCI layout, which names the repository itself.
    assert!(shop.home.purser("import back").await.succeeds().contains("admin/app: nothing new"));
}

#[tokio::test]
#[ignore = "needs oras for Python, and umoci; tests/full.sh runs it"]
async fn oras() {
    let shop = Workshop::new().await;
    let script = r#"python3 - <<'END'
import os, oras.client, oras.oci
host = os.environ["HOST"]
def client():
    it = oras.client.OrasClient(hostname=host, insecure=True)
    it.auth.set_basic_auth("admin", os.environ["TOKEN"])
    return it
client().push(f"{host}/admin/files:v1", files=["file1"])
subject = oras.oci.Subject.from_manifest(client().get_manifest(f"{host}/admin/files:v1"))
client().push(f"{host}/admin/files:notes", files=["file2"], subject=subject, do_chunked=True, chunk_size=700_000)
for tag in client().get_tags(f"{host}/admin/files"):
    client().pull(f"{host}/admin/files:{tag}", outdir="back")
END
cmp file1 back/file1 && cmp file2 back/file2"#;
    shop.sh(script).await.succeeds();
    let (jwt, subject) = (
        shop.home.first_docker(&shop.server).on("admin/files").await,
        shop.served("admin/files", "v1").await,
    );
    jwt.get(&format!("/v2/admin/files/referrers/{subject}"))
        .await
        .saying(&shop.served("admin/files", "notes").await);
}

#[tokio::test]
#[ignore = "needs distribution, skopeo and umoci; tests/full.sh runs it"]
async fn moving_from_distribution_is_one_command() {
    let shop = Workshop::new().await;
    let digests = shop
        .sh(r#"cat > old.yml <<END
version: 0.1
storage: {filesystem: {rootdirectory: $PWD/old}, delete: {enabled: true}}
http: {addr: "127.0.0.1:0"}
END
env -i "$TEST_DISTRIBUTION" serve old.yml > old.log 2>&1 &
trap "kill $!" EXIT
until old=docker://$(grep -o 'listening on [0-9.:]*' old.log | cut -d' ' -f3); do kill -0 $!; sleep 0.1; done
skopeo copy -q --all --preserve-digests --dest-tls-verify=false oci:images:multi $old/team/app:multi
skopeo copy -q --format v2s2 --dest-tls-verify=false --digestfile digest oci:images:amd64 $old/team/app/docker:v1
skopeo copy -q --dest-tls-verify=false oci:images:arm64 $old/team/app/docker:deleted
skopeo delete --tls-verify=false $old/team/app/docker:deleted
cat digest"#)
        .await
        .succeeds();
    shop.home.purser("import old").await.succeeds();
    shop.home.purser("import images --into team/layout").await.succeeds();

    assert_eq!(shop.served("team/app/docker", "v1").await, digests);
    let jwt = shop.home.first_docker(&shop.server).on("team/app/docker").await;
    assert_eq!(jwt.tags("team/app/docker").await, ["v1"]);
    shop.sh("for name in app layout; do
               skopeo copy -q --all --preserve-digests --src-tls-verify=false --src-creds admin:$TOKEN \
                 docker://$HOST/team/$name:multi oci:$name:multi
               diff -r images/blobs $name/blobs
             done")
        .await
        .succeeds();
}

#[tokio::test]
#[ignore = "needs skopeo and umoci; tests/full.sh runs it"]
async fn a_ci_job_pushes_with_no_stored_secret() {
    let (issuer, key) = (gate::Issuer::start().await, gate::SigningKey::rsa());
    issuer.publish(&[&key]);
    let file = crate::registry::ci_identity::settings_for(&issuer);
    let shop = Workshop::with(&[("CONFIG", &file.1)]).await;
    for command in ["account add ci --robot", "crew add ci"] {
        shop.home.purser(command).await.succeeds();
    }
    // It lapses in the year 2100.
    let token = key.sign(&crate::registry::ci_identity::job_on_main(&issuer, 4_102_444_800));
    shop.sh(&format!(
        "echo {token} | skopeo login --tls-verify=false $HOST -u oidc --password-stdin"
    ))
    .await
    .succeeds();
    let push = |name| {
        format!("skopeo copy --dest-tls-verify=false oci:images:amd64 docker://$HOST/{name}")
    };
    shop.sh(&push("acme/app")).await.succeeds();
    shop.sh(&push("acme/other")).await.fails_saying("(rule: outside_scope)");
}
