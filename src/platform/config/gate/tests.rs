use std::fs;

use crate::error::Result;
use crate::platform::config::{Settings, Source};
use crate::policy::{Rule, Target};

const ROLES: &str = include_str!("../../../../deploy/gate/roles.csv");

fn read_with(settings: &str, roles: &[u8]) -> Result<Settings> {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("roles.csv"), roles).unwrap();
    fs::write(dir.path().join("purser.toml"), settings).unwrap();
    let mut source = Source::default();
    source.file(&dir.path().join("purser.toml"))?;
    Settings::read(source)
}

fn read(settings: &str) -> Result<Settings> {
    read_with(&format!("[gate]\npolicy_file = 'roles.csv'\n{settings}"), ROLES.as_bytes())
}

#[test]
fn the_example_loads_the_same_from_windows() {
    let example = include_str!("../../../../deploy/gate/purser.toml");
    let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows(ROLES).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let summary =
        |it: Settings| format!("{:?} {:?} {:?}", it.gate.routes, it.gate.roles, it.warnings);
    let expected = summary(read_with(example, ROLES.as_bytes()).unwrap());
    assert!(expected.ends_with("administrator\")] []"), "{expected}");
    assert_eq!(summary(read_with(&windows(example), &utf16).unwrap()), expected);
}

#[test]
fn a_mistake_in_a_rule_names_its_line() {
    for (rule, words) in [
        ("{ did_equal = 'did:web:a.test' }", "did you mean did_equals?"),
        ("{ did_equals = 'alice' }", "must be a DID"),
        ("{ handle_ends_with = '' }", "blank"),
        ("{ handle_ends_with = 'a*.test' }", "end of a handle"),
        ("{ scope_equals = 'a b' }", "one word"),
        ("{ role = 'anotator' }", "did you mean annotator?"),
        ("{ role = 'reader', crew = true }", "one key"),
        ("{}", "one key"),
        ("{ crew = false }", "only be true"),
        ("{ permits = { object = 'corpus' } }", "action is missing"),
        ("{ trust_at_least = 101 }", "0 to 100"),
        ("'anyone'", "a whole route"),
    ] {
        let text = format!(
            "[[gate.routes]]\npath = '/*'\nrequire = {{ any = [\n  'crew',\n  {rule},\n] }}"
        );
        let error_message = read(&text).unwrap_err().to_string();
        assert!(
            error_message.contains("purser.toml, line 7: ") && error_message.contains(words),
            "{error_message}"
        );
    }
}

#[test]
fn a_mistake_outside_a_rule_names_its_line() {
    for (text, words) in [
        ("[[gate.routes]]\npath = '/a'", "line 3: require is missing"),
        ("[[gate.routes]]\nrequire = 'crew'\npath = 'a'", "line 5: a path starts"),
        (
            "[[gate.routes]]\nrequire = 'crew'\npath = '/a'\nmethod = 'GET'",
            "line 6: method is not known",
        ),
        (
            "[[gate.routes]]\nrequire = 'crew'\npath = '/a'\nmethods = ['PSOT']",
            "line 6: must be HTTP",
        ),
        (
            "[[gate.routes]]\nrequire = 'crew'\npath = '/a'\nmethods = []",
            "line 6: methods is empty",
        ),
        ("[[gate.routes]]\nrequire = 'crew'\npath = '/a'\nhost = 'a.test:80'", "line 6: a host"),
        (
            "[[gate.routes]]\nrequire = 'crew'\npath = '/users/{id}'",
            "line 5: a path has no parameters",
        ),
        (
            "[[gate.routes]]\nrequire = 'crew'\npath = '/users/:id'",
            "line 5: a path has no parameters",
        ),
        ("[[gate.routes]]\ntrusted_proxies = []", "belongs to the last"),
        ("[[gate.route]]\npath = '/a'", "did you mean gate.routes?"),
        (
            "[[gate.issuers]]\njwks_url = 'https://a.test/k'\nissuer = 'a'",
            "line 3: audience is missing",
        ),
        (
            "[[gate.issuers]]\nissuer = 'a'\naudience = 'b'\njwks_url = 'http://a.test/k'",
            "line 6: must be an https",
        ),
        ("[gate.scopes]\n'read:x' = ['nobody']", "line 4: the gate's policy has no role nobody"),
        ("default_role = 'raeder'", "did you mean reader?"),
        ("second_factor_for = ['boss']", "no role boss"),
        (
            "[[gate.ci]]\nissuer = 'https://a.test'\naudience = 'b'\n[[gate.ci.robots]]\naccount = 'ci'\nscopes = []\nclaims = { sub = '*' }",
            "line 9: that would admit anyone's",
        ),
    ] {
        let error_message = read(text).unwrap_err().to_string();
        assert!(error_message.contains(words), "{error_message}");
    }
    let error_message =
        read_with("gate.policy_file = 'roles.csv'", b"p, a, b, c\np, a").unwrap_err().to_string();
    assert!(error_message.contains("roles.csv, line 2: "), "{error_message}");
}

