//! Reads the server's current items, with what else is needed to work out the impact of a change.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use sqlx::any::AnyRow;
use sqlx::{AnyPool, AssertSqlSafe, FromRow};

use super::item::{Item, Items, Key, Setting, add_terms};
use crate::error::{Code, Error, Result};
use crate::platform::store::placeholders;
use crate::policy::{Namespace, RepositoryAction, Visibility};
use crate::services::hold::{
    BarredRecord, Candidate, CrewRecord, Named, NamespaceRow, Quota, Retention, namespace_columns,
    subject_columns,
};
use crate::services::identity::AccountState;
use crate::types::{
    AccountId, Flag, NamePattern, NamespaceName, RepositoryName, Set, SigningKeys, TagPatterns,
    TeamName, Timestamp, Username,
};

/// The most rows of one kind that are read into memory.
const MAX_ROWS: usize = 200_000;
const NAMES_PER_QUERY: usize = 500;

#[derive(Default)]
pub struct Snapshot {
    /// Of the accounts and repositories, only those that an item refers to or that have settings.
    pub items: Items,
    /// The IDs of the rows behind each item. A setting has none, and only grants can have several.
    pub record_ids: BTreeMap<Key, Vec<String>>,
    /// The contents of `applied_items`.
    pub markers: HashMap<String, String>,
    /// The visibility items of repositories that a team adopted. Such a repository differs from its
    /// namespace, but would follow the next change of the namespace's visibility.
    pub unpinned: BTreeSet<Key>,
    /// The repositories among the items that have a manifest.
    pub with_images: BTreeSet<RepositoryName>,
    pub accounts: BTreeMap<Username, AccountRow>,
    /// The namespaces that have repositories, grants or settings.
    pub namespaces: BTreeMap<NamespaceName, NamespaceState>,
    pub captain: Option<AccountId>,
}

#[derive(sqlx_macros::FromRow)]
pub struct AccountRow {
    #[sqlx(flatten)]
    pub candidate: Candidate,
    pub state: AccountState,
    robot: Flag,
    team: Option<TeamName>,
}

pub struct NamespaceState {
    pub owner: Namespace,
    pub has_repositories: bool,
}

#[derive(sqlx_macros::FromRow)]
struct OwnSigning {
    signing_keys: Option<SigningKeys>,
    require_signature: Option<Flag>,
}

impl OwnSigning {
    fn settings(self) -> [Option<Setting>; 2] {
        [
            self.signing_keys.map(Setting::SigningKeys),
            self.require_signature.map(|it| Setting::RequireSignature(it.0)),
        ]
    }
}

macro_rules! select_accounts {
    ($rest:literal) => {
        concat!(
            "SELECT id, username, role, did, handle, state, robot,
                 (SELECT name FROM team_robots JOIN teams t ON t.id = team_id WHERE account_id = a.id) AS team
             FROM accounts a WHERE ",
            $rest
        )
    };
}

impl Snapshot {
    /// Also loads the accounts and repositories that the `declared` items refer to.
    pub async fn load(db: &AnyPool, declared: &[&Item]) -> Result<Self> {
        let markers = rows(db, "SELECT item, record_id FROM applied_items").await?;
        let mut this = Self { markers: markers.into_iter().collect(), ..Self::default() };
        this.load_hold(db).await?;
        this.load_teams(db).await?;
        this.load_grants(db).await?;
        this.load_namespaces(db).await?;
        let repository = |item: &&Item| {
            if let Item::Repository(name) = item { Some(name.to_string()) } else { None }
        };
        let repositories = declared.iter().filter_map(repository).collect();
        this.load_repositories(db, repositories).await?;
        let names: BTreeSet<_> = declared
            .iter()
            .copied()
            .chain(this.items.values())
            .flat_map(possible_usernames)
            .collect();
        this.load_accounts(db, names.into_iter().collect()).await?;
        Ok(this)
    }

    /// Whether an earlier apply declared the item, and it has not been replaced by hand since.
    pub fn is_applied(&self, key: &Key) -> bool {
        let is_current =
            |id: &String| self.record_ids.get(key).map_or(id.is_empty(), |ids| ids.contains(id));
        self.items.contains_key(key) && self.markers.get(&key.to_string()).is_some_and(is_current)
    }

    fn add(&mut self, item: Item, record_id: Option<&str>) {
        let key = item.key();
        if let Some(id) = record_id {
            self.record_ids.entry(key.clone()).or_default().push(id.to_owned());
        }
        match (self.items.get_mut(&key), item) {
            (Some(Item::Grants { terms, .. }), Item::Grants { terms: more, .. }) => {
                add_terms(terms, more)
            }
            (_, item) => drop(self.items.insert(key, item)),
        }
    }

