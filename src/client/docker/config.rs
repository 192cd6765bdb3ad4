//! Edits Docker's `config.json`, which podman and skopeo also read. Unrelated settings are kept.

use std::path::PathBuf;
use std::{env, fs};

use serde_json::{Map, Value, json};

use super::host_of;
use crate::client::home::save;
use crate::error::{During, Error, Result};
use crate::platform::config::read_text;
use crate::types::json;

/// The helper's name in the config. Docker runs it as `docker-credential-<NAME>`.
const NAME: &str = "purser";

pub struct DockerConfig {
    pub path: PathBuf,
    content: Map<String, Value>,
}

impl DockerConfig {
    pub fn load() -> Result<Self> {
        let given = env::var_os("DOCKER_CONFIG").filter(|it| !it.is_empty()).map(PathBuf::from);
        let folder = given.or_else(|| env::home_dir().map(|home| home.join(".docker")));
        let path =
            folder.ok_or_else(|| Error::setup("there is no home folder; set DOCKER_CONFIG"))?;
        let path = path.join("config.json");
        // The file is often a symlink into a dotfiles folder. Write to the target to keep the link.
        let path = fs::canonicalize(&path).unwrap_or(path);
        let text = if path.exists() { read_text(&path)? } else { String::new() };
        let text = if text.trim().is_empty() { "{}" } else { &text };
        let content = json::parse(text.as_bytes()).during(format!("read {}", path.display()))?;
        Ok(Self { path, content })
    }

    pub fn hosts_using_helper(&self) -> Vec<&str> {
        let helpers = self.content.get("credHelpers").and_then(Value::as_object).into_iter();
        helpers.flatten().filter(|(_, name)| *name == NAME).map(|(host, _)| &**host).collect()
    }

    pub fn uses_helper(&self, host: &str) -> bool {
        self.hosts_using_helper().contains(&host)
    }

    /// Sets the helper for `host`, and removes any secret that `docker login` saved for that host.
    pub fn use_helper(&mut self, host: &str) -> Result<()> {
        self.section("credHelpers")?.insert(host.to_owned(), json!(NAME));
        self.section("auths")?.retain(|server, _| host_of(server) != host);
        save(&self.path, &self.content)
    }

    pub fn drop_helper(&mut self, host: &str) -> Result<()> {
        if !self.uses_helper(host) {
            return Err(Error::setup(format!(
                "{} does not use the helper for {host}",
                self.path.display()
            )));
        }
        self.section("credHelpers")?.remove(host);
        save(&self.path, &self.content)
    }

    fn section(&mut self, name: &str) -> Result<&mut Map<String, Value>> {
        let section = self.content.entry(name).or_insert(Value::Null);
        if section.is_null() {
            *section = json!({});
        }
        let path = self.path.display();
        section
            .as_object_mut()
            .ok_or_else(|| Error::setup(format!("{name} in {path} is not an object")))
    }
}
