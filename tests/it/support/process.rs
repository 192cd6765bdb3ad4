//! A data folder with a database of its own, and the real binary run on it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::database::{Database, Schema};
use super::{Docker, Site, Value, eventually};

/// For a test of what only one machine does, whatever the suite runs on.
pub const NO_BUCKET: (&str, &str) = ("STORAGE__URL", "");

pub struct Home {
    pub dir: TempDir,
    pub environment: BTreeMap<String, String>,
    /// On Postgres only. Shared with the other nodes of the installation.
    database: Option<Arc<Database>>,
}

impl Home {
    fn empty() -> Self {
        let mut home = Self {
            dir: tempfile::tempdir().unwrap(),
            environment: BTreeMap::new(),
            database: None,
        };
        home.set(&[
            ("DATA_DIR", home.data().to_str().unwrap()),
            ("LISTEN", "127.0.0.1:0"),
            ("ADMIN_LISTEN", "127.0.0.1:0"),
        ]);
        home
    }

    /// Settings are named as in the environment, without `PURSER_`.
    pub async fn new(settings: &[(&str, &str)]) -> Self {
        Self::with_schema(Schema::Empty, settings).await
    }

    pub(super) async fn with_schema(schema: Schema, settings: &[(&str, &str)]) -> Self {
        let mut home = Self::empty();
        if let Some(database) = Database::create(schema).await {
            home.set(&[("DATABASE_URL", database.url.as_str())]);
            home.database = Some(Arc::new(database));
        }
        if let Ok(endpoint) = std::env::var("TEST_S3_URL") {
            home.use_bucket(&endpoint);
        }
        home.set(settings);
        home
    }

    /// To that server a bucket is a folder, so tests can look at blobs as they do on a disk. The keys stay
    /// in the data folder for the same reason.
    fn use_bucket(&mut self, endpoint: &str) {
        let name = self.dir.path().file_name().unwrap().as_encoded_bytes();
        let name = data_encoding::HEXLOWER.encode(name.strip_prefix(b".tmp").unwrap());
        let folder = self.dir.path().join("bucket");
        fs::create_dir(&folder).unwrap();
        let buckets = PathBuf::from(std::env::var("TEST_S3_FOLDER").unwrap());
        std::os::unix::fs::symlink(folder, buckets.join(&name)).unwrap();
        self.set(&[
            ("STORAGE__URL", &format!("s3://{name}")),
            ("STORAGE__ENDPOINT", endpoint),
            ("STORAGE__ACCESS_KEY_ID", "purser"),
            ("STORAGE__SECRET_ACCESS_KEY", "only-for-tests"),
            ("STORAGE__HOLDS_KEYS", "false"),
        ]);
    }

    /// On SQLite and a disk, whatever the suite runs on.
    pub fn on_disk(settings: &[(&str, &str)]) -> Self {
        let mut home = Self::empty();
        home.set(settings);
        home
    }

    /// The same settings, and an empty data folder.
    pub fn another_node(&self) -> Self {
        let mut node = Self {
            dir: tempfile::tempdir().unwrap(),
            environment: self.environment.clone(),
            database: self.database.clone(),
        };
        node.set(&[("DATA_DIR", node.data().to_str().unwrap())]);
        node
    }

    pub fn setting(&self, name: &str) -> &str {
        &self.environment[&format!("PURSER_{name}")]
    }

    pub fn has_bucket(&self) -> bool {
        self.environment.get("PURSER_STORAGE__URL").is_some_and(|url| url.starts_with("s3:"))
    }

    pub fn blobs(&self) -> PathBuf {
        if self.has_bucket() { self.dir.path().join("bucket") } else { self.data().join("blobs") }
    }

    pub fn chunk_file(&self, index: u32) -> PathBuf {
        let is_it = |file: &PathBuf| *file.file_stem().unwrap() == *index.to_string();
        self.files("blobs/evidence").into_iter().find(is_it).unwrap()
    }

