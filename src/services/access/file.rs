//! Parses an access file. `docs/registry/access-file.md` describes the format.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::str::FromStr;

use super::item::{Item, Key, Setting, add_terms};
use crate::error::Result;
use crate::platform::config::{Fields, Node, Tree, boolean};
use crate::policy::{CrewRole, RepositoryAction, TeamRole};
use crate::services::hold::{Grantee, Quota, Retention, Subject};
use crate::types::{
    Invalid, Label, NamePattern, NamespaceName, RepositoryName, Set, SigningKey, SigningKeys,
    TagPatterns, TeamName, Timestamp,
};

/// The fields that list a team's members, by role.
pub const MEMBER_LISTS: [(&str, TeamRole); 3] =
    [("admins", TeamRole::Admin), ("members", TeamRole::Member), ("readers", TeamRole::Reader)];
const REPOSITORY_SETTINGS: [&str; 5] =
    ["visibility", "retention", "immutable_tags", "signing_keys", "require_signature"];
const EXPIRY: [&str; 2] = ["expires_at", "expires"];

/// The file's items, each with the place that declares it.
#[derive(Default)]
pub struct Declared<'a>(pub BTreeMap<Key, (Item, &'a Node)>);

type ReadSetting = fn(&Node) -> Result<Setting>;
type ReadEntry<'a> = fn(&mut Declared<'a>, &'a Node) -> Result<()>;

impl<'a> Declared<'a> {
    pub fn read(document: &'a Node) -> Result<Self> {
        let sections: [(_, ReadEntry); 9] = [
            ("hold", Self::hold),
            ("accounts", Self::account),
            ("teams", Self::team),
            ("crew", Self::crew),
            ("bars", Self::bar),
            ("barred", Self::bar),
            ("grants", Self::grant),
            ("namespaces", Self::namespace),
            ("repositories", Self::repository),
        ];
        let (fields, mut declared) =
            (document.fields(&sections.map(|(name, _)| name))?, Self::default());
        for (name, read) in sections {
            for entry in fields.get(name).map_or(&[][..], Node::items) {
                read(&mut declared, entry)?;
            }
        }
        Ok(declared)
    }

    fn add(&mut self, node: &'a Node, item: Item) -> Result<()> {
        match self.0.entry(item.key()) {
            Entry::Vacant(vacant) => drop(vacant.insert((item, node))),
            Entry::Occupied(mut earlier) => match (earlier.get_mut(), item) {
                ((Item::Grants { terms, .. }, _), Item::Grants { terms: more, .. }) => {
                    add_terms(terms, more)
                }
                ((_, other), item) => {
                    return Err(node.error(format!(
                        "{} is also declared on line {}",
                        item.key(),
                        other.line()
                    )));
                }
            },
        }
        Ok(())
    }

    fn hold(&mut self, node: &'a Node) -> Result<()> {
        let public = node.fields(&["public"])?.get("public");
        public.map_or(Ok(()), |it| self.add(it, Item::HoldIsPublic(it.read(boolean)?)))
    }

    fn account(&mut self, node: &'a Node) -> Result<()> {
        let fields = node.fields(&["name", "robot", "team"])?;
        let robot = fields.get("robot").map_or(Ok(false), |it| it.read(boolean))?;
        if let Some(team) = fields.get("team").filter(|_| !robot) {
            return Err(team.error(
                "only a robot can belong to a team; list a person among the team's members",
            ));
        }
        let name = fields.required("name")?;
        self.add(
            name,
            Item::Account { name: name.parse()?, robot, team: optional(&fields, "team")? },
        )
    }

    fn team(&mut self, node: &'a Node) -> Result<()> {
        let lists = MEMBER_LISTS.map(|(list, _)| list);
        let fields = node.fields(
            &[&["name", "description", "quota"][..], &lists, &REPOSITORY_SETTINGS].concat(),
        )?;
        let name = fields.required("name")?;
        let team: TeamName = name.parse()?;
        self.add(
            name,
            Item::Team { name: team.clone(), description: label(&fields, "description")? },
        )?;
        for (list, role) in MEMBER_LISTS {
            for member in fields.get(list).map_or(&[][..], Node::items) {
                let (account, expires_at) = match member.tree {
                    Tree::Table(_) => {
                        let fields = member.fields(&[["account", "name"], EXPIRY].concat())?;
                        (
                            fields.get("name").map_or_else(|| fields.required("account"), Ok)?,
                            expiry(&fields)?,
                        )
                    }
                    _ => (member, None),
                };
                self.add(
                    member,
                    Item::Member {
                        team: team.clone(),
                        account: account.parse()?,
                        role,
                        expires_at,
                    },
                )?;
            }
        }
        self.namespace_settings(team.namespace(), &fields)
    }

