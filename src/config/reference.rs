//! Keeps the tables of `docs/settings.md` equal to the definitions.

use std::{env, fs};

use super::schema::{Definition, definitions};
use super::{OriginSettings, PathSettings, Settings};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/settings.md");
const MARK: &str = "<!-- Generated from src/config: UPDATE_DOCS=1 cargo test --lib reference -->\n";

fn table(heading: &str, settings: &[Definition]) -> String {
    let mut table = format!("\n### {heading}\n\n| Key | Default | Meaning |\n|---|---|---|\n");
    for Definition {
        key,
        doc,
        default,
        min,
        max,
    } in settings
    {
        let name = key.rsplit('.').next().unwrap();
        let default = if default.is_empty() {
            "none".to_owned()
        } else {
            format!("`{default}`")
        };
        let range = match (*min, *max) {
            ("", _) => String::new(),
            (min, "") => format!(" At least {min}."),
            (min, max) => format!(" From {min} to {max}."),
        };
        table += &format!("| `{name}` | {default} |{doc}{range} |\n");
    }
    table
}

fn tables() -> String {
    let heading = |setting: &Definition| match setting.key.split_once('.') {
        Some((section, _)) => format!("`[{section}]`"),
        None => "Top level".to_owned(),
    };
    definitions::<Settings>()
        .chunk_by(|a, b| heading(a) == heading(b))
        .map(|section| table(&heading(&section[0]), section))
        .chain([
            table("`[[origins]]`", &definitions::<OriginSettings>()),
            table("`[[origins.paths]]`", &definitions::<PathSettings>()),
        ])
        .collect()
}

#[test]
fn the_settings_page_is_current() {
    let page = fs::read_to_string(PAGE).unwrap();
    let (introduction, _) = page.split_once(MARK).expect("the page has lost its mark");
    let current = format!("{introduction}{MARK}{}", tables());
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(PAGE, current).unwrap();
    } else {
        assert!(
            page == current,
            "docs/settings.md is out of date: run this test with UPDATE_DOCS=1"
        );
    }
}
