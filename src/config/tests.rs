//! Settings as people write them, right and wrong.

use std::path::Path;
use std::time::Duration;

use super::*;
use crate::units::{Rate, Size};

fn load(
    file: &[u8],
    variables: &[(&str, &str)],
    flags: &[(&str, &str)],
) -> Result<Settings, Error> {
    let variables: Vec<_> = variables
        .iter()
        .map(|&(name, text)| (name.into(), text.into()))
        .collect();
    let flags: Vec<_> = flags
        .iter()
        .map(|&(key, text)| (key, text.into()))
        .collect();
    Settings::from_sources(
        "proxy.toml",
        &crate::text::decode_text(file),
        &variables,
        &flags,
    )
}

fn file(text: &str) -> Settings {
    load(text.as_bytes(), &[], &[]).unwrap()
}

#[test]
fn the_shipped_file_sets_an_origin_and_repeats_the_defaults() {
    let origin = [("origin", "http://127.0.0.1:8000".to_owned())];
    assert_eq!(
        file(include_str!("../../proxy.toml")),
        Settings::from_flags(&origin).unwrap()
    );
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let settings = load(
        b"policy = 'lru'\n[cache]\nsize = '1GiB'\nblock_size = '4KiB'\ndir = 'kept'",
        &[
            ("STRATA_CACHE_SIZE", "2GiB"),
            ("STRATA_CACHE_BLOCK_SIZE", "8KiB"),
            ("STRATA_CACHE_DIR", ""),
        ],
        &[("cache.size", "3GiB")],
    )
    .unwrap();
    assert_eq!(settings.policy, PolicyName::Lru);
    assert_eq!(settings.cache.dir, Path::new("kept"));
    assert_eq!(settings.cache.block_size, Size(8 << 10));
    assert_eq!(settings.cache.size, Size(3 << 30));
}

#[test]
fn every_encoding_gives_the_same_settings() {
    let text = "# Café\r\n[cache]\r\ndir = \"vidéos\"\r\n";
    let marked = format!("\u{feff}{text}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let files: [Vec<u8>; 7] = [
        text.replace('\n', "").into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(text).0.into(),
    ];
    for bytes in files {
        assert_eq!(
            load(&bytes, &[], &[]).unwrap().cache.dir,
            Path::new("vidéos")
        );
    }
}

#[test]
fn every_spelling_gives_the_same_settings() {
    let plain =
        file("policy = 'prefix-suffix'\ndrain_timeout = '90s'\n[cache]\nblock_size = '1MiB'");
    for text in [
        "POLICY = 'Prefix Suffix'\nDrain-Timeout = '1M 30S'\n[ Cache ]\nBlock Size = '1 mib'",
        "policy\u{a0}=\u{a0}'ｐｒｅｆｉｘ-suffix'\ndrain\u{a0}timeout = 90\ncache.block_size = '1MiB'",
        "policy = 'prefix_suffix'\ndrainTimeout = 90\ncache_block_size = 1048576",
        "policy = 'prefix-suffix'\n'drain timeout' = '1.5 min'\ncache.block-size = '1024KiB'",
    ] {
        assert_eq!(file(text), plain, "{text}");
    }
}

#[test]
fn addresses_may_be_short() {
    for (text, address) in [
        ("9000", "127.0.0.1:9000"),
        ("'LocalHost:9000'", "127.0.0.1:9000"),
        ("':9000'", "0.0.0.0:9000"),
        ("'[::1]:0'", "[::1]:0"),
    ] {
        assert_eq!(
            file(&format!("listen = {text}")).listen.to_string(),
            address
        );
    }
}

#[test]
fn a_variable_gives_a_list_between_commas() {
    let settings = load(b"", &[("STRATA_TRUSTED_PROXIES", "10.0.0.0/8, ::1")], &[]).unwrap();
    assert_eq!(
        settings,
        file("trusted_proxies = ['10.0.0.0/8', '::1/128']")
    );
}

#[test]
fn a_link_rate_that_has_lost_its_unit_is_a_warning() {
    let warnings = |rate| {
        load(b"", &[("STRATA_LINK_RATE", rate)], &[])
            .unwrap()
            .warnings
    };
    assert_eq!(
        warnings("16"),
        ["link.rate is only 16 bit/s; did you mean 16k or 16M?"]
    );
    assert!(warnings("16k").is_empty());
}

#[test]
fn an_unknown_variable_is_a_warning() {
    let settings = load(b"", &[("STRATA_CACHE_SIZ", "1GB"), ("PATH", "/bin")], &[]).unwrap();
    let warning =
        "STRATA_CACHE_SIZ is not a setting and is ignored; did you mean STRATA_CACHE_SIZE?";
    assert_eq!(settings.warnings, [warning]);
}

#[test]
fn an_error_names_its_source() {
    let from_variable = load(b"", &[("STRATA_CACHE_SIZE", "1kB")], &[]).unwrap_err();
    let from_flag = load(b"", &[], &[("cache.size", "1kB")]).unwrap_err();
    let problem = r#"cache.size = "1kB": must be at least 1MiB"#;
    assert_eq!(
        from_variable.to_string(),
        format!("STRATA_CACHE_SIZE: {problem}")
    );
    assert_eq!(from_flag.to_string(), format!("command line: {problem}"));

    let absent = Settings::load(Some(Path::new("absent.toml")), &[]).unwrap_err();
    assert!(absent.to_string().starts_with("cannot read absent.toml"));
}