    async fn load_hold(&mut self, db: &AnyPool) -> Result<()> {
        let hold =
            sqlx::query_as("SELECT coalesce(configured_public, public), captain_id FROM hold");
        let (Flag(is_public), captain) = hold.fetch_one(db).await?;
        self.captain = captain;
        self.add(Item::HoldIsPublic(is_public), None);

        let crew = concat!(
            "SELECT role, permissions, ",
            subject_columns!(),
            "FROM crew WHERE id <> 'allow-all'"
        );
        for CrewRecord { crew_id, member, role, permissions, expiry, .. } in rows(db, crew).await? {
            let Some(who) = member.person() else { continue };
            self.add(
                Item::Crew { who, role, permissions, expires_at: expiry.expires_at },
                Some(&crew_id),
            );
        }
        let bars = concat!("SELECT reason, ", subject_columns!(), "FROM barred");
        for BarredRecord { barred_id, member, reason, expiry, .. } in rows(db, bars).await? {
            let (Some(who), reason) = (member.person(), reason.filter(|it| !it.is_empty())) else {
                continue;
            };
            self.add(Item::Bar { who, reason, expires_at: expiry.expires_at }, Some(&barred_id));
        }
        Ok(())
    }

    async fn load_teams(&mut self, db: &AnyPool) -> Result<()> {
        for (id, name, description) in
            rows::<(String, _, _)>(db, "SELECT id, name, description FROM teams").await?
        {
            self.add(Item::Team { name, description }, Some(&id));
        }
        let members = "SELECT m.id, name, username, role, expires_at FROM team_members m JOIN teams t ON t.id = team_id";
        for (id, team, account, role, expires_at) in
            rows::<(String, _, _, _, _)>(db, members).await?
        {
            self.add(Item::Member { team, account, role, expires_at }, Some(&id));
        }
        Ok(())
    }

    async fn load_grants(&mut self, db: &AnyPool) -> Result<()> {
        #[derive(sqlx_macros::FromRow)]
        struct Row {
            id: String,
            repository: NamePattern,
            #[sqlx(flatten)]
            holder: Named,
            actions: Set<RepositoryAction>,
            expires_at: Option<Timestamp>,
        }
        let grants = concat!(
            "SELECT repository, actions, (SELECT name FROM teams t WHERE t.id = team_id) AS team, ",
            subject_columns!(),
            "FROM repository_grants"
        );
        for Row { id, repository, holder, actions, expires_at } in rows(db, grants).await? {
            let Some(grantee) = holder.grantee() else { continue };
            self.add(
                Item::Grants { repository, grantee, terms: [(actions, expires_at)].into() },
                Some(&id),
            );
        }
        Ok(())
    }

    async fn load_namespaces(&mut self, db: &AnyPool) -> Result<()> {
        #[derive(sqlx_macros::FromRow)]
        struct Row {
            name: NamespaceName,
            #[sqlx(flatten)]
            ownership: NamespaceRow,
            has_repositories: Flag,
            quota: Option<Quota>,
            visibility: Option<Visibility>,
            retention: Option<Retention>,
            immutable_tags: Option<TagPatterns>,
            #[sqlx(flatten)]
            signing: OwnSigning,
        }
        let in_use = concat!(
            "SELECT name, quota, visibility, retention, immutable_tags, signing_keys, require_signature,",
            namespace_columns!(),
            ", CASE WHEN EXISTS (SELECT 1 FROM repositories WHERE namespace = n.name AND deleted_at IS NULL)
                   THEN 1 ELSE 0 END AS has_repositories
             FROM namespaces n WHERE name <> '*' AND (
                 for_team = 1 OR quota IS NOT NULL OR require_signature IS NOT NULL
                OR coalesce(visibility, retention, immutable_tags, signing_keys) IS NOT NULL
                 OR EXISTS (SELECT 1 FROM repositories WHERE namespace = n.name)
                 OR EXISTS (SELECT 1 FROM repository_grants WHERE namespace = n.name))"
        );
        for row in rows::<Row>(db, in_use).await? {
            let settings = [
                row.quota.map(Setting::Quota),
                row.visibility.map(Setting::Visibility),
                row.retention.map(Setting::Retention),
                row.immutable_tags.map(Setting::ImmutableTags),
            ];
            for setting in settings.into_iter().chain(row.signing.settings()).flatten() {
                self.add(Item::NamespaceSetting(row.name.clone(), setting), None);
            }
            let state = NamespaceState {
                owner: row.ownership.of(&row.name),
                has_repositories: row.has_repositories.0,
            };
            self.namespaces.insert(row.name, state);
        }
        Ok(())
    }