    /// In the folder that commands run in. Gives its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.dir.path().join(name);
        fs::write(&path, content).unwrap();
        path.to_str().unwrap().to_owned()
    }

    /// In that folder too, with `$PURSER` and the settings.
    pub async fn sh(&self, script: &str) -> Output {
        let mut shell = Command::new("bash");
        shell.args(["-euo", "pipefail", "-c", script]).current_dir(&self.dir).kill_on_drop(true);
        shell
            .envs(&self.environment)
            .env("PURSER", env!("CARGO_BIN_EXE_purser"))
            .env("no_proxy", "*");
        run(shell, "").await
    }

    pub fn set(&mut self, settings: &[(&str, &str)]) {
        self.environment.extend(
            settings.iter().map(|(name, text)| (format!("PURSER_{name}"), text.to_string())),
        );
    }

    pub fn data(&self) -> PathBuf {
        self.dir.path().join("data")
    }

    /// Every file under a folder of the data folder. `blobs` is wherever those are, with those on their way.
    pub fn files(&self, under: &str) -> Vec<PathBuf> {
        match Path::new(under).strip_prefix("blobs") {
            Ok(rest) => [self.blobs(), self.data().join("spool")]
                .iter()
                .flat_map(|it| files_under(&it.join(rest)))
                .collect(),
            Err(_) if under.is_empty() => [self.data(), self.dir.path().join("bucket")]
                .iter()
                .flat_map(|it| files_under(it))
                .collect(),
            Err(_) => files_under(&self.data().join(under)),
        }
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_purser"));
        command.args(arguments.split_whitespace()).current_dir(&self.dir);
        command.env_clear().envs(&self.environment).kill_on_drop(true);
        command
    }

    pub async fn purser(&self, arguments: &str) -> Output {
        self.purser_with_input(arguments, "").await
    }

    pub async fn purser_with_input(&self, arguments: &str, input: &str) -> Output {
        run(self.command(arguments), input).await
    }

    /// Starts `purser serve`, and waits for it to say that it is ready.
    pub async fn serve(&self, flags: &str) -> Process {
        self.watch(self.command(&format!("serve {flags}"))).await
    }

    /// The same, after a line of shell that sets its surroundings up, in a mount namespace of its own.
    pub async fn serve_after(&self, line: &str) -> Process {
        let mut command = Command::new("unshare");
        let script = format!(r#"{line}; exec "$0" serve --init"#);
        command.args([
            "--map-root-user",
            "--mount",
            "sh",
            "-ec",
            &script,
            env!("CARGO_BIN_EXE_purser"),
        ]);
        command.current_dir(&self.dir).envs(&self.environment).kill_on_drop(true);
        self.watch(command).await
    }

    pub async fn watch(&self, mut command: Command) -> Process {
        let log = tempfile::NamedTempFile::new_in(&self.dir).unwrap();
        let file = fs::OpenOptions::new().append(true).open(&log).unwrap();
        let mut child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        let ready = eventually("the server to be ready", async || {
            let text = fs::read_to_string(&log).unwrap();
            assert!(child.try_wait().unwrap().is_none(), "the server stopped: {text}");
            let mut lines =
                text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            lines.find(|line| line["message"] == "ready")
        })
        .await;
        let address = |field: &str| ready[field].as_str().unwrap().parse().unwrap();
        Process { site: Site::new(address("listen"), address("admin_listen")), child, log }
    }

    pub fn first_login_text(&self) -> String {
        fs::read_to_string(self.data().join("first-login.txt")).unwrap()
    }

    /// What `--init` wrote after a label such as `Password:`.
    pub fn first_login(&self, label: &str) -> String {
        let text = self.first_login_text();
        text.lines().find_map(|line| line.trim().strip_prefix(label)).unwrap().trim().to_owned()
    }

    pub fn first_docker(&self, server: &Process) -> Docker {
        Docker(server.site.basic("admin", &self.first_login("Token:")))
    }
}

pub struct Process {
    pub site: Site,
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Process {
    /// Standard output and standard error together.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub async fn logs(&self, words: &str) {
        eventually(words, async || self.log().contains(words).then_some(())).await
    }

    pub fn id(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub async fn signal(&self, name: &str) {
        let mut kill = Command::new("sh");
        kill.args(["-c", &format!("kill -{name} {}", self.id())]);
        run(kill, "").await.succeeds();
    }

    pub async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    /// A line of its `/proc/…/status`, in bytes.
    pub fn memory(&self, measure: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(measure)).unwrap();
        line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<u64>().unwrap() * 1024
    }

    /// Whether it ended well.
    pub async fn ends(&mut self) -> bool {
        self.child.wait().await.unwrap().success()
    }
}

pub async fn run(mut command: Command, input: &str) -> Output {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let program = command.as_std().get_program().to_owned();
    let mut child =
        command.spawn().unwrap_or_else(|error| panic!("cannot run {program:?}: {error}"));
    // A command that fails early never reads its input.
    child.stdin.take().unwrap().write_all(input.as_bytes()).await.ok();
    child.wait_with_output().await.unwrap().into()
}

pub fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().flat_map(|entry| files_under(&entry.path())).collect(),
        Err(_) => path.is_file().then(|| path.to_owned()).into_iter().collect(),
    }
}

impl From<std::process::Output> for Output {
    fn from(output: std::process::Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            success: output.status.success(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }
}

#[derive(Debug)]
pub struct Output {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Gives standard output.
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert!(self.success, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn fails_saying(self, words: &str) -> Self {
        assert!(!self.success && self.stderr.contains(words), "expected {words:?}: {self:?}");
        self
    }
}
