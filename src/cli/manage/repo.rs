//! `purser repo`

use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::Manage;
use super::reply::{Reply, body, field};
use super::server::{Path, Server};
use crate::cli::terminal::confirm;
use crate::error::{Error, Result};
use crate::platform::config::{boolean, read_text};
use crate::policy::Visibility;
use crate::services::hold::{Retention, Span};
use crate::types::{
    Invalid, Label, NamePattern, NamespaceName, RepositoryName, SearchText, SigningKey,
    TagPatterns, text_enum,
};

#[derive(Subcommand)]
pub enum Command {
    /// List the repositories that you may see
    List {
        /// List only the names that contain this text
        search: Option<SearchText>,
    },
    /// Create an empty repository
    Create {
        name: RepositoryName,
        /// hold, private or public [default: that of the namespace]
        #[arg(long)]
        visibility: Option<Visibility>,
    },
    /// Show the settings of a repository, or those that a namespace's repositories inherit
    Show {
        /// A repository, or 'NAMESPACE/*'
        name: NamePattern,
    },
    /// Change the settings of a repository, or those that a namespace's repositories inherit
    Set {
        /// A repository, or 'NAMESPACE/*'
        name: NamePattern,
        #[command(flatten)]
        settings: Box<Settings>,
    },
    /// Delete a repository and all its images
    Delete { name: RepositoryName },
}

text_enum! {
    Setting {
        Visibility = "visibility",
        Retention = "retention",
        ImmutableTags = "immutable_tags" | "immutable-tags",
        SigningKeys = "signing_keys" | "signing-keys",
        RequireSignature = "require_signature" | "require-signature",
        Description = "description",
        Readme = "readme",
    }
}

#[derive(Args)]
#[group(required = true)]
pub struct Settings {
    /// hold, private or public
    #[arg(long)]
    visibility: Option<Visibility>,
    /// Globs for the tags that cannot be moved or deleted, such as 'v*'
    #[arg(long, value_name = "GLOBS")]
    immutable_tags: Option<TagPatterns>,
    /// Keep this many tags. The --keep flags together replace all retention rules
    #[arg(long, value_name = "COUNT")]
    keep_last: Option<u32>,
    /// Keep what was pushed within this time
    #[arg(long, value_name = "DURATION")]
    keep_newer_than: Option<Span>,
    /// Keep what was pulled within this time
    #[arg(long, value_name = "DURATION")]
    keep_pulled_within: Option<Span>,
    /// Keep the tags that match these globs
    #[arg(long, value_name = "GLOBS")]
    keep_matching: Option<TagPatterns>,
    /// Trust the cosign public key in FILE. These flags together replace all signing keys
    #[arg(long, value_name = "NAME=FILE")]
    signing_key: Vec<String>,
    /// Whether those who may only pull are refused an unsigned image
    #[arg(long, value_name = "BOOL", value_parser = boolean, num_args = 0..=1, default_missing_value = "true")]
    require_signature: Option<bool>,
    /// One line that lists show for a repository
    #[arg(long, value_name = "TEXT")]
    description: Option<Label>,
    /// A Markdown file to show on a repository's page
    #[arg(long, value_name = "FILE")]
    readme: Option<PathBuf>,
    /// Remove settings, such as retention or signing-keys. A repository then follows its namespace
    #[arg(long, value_name = "SETTINGS", value_delimiter = ',')]
    unset: Vec<Setting>,
}

impl Settings {
    fn into_change(self, is_namespace: bool) -> Result<Value> {
        let Self {
            visibility,
            immutable_tags,
            keep_last,
            keep_newer_than,
            keep_pulled_within,
            keep_matching,
            signing_key,
            require_signature,
            description,
            readme,
            unset,
        } = self;
        if is_namespace && (description.is_some() || readme.is_some()) {
            return Err(Error::invalid("only a repository has a description and a README"));
        }
        let keys = signing_key.iter().map(|it| read_signing_key(it)).collect::<Result<Vec<_>>>()?;
        let readme = readme.map(|path| read_text(&path)).transpose()?;
        let rules = Retention {
            keep_last,
            keep_newer_than,
            keep_pulled_within,
            keep_matching: keep_matching.unwrap_or_default(),
        };
        let value = |setting: Setting, given: Option<Value>| match (unset.contains(&setting), given)
        {
            (true, Some(_)) => {
                Err(Error::invalid(format!("{setting} cannot be both set and unset")))
            }
            (is_unset, given) => Ok((setting.name(), given.or(is_unset.then_some(Value::Null)))),
        };
        Ok(body([
            value(Setting::Visibility, visibility.map(|it| json!(it)))?,
            value(Setting::ImmutableTags, immutable_tags.map(|it| json!(it)))?,
            value(Setting::Retention, (rules != Retention::default()).then(|| json!(rules)))?,
            value(Setting::SigningKeys, (!keys.is_empty()).then(|| json!(keys)))?,
            value(Setting::RequireSignature, require_signature.map(|it| json!(it)))?,
            value(Setting::Description, description.map(|it| json!(it)))?,
            value(Setting::Readme, readme.map(|it| json!(it)))?,
            field(
                "inherit_visibility",
                (!is_namespace && unset.contains(&Setting::Visibility)).then_some(true),
            ),
        ]))
    }
}