#[test]
fn rules_that_can_never_match_cause_warnings() {
    let warnings = |path, rule| {
        let text =
            format!("[[gate.routes]]\npath = '{path}'\nmethods = 'get, POST'\nrequire = {rule}");
        read(&text).unwrap().warnings.concat()
    };
    for (path, rule, words) in [
        ("/a/.*", "'crew'", "not a regular expression"),
        ("/a", "{ permits = ['Records', 'read'] }", "has records"),
        ("/a", "{ did_equals = 'did:web:A.test' }", "not a well-formed DID"),
        ("/a", "{ did_equals_any = ['did:plc:short'] }", "not a well-formed DID"),
    ] {
        assert!(warnings(path, rule).contains(words), "{path} {rule}");
    }
    assert_eq!(warnings("/a.*", "{ permits = ['backups', 'delete'] }"), "");
    assert_eq!(warnings("/a", "{ did_equals = 'did:web:a.test%3A8080' }"), "");
    let error_message =
        read("[[gate.routes]]\npath = '/a'\nrequire = { role = 'admn' }").unwrap_err();
    assert!(error_message.to_string().ends_with("has no role admn"), "{error_message}");
}

#[test]
fn a_ci_robot_needs_a_claim_that_a_stranger_cannot_have() {
    for (claims, loads) in [
        ("ref = 'refs/heads/main'", false),
        ("repository = '*', ref = 'refs/heads/main'", false),
        ("repository = 'acme*'", false),
        ("sub = 'repo:*'", false),
        ("sub = 'repo:acme/*'", true),
        ("sub = 'system:serviceaccount:*'", false),
        ("repository_owner = 'acme', ref = 'refs/*'", true),
    ] {
        let text = format!(
            "[[gate.ci]]\nissuer = 'https://a.test'\naudience = 'b'\n\
             robots = [{{ account = 'ci', scopes = [], claims = {{ {claims} }} }}]"
        );
        assert_eq!(read(&text).is_ok(), loads, "{claims}");
    }
}

#[test]
fn a_request_matches_a_route_for_every_interpretation_of_its_path() {
    let route =
        |path, rest| format!("[[gate.routes]]\npath = '{path}'\nrequire = 'crew'\n{rest}\n");
    let routes = [
        route("/admin/*", ""),
        route("/x", "host = '*.a.test'\nmethods = 'get'"),
        route("/public/*", ""),
        route("/admin/x", ""),
    ];
    let settings = read(&routes.concat()).unwrap();
    assert!(settings.warnings[0].contains("never reached"));
    let names = |method, authority, uri| {
        let demands = Target { method, scheme: None, authority, uri: Some(uri) }
            .demands(&settings.gate.routes);
        demands.map(|all| {
            all.iter().map(|it| it.name.trim_start_matches("gate:")).collect::<Vec<_>>().join(" ")
        })
    };
    for (uri, expected) in [
        ("/public/a?/../../admin/x", Ok("/public/*")),
        ("/public/a%20b", Ok("/public/*")),
        ("/admin//y", Ok("/admin/*")),
        ("//public/a", Err(Rule::NoRoute)),
        ("/other/..%2fpublic%2fa", Err(Rule::NoRoute)),
        ("/public/..;/other", Err(Rule::NoRoute)),
        ("/%61dmin/y", Ok("/admin/*")),
        ("/public/%2e%2E/admin/y", Ok("/admin/* /public/*")),
        ("/admin/../public/a", Ok("/public/* /admin/*")),
        ("/ADMIN/../public/a", Err(Rule::NoRoute)),
        ("/public/..;/admin/y", Ok("/public/* /admin/*")),
        ("/public/..\\admin/y", Ok("/public/* /admin/*")),
        ("/public/%252e%252e/admin/y", Ok("/public/* /admin/*")),
        ("/other", Err(Rule::NoRoute)),
        ("/public/%00", Err(Rule::UnclearRequest)),
        ("/public/#/../../admin", Err(Rule::UnclearRequest)),
        ("http://a.test/public/", Err(Rule::UnclearRequest)),
        ("/x", Err(Rule::UnclearRequest)),
    ] {
        assert_eq!(names(None, None, uri), expected.map(str::to_owned), "{uri}");
    }
    assert!(names(Some("HEAD"), Some("B.A.test.:8443"), "/x").is_ok());
    assert_eq!(names(Some("POST"), Some("b.a.test"), "/x"), Err(Rule::NoRoute));
    assert_eq!(names(Some("GET"), Some("ba.test"), "/x"), Err(Rule::NoRoute));
    assert_eq!(names(Some("GET"), Some("c.test, b.a.test"), "/x"), Err(Rule::UnclearRequest));
}
