//! Tests the parsing of policy files, and that compiled policies agree with Casbin.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

const EXAMPLE: &str = include_str!("../../../deploy/gate/roles.csv");
const MODEL: &str = include_str!("../../../deploy/gate/model.conf");

fn by_casbin(text: &str, model: &str) -> Result<RolePolicy, Fault> {
    RolePolicy::read(text, Some(Definition::read(model).map_err(Fault::Model)?))
}

fn permits(policy: &RolePolicy, roles: &[&str], object: &str, action: &str) -> bool {
    policy.permit(
        &roles.iter().filter_map(|name| policy.get(name)).collect::<Vec<_>>(),
        object,
        action,
    )
}

#[test]
fn the_example_answers_as_it_should_for_every_role_and_object() {
    let annotation = "expression segmentation annotationLayer alignment graphEdge persona";
    let (corpora, experiments) =
        ("corpus membership ontology typeDef", "experimentDef template filling judgmentSet");
    let everything =
        format!("records {annotation} {corpora} {experiments} other annotationlayer *");
    for policy in [RolePolicy::read(EXAMPLE, None).unwrap(), by_casbin(EXAMPLE, MODEL).unwrap()] {
        for (role, creates) in [
            ("reader", String::new()),
            ("annotator", annotation.to_owned()),
            ("corpus_manager", format!("{annotation} {corpora}")),
            ("experimenter", format!("{annotation} {experiments}")),
            ("administrator", everything.clone()),
        ] {
            for object in everything.split(' ') {
                let answers = ["create", "read", "delete", "*"]
                    .map(|it| permits(&policy, &[role], object, it));
                let (is_admin, may_create) =
                    (role == "administrator", creates.split(' ').any(|it| it == object));
                assert_eq!(
                    answers,
                    [may_create, is_admin || object == "records", is_admin, is_admin],
                    "{role} {object}"
                );
            }
        }
        assert!(!permits(&policy, &[], "records", "read"));
    }
}

#[test]
fn a_spreadsheets_file_loads_the_same() {
    let content = |text: &str| {
        lines::read(text).unwrap().into_iter().map(|it| (it.kind, it.fields)).collect::<Vec<_>>()
    };
    let resaved = |row: &dyn Fn(Vec<&str>) -> String| {
        let padded = |line: &'static str| line.split(',').chain(["", "", ""]).take(5).collect();
        EXAMPLE.lines().map(|line| row(padded(line))).collect::<Vec<_>>().join("\n")
    };
    for text in [
        resaved(&|cells| cells.join(",")),
        resaved(&|cells| cells.join("\t")),
        resaved(&|cells| format!("\"{}\"", cells.join("\",\""))),
        resaved(&|cells| format!("\"{}\";", cells.join(","))),
        format!("sep=;\nptype;v0;v1;v2\n{}", resaved(&|cells| cells.join(";"))),
        EXAMPLE
            .replace("\np,", "\n P ,")
            .replace(", ", ",\u{a0}")
            .replace("create\n", "create # as agreed\n"),
    ] {
        assert_eq!(content(&text), content(EXAMPLE), "{text}");
    }
}

#[test]
fn a_mistake_names_its_line() {
    for (line, words) in [
        ("p, reader, records", "3 values"),
        ("p, reader, records, read, deny", "3 values"),
        ("p, reader, , read", "3 values"),
        ("p reader records read", "starts with p or g"),
        ("x, reader, records, read", "starts with p or g"),
        ("g, editor, raeder", "did you mean reader?"),
        ("g, reader, writer", "inherit from itself"),
        ("g, did:plc:, reader", "must be a DID"),
        ("p, two words, records, read", "a role is"),
        ("p, reader, rec*, read", "wildcard only on its own"),
        ("p, reader, \"records, read", "not closed"),
        ("p, reader, “records”, read", "curly quote"),
    ] {
        let text = format!("p, reader, records, read\n\ng, writer, reader\n{line}\n");
        let Err(Fault::Policy(mistake)) = RolePolicy::read(&text, None) else { panic!("{line}") };
        assert!(mistake.line == 4 && mistake.why.contains(words), "{line}: {mistake:?}");
    }
}

#[test]
fn another_model_can_match_patterns_and_deny() {
    let model = (MODEL.replace("p = sub, obj, act", "p = sub, obj, act, eft"))
        .replace("== allow))", "== allow)) && !some(where (p.eft == deny))")
        .replace("r.obj == p.obj", "keyMatch(r.obj, p.obj)");
    let policy =
        by_casbin("p, Reader, docs/*, read, allow\np, intern, docs/pay*, *, deny", &model).unwrap();
    assert!(permits(&policy, &["reader", "intern"], "docs/menu", "read"));
    assert!(!permits(&policy, &["reader", "intern"], "docs/payroll", "read"));
    assert!(permits(&policy, &["reader"], "docs/payroll", "read"));
    assert!(!permits(&policy, &["reader"], "code", "read"));

    for (old, new) in [
        ("r.obj == p.obj", "r.obj == p.nothing"),
        ("some(", "most("),
        ("r = sub, obj", "r = sub"),
        ("[matchers]", "["),
        ("&& (p.obj", "&& && ("),
    ] {
        assert!(
            matches!(by_casbin(EXAMPLE, &MODEL.replace(old, new)), Err(Fault::Model(_))),
            "{new}"
        );
    }
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 64, ..crate::types::seeded() })]

    #[test]
    fn the_compiled_policy_agrees_with_casbin(
        permissions in vec("p, r[0-5], [xy*], [uv*]", 0..8),
        links in vec((0..6, 0..6), 0..8),
        held in vec("r[0-5]", 0..3),
    ) {
        let all = (0..6).map(|role| format!("p, r{role}, own{role}, u"));
        let links = links.iter().filter(|(child, parent)| child > parent).map(|(child, parent)| format!("g, r{child}, r{parent}"));
        let text = links.chain(permissions).chain(all).collect::<Vec<_>>().join("\n");
        let (own, casbin) = (RolePolicy::read(&text, None).unwrap(), by_casbin(&text, MODEL).unwrap());
        let held: Vec<_> = held.iter().map(String::as_str).collect();
        for object in ["x", "y", "*", "own0", "own3"] {
            for action in ["u", "v", "*"] {
                prop_assert_eq!(permits(&own, &held, object, action), permits(&casbin, &held, object, action));
            }
        }
    }

    #[test]
    fn no_text_panics(text in "([pg#\",;\t\n ]|did:a:b|é|r1|\\*){0,30}") {
        RolePolicy::read(&text, None).ok();
    }
}