    async fn load_repositories(&mut self, db: &AnyPool, declared: Vec<String>) -> Result<()> {
        #[derive(sqlx_macros::FromRow)]
        struct Row {
            id: String,
            name: RepositoryName,
            #[sqlx(flatten)]
            namespace: NamespaceRow,
            visibility: Visibility,
            has_own_visibility: Flag,
            retention: Option<Retention>,
            immutable_tags: TagPatterns,
            has_no_immutable_tags: Flag,
            has_images: Flag,
            #[sqlx(flatten)]
            signing: OwnSigning,
        }
        let select = concat!(
            "SELECT r.id, r.name, r.visibility, has_own_visibility, r.retention, r.immutable_tags,
                 has_no_immutable_tags, r.signing_keys, r.require_signature,
                 CASE WHEN EXISTS (SELECT 1 FROM manifests WHERE repository_id = r.id) THEN 1 ELSE 0 END AS has_images,",
            namespace_columns!(),
            "FROM repositories r JOIN namespaces n ON n.name = r.namespace WHERE is_listed = 1 AND"
        );
        let has_settings =
            "(has_own_visibility = 1 OR has_no_immutable_tags = 1 OR r.immutable_tags <> ''
             OR r.retention IS NOT NULL
            OR r.signing_keys IS NOT NULL OR r.require_signature IS NOT NULL OR r.id IN (SELECT record_id FROM applied_items)
             OR n.for_team = 1 AND r.visibility <> coalesce(n.visibility,
                 (SELECT 'private' FROM teams t WHERE t.name = n.name), 'hold'))";
        let mut found: Vec<Row> = rows(db, &format!("{select} {has_settings}")).await?;
        found.extend(rows_named(db, &format!("{select} r.name"), &declared).await?);
        for row in found {
            let is_adopted =
                !row.has_own_visibility.0 && row.visibility != row.namespace.default_visibility();
            if is_adopted {
                self.unpinned.insert(Key::RepositorySetting(row.name.clone(), Setting::VISIBILITY));
            }
            if row.has_images.0 {
                self.with_images.insert(row.name.clone());
            }
            let has_own_patterns = row.has_no_immutable_tags.0 || !row.immutable_tags.is_empty();
            let settings = [
                (row.has_own_visibility.0 || is_adopted)
                    .then_some(Setting::Visibility(row.visibility)),
                row.retention.map(Setting::Retention),
                has_own_patterns.then_some(Setting::ImmutableTags(row.immutable_tags)),
            ];
            for setting in settings.into_iter().chain(row.signing.settings()).flatten() {
                self.add(Item::RepositorySetting(row.name.clone(), setting), None);
            }
            self.add(Item::Repository(row.name), Some(&row.id));
        }
        Ok(())
    }

    async fn load_accounts(&mut self, db: &AnyPool, names: Vec<String>) -> Result<()> {
        let managed = select_accounts!(
            "id IN (SELECT record_id FROM applied_items UNION SELECT account_id FROM team_robots)"
        );
        let mut found: Vec<AccountRow> = rows(db, managed).await?;
        found.extend(rows_named(db, select_accounts!("username"), &names).await?);
        for row in found {
            let name = row.candidate.username.clone();
            self.add(
                Item::Account { name: name.clone(), robot: row.robot.0, team: row.team.clone() },
                Some(&row.candidate.id),
            );
            self.accounts.insert(name, row);
        }
        Ok(())
    }
}

/// Returns the accounts that the item names, and its namespace, which may be an account's.
fn possible_usernames(item: &Item) -> impl Iterator<Item = String> {
    let accounts = item.dependencies().chain([item.key()]).filter_map(|key| match key {
        Key::Account(name) => Some(name.to_string()),
        _ => None,
    });
    accounts.chain(item.namespace().map(|name| name.to_string()))
}

async fn rows<T: for<'r> FromRow<'r, AnyRow> + Send + Unpin>(
    db: &AnyPool,
    sql: &str,
) -> Result<Vec<T>> {
    let found = sqlx::query_as(AssertSqlSafe(format!("{sql} LIMIT {}", MAX_ROWS + 1)))
        .fetch_all(db)
        .await?;
    if found.len() > MAX_ROWS {
        let message = format!(
            "the server has over {MAX_ROWS} records of one kind, which is too many for an access file"
        );
        return Err(Error::new(Code::LimitReached, message));
    }
    Ok(found)
}

/// Runs `sql`, which must end with a column, for the rows in which that column is one of `names`.
async fn rows_named<T: for<'r> FromRow<'r, AnyRow> + Send + Unpin>(
    db: &AnyPool,
    sql: &str,
    names: &[String],
) -> Result<Vec<T>> {
    let mut found = Vec::new();
    for batch in names.chunks(NAMES_PER_QUERY) {
        let query =
            sqlx::query_as(AssertSqlSafe(format!("{sql} IN {}", placeholders(0, 1, batch.len()))));
        found.extend(
            batch
                .iter()
                .fold(query.persistent(false), |query, name| query.bind(name))
                .fetch_all(db)
                .await?,
        );
    }
    Ok(found)
}
