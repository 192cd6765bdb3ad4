//! Writes the server's items as an access file.

use std::collections::BTreeMap;
use std::fmt::Display;

use bytesize::ByteSize;
use serde::Serialize;
use utoipa::ToSchema;

use super::Access;
use super::file::MEMBER_LISTS;
use super::item::{Item, Items, Key, Setting};
use super::snapshot::Snapshot;
use crate::error::Result;
use crate::platform::audit::{Action, Entry};
use crate::policy::{Namespace, Permit, can};
use crate::services::hold::{Grantee, Quota, Retention, Subject};
use crate::services::identity::AccountState;
use crate::types::{TagPatterns, Timestamp};

/// A longer list gets one line for each value, so that a diff shows which value changed.
const MAX_INLINE_VALUES: usize = 4;

#[derive(Serialize, ToSchema)]
#[schema(as = AccessFile)]
pub struct Exported {
    /// The access file, as TOML.
    pub file: String,
    /// What the file cannot express. The file repeats these as comments.
    pub notes: Vec<String>,
}

impl Access {
    pub async fn export(&self, permit: &Permit<can::ApplyAccess>) -> Result<Exported> {
        self.context.audit.record_batched(Entry::allowed(permit, Action::AccessExport));
        let snapshot = Snapshot::load(self.context.store.bulk_reader(), &[]).await?;
        let notes = omissions(&snapshot);
        let comments = notes.iter().map(|note| format!("# Note: {note}.\n"));
        Ok(Exported { file: comments.chain([render(&snapshot.items)]).collect(), notes })
    }
}

/// Says where another server would give more access with this file than this server does.
fn omissions(snapshot: &Snapshot) -> Vec<String> {
    let inactive = snapshot.accounts.iter().filter(|(_, it)| it.state != AccountState::Active);
    let ownerless = (snapshot.namespaces.iter()).filter(|(name, it)| {
        it.owner == Namespace::Reserved && it.has_repositories && !name.contains('.')
    });
    let inactive = inactive
        .map(|(name, it)| format!("{name} is {}, but would be active on another server", it.state));
    let ownerless = ownerless
        .map(|(name, _)| format!("{name}/* has no owner, but would be shared on another server"));
    inactive.chain(ownerless).collect()
}

/// The sections of the file, in the order in which they are written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Section {
    Hold,
    Accounts,
    Teams,
    Crew,
    Bars,
    Namespaces,
    Repositories,
    Grants,
}

impl Section {
    fn header(self) -> &'static str {
        match self {
            Self::Hold => "[hold]",
            Self::Accounts => "[[accounts]]",
            Self::Teams => "[[teams]]",
            Self::Crew => "[[crew]]",
            Self::Bars => "[[bars]]",
            Self::Namespaces => "[[namespaces]]",
            Self::Repositories => "[[repositories]]",
            Self::Grants => "[[grants]]",
        }
    }
}

/// The file's tables, by section and by their first lines, which identify them.
#[derive(Default)]
struct Tables(BTreeMap<(Section, Vec<String>), Table>);

#[derive(Default)]
struct Table {
    lines: Vec<String>,
    members: BTreeMap<&'static str, Vec<String>>,
}

impl Tables {
    fn get(
        &mut self,
        section: Section,
        first_lines: impl IntoIterator<Item = String>,
    ) -> &mut Table {
        self.0.entry((section, first_lines.into_iter().collect())).or_default()
    }

    fn named(&mut self, section: Section, name: &str) -> &mut Table {
        self.get(section, [text("name", name)])
    }

