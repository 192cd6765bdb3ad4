//! A person at a command line of their own.

use std::fs;
use std::path::PathBuf;
use std::process::Stdio;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

use super::{Caller, Home, Output, PASSWORD, Process, Site, User, Value, json, run};

/// A real server on a port of its own that it gets again after a restart, and two people.
pub struct Stage {
    pub home: Home,
    pub server: Process,
    pub owner: Terminal,
    pub contact: Terminal,
}

impl Stage {
    /// The contact has accepted, and the owner has verified their key.
    pub async fn new() -> Self {
        // On an address of its own, no other test can take the port while the server is down.
        let listen = if cfg!(target_os = "linux") { "127.0.0.2:0" } else { "127.0.0.1:0" };
        let mut home =
            Home::new(&[("SECOND_FACTOR__REQUIRED_FOR", "[]"), ("LISTEN", listen)]).await;
        let server = home.serve("--init").await;
        home.set(&[("LISTEN", &server.site.public.to_string())]);
        let (owner, contact) = (
            Terminal::of(&home, &server, "owner").await,
            Terminal::of(&home, &server, "contact").await,
        );
        owner.purser("contact keygen").await.succeeds();
        owner.purser("contact invite contact").await.succeeds();
        let fingerprint = fingerprint_in(&contact.purser("contact accept owner").await.succeeds());
        owner
            .purser(&format!("contact verify contact --fingerprint {fingerprint}"))
            .await
            .succeeds();
        Self { home, server, owner, contact }
    }

    /// A machine that has a capture token of the owner's, and nothing else.
    pub async fn camera(&self) -> Terminal {
        let token = self.home.purser("token create owner --scope incidents:capture").await;
        let server = format!("http://{}", self.server.site.public);
        let environment = vec![("PURSER_SERVER", server), ("PURSER_TOKEN", token.succeeds())];
        Terminal { environment, ..Terminal::new() }
    }

    pub async fn kill_server(&mut self) {
        self.server.kill().await;
    }

    pub async fn restart_server(&mut self) {
        self.server = self.home.serve("").await;
    }
}

pub fn fingerprint_in(output: &str) -> String {
    output.lines().find_map(|line| line.strip_prefix("fingerprint: ")).unwrap().to_owned()
}

pub struct Terminal {
    pub dir: TempDir,
    pub environment: Vec<(&'static str, String)>,
}

impl Terminal {
    pub fn new() -> Self {
        Self { dir: tempfile::tempdir().unwrap(), environment: Vec::new() }
    }

    pub async fn of(home: &Home, server: &Process, name: &str) -> Self {
        home.purser_with_input(&format!("account add {name}"), PASSWORD).await.succeeds();
        let terminal = Self::new();
        terminal
            .typing(
                &format!("login --server http://{} -u {name}", server.site.public),
                &format!("{PASSWORD}\n"),
            )
            .await
            .succeeds();
        terminal
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// What the client keeps under a folder of its own.
    pub fn kept(&self, under: &str) -> Vec<PathBuf> {
        super::process::files_under(&self.path(".config/purser").join(under))
    }

    /// The API, with the session that the client saved.
    pub fn api(&self, site: &Site) -> User {
        let saved: Value =
            serde_json::from_slice(&fs::read(self.path(".config/purser/sign-in.json")).unwrap())
                .unwrap();
        User {
            id: String::new(),
            name: String::new(),
            session: site.bearer(saved["session"].as_str().unwrap()),
            seed: String::new(),
        }
    }

    pub fn docker_token(&self) -> String {
        let saved = fs::read_to_string(self.path(".config/purser/registries.json")).unwrap();
        saved.split('"').find(|word| word.starts_with("pur_")).unwrap().to_owned()
    }

    /// `purser login`, with `approver` answering `approve` or `deny`.
    pub async fn log_in(&self, approver: &Caller, answer: &str) -> Output {
        let mut login = self.start(&format!("login --server http://{}", approver.site.public));
        let link = login.says("user_code=").await;
        let code = json!({"user_code": link.rsplit('=').next().unwrap()});
        approver.post(&format!("/v1/auth/device/{answer}"), code).await.is(200);
        login.finish().await
    }

    pub async fn run(&self, program: PathBuf, arguments: &str, input: &str) -> Output {
        run(self.program(program, arguments), input).await
    }

    fn command(&self, arguments: &str) -> Command {
        self.program(env!("CARGO_BIN_EXE_purser").into(), arguments)
    }

    fn program(&self, program: PathBuf, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command.args(arguments.split_whitespace()).current_dir(&self.dir).kill_on_drop(true);
        command.env_clear().env("HOME", self.dir.path()).envs(self.environment.clone());
        command
    }

    pub async fn purser(&self, arguments: &str) -> Output {
        self.typing(arguments, "").await
    }

    pub async fn typing(&self, arguments: &str, input: &str) -> Output {
        run(self.command(arguments), input).await
    }

    pub async fn sh(&self, script: &str) -> String {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(&self.dir);
        run(shell, "").await.succeeds()
    }

    /// Records `content` from a file, and gives the incident's ID.
    pub async fn record(&self, content: &[u8], flags: &str) -> String {
        fs::write(self.path("input"), content).unwrap();
        self.purser(&format!("incident record input {flags}")).await.succeeds().trim().to_owned()
    }

    pub fn start(&self, arguments: &str) -> Running {
        let mut command = self.command(arguments);
        Running(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        )
    }

    /// The one recording that `output` says was written.
    pub fn decrypted(&self, output: &str) -> Vec<u8> {
        fs::read(self.path(output.lines().find_map(|line| line.strip_prefix("  ")).unwrap()))
            .unwrap()
    }

    /// What was said about the download, and what it decrypted to.
    pub async fn download(&self, id: &str) -> (String, Vec<u8>) {
        let output = self.purser(&format!("incident download {id}")).await.succeeds();
        let content = self.decrypted(&output);
        (output, content)
    }
}

pub struct Running(pub Child);

impl Running {
    pub async fn feed(&mut self, bytes: &[u8]) {
        self.0.stdin.as_mut().unwrap().write_all(bytes).await.unwrap();
    }

    pub async fn first_line(&mut self) -> String {
        BufReader::new(self.0.stdout.as_mut().unwrap()).lines().next_line().await.unwrap().unwrap()
    }

    /// Reads standard error up to the line that has `words`, and gives that line.
    pub async fn says(&mut self, words: &str) -> String {
        let mut lines = BufReader::with_capacity(1, self.0.stderr.as_mut().unwrap()).lines();
        loop {
            let line = lines
                .next_line()
                .await
                .unwrap()
                .unwrap_or_else(|| panic!("it never said {words:?}"));
            if line.contains(words) {
                return line;
            }
        }
    }

    /// Closes its input, and waits for it.
    pub async fn finish(self) -> Output {
        self.0.wait_with_output().await.unwrap().into()
    }
}

pub fn node(script: &str) -> Command {
    let mut node = Command::new("node");
    node.arg(format!("{}/tests/web/{script}", env!("CARGO_MANIFEST_DIR")));
    node
}
