//! `purser explain`

use clap::Args;
use serde_json::{Value, json};

use super::Manage;
use super::reply::{Reply, text_of};
use super::server::{Path, Server};
use crate::error::Result;
use crate::platform::config::size;
use crate::types::{Timestamp, TokenId};

#[derive(Args)]
pub struct Explain {
    /// A username, a handle, a DID, or anonymous
    account: String,
    /// pull, push or delete. For other resources, see the manual
    action: String,
    /// An image as you would give it to Docker, an incident's ID, gate:<URL> or object:<object>
    resource: String,
    /// Judge only this access token of the account
    #[arg(long, value_name = "TOKEN_ID")]
    token: Option<TokenId>,
    /// For a push, the size of its new layers, to compare with the quota
    #[arg(long, value_parser = size)]
    size: Option<u64>,
}

impl Manage for Explain {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        let Self { account, action, resource, token, size } = self;
        let who = Some(&account).filter(|name| !name.eq_ignore_ascii_case("anonymous"));
        let question = json!({"account": who, "action": action, "resource": resource, "token_id": token, "size": size});
        let answer = server.post(&Path::Private("/policy/explain".into()), question).await?;
        let verdict = if answer.is("allowed") { "may" } else { "may not" };
        let resource = answer.text("resource");
        let through =
            answer.at("grant_id").as_str().map(|id| format!(", through {id}")).unwrap_or_default();
        let lines = [
            format!(
                "{account} {verdict} {action} {}",
                resource.strip_prefix("repository:").unwrap_or(&resource)
            ),
            format!("{} (rule: {}{through})", answer.text("reason"), answer.text("rule")),
        ];
        let lines = (lines.into_iter())
            .chain(answer.list("notes").iter().map(text_of))
            .chain(
                answer
                    .list("unmet")
                    .iter()
                    .filter(|_| !answer.is("allowed"))
                    .map(|it| format!("unmet: {}", text_of(it))),
            )
            .chain(section("credentials", answer.list("credentials"), describe_credential))
            .chain(section("recent refusals", answer.list("recent_refusals"), describe_refusal));
        server.print(&answer, lines.collect::<Vec<_>>().join("\n"))
    }
}

fn section(heading: &str, items: &[Value], describe: fn(&Value) -> String) -> Option<String> {
    let lines = items.iter().map(|item| format!("\n  {}", describe(item).trim_end()));
    (!items.is_empty()).then(|| format!("\n{heading}:{}", lines.collect::<String>()))
}

fn describe_credential(credential: &Value) -> String {
    let name = credential
        .at("token_id")
        .as_str()
        .map_or("password".into(), |_| credential.text("token_id"));
    let verdict = credential
        .at("refused_by")
        .as_str()
        .map_or("no obstacle".into(), |_| credential.text("refused_by"));
    let scopes: Vec<_> = credential.list("scopes").iter().map(text_of).collect();
    format!("{name}  {verdict}  {}", scopes.join(" "))
}

fn describe_refusal(entry: &Value) -> String {
    let at = entry
        .text("at")
        .parse()
        .map(Timestamp::to_second)
        .map(|at| at.to_string())
        .unwrap_or_default();
    let about = if entry.at("detail").is_null() { "resource_id" } else { "detail" };
    let fields = ["action", "reason", about, "credential_id"].map(|field| entry.text(field));
    fields
        .into_iter()
        .filter(|text| !text.is_empty())
        .fold(at, |line, text| format!("{line}  {text}"))
}