    fn add(&mut self, item: &Item, all: &Items) {
        let (table, lines): (_, &[_]) = match item {
            Item::HoldIsPublic(is_public) => {
                (self.get(Section::Hold, []), &[Some(format!("public = {is_public}"))])
            }
            Item::Team { name, description } => (
                self.named(Section::Teams, name),
                &[description.as_ref().map(|it| text("description", it))],
            ),
            Item::Account { name, robot, team } => (
                self.named(Section::Accounts, name),
                &[robot.then(|| "robot = true".into()), team.as_ref().map(|it| text("team", it))],
            ),
            Item::Member { team, account, role, expires_at } => {
                let with_expiry = |expiry| format!("{{ {}, {expiry} }}", text("account", account));
                let member = expiry(*expires_at).map_or_else(|| quoted(account), with_expiry);
                let list = MEMBER_LISTS
                    .into_iter()
                    .find(|(_, it)| it == role)
                    .map_or("", |(list, _)| list);
                return self
                    .named(Section::Teams, team)
                    .members
                    .entry(list)
                    .or_default()
                    .push(member);
            }
            Item::Crew { who, role, permissions, expires_at } => {
                let listed = || format!("permissions = {}", array(permissions.iter().map(quoted)));
                let permissions = (*permissions != role.default_permissions()).then(listed);
                (
                    self.get(Section::Crew, [subject(who)]),
                    &[Some(text("role", role)), permissions, expiry(*expires_at)],
                )
            }
            Item::Bar { who, reason, expires_at } => (
                self.get(Section::Bars, [subject(who)]),
                &[reason.as_ref().map(|it| text("reason", it)), expiry(*expires_at)],
            ),
            Item::NamespaceSetting(name, setting) => {
                let is_team = name.parse().is_ok_and(|team| all.contains_key(&Key::Team(team)));
                (
                    self.named(if is_team { Section::Teams } else { Section::Namespaces }, name),
                    &[Some(setting.line())],
                )
            }
            Item::Repository(name) => (self.named(Section::Repositories, name), &[]),
            Item::RepositorySetting(name, setting) => {
                (self.named(Section::Repositories, name), &[Some(setting.line())])
            }
            Item::Grants { repository, grantee, terms } => {
                let grantee = match grantee {
                    Grantee::Person(who) => subject(who),
                    Grantee::Team(team) => text("team", team),
                };
                for (actions, expires_at) in terms {
                    let actions = format!("actions = {}", array(actions.iter().map(quoted)));
                    let lines = [text("repository", repository), grantee.clone(), actions];
                    self.get(Section::Grants, lines.into_iter().chain(expiry(*expires_at)));
                }
                return;
            }
        };
        table.lines.extend(lines.iter().flatten().cloned());
    }
}

pub fn render(items: &Items) -> String {
    let mut tables = Tables::default();
    items.values().for_each(|item| tables.add(item, items));
    let render = |((section, first_lines), table): ((Section, Vec<String>), Table)| {
        let members =
            table.members.into_iter().map(|(list, names)| format!("{list} = {}", array(names)));
        let lines = first_lines.into_iter().chain(table.lines).chain(members);
        lines.fold(format!("{}\n", section.header()), |text, line| text + line.as_str() + "\n")
    };
    tables.0.into_iter().map(render).collect::<Vec<_>>().join("\n")
}

impl Setting {
    fn line(&self) -> String {
        format!("{} = {}", self.name(), self.to_toml())
    }

    /// Describes the value on one line, for a plan.
    pub fn describe(&self) -> String {
        let Self::SigningKeys(keys) = self else { return self.to_toml() };
        let keys = keys
            .iter()
            .map(|key| format!("{} ({})", quoted(&key.name), key.public_key.fingerprint()));
        format!("[{}]", keys.collect::<Vec<_>>().join(", "))
    }

    fn to_toml(&self) -> String {
        match self {
            Self::Quota(Quota::Bytes(bytes)) => {
                let size = ByteSize(*bytes).display();
                let rounded = [size.clone().si().to_string(), size.iec().to_string()];
                let exact =
                    rounded.into_iter().find(|text| text.parse() == Ok(Quota::Bytes(*bytes)));
                exact.map_or_else(|| bytes.to_string(), |text| quoted(text.replace(".0 ", " ")))
            }
            Self::Quota(quota) => quoted(quota),
            Self::Visibility(visibility) => quoted(visibility),
            Self::ImmutableTags(patterns) => tag_patterns(patterns),
            Self::RequireSignature(is_required) => is_required.to_string(),
            Self::SigningKeys(keys) => array(keys.iter().map(|key| {
                format!(
                    "{{ {}, public_key = \"\"\"\n{}\"\"\" }}",
                    text("name", &key.name),
                    key.public_key
                )
            })),
            Self::Retention(Retention {
                keep_last,
                keep_newer_than,
                keep_pulled_within,
                keep_matching,
            }) => {
                let rules = [
                    keep_last.map(|count| format!("keep_last = {count}")),
                    keep_newer_than.as_ref().map(|span| text("keep_newer_than", span)),
                    keep_pulled_within.as_ref().map(|span| text("keep_pulled_within", span)),
                    (!keep_matching.is_empty())
                        .then(|| format!("keep_matching = {}", tag_patterns(keep_matching))),
                ];
                format!("{{ {} }}", rules.into_iter().flatten().collect::<Vec<_>>().join(", "))
            }
        }
    }
}

