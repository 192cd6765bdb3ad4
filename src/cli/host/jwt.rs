//! `purser jwt`

use clap::Subcommand;

use super::Host;
use crate::cli::terminal::say;
use crate::error::Result;
use crate::policy::Server;
use crate::services::identity::Rotation;

#[derive(Subcommand)]
pub enum Command {
    /// Sign with a new key from now on
    Rotate {
        /// Also reject every JWT signed with an earlier key. Refresh tokens keep working
        #[arg(long)]
        revoke: bool,
    },
}

impl Command {
    pub async fn run(self, host: &Host) -> Result<()> {
        let Self::Rotate { revoke } = self;
        host.identity.rotate_jwt_key(&host.permit(Server)?, Rotation { revoke }).await?;
        let earlier = if revoke { "are refused" } else { "work until they expire" };
        say(format!("JWTs have a new key, and earlier ones {earlier}"))
    }
}
