use std::fs;

use proptest::prelude::*;

use super::*;

fn read(file: &[u8], environment: &[(&str, &str)], flags: &[(&str, &str)]) -> Result<Settings> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("purser.toml");
    fs::write(&path, file).unwrap();
    fs::write(dir.path().join("secret.txt"), "\u{feff}from-a-file\r\n").unwrap();
    let mut source = Source::default();
    source.file(&path)?;
    source.environment(environment.iter().map(|&(name, text)| (name.into(), text.into())));
    flags.iter().for_each(|(key, text)| source.flag(key, Some(text)));
    Settings::read(source)
}

fn error_message(file: &str, environment: &[(&str, &str)]) -> String {
    read(file.as_bytes(), environment, &[]).unwrap_err().to_string()
}

#[test]
fn the_defaults_are_closed() {
    let settings = read(b"", &[], &[]).unwrap();
    assert!(settings.listen.iter().chain(&settings.admin_listen).all(|at| at.ip().is_loopback()));
    assert_eq!(settings.hold_public, None);
    assert!(!settings.allow_all_crew && settings.rate_limit_enabled);
    assert!(settings.trusted_proxies.is_empty());
}

#[test]
fn flags_win_over_variables_over_aliases_over_the_file() {
    let file = br#"base_url = "https://file.test""#;
    let alias = ("ATCR_BASE_URL", "https://alias.test");
    let variable = ("PURSER_BASE_URL", "https://variable.test");
    let winner = |environment: &[_], flags: &[_]| {
        read(file, environment, flags).unwrap().base_url.unwrap().to_string()
    };
    assert_eq!(winner(&[("PURSER_BASE_URL", " ")], &[]), "https://file.test");
    assert_eq!(winner(&[alias], &[]), "https://alias.test");
    assert_eq!(winner(&[variable, alias], &[]), "https://variable.test");
    assert_eq!(winner(&[variable], &[("base_url", "HTTPS://Flag.test/")]), "https://flag.test");
}

#[test]
fn values_are_read_as_people_write_them() {
    let environment = [
        ("PURSER_HOLD__PUBLIC", " TRUE "),
        ("HOLD_ALLOW_ALL_CREW", "Yes"),
        ("PURSER_LISTEN", "[::1]:1, localhost:2"),
        ("PURSER_REGISTRY__MAX_BLOB_SIZE", "1.5 GiB"),
        ("PURSER_REGISTRY__UPLOAD_LIFETIME", "12H"),
        ("PURSER_SECOND_FACTOR__REQUIRED_FOR", "[]"),
        ("PURSER_TRUSTED_PROXIES", r#"["127.0.0.1", "127.1.0.0/16"]"#),
        ("PURSER_BOOTSTRAP_SECRET", "007"),
    ];
    let settings = read(b"", &environment, &[]).unwrap();
    assert_eq!((settings.hold_public, settings.allow_all_crew), (Some(true), true));
    assert_eq!(format!("{:?}", settings.listen), "[[::1]:1, 127.0.0.1:2]");
    assert_eq!(settings.max_blob_size, 3 << 29);
    assert_eq!(settings.upload_lifetime, Duration::from_secs(12 * 3600));
    assert_eq!(settings.second_factor_required_for, Some(vec![]));
    assert_eq!(settings.trusted_proxies.len(), 2);
    assert_eq!(settings.bootstrap_secret.unwrap().get().expose_secret(), "007");
    assert!(duration("5M").is_err() && duration("30").is_err() && duration("0s").is_err());
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let text = "\u{feff}[Hold]\r\nPublic = true\r\n";
    let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for file in [text.as_bytes(), &little, &big, &little[2..], &big[2..]] {
        assert_eq!(read(file, &[], &[]).unwrap().hold_public, Some(true));
    }
    assert!(read(b"# caf\xe9", &[], &[]).unwrap_err().to_string().contains("save it as UTF-8"));
}

#[test]
fn an_unknown_key_is_an_error_and_an_unknown_variable_a_warning() {
    assert!(error_message("[hold]\npubic = true", &[]).ends_with("did you mean hold.public?"));
    assert!(error_message("[hold]\ndata_dir = 'x'", &[]).ends_with("did you mean data_dir?"));
    let settings = read(b"", &[("PURSER_HOLD_PUBLIC", "true")], &[]).unwrap();
    assert_eq!(settings.hold_public, None);
    assert!(settings.warnings[0].ends_with("the nearest is PURSER_HOLD__PUBLIC"));
}

#[test]
fn an_error_names_the_origin_and_never_the_value() {
    let variable = [("PURSER_DATABASE_URL", "mysql://root:hunter2@localhost/db")];
    for (message, origin) in [
        (error_message("", &variable), "PURSER_DATABASE_URL: must be"),
        (error_message("\nbootstrap_secret = hunter2", &[]), "purser.toml, line 2"),
        (error_message("base_url = 'http://me:hunter2@localhost'", &[]), "base_url in "),
    ] {
        assert!(message.contains(origin) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn misleading_values_are_refused() {
    assert!(error_message("data_dir = '~/purser'", &[]).contains("in place of ~"));
    assert!(error_message("listen = []", &[]).contains("needs an address"));
    assert!(error_message("listen = '127.0.0.1:8081'", &[]).contains("different addresses"));
    assert!(error_message("hold = true", &[]).contains("did you mean hold."));
}

#[test]
fn a_secret_may_come_from_a_file_beside_the_settings() {
    let file = "bootstrap_secret_file = 'secret.txt'";
    let secret = |environment: &[_]| {
        let settings = read(file.as_bytes(), environment, &[]).unwrap();
        settings.bootstrap_secret.unwrap().get().expose_secret().to_owned()
    };
    assert_eq!(secret(&[]), "from-a-file");
    assert_eq!(secret(&[("SAFE_AUTH_BOOTSTRAP_SECRET", "direct")]), "direct");
    assert!(error_message(&format!("{file}\nbootstrap_secret = 'x'"), &[]).contains("keep one"));
}

#[test]
fn the_manual_lists_every_setting() {
    let manual = include_str!("../../../docs/operating/settings.md");
    let code = &[
        include_str!("mod.rs"),
        include_str!("atproto.rs"),
        include_str!("gate/mod.rs"),
        include_str!("storage.rs"),
        include_str!("alerts.rs"),
    ]
    .concat();
    let reads =
        regex_lite::Regex::new(r#"(?:one|list|path|secret|listeners)\("([a-z_.]+)""#).unwrap();
    let keys: Vec<_> = reads.captures_iter(code).map(|found| found[1].to_owned()).collect();
    assert!(keys.len() >= 20);
    for key in keys {
        assert!(manual.contains(&format!("`{key}`")), "docs/operating/settings.md lacks {key}");
    }
}

proptest! {
    #![proptest_config(crate::types::seeded())]

    #[test]
    fn text_survives_every_encoding(text in "[a-z]\\PC{0,20}") {
        let marked = format!("\u{feff}{text}");
        let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), marked.as_bytes(), &utf16] {
            prop_assert_eq!(decode_text(bytes), Ok(text.clone()));
        }
    }
}
