use std::io::repeat;

use data_encoding::BASE64;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

const ENVELOPE: &str = "application/vnd.dsse.envelope.v1+json";

fn read(document: &Value) -> Option<Document> {
    Document::read("application/json", document.to_string().as_bytes())
}

fn counts(document: Option<Document>) -> Vec<(Severity, usize)> {
    let Some(Document::Report(report)) = document else { panic!("not a report") };
    report.counts.into_iter().collect()
}

fn report(severities: &[&str]) -> Value {
    let found: Vec<_> =
        severities.iter().map(|it| json!({"VulnerabilityID": "CVE-1", "Severity": it})).collect();
    json!({"SchemaVersion": 2, "Results": [{"Vulnerabilities": null}, {"Vulnerabilities": found}]})
}

#[test]
fn a_report_with_no_findings_is_still_a_report_and_other_json_is_not() {
    assert_eq!(counts(read(&json!({"SchemaVersion": 2}))), []);
    assert_eq!(counts(read(&json!({"matches": []}))), []);
    for other in
        [json!({}), json!([1]), json!({"matches": 1}), json!({"predicate": {"builder": 1}})]
    {
        assert!(read(&other).is_none(), "{other}");
    }
}

#[test]
fn a_long_report_is_counted_whole_and_keeps_its_worst_findings() {
    let severities = [vec!["LOW"; MAX_ROWS + 5], vec!["CRITICAL", "odd"]].concat();
    let Some(Document::Report(report)) = read(&report(&severities)) else { panic!("not a report") };
    assert_eq!(
        (report.findings.len(), report.findings[0].severity),
        (MAX_ROWS, Severity::Critical)
    );
    let expected = [(Severity::Critical, 1), (Severity::Low, MAX_ROWS + 5), (Severity::Unknown, 1)];
    assert_eq!(report.counts, expected.into());
}

#[test]
fn nested_components_are_packages_and_files_are_not() {
    let nested = json!({"group": "org", "name": "b", "purl": "pkg:maven/org/b", "licenses": [{"expression": "MIT"}]});
    let components =
        json!([{"name": "a", "components": [nested]}, {"type": "file", "name": "/etc"}]);
    let Some(Document::Sbom(sbom)) =
        read(&json!({"bomFormat": "CycloneDX", "components": components}))
    else {
        panic!("not an SBOM")
    };
    let rows: Vec<_> =
        sbom.packages.iter().map(|it| [&*it.name, &it.ecosystem, &it.license]).collect();
    assert_eq!(rows, [["a", "", ""], ["org/b", "maven", "MIT"]]);
}

#[test]
fn reading_stops_at_an_endless_string_or_endless_nesting() {
    for (start, byte) in
        [(r#"{"packages":[{"name":""#, b'a'), (r#"{"other":"#, b'['), (r#"{""#, b'\\')]
    {
        assert!(Document::read("", start.as_bytes().chain(repeat(byte))).is_none());
    }
}

proptest! {
    #![proptest_config(crate::types::seeded())]

    #[test]
    fn an_envelope_gives_what_its_payload_would(note in "[?>~ a]{0,12}", before in "(|p|payload)", escapes: bool) {
        let statement = json!({"note": note, "predicate": {"scanner": {"result": report(&["HIGH"])}}});
        let payload = BASE64.encode(statement.to_string().as_bytes());
        let payload = if escapes { payload.replace('/', "\\/") } else { payload };
        let envelope = format!(r#"{{"payloadType": {}, "payload" : "{payload}"}}"#, json!(format!("x{before}")));
        prop_assert_eq!(counts(Document::read(ENVELOPE, envelope.as_bytes())), [(Severity::High, 1)]);
    }

    #[test]
    fn a_damaged_report_is_never_read_as_a_larger_one(at in 0..200_usize, byte: u8, cut: bool, media_type in "(dsse)?") {
        let mut content = report(&["HIGH", "LOW"]).to_string().into_bytes();
        let at = at % content.len();
        if cut { content.truncate(at) } else { content[at] = byte }
        if let Some(report) = Document::read(&media_type, &content[..]) {
            prop_assert!(!cut && counts(Some(report)).iter().map(|(_, count)| count).sum::<usize>() <= 2);
        }
    }
}