    fn crew(&mut self, node: &'a Node) -> Result<()> {
        let fields = node.fields(
            &[&["account", "did", "pattern", "role", "permissions"][..], &EXPIRY].concat(),
        )?;
        let role = optional(&fields, "role")?.unwrap_or(CrewRole::Member);
        let permissions = fields.get("permissions").map_or(Ok(role.default_permissions()), set)?;
        let (place, who) = subject(node, &fields, "account, did and pattern")?;
        self.add(place, Item::Crew { who, role, permissions, expires_at: expiry(&fields)? })
    }

    fn bar(&mut self, node: &'a Node) -> Result<()> {
        let fields =
            node.fields(&[&["account", "did", "pattern", "reason"][..], &EXPIRY].concat())?;
        let (place, who) = subject(node, &fields, "account, did and pattern")?;
        self.add(
            place,
            Item::Bar { who, reason: label(&fields, "reason")?, expires_at: expiry(&fields)? },
        )
    }

    fn grant(&mut self, node: &'a Node) -> Result<()> {
        let fields = node.fields(
            &[&["repository", "account", "did", "team", "actions"][..], &EXPIRY].concat(),
        )?;
        let (place, grantee) = match fields.get("team") {
            Some(team) if fields.get("account").or(fields.get("did")).is_none() => {
                (team, Grantee::Team(team.parse()?))
            }
            Some(team) => return Err(team.error("give exactly one of account, did and team")),
            None => subject(node, &fields, "account, did and team")
                .map(|(place, who)| (place, Grantee::Person(who)))?,
        };
        let repository = fields.required("repository")?.read(|text| {
            let pattern: NamePattern = text.parse()?;
            let is_grantable = pattern.namespace().is_some() || pattern == NamePattern::EVERYTHING;
            is_grantable
                .then_some(pattern)
                .ok_or_else(|| Invalid::new("must be a name, prefix/* or *"))
        })?;
        let listed = fields.required("actions")?;
        let actions: Set<RepositoryAction> = set(listed)?;
        if actions.is_empty() {
            return Err(listed.error("give at least one of pull, push and delete"));
        }
        self.add(
            place,
            Item::Grants { repository, grantee, terms: [(actions, expiry(&fields)?)].into() },
        )
    }

    fn namespace(&mut self, node: &'a Node) -> Result<()> {
        let fields = node.fields(&[&["name", "quota"][..], &REPOSITORY_SETTINGS].concat())?;
        self.namespace_settings(fields.required("name")?.parse()?, &fields)
    }

    fn namespace_settings(&mut self, name: NamespaceName, fields: &Fields<'a>) -> Result<()> {
        for (node, setting) in settings(fields)? {
            // For a namespace, an empty list is the same as no setting.
            let empty = [
                Setting::ImmutableTags(TagPatterns::default()),
                Setting::SigningKeys(SigningKeys::default()),
            ];
            if !empty.contains(&setting) {
                self.add(node, Item::NamespaceSetting(name.clone(), setting))?;
            }
        }
        Ok(())
    }

    fn repository(&mut self, node: &'a Node) -> Result<()> {
        let fields = node.fields(&[&["name"][..], &REPOSITORY_SETTINGS].concat())?;
        let place = fields.required("name")?;
        let name: RepositoryName = place.parse()?;
        self.add(place, Item::Repository(name.clone()))?;
        let mut settings = settings(&fields)?.into_iter();
        settings.try_for_each(|(node, setting)| {
            self.add(node, Item::RepositorySetting(name.clone(), setting))
        })
    }
}

