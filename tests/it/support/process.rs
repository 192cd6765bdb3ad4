//! A data folder with a database of its own, and the real binary run on it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::{Docker, Site, Value, eventually};

pub struct Home {
    pub dir: TempDir,
    pub environment: BTreeMap<String, String>,
}

impl Home {
    /// Settings are named as in the environment, without `PURSER_`.
    pub async fn new(settings: &[(&str, &str)]) -> Self {
        let mut home = Self { dir: tempfile::tempdir().unwrap(), environment: BTreeMap::new() };
        home.set(&[
            ("DATA_DIR", home.data().to_str().unwrap()),
            ("LISTEN", "127.0.0.1:0"),
            ("ADMIN_LISTEN", "127.0.0.1:0"),
        ]);
        if let Ok(server) = std::env::var("TEST_POSTGRES_URL") {
            let name =
                home.dir.path().file_name().unwrap().to_str().unwrap().replace('.', "purser_");
            let mut connection = PgConnection::connect(&server).await.unwrap();
            let create = sqlx::raw_sql(AssertSqlSafe(format!(r#"CREATE DATABASE "{name}""#)));
            create.execute(&mut connection).await.unwrap();
            let mut url = url::Url::parse(&server).unwrap();
            url.set_path(&name);
            home.set(&[("DATABASE_URL", url.as_str())]);
        }
        home.set(settings);
        home
    }

    pub fn set(&mut self, settings: &[(&str, &str)]) {
        self.environment.extend(
            settings.iter().map(|(name, text)| (format!("PURSER_{name}"), text.to_string())),
        );
    }

    pub fn data(&self) -> PathBuf {
        self.dir.path().join("data")
    }

    /// Every file under a folder of the data folder.
    pub fn files(&self, under: &str) -> Vec<PathBuf> {
        files_under(&self.data().join(under))
    }

    fn command(&self, arguments: &str) -> Command {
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
        let log = tempfile::NamedTempFile::new_in(&self.dir).unwrap();
        let file = fs::OpenOptions::new().append(true).open(&log).unwrap();
        let mut command = self.command(&format!("serve {flags}"));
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

    pub fn id(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub async fn signal(&self, name: &str) {
        let mut kill = Command::new("sh");
        kill.args(["-c", &format!("kill -{name} {}", self.id())]);
        run(kill, "").await.succeeds();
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
    success: bool,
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
