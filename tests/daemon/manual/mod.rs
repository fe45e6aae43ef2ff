//! The manual is true: its settings are valid, its commands work, and its links lead somewhere.

mod page;
mod site;

use std::fs;

use page::Page;
use site::Site;

use crate::support::Process;

#[test]
fn every_example_of_settings_passes_strata_check() {
    let (site, mut count) = (Site::without_proxy(), 0);
    for page in Page::all() {
        for block in page.blocks().filter(|block| block.language == "toml") {
            site.write_settings(block.text);
            println!("{}:\n{}", page.name(), block.text);
            let mut check = Process::spawn(&mut site.shell("strata check"));
            assert!(check.wait().success() && check.stderr().is_empty());
            count += 1;
        }
    }
    assert!(count > 20, "{count}");
}

#[test]
fn every_command_works_and_prints_what_is_shown() {
    for page in Page::all() {
        if !page.blocks().any(|block| block.is_commands()) {
            continue;
        }
        // The walk-through is tried with the very settings that it builds up.
        let settings = page.blocks().filter(|block| block.language == "toml");
        let settings = (page.name() == "first-deployment.md")
            .then(|| String::from_iter(settings.map(|block| block.text)));
        let site = Site::start(settings.as_deref());
        for block in page.blocks() {
            println!("{}:\n{}", page.name(), block.text);
            match block.language {
                "toml" if settings.is_none() => site.write_settings(block.text),
                "sh" => _ = site.run(block.text),
                "console" => {
                    for (command, shown) in block.exchanges() {
                        let (printed, shown) = (site.run(command), site.localise(shown));
                        assert!(page::matches(&shown, &printed), "{command}\n{printed}");
                    }
                }
                _ => {}
            }
        }
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_and_every_page_is_listed() {
    let (pages, mut broken) = (Page::all(), Vec::new());
    for page in &pages {
        for link in page.links().filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let path = page
                .path
                .with_file_name(if file.is_empty() { page.name() } else { file });
            let has_anchor = || Page::read(path.clone()).anchors().any(|own| own == anchor);
            if fs::metadata(&path).is_err() || !anchor.is_empty() && !has_anchor() {
                broken.push(format!("{}: {link}", page.name()));
            }
        }
    }
    assert_eq!(broken, [""; 0]);

    let (readme, manual) = pages.split_first().unwrap();
    for page in manual {
        let link = format!("docs/{}", page.name());
        assert!(readme.links().any(|own| own == link), "{link}");
    }
}
