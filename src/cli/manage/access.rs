//! `purser access`, and the list of remaining access that follows each removal.

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::Manage;
use super::reply::Reply;
use super::server::{Path, Server};
use crate::cli::terminal::{confirm, note, say};
use crate::error::Result;
use crate::services::access::Status;
use crate::services::hold::Subject;
use crate::types::NamespaceName;

#[derive(Subcommand)]
pub enum Command {
    /// List the crew records, teams and grants that give someone access
    Show(Whose),
    /// Remove every such record that names only them
    Revoke(Whose),
}

#[derive(Args)]
pub struct Whose {
    /// A username, a handle, a DID or a pattern
    who: Subject,
    /// Only the records in this namespace. Required unless you manage every team
    #[arg(long)]
    namespace: Option<NamespaceName>,
}

#[derive(Args)]
pub struct Remaining {
    /// Also remove the rest of their access, as `purser access revoke` does
    #[arg(long)]
    all: bool,
}

impl Manage for Command {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        let holdings = match &self {
            Self::Show(whose) => whose.show(server).await?,
            Self::Revoke(whose) => whose.revoke(server).await?,
        };
        server.print(
            &holdings,
            describe(&holdings, if matches!(self, Self::Show(_)) { "has" } else { "still has" }),
        )
    }
}

impl Whose {
    async fn show(&self, server: &Server<'_>) -> Result<Value> {
        let query = [
            ("who", Some(self.who.to_string())),
            ("namespace", self.namespace.as_deref().map(str::to_owned)),
        ];
        server.get(&Path::Either("/access".into()).query(query)).await
    }

    async fn revoke(&self, server: &Server<'_>) -> Result<Value> {
        server
            .post(
                &Path::Either("/access/revoke".into()),
                json!({"who": self.who, "namespace": self.namespace}),
            )
            .await
    }
}

impl Remaining {
    /// Prints `removed`, then the access that `who` still has, and offers to remove that. A caller who
    /// may not see all of it sees what counts in `namespace`.
    pub async fn report(
        &self,
        server: &Server<'_>,
        who: &str,
        namespace: Option<&str>,
        removed: String,
    ) -> Result<()> {
        let me = server.get(&Path::Either("/whoami".into())).await?;
        let namespace =
            namespace.filter(|_| !me.is("manages_all_teams") && me.text("username") != who);
        let whose = Whose { who: who.parse()?, namespace: namespace.map(str::parse).transpose()? };
        if !server.json {
            say(removed)?;
        }
        let holdings = match self.all {
            true => whose.revoke(server).await?,
            // The removal has succeeded, even if it took away the caller's right to ask.
            false => whose.show(server).await.unwrap_or_else(|error| {
                note(format!("cannot list the access that remains: {error}"));
                Value::Null
            }),
        };
        if holdings.is_null() {
            return Ok(());
        }
        server.print(&holdings, describe(&holdings, "still has"))?;
        if server.json || !holdings.list("sources").iter().any(|source| source.is("removable")) {
            return Ok(());
        }
        match confirm("Remove that too?")? {
            Some(true) => say(describe(&whose.revoke(server).await?, "still has")),
            _ => {
                let namespace =
                    namespace.map(|it| format!(" --namespace {it}")).unwrap_or_default();
                say(format!("to remove that too, run: purser access revoke '{who}'{namespace}"))
            }
        }
    }
}

fn describe(holdings: &Value, verb: &str) -> String {
    let (who, sources) = (holdings.text("who"), holdings.list("sources"));
    let place = Some(holdings.text("namespace"))
        .filter(|it| !it.is_empty())
        .map(|it| format!(" in {it}"))
        .unwrap_or_default();
    if sources.is_empty() {
        return format!("no crew record, team or grant gives {who} access{place}");
    }
    let lines = sources
        .iter()
        .map(|source| format!("\n  {}, expires {}", source.text("description"), source.expiry()));
    let obstacle = holdings.text("status").parse().ok().and_then(Status::obstacle);
    let caveat =
        obstacle.map(|why| format!("\nnone of that works now, because {why}")).unwrap_or_default();
    format!("{who} {verb} this access{place}:{}{caveat}", lines.collect::<String>())
}