fn subject(who: &Subject) -> String {
    text(who.field(), who)
}

fn expiry(at: Option<Timestamp>) -> Option<String> {
    at.map(|at| text("expires_at", at))
}

fn tag_patterns(patterns: &TagPatterns) -> String {
    format!("[{}]", Vec::from(patterns.clone()).iter().map(quoted).collect::<Vec<_>>().join(", "))
}

fn array(values: impl IntoIterator<Item = String>) -> String {
    match values.into_iter().collect::<Vec<_>>() {
        few if few.len() <= MAX_INLINE_VALUES => format!("[{}]", few.join(", ")),
        many => format!("[\n    {},\n]", many.join(",\n    ")),
    }
}

fn text(field: &str, value: impl Display) -> String {
    format!("{field} = {}", quoted(value))
}

/// No value has a control character, so TOML needs only these two escapes.
fn quoted(value: impl Display) -> String {
    format!("\"{}\"", value.to_string().replace('\\', "\\\\").replace('"', "\\\""))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use proptest::prelude::*;

    use super::super::file::Declared;
    use super::*;
    use crate::platform::config::Node;

    fn read(text: &str) -> Result<Items> {
        let document = Node::parse_document(Path::new("file"), text.to_owned())?;
        Ok(Declared::read(&document)?.0.into_iter().map(|(key, (item, _))| (key, item)).collect())
    }

    fn any_entry() -> impl Strategy<Value = String> {
        let name = "'(aa|bb|cc| AA )'";
        let label = r#"'[a-zé"\\# =\[\]]{0,8}'"#;
        let expiry = "(|expires_at = (2031-05-01|'never'|2031-05-01T12:00:00[+]02:00|'1d')\n)";
        let settings = "(|visibility = '(hold|private)'\n)(|immutable_tags = (\\[\\]|'v[*] x'|\\['a[?]'\\])\n)\
                        (|require_signature = (true|'no')\n)(|signing_keys = \\[\\]\n)\
            (|retention = \\{ (keep_last = [0-3]|keep_newer_than = '[1-9]d') \\}\n)";
        let quota = "(|quota = ([1-9][0-9]{0,10}|'[1-9] ?(GB|MiB)'|'unlimited'|'default')\n)";
        let sections = [
            ("accounts", format!("name = {name}\n(|robot = (true|false)\n)(|team = {name}\n)")),
            (
                "teams",
                format!(
                    "name = {name}\n(|description = {label}\n)(|(admins|readers) = {name}\n){settings}{quota}"
                ),
            ),
            (
                "crew",
                format!(
                    "(account = {name}|pattern = '[*]')\n(|role = 'admin'\n)(|permissions = 'blob:read'\n){expiry}"
                ),
            ),
            ("bars", format!("account = {name}\n(|reason = {label}\n){expiry}")),
            (
                "grants",
                format!(
                    "repository = '([*]|aa/[*])'\n(account|team) = {name}\nactions = '(pull|push,pull)'\n{expiry}"
                ),
            ),
            ("namespaces", format!("name = {name}\n{settings}{quota}")),
            ("repositories", format!("name = 'aa/[xy]'\n{settings}")),
        ];
        let entry = |(section, fields)| format!("\\[\\[{section}\\]\\]\n{fields}");
        proptest::string::string_regex(&sections.map(entry).join("|")).unwrap()
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn a_file_is_refused_with_a_line_or_exports_to_the_same_items(entries in prop::collection::vec(any_entry(), 1..4)) {
            match read(&entries.concat()) {
                Ok(items) => prop_assert_eq!(read(&render(&items)).unwrap(), items),
                Err(error) => prop_assert!(error.message().starts_with("file, line "), "{}", error),
            }
        }
    }
}
