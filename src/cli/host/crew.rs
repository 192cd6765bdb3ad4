//! `purser crew`

use clap::Subcommand;

use super::Host;
use crate::cli::terminal::{Expires, Listing, say};
use crate::error::{Error, Result};
use crate::policy::{CrewRole, Permission};
use crate::services::hold::{CrewRecord, NewCrew, Subject};

#[derive(Subcommand)]
pub enum Command {
    /// Add someone to the crew, or replace their record
    Add {
        /// A username, a handle, a DID, '*' or '*.example.com'
        who: Subject,
        /// reader, member or admin
        #[arg(long, default_value = "member")]
        role: CrewRole,
        /// Override the role's permissions with any of blob:read, blob:write, blob:delete
        #[arg(long, value_delimiter = ',')]
        permissions: Option<Vec<Permission>>,
        /// A duration, a time, or never
        #[arg(long, value_name = "WHEN", default_value = "never")]
        expires: Expires,
    },
    /// Remove someone from the crew
    Remove {
        /// A username, a handle, a DID, a pattern, or the record's ID
        who: Subject,
    },
    /// List the crew
    List(Listing),
}

impl Command {
    pub async fn run(self, host: &Host) -> Result<()> {
        match self {
            Self::Add { who, role, permissions, expires } => {
                let handle = matches!(who, Subject::Handle(_)).then(|| format!(" ({who})"));
                let new = NewCrew {
                    role: Some(role),
                    permissions: permissions.map(FromIterator::from_iter),
                    expires_at: expires.from(host.context.now()),
                    ..who.into()
                };
                let CrewRecord { member, crew_id, expiry, .. } =
                    host.hold.add_crew(&host.permit_on_hold().await?, new).await?;
                let handle = handle.unwrap_or_default();
                say(format!("{member}{handle} is crew, as {role} ({crew_id}), expires {expiry}"))
            }
            Self::Remove { who } => {
                let permit = host.permit_on_hold().await?;
                let id = match who.to_string().parse() {
                    Ok(id) => id,
                    Err(_) => {
                        let viewer = host.permit_on_hold().await?;
                        let who = host.hold.pin(who).await?;
                        let record = host.hold.crew_record(&viewer, &who).await?;
                        record
                            .ok_or_else(|| Error::not_found(&format!("crew record for {who}")))?
                            .crew_id
                    }
                };
                let removed = host.hold.remove_crew(&permit, &id).await?;
                say(format!("removed the crew record of {}", removed.member))
            }
            Self::List(listing) => list(host, &listing).await,
        }
    }
}

async fn list(host: &Host, listing: &Listing) -> Result<()> {
    let permit = host.permit_on_hold().await?;
    let headings = ["WHO", "ROLE", "PERMISSIONS", "EXPIRES", "ID"];
    let cells = |CrewRecord { member, role, permissions, expiry, crew_id, .. }: &CrewRecord| {
        let permissions = permissions.join(",");
        let handle =
            member.handle.as_ref().map(|handle| format!(" ({handle})")).unwrap_or_default();
        [
            format!("{member}{handle}"),
            role.to_string(),
            permissions,
            expiry.to_string(),
            crew_id.to_string(),
        ]
    };
    let fetch = async |request: &_| host.hold.crew(&permit, request).await;
    listing.print("the captain has no crew; see `purser crew add`", headings, cells, fetch).await
}