#[test]
fn an_error_is_one_line_that_says_what_to_do() {
    for (text, expected) in [
        (
            "[cache]\nsise = 1",
            r#"proxy.toml: unknown setting "cache.sise"; did you mean cache.size?"#,
        ),
        ("[cache]\npolicy = 'lru'", "did you mean policy?"),
        ("block_size = 4096", "did you mean cache.block_size?"),
        ("policy = 'segmnt'", "did you mean segment?"),
        ("policy = ['lru']", "expected a single value"),
        ("policy = 'lru'\nPolicy = 'lru'", "policy is set twice"),
        ("\n[cache]\nsize = 10GiB", "line 3"),
        ("cache.block_size = '256k'", "did you mean 256KiB?"),
        ("cache.block_size = '32MiB'", "must be at most 16MiB"),
        (
            "cache.block_size = '8MiB'",
            "cache.read_ahead must be at least cache.block_size (8MiB)",
        ),
        (
            "cache.memory = '1MiB'",
            "must be at least cache.read_ahead (4MiB)",
        ),
        ("upstream.retries = true", "expected a whole number"),
        ("upstream.retries = 1.5", "expected a whole number"),
        ("limits.idle_timeout = 0", "must be at least 1ms"),
        ("drain_timeout = '1000 years'", "at most 100 years"),
        ("drain_timeout = \"so\\non\"", "expected a duration"),
        ("link.rate = 0", "did you mean unlimited?"),
        ("listen = 70000", "expected an address"),
        ("admin = '0.0.0.0:9480'", "admin_token must be set"),
        ("tls.listen = 8443", "needs tls.certificate"),
        ("origin = 'example.com:80'", "starts with http://"),
        ("origin = 'htps://example.com'", "did you mean https?"),
        ("origin = 'http://example.com/?a'", "query"),
        ("origins = ['http://a']", "expected an [[origins]] table"),
        (
            "[[origins]]\nurl = 'http://a'\n[[origins]]",
            "proxy.toml, origin 2: url is missing",
        ),
        (
            "[[origins]]\nurl = 'http://a'\nprefx = '/'",
            "did you mean prefix?",
        ),
        (
            "[[origins]]\nurl = 'http://a'\nprefix = 'v'",
            "must start with /",
        ),
        (
            "[[origins]]\nurl = 'http://a'\nhost = 'http://b'",
            "without a scheme",
        ),
        (
            "[[origins]]\nurl = 'http://a'\naccess = 'signed'",
            "needs link_secrets",
        ),
        (
            "[[origins]]\nurl = 'http://a'\nlink_secrets = ['k']",
            "access must be signed",
        ),
        (
            "[[origins]]\nurl = 'http://a'\ns3_region = 'r'",
            "AWS_ACCESS_KEY_ID",
        ),
    ] {
        let error = load(text.as_bytes(), &[], &[]).unwrap_err().to_string();
        assert!(
            error.contains(expected) && !error.contains('\n'),
            "{text}: {error}"
        );
    }
}

#[test]
fn secrets_stay_out_of_output_and_errors() {
    let settings = file("admin_token = 'hunter2'");
    assert_eq!(settings.admin_token.as_ref().unwrap().expose(), "hunter2");
    assert!(!format!("{settings} {settings:?}").contains("hunter2"));

    for text in [
        "admin_token = hunter2",
        "admin_token = ['hunter2']",
        "origin = 'http://me:hunter2@a'",
    ] {
        let error = load(text.as_bytes(), &[], &[]).unwrap_err().to_string();
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn printed_settings_read_back() {
    let settings = file(
        r#"
        origin = "https://example.com/videos/"
        trusted_proxies = ["10.0.0.0/8"]
        link.rate = "12MB/s"
        cache = { dir = 'a "b"\c', default_lifetime = "45d", opening_share = 0.07 }
        [[origins]]
        url = "http://a"
        redirect_hosts = ["*.example.com", "b:81"]
        "#,
    );
    assert_eq!(settings.link.rate, LinkRate::Fixed(Rate(96_000_000)));
    assert_eq!(
        settings.cache.default_lifetime,
        Duration::from_secs(45 * 86_400)
    );
    assert_eq!(file(&settings.to_string()), settings);
}

#[test]
fn the_plain_origin_comes_last_and_takes_everything() {
    let origins =
        file("origin = 'http://b'\n[[origins]]\nurl = 'http://a'\nignore_query = ['sig']")
            .all_origins();
    let [first, last] = &origins[..] else {
        panic!("{origins:?}")
    };
    assert_eq!(
        (first.url.as_str(), first.effective_access()),
        ("http://a/", Access::Origin)
    );
    assert_eq!(
        (last.url.as_str(), last.effective_access()),
        ("http://b/", Access::Auto)
    );
    assert_eq!((last.host.as_deref(), last.prefix.as_str()), (None, "/"));
}

#[test]
fn bucket_credentials_fall_back_to_the_environment() {
    let variables = [
        ("AWS_ACCESS_KEY_ID", "id"),
        ("AWS_SECRET_ACCESS_KEY", "key"),
        ("AWS_SESSION_TOKEN", "token"),
    ];
    let bucket = |more: &str| {
        let text = format!("[[origins]]\nurl = 'http://a'\ns3_region = 'r'\n{more}");
        load(text.as_bytes(), &variables, &[])
            .unwrap()
            .origins
            .remove(0)
    };

    let inherited = bucket("");
    assert_eq!(inherited.s3_access_key.unwrap(), "id");
    assert_eq!(inherited.s3_secret_key.unwrap().expose(), "key");
    assert_eq!(inherited.s3_session_token.unwrap().expose(), "token");

    let own = bucket("s3_access_key = 'mine'\ns3_secret_key = 'own'");
    assert_eq!(own.s3_secret_key.unwrap().expose(), "own");
    assert_eq!(own.s3_session_token, None);
}
