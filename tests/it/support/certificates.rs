//! Authorities and certificates, made by OpenSSL in a test's own folder.

use super::Home;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";

impl Home {
    /// Makes `<name>.pem` and `<name>.key`.
    pub async fn make_authority(&self, name: &str) {
        let line = format!(
            "openssl req -x509 {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.pem"
        );
        self.sh(&line).await.succeeds();
    }

    /// The same, for a server or a client with these alternative names.
    pub async fn certify(&self, authority: &str, name: &str, names: &str) {
        let line = format!(
            "openssl req -x509 {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.pem \
             -CA {authority}.pem -CAkey {authority}.key -addext subjectAltName={names} \
             -addext basicConstraints=critical,CA:false -addext extendedKeyUsage=serverAuth,clientAuth"
        );
        self.sh(&line).await.succeeds();
    }

    /// Makes `ca.pem`, and `server.pem` for loopback.
    pub async fn make_certificates(&self) {
        self.make_authority("ca").await;
        self.certify("ca", "server", "DNS:localhost,IP:127.0.0.1").await;
    }

    /// Makes those certificates, and serves both listeners with them.
    pub async fn use_tls(&mut self) {
        self.make_certificates().await;
        for section in ["TLS", "ADMIN_TLS"] {
            for (setting, file) in [("CERT_FILE", "server.pem"), ("KEY_FILE", "server.key")] {
                self.set(&[(
                    &format!("{section}__{setting}"),
                    self.dir.path().join(file).to_str().unwrap(),
                )]);
            }
        }
    }

    /// Writes `revoked.pem`, the list of `ca`, with these certificates added.
    pub async fn revoke(&self, names: &[&str]) {
        self.write(
            "ca.conf",
            "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n",
        );
        let ca = "openssl ca -config ca.conf -cert ca.pem -keyfile ca.key";
        let revoking: String =
            names.iter().map(|name| format!("{ca} -revoke {name}.pem; ")).collect();
        self.sh(&format!(
            "touch index; echo 01 > number; {revoking} {ca} -gencrl -crldays 2 -out revoked.pem"
        ))
        .await
        .succeeds();
    }
}