fn settings<'a>(fields: &Fields<'a>) -> Result<Vec<(&'a Node, Setting)>> {
    let readers: [(_, ReadSetting); 6] = [
        ("quota", |it| it.parse().map(Setting::Quota)),
        ("visibility", |it| it.parse().map(Setting::Visibility)),
        ("retention", |it| retention(it).map(Setting::Retention)),
        ("immutable_tags", |it| tag_patterns(it).map(Setting::ImmutableTags)),
        ("signing_keys", |it| signing_keys(it).map(Setting::SigningKeys)),
        ("require_signature", |it| it.read(boolean).map(Setting::RequireSignature)),
    ];
    let mut found = Vec::new();
    for (name, read) in readers {
        found.extend(
            fields.get(name).map(|node| read(node).map(|setting| (node, setting))).transpose()?,
        );
    }
    found.retain(|(_, setting)| *setting != Setting::Quota(Quota::Default));
    Ok(found)
}

fn retention(node: &Node) -> Result<Retention> {
    let fields =
        node.fields(&["keep_last", "keep_newer_than", "keep_pulled_within", "keep_matching"])?;
    let count = |it: &Node| it.read(|text| text.parse().map_err(|_| "must be a number of tags"));
    let rules = Retention {
        keep_last: fields.get("keep_last").map(count).transpose()?,
        keep_newer_than: optional(&fields, "keep_newer_than")?,
        keep_pulled_within: optional(&fields, "keep_pulled_within")?,
        keep_matching: fields
            .get("keep_matching")
            .map(tag_patterns)
            .transpose()?
            .unwrap_or_default(),
    };
    rules.check().map(|()| rules).map_err(|error| node.error(error))
}

fn tag_patterns(node: &Node) -> Result<TagPatterns> {
    let each = node.each(|it| it.parse::<TagPatterns>().map(|pattern| pattern.to_string()))?;
    each.try_into().map_err(|why| node.error(why))
}

fn signing_keys(node: &Node) -> Result<SigningKeys> {
    let keys = node.each(|key| {
        let fields = key.fields(&["name", "public_key"])?;
        Ok(SigningKey {
            name: fields.required("name")?.parse()?,
            public_key: fields.required("public_key")?.parse()?,
        })
    })?;
    keys.try_into().map_err(|why| node.error(why))
}

/// Returns the entry's subject, and the place that names it.
fn subject<'a>(node: &'a Node, fields: &Fields<'a>, choices: &str) -> Result<(&'a Node, Subject)> {
    match ["account", "did", "pattern"].map(|name| fields.get(name)) {
        [Some(account), None, None] => Ok((account, Subject::Account(account.parse()?))),
        [None, Some(did), None] => Ok((did, Subject::Did(did.parse()?))),
        [None, None, Some(pattern)] => Ok((pattern, Subject::Pattern(pattern.parse()?))),
        _ => Err(node.error(format!("give exactly one of {choices}"))),
    }
}

/// A duration is refused, because each apply would extend it.
fn expiry(fields: &Fields) -> Result<Option<Timestamp>> {
    let parse = |text: &str| match text.eq_ignore_ascii_case("never") {
        true => Ok(None),
        false => (text.parse().or_else(|_| format!("{text}T00:00:00Z").parse()).map(Some)).map_err(
            |_| "must be a date such as 2031-05-01, a time such as 2031-05-01T12:00:00Z, or never",
        ),
    };
    match EXPIRY.map(|name| fields.get(name)) {
        [Some(_), Some(second)] => Err(second.error("give expires_at or expires, not both")),
        [first, second] => first.or(second).map_or(Ok(None), |node| node.read(parse)),
    }
}

/// Reads a list. As on the command line, one string may also hold several values between commas.
fn set<T: FromStr<Err = Invalid> + Ord>(node: &Node) -> Result<Set<T>> {
    let lists = node.each(|it| {
        it.read(|text| text.split(',').map(str::parse).collect::<Result<Vec<T>, _>>())
    })?;
    Ok(lists.into_iter().flatten().collect())
}

fn label(fields: &Fields, name: &str) -> Result<Option<Label>> {
    let is_blank = |node: &&Node| matches!(&node.tree, Tree::Text(text) if text.trim().is_empty());
    fields.get(name).filter(|it| !is_blank(it)).map(Node::parse).transpose()
}

fn optional<T: FromStr<Err = Invalid>>(fields: &Fields, name: &str) -> Result<Option<T>> {
    fields.get(name).map(Node::parse).transpose()
}
