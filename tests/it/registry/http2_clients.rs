//! crane, Helm and cosign against the real binary, over TLS and HTTP/2.

use crate::support::*;

/// A server with TLS, and a shell in which crane has pushed `$HOST/admin/app:v1`.
struct Secured {
    home: Home,
    server: Process,
}

impl Secured {
    async fn new() -> Self {
        let mut home = Home::new(&[]).await;
        home.use_tls().await;
        let secured = Self { server: home.serve("--init").await, home };
        let push = "echo $TOKEN | crane auth login $HOST -u admin --password-stdin
            head -c 3M /dev/urandom > file; tar -cf layer.tar file
            crane append --oci-empty-base -f layer.tar -t $HOST/admin/app:v1";
        secured.sh(push).await;
        secured
    }

    /// Returns standard output, and fails if a client reports an HTTP/2 error.
    async fn sh(&self, script: &str) -> String {
        let (port, token) = (self.server.site.public.port(), self.home.first_login("Token:"));
        let setup = format!(
            "export HOST=localhost:{port} TOKEN={token} HOME=$PWD DOCKER_CONFIG=$PWD/docker \
             SSL_CERT_FILE=$PWD/ca.pem PATH=$TEST_CONDA/bin:$PATH COSIGN_PASSWORD="
        );
        let output = self.home.sh(&format!("{setup}\n{script}")).await;
        assert!(!output.stderr.to_lowercase().contains("protocol"), "{}", output.stderr);
        output.succeeds()
    }
}

#[tokio::test]
#[ignore = "needs crane, curl and OpenSSL; tests/full.sh runs it"]
async fn crane_repairs_a_damaged_layer() {
    let it = Secured::new().await;
    assert!(it.sh("curl -sSI --cacert ca.pem https://$HOST/v2/").await.starts_with("HTTP/2 401"));
    it.sh("crane validate --remote $HOST/admin/app:v1; crane pull --format oci $HOST/admin/app:v1 saved").await;

    let size = |file: &std::path::PathBuf| file.metadata().unwrap().len();
    let layer = it.home.files("blobs/images").into_iter().max_by_key(size).unwrap();
    std::fs::write(&layer, vec![0; size(&layer) as usize]).unwrap();
    it.home.purser("fsck").await.fails_saying("problems found: 1");
    // A host command takes effect within a second.
    it.sh(
        "sleep 1; crane push saved $HOST/admin/app:v1; crane validate --remote $HOST/admin/app:v1",
    )
    .await;
    it.home.is_sound().await;
}

#[tokio::test]
#[ignore = "needs Helm, crane and OpenSSL; tests/full.sh runs it"]
async fn helm() {
    let script = "helm create chart; helm package chart
        helm push chart-0.1.0.tgz oci://$HOST/admin
        mkdir back; helm pull oci://$HOST/admin/chart --version 0.1.0 -d back
        cmp chart-0.1.0.tgz back/chart-0.1.0.tgz";
    Secured::new().await.sh(script).await;
}

#[tokio::test]
#[ignore = "needs cosign, crane and OpenSSL; tests/full.sh runs it"]
async fn cosign() {
    let script = "cosign generate-key-pair
        image=$HOST/admin/app@$(crane digest $HOST/admin/app:v1)
        cosign sign --key cosign.key --use-signing-config=false --new-bundle-format=false --tlog-upload=false $image
        cosign copy $HOST/admin/app:v1 $HOST/admin/copy:v1
        cosign verify --key cosign.pub --new-bundle-format=false --insecure-ignore-tlog $HOST/admin/copy:v1";
    assert!(Secured::new().await.sh(script).await.contains("docker-manifest-digest"));
}
