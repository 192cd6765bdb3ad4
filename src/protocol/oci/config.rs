//! Reads what an image's config says about its platform and its build.

use serde::Deserialize;

use super::bounded::{First, Pairs, Short};
use crate::types::Timestamp;

const MAX_PLATFORM_LENGTH: usize = 64;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Config {
    created: Short,
    config: Option<Runtime>,
    pub history: First<Step, 512>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Runtime {
    pub labels: Pairs,
    pub entrypoint: First<Short<1000>, 64>,
    pub cmd: First<Short<1000>, 64>,
    pub user: Short,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Step {
    created_by: Short<4000>,
    pub empty_layer: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Platform {
    os: Short,
    architecture: Short,
    variant: Short,
}

impl Config {
    pub fn runtime(&self) -> Runtime {
        self.config.clone().unwrap_or_default()
    }

    pub fn built_at(&self) -> Option<Timestamp> {
        build_time(&self.created)
    }
}

/// Returns `None` for the first day of 1970 or earlier, which reproducible builds use for "no date".
pub fn build_time(text: &str) -> Option<Timestamp> {
    text.parse().ok().filter(|at: &Timestamp| at.day() > 0)
}

impl Step {
    /// Returns the instruction as a Dockerfile would have it. Docker's classic builder records the shell
    /// command that it ran instead.
    pub fn command(&self) -> String {
        let recorded = self.created_by.trim_end_matches("# buildkit").trim();
        let in_shell = recorded.trim_start_matches("RUN ").strip_prefix("/bin/sh -c ");
        match in_shell.map(|it| (it, it.strip_prefix("#(nop)"))) {
            Some((_, Some(instruction))) => instruction.trim().to_owned(),
            Some((command, None)) => format!("RUN {command}"),
            None => recorded.to_owned(),
        }
    }
}

impl Platform {
    /// Returns `os/architecture[/variant]`. Returns `None` for an empty or overlong name, and for
    /// the `unknown/unknown` platform that BuildKit gives to attestations.
    pub fn name(&self) -> Option<String> {
        let name = format!("{}/{}/{}", self.os, self.architecture, self.variant);
        let name = name.trim_end_matches('/');
        let is_shown =
            (1..=MAX_PLATFORM_LENGTH).contains(&name.len()) && !name.starts_with("unknown/");
        is_shown.then(|| name.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_reads_as_its_dockerfile_line() {
        for (recorded, shown) in [
            ("/bin/sh -c #(nop)  CMD [\"sh\"]", "CMD [\"sh\"]"),
            ("/bin/sh -c apk add curl", "RUN apk add curl"),
            ("RUN /bin/sh -c make # buildkit", "RUN make"),
            ("COPY . /app # buildkit", "COPY . /app"),
        ] {
            assert_eq!(Step { created_by: recorded.into(), empty_layer: false }.command(), shown);
        }
    }
}
