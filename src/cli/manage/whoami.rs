//! `purser whoami`

use clap::Args;

use super::Manage;
use super::reply::{Reply, text_of};
use super::server::{Path, Server};
use crate::error::Result;

#[derive(Args)]
pub struct WhoAmI {}

impl Manage for WhoAmI {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        let me = server.get(&Path::Either("/whoami".into())).await?;
        let mut lines = vec![match me.text("username") {
            name if name.is_empty() => format!("host, with full access to {}", server.describe()),
            name => format!("{name} ({}) on {}", me.text("role"), server.describe()),
        }];
        if !me.at("token_id").is_null() {
            let scopes: Vec<_> = me.list("scopes").iter().map(text_of).collect();
            lines.push(format!(
                "with the token {}, limited to {}",
                me.text("token_id"),
                scopes.join(" ")
            ));
        }
        lines.extend(me.list("access").iter().map(text_of));
        server.print(&me, lines.join("\n  "))
    }
}