fn read_signing_key(argument: &str) -> Result<SigningKey> {
    let invalid = |why: Invalid| Error::invalid(format!("--signing-key: {why}"));
    let parts = argument
        .split_once('=')
        .ok_or_else(|| Invalid::new("must be NAME=FILE, such as release=cosign.pub"));
    let (name, file) = parts.map_err(invalid)?;
    let public_key = read_text(file.as_ref())?.parse().map_err(invalid)?;
    Ok(SigningKey { name: name.parse().map_err(invalid)?, public_key })
}

impl Manage for Command {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        let settings = match self {
            Self::List { search } => {
                let cells = |it: &Value| {
                    [it.text("name"), it.text("visibility"), owner(it), it.text("repository_id")]
                };
                let headings = ["NAME", "VISIBILITY", "OWNER", "ID"];
                return server
                    .print_list(
                        (
                            repositories().query([("q", search.map(|it| it.to_string()))]),
                            "repositories",
                        ),
                        "there is no repository that you may see",
                        headings,
                        cells,
                    )
                    .await;
            }
            Self::Delete { name } => {
                let path = path_of(server, &name).await?;
                if confirm(&format!("Delete {name} and all its images permanently?"))?
                    == Some(false)
                {
                    return Err(Error::setup("nothing was deleted"));
                }
                server.delete(&path).await?;
                return server.print(&json!({"name": name}), format!("deleted {name}"));
            }
            Self::Create { name, visibility } => {
                server
                    .post(&repositories(), json!({"name": name, "visibility": visibility}))
                    .await?
            }
            Self::Show { name } => server.get(&settings_of(server, &name).await?).await?,
            Self::Set { name, settings } => {
                let change = settings.into_change(matches!(name, NamePattern::Prefix(_)))?;
                server.patch(&settings_of(server, &name).await?, change).await?
            }
        };
        let settings = settings.get("repository").unwrap_or(settings.at("namespace"));
        server.print(settings, describe(settings))
    }
}

fn repositories() -> Path {
    Path::Either("/repositories".into())
}

async fn path_of(server: &Server<'_>, name: &RepositoryName) -> Result<Path> {
    let page = server.get(&repositories().query([("name", Some(name.to_string()))])).await?;
    let found = page.list("repositories").first().ok_or_else(Error::unknown_repository)?;
    Ok(repositories().join(&format!("/{}", found.text("repository_id"))))
}

async fn settings_of(server: &Server<'_>, name: &NamePattern) -> Result<Path> {
    match (name, name.to_string().parse::<NamespaceName>()) {
        (NamePattern::Exact(name), _) => path_of(server, name).await,
        (_, Ok(namespace)) if name.namespace().is_some() => {
            Ok(Path::Either(format!("/hold/namespaces/{namespace}")))
        }
        _ => Err(Error::invalid("give a repository, or a whole namespace as 'NAMESPACE/*'")),
    }
}

fn owner(repository: &Value) -> String {
    [repository.holder(), repository.text("owner")].concat()
}

fn describe(settings: &Value) -> String {
    let rules = settings.at("retention").as_object().into_iter().flat_map(|rules| rules.keys());
    let rules = rules
        .map(|rule| (rule, settings.at("retention").text(rule)))
        .filter(|(_, value)| !value.is_empty());
    let retention: Vec<_> = rules.map(|(rule, value)| format!("{rule} {value}")).collect();
    let values = [
        ("visibility", settings.text("visibility")),
        ("retention", retention.join(", ")),
        ("immutable_tags", settings.text("immutable_tags")),
        (
            "signing_keys",
            settings
                .list("signing_keys")
                .iter()
                .map(|key| key.text("name"))
                .collect::<Vec<_>>()
                .join(", "),
        ),
        ("require_signature", if settings.is("require_signature") { "yes" } else { "no" }.into()),
    ];
    let line = |(name, value): (&str, String)| {
        let origin = if settings.at("inherits").is(name) { " (inherited)" } else { "" };
        format!(
            "\n  {}: {}{origin}",
            name.replace('_', " "),
            if value.is_empty() { "none" } else { &value }
        )
    };
    let description =
        Some(("description", settings.text("description"))).filter(|(_, it)| !it.is_empty());
    format!(
        "{}{}",
        settings.text("name"),
        description.into_iter().chain(values).map(line).collect::<String>()
    )
}
