//! Somewhere for mail to go: a few lines of SMTP in this process, or aiosmtpd.

use std::fs;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};

use super::{TestApp, eventually};

/// Its headers and its body, as they were sent.
#[derive(Clone, Debug)]
pub struct ReceivedEmail(pub String);

impl ReceivedEmail {
    pub fn header(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap()
    }

    /// The word that follows.
    #[track_caller]
    pub fn after(&self, words: &str) -> String {
        let (_, rest) =
            self.0.split_once(words).unwrap_or_else(|| panic!("no {words:?} in {}", self.0));
        rest.split_whitespace().next().unwrap().to_owned()
    }

    pub fn code(&self) -> String {
        self.after("Your code is")
    }

    pub fn token(&self) -> String {
        self.after("token=")
    }
}

/// It takes all mail, but for `bounce@`, which it refuses by name as real servers do.
pub struct Sink(Arc<Mutex<Vec<ReceivedEmail>>>);

impl TestApp {
    pub async fn with_mail(settings: &[(&str, &str)]) -> (Self, Sink) {
        let (address, sink) = Sink::start().await;
        (Self::mailing_to(address, settings).await, sink)
    }

    pub async fn mailing_to(address: SocketAddr, settings: &[(&str, &str)]) -> Self {
        let url = format!("smtp://{address}");
        let mail = [("MAIL__URL", &*url), ("MAIL__FROM", "Purser <purser@example.com>")];
        Self::with(&[&mail, settings].concat()).await
    }
}

impl Sink {
    pub async fn start() -> (SocketAddr, Self) {
        let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, sink) = (socket.local_addr().unwrap(), Sink(Arc::default()));
        let letters = sink.0.clone();
        tokio::spawn(async move {
            loop {
                converse(socket.accept().await.unwrap().0, &letters).await;
            }
        });
        (address, sink)
    }

    pub fn take(&self) -> Vec<ReceivedEmail> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    /// Runs the jobs, and takes what arrived.
    pub async fn all(&self, app: &TestApp) -> Vec<ReceivedEmail> {
        app.server.run_jobs().await.unwrap();
        self.take()
    }

    pub async fn one(&self, app: &TestApp) -> ReceivedEmail {
        let [letter] = self.all(app).await.try_into().unwrap();
        letter
    }
}

async fn converse(stream: TcpStream, letters: &Mutex<Vec<ReceivedEmail>>) {
    let (reader, mut writer) = stream.into_split();
    let (mut lines, mut letter) = (BufReader::new(reader).lines(), None::<String>);
    writer.write_all(b"220 ready\r\n").await.unwrap();
    while let Ok(Some(line)) = lines.next_line().await {
        let reply = match (&mut letter, line.as_str()) {
            (Some(_), ".") => {
                letters.lock().unwrap().extend(letter.take().map(ReceivedEmail));
                "250 taken".to_owned()
            }
            (Some(text), _) => {
                *text += &format!("{line}\n");
                continue;
            }
            (None, "DATA") => {
                letter = Some(String::new());
                "354 go on".to_owned()
            }
            (None, _) if line.contains("<bounce@") => format!("550 no such mailbox: {line}"),
            (None, _) => "250 ok".to_owned(),
        };
        writer.write_all(format!("{reply}\r\n").as_bytes()).await.ok();
    }
}

/// A real SMTP server that keeps its address while it is stopped.
pub struct Aiosmtpd {
    pub address: SocketAddr,
    dir: TempDir,
    child: Option<Child>,
}

impl Aiosmtpd {
    pub fn stopped() -> Self {
        // On an address of its own, no other test takes the port in the meantime.
        let address = std::net::TcpListener::bind("127.0.0.3:0").unwrap().local_addr().unwrap();
        Self { address, dir: tempfile::tempdir().unwrap(), child: None }
    }

    pub async fn start(&mut self) {
        let mut python = Command::new("python3");
        python.args(["-m", "aiosmtpd", "-n", "-l", &self.address.to_string()]);
        python.args(["-c", "aiosmtpd.handlers.Mailbox"]).arg(self.maildir()).kill_on_drop(true);
        let child = self.child.insert(python.spawn().unwrap());
        eventually("aiosmtpd to listen", async || {
            assert!(child.try_wait().unwrap().is_none(), "aiosmtpd stopped; is it installed?");
            TcpStream::connect(self.address).await.ok()
        })
        .await;
    }

    pub fn maildir(&self) -> std::path::PathBuf {
        self.dir.path().join("mail")
    }

    /// Runs the jobs, and takes what arrived.
    pub async fn all(&self, app: &TestApp) -> Vec<ReceivedEmail> {
        app.server.run_jobs().await.unwrap();
        let take = |path: std::path::PathBuf| {
            let letter = ReceivedEmail(fs::read_to_string(&path).unwrap());
            fs::remove_file(path).unwrap();
            letter
        };
        super::process::files_under(&self.maildir().join("new")).into_iter().map(take).collect()
    }
}
