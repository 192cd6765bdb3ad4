//! Checks the rules of `docs/developing/architecture.md` that the compiler cannot, by reading the source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use regex_lite::Regex;

use crate::support::*;

/// For each module, its children from the top layer down. A child may import only those after it.
const IMPORT_ORDER: [(&str, &str); 5] = [
    ("", "testing cli middleware http app client services protocol platform error policy types"),
    (
        "http",
        "server in_process router edge surface dashboard portal viewer admin pages gate xrpc oci v1 downloads pipeline",
    ),
    (
        "services",
        "reports access maintenance pds_client gate registry sharing evidence hold identity hold_repo",
    ),
    ("protocol", "jwt atproto oci"),
    (
        "platform",
        "mail jobs context audit events keys blobs store net jose disk_reserve config health metrics concurrency files clock",
    ),
];

struct Source {
    /// The module's path from the crate root, such as `["http", "v1", "hold"]`.
    module: Vec<String>,
    /// The file's text, without comments and unit tests.
    code: String,
}

impl Source {
    fn new(path: &str, text: &str) -> Self {
        let module = path.trim_end_matches(".rs").split('/').filter(|part| *part != "mod");
        let without_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let lines = without_tests.lines().filter(|line| !line.trim_start().starts_with("//"));
        Self {
            module: module.map(str::to_owned).collect(),
            code: lines.collect::<Vec<_>>().join("\n"),
        }
    }

    fn name(&self) -> String {
        self.module.join("::")
    }

    fn captures(&self, pattern: &Regex) -> Vec<String> {
        pattern.captures_iter(&self.code).map(|found| found[1].to_owned()).collect()
    }

    /// Returns every path that starts with `crate::` or `super::`, resolved from the crate root.
    fn imports(&self) -> Vec<Vec<String>> {
        let path = Regex::new(r"\b((?:crate|super)(?:::\w+)*(?:::\{[^}]*\})?)").unwrap();
        let mut imports = Vec::new();
        for text in self.captures(&path) {
            let (prefix, list) = text.split_once('{').unwrap_or((&text, ""));
            for item in list.trim_end_matches('}').split(',') {
                let mut resolved = self.module.clone();
                for segment in prefix.split("::").chain(item.trim().split("::")) {
                    match segment {
                        "crate" => resolved.clear(),
                        "super" => drop(resolved.pop()),
                        "" | "self" => {}
                        "gate" if resolved.is_empty() => resolved.push("middleware".into()),
                        name => resolved.push(name.into()),
                    }
                }
                imports.push(resolved);
            }
        }
        imports
    }

    fn upward_imports(&self) -> Vec<String> {
        let mut found = Vec::new();
        for (parent, order) in IMPORT_ORDER {
            let depth = usize::from(!parent.is_empty());
            let child = |path: &[String]| {
                path.get(depth).filter(|_| depth == 0 || path[0] == parent).cloned()
            };
            let position = |name: &str| order.split(' ').position(|listed| listed == name);
            let Some(own) = child(&self.module) else { continue };
            let own = position(&own).unwrap_or_else(|| panic!("add `{own}` to IMPORT_ORDER"));
            for import in self.imports() {
                if child(&import).and_then(|it| position(&it)).is_some_and(|other| other < own) {
                    found.push(format!("{} imports {}", self.name(), import.join("::")));
                }
            }
        }
        found
    }
}

fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let read = |file: &Path| {
        Source::new(
            file.strip_prefix(&root).unwrap().to_str().unwrap(),
            &fs::read_to_string(file).unwrap(),
        )
    };
    let all = files_under(&root).into_iter().filter(|file| file.extension().unwrap() == "rs");
    all.map(|file| read(&file)).filter(|it| !["lib", "main"].contains(&&*it.name())).collect()
}

#[test]
fn imports_point_only_down_the_layers() {
    let upward: Vec<_> = sources().iter().flat_map(Source::upward_imports).collect();
    assert!(upward.is_empty(), "{upward:#?}");
}

#[test]
fn the_import_check_finds_each_way_of_writing_an_upward_import() {
    let count = |code| Source::new("http/pipeline/guard.rs", code).upward_imports().len();
    assert_eq!(count("use crate::cli::run;"), 1);
    assert_eq!(count("use crate::http::{pipeline, portal, v1::hold};"), 2);
    assert_eq!(count("fn f() { super::super::viewer::token() }"), 1);
    assert_eq!(count("use super::route::Spec;\nuse crate::services::gate::Gate;"), 0);
}

/// The compiler keeps the `Context` and the actors' constructors from handlers. This test covers the
/// public items with which a handler could still get around the policy.
#[test]
fn handlers_cannot_reach_the_database_or_the_keys_or_forge_a_permit() {
    let forbidden_imports =
        ["platform::store", "platform::keys", "platform::context", "policy::authorize"];
    let forbidden_code = [
        // Reading or writing data without a permit, and reading the secrets in the settings.
        r"sqlx|app\.context|sealed_after|\.revive\(",
        r"jwt_secret|\.bootstrap_secret|\.database\b|\.storage\b",
        // Turning one actor into a more powerful actor, or making up a client certificate.
        r"Actor::(?:Account|RegistryClient)\(|behind_jwt|behind_registry_token",
        r"authenticate_certificate|certified_",
    ];
    let forbidden_code = Regex::new(&format!("({})", forbidden_code.join("|"))).unwrap();
    let is_handler = |source: &Source| {
        source.module[0] == "http"
            && source.module.get(1).is_some_and(|it| {
                !["router", "server", "in_process", "pipeline"].contains(&it.as_str())
            })
    };
    for source in sources().into_iter().filter(is_handler) {
        let imports = source.imports().into_iter().map(|path| path.join("::"));
        let mut found = source.captures(&forbidden_code);
        found
            .extend(imports.filter(|path| forbidden_imports.iter().any(|it| path.starts_with(it))));
        assert!(found.is_empty(), "{} uses {found:?}", source.name());
    }
}

#[test]
fn each_table_is_written_by_one_module() {
    let write = Regex::new(r"(?:INSERT INTO|DELETE FROM|UPDATE) ([a-z_]+)\b").unwrap();
    let mut writers = BTreeMap::<_, BTreeSet<_>>::new();
    for source in sources() {
        for table in source.captures(&write) {
            writers.entry(table).or_default().insert(source.module[..2].join("::"));
        }
    }
    assert_eq!(writers["accounts"], BTreeSet::from(["services::identity".to_owned()]));
    writers.retain(|_, modules| modules.len() > 1);
    assert!(
        writers.is_empty(),
        "emit an event instead of writing another module's table: {writers:#?}"
    );
}

#[tokio::test]
async fn every_kind_of_job_has_a_handler() {
    let declaration = Regex::new(r"JobKind(?:::<.*>)?::new\(\s*([^,]*),").unwrap();
    let names = sources().into_iter().flat_map(|source| source.captures(&declaration));
    let mut declared: Vec<_> = names.map(|name| name.trim_matches('"').to_owned()).collect();
    let (app, _pds) = TestApp::with_atproto(&[
        ("ESCALATION__WEBHOOK_URL", "http://127.0.0.1:9/hook"),
        ("ESCALATION__WEBHOOK_SECRET", "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"),
    ])
    .await;
    let mut handled = app.server.job_kinds();
    declared.sort();
    handled.sort_unstable();
    handled.dedup();
    assert_eq!(
        declared, handled,
        "give each kind a unique literal name, and a handler in src/app/jobs.rs"
    );
}
