//! A company's access comes from one file and one command, and skopeo gets exactly that.

use crate::support::*;

/// What each account can do in `payments/app`, `search/app` and `platform/app`: pull (r), push (w), delete (d).
const INTENDED: &str = "\
lead rwd r-- r--
dev rw- rwd r--
ops --- --- rwd
contractor r-- --- ---
ci-payments rw- --- ---
ci-search --- rw- r--
ci-platform --- --- rw-
cluster r-- r-- r--
";

const TRY_EVERYTHING: &str = r#"
    export REGISTRY_AUTH_FILE=$PWD/auth.json
    umoci init --layout images
    for tag in kept doomed; do
      umoci new --image images:$tag
      umoci config --image images:$tag --config.cmd /$tag
    done
    sign_in() { echo "$1:$($PURSER token create "$1" --scope 'repository:*:*' 2>/dev/null)"; }
    push() { skopeo copy -q --dest-tls-verify=false --dest-creds "$1" "oci:images:$2" "$image:$2"; }
    try() { if "${@:2}" >/dev/null 2>error; then printf "$1"; else grep -qiE 'denied|name.unknown|may not exist' error || exit; printf -; fi; }
    captain=$(sign_in admin)
    for team in payments search platform; do
      image=docker://$HOST/$team/app
      push "$captain" kept
      push "$captain" doomed
    done
    for account in $ACCOUNTS; do
      credentials=$(sign_in "$account")
      printf %s "$account"
      for team in payments search platform; do
        image=docker://$HOST/$team/app
        printf ' '
        try r skopeo copy -q --src-tls-verify=false --src-creds "$credentials" "$image:kept" oci:pulled:it
        try w push "$credentials" kept
        try d skopeo delete --tls-verify=false --creds "$credentials" "$image:doomed"
        [ -s error ] || push "$captain" doomed
      done
      echo
    done
"#;

/// Applies the file to an empty server, checks the table of access, and gives the server's export.
async fn gives_the_intended_table(file: &str) -> String {
    let home = Home::new(&[]).await;
    let server = home.serve("--init").await;
    home.write("access.toml", file);
    assert!(home.purser("apply access.toml").await.succeeds().contains("+ team payments"));
    assert_eq!(home.purser("apply access.toml --prune").await.succeeds(), "no changes\n");
    let accounts: Vec<_> = INTENDED.lines().map(|row| row.split(' ').next().unwrap()).collect();
    let script =
        format!("HOST={} ACCOUNTS='{}'{TRY_EVERYTHING}", server.site.public, accounts.join(" "));
    assert_eq!(home.sh(&script).await.succeeds(), INTENDED);
    home.purser("export").await.succeeds()
}

#[tokio::test]
#[ignore = "needs skopeo and umoci; tests/full.sh runs it"]
async fn one_file_gives_real_clients_the_intended_access_and_so_does_its_export() {
    let exported = gives_the_intended_table(include_str!("company.toml")).await;
    assert_eq!(gives_the_intended_table(&exported).await, exported);
}
