//! Real cosign, Helm, ORAS and Syft make the content, and every command that its pages offer is run.

use std::collections::BTreeSet;

use crate::support::*;

/// `$SIGN` keeps cosign from contacting Sigstore's services.
const CONTENT: &str = r#"
echo $TOKEN | crane auth login $HOST -u admin --password-stdin
mkdir -p root/lib/apk/db root/etc
echo ID=alpine > root/etc/os-release
for arch in amd64 arm64; do
  printf 'P:musl\nV:1.2.5-r0\nA:%s\nL:MIT\n\nP:zlib\nV:1.3.1-r1\nL:Zlib\n\n' $arch > root/lib/apk/db/installed
  tar -C root -cf layer.tar .
  crane append --oci-empty-base -f layer.tar -t $HOST/admin/app:$arch
  crane mutate --set-platform linux/$arch $HOST/admin/app:$arch
done
crane index append -m $HOST/admin/app:amd64 -m $HOST/admin/app:arm64 -t $HOST/admin/app:multi
crane delete $HOST/admin/app:arm64
for tag in bundled older unsigned p384 p521 rsa; do
  crane mutate --label tag=$tag $HOST/admin/app:amd64 -t $HOST/admin/app:$tag
done
at() { echo $HOST/admin/${1%:*}@$(crane digest $HOST/admin/$1); }

cosign generate-key-pair
SIGN="--key cosign.key --use-signing-config=false --tlog-upload=false --yes"
cosign sign $SIGN $(at app:bundled)
cosign sign $SIGN --new-bundle-format=false $(at app:older)
cosign sign $SIGN --new-bundle-format=false --recursive $(at app:multi)
openssl genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-384 -out p384.pem
openssl genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-521 -out p521.pem
openssl genpkey -algorithm rsa -out rsa.pem
for key in p384 p521 rsa; do
  cosign import-key-pair --key $key.pem --output-key-prefix $key
  cosign sign ${SIGN/cosign/$key} $(at app:$key)
done
syft -q registry:$(at app:amd64) -o spdx-json=spdx.json -o cyclonedx-json=cyclonedx.json -o syft-json=syft.json
cosign attest $SIGN --type spdxjson --predicate spdx.json $(at app:bundled)
cosign attest $SIGN --type spdxjson --predicate spdx.json $(at app:unsigned)
cosign attest $SIGN --new-bundle-format=false --type cyclonedx --predicate cyclonedx.json $(at app:older)
oras attach --plain-http --artifact-type application/vnd.syft+json $(at app:multi) syft.json

helm create chart
helm package --version 1.0.0+build chart
helm push --plain-http chart-1.0.0+build.tgz oci://$HOST/admin
cosign sign $SIGN $(at chart:1.0.0_build)
echo notes > notes.txt
oras push --plain-http $HOST/admin/files:v1 notes.txt
$PURSER repo set 'admin/*' --require-signature --signing-key={release=cosign,p384=p384,p521=p521,rsa=rsa}.pub
"#;

#[tokio::test]
#[ignore = "needs a Docker daemon, cosign, crane, Helm, jq, OpenSSL, ORAS and Syft; tests/full.sh runs it"]
async fn each_artifact_is_named_and_its_commands_work() {
    let home = Home::new(&[("HOLD__PUBLIC", "true"), ("RATE_LIMIT__ENABLED", "false")]).await;
    let server = home.serve("--init").await;
    let setup = format!(
        "export HOST=localhost:{} TOKEN={} HOME=$PWD DOCKER_CONFIG=$PWD/docker DOCKER_HOST=$TEST_DOCKER_HOST \
         PATH=$TEST_CONDA/bin:$PATH COSIGN_PASSWORD= SYFT_CHECK_FOR_APP_UPDATE=false \
         TUF_MIRROR=http://127.0.0.1:1 HTTPS_PROXY=http://127.0.0.1:1",
        server.site.public.port(),
        home.first_login("Token:"),
    );
    home.sh(&format!("{setup}\n{CONTENT}")).await.succeeds();
    let visitor = server.site.anonymous();
    let page = async |path: &str| visitor.get(&format!("/r/admin/{path}")).await.is(200);
    eventually("the keys", async || page("app").await.words().contains("Signed by").then_some(()))
        .await;

    page("app")
        .await
        .reads(&["8 tags", "Signed by p384", "Signed by p521", "Signed by rsa"])
        .lacks(&[".sig", ".att"]);
    let packages = ["musl 1.2.5-r0 apk MIT", "zlib 1.3.1-r1 apk Zlib"];
    for (tag, format) in [("bundled", "SPDX"), ("older", "CycloneDX"), ("multi", "Syft")] {
        page(&format!("app:{tag}")).await.reads(&["Signed by release", format]).reads(&packages);
    }
    page("app:multi?q=ZL")
        .await
        .reads(&["linux/arm64", "1 matching package", "zlib"])
        .lacks(&["musl"]);
    page("app:unsigned")
        .await
        .reads(&["SBOM", "none of its keys has signed this"])
        .lacks(&["Signature ", "docker pull"]);
    page("chart").await.reads(&["Helm chart", "Signed by release"]).lacks(&["docker"]);

    // A visitor has no credentials, so the commands run under `require_signature`.
    let mut pending =
        vec!["/r/admin/app".to_owned(), "/r/admin/chart".into(), "/r/admin/files".into()];
    home.purser("repo set admin/files --require-signature=false").await.succeeds();
    eventually("the setting", async || page("files").await.copyable().pop()).await;
    let (mut visited, mut commands) = (BTreeSet::new(), BTreeSet::new());
    while let Some(path) = pending.pop() {
        if visited.insert(path.clone()) {
            let page = visitor.get(&path).await.is(200);
            commands.extend(page.copyable());
            pending.extend(page.links(r#"href="/r/"#));
        }
    }
    for (number, command) in commands.iter().enumerate() {
        let output = home
            .sh(&format!(
                "{setup}; unset DOCKER_CONFIG; mkdir -p run/{number}; cd run/{number}\n{command}"
            ))
            .await;
        assert!(output.success, "{command}: {output:?}");
    }
    for start in [
        "docker pull",
        "helm pull",
        "oras pull",
        "oras blob fetch",
        "cosign verify --key env://KEY --insecure",
        "--new-bundle-format=false",
    ] {
        assert!(commands.iter().any(|it| it.contains(start)), "no page offers {start}");
    }
    home.sh(
        "for file in notes.txt syft.json chart-1.0.0+build.tgz; do cmp $file $(ls run/*/$file | head -1); done
         for file in run/*/sbom.json; do jq -e '.spdxVersion // .bomFormat' $file; done",
    )
    .await
    .succeeds();
    let refused = home
        .sh(&format!("{setup}; unset DOCKER_CONFIG; docker pull $HOST/admin/app:unsigned"))
        .await;
    refused.fails_saying("signed with one of its signing keys");
}
