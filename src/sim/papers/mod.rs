//! Repeats the papers' experiments, and fills the blanks of `page.md` with the results.

pub(super) mod planned;
mod replayed;

use std::fmt::Display;

use super::ReplayError;
use crate::config::Settings;
use crate::plot::{self, Chart};

pub const PLOTS: &str = "plots";

type Study = fn(&mut PapersPage, &Settings) -> Result<(), ReplayError>;

pub const STUDIES: [Study; 9] = [
    replayed::adaptive,
    replayed::segments,
    planned::layers,
    planned::small_cases,
    replayed::full_link,
    planned::fgs,
    planned::versions,
    replayed::versions,
    replayed::media,
];

pub struct PapersPage {
    text: String,
    plots: Vec<(String, String)>,
}

impl PapersPage {
    fn fill(&mut self, blank: &str, text: impl Display) {
        self.text = self
            .text
            .replace(&format!("{{{blank}}}"), &text.to_string());
    }

    fn rows(&mut self, blank: &str, rows: impl IntoIterator<Item = Vec<String>>) {
        let rows: Vec<String> = rows
            .into_iter()
            .map(|cells| format!("| {} |", cells.join(" | ")))
            .collect();
        self.fill(blank, rows.join("\n"));
    }

    fn plot(&mut self, name: &str, charts: &[Chart]) {
        self.plots
            .push((format!("{PLOTS}/{name}.svg"), plot::svg(charts)));
    }
}

fn row(label: impl Display, figures: impl IntoIterator<Item = f64>) -> Vec<String> {
    [label.to_string()]
        .into_iter()
        .chain(figures.into_iter().map(|figure| format!("{figure:.3}")))
        .collect()
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// The files to write, each with its name. `progress` hears of each study.
pub fn write(
    defaults: &Settings,
    progress: impl Fn(),
) -> Result<Vec<(String, String)>, ReplayError> {
    let mut page = PapersPage {
        text: include_str!("page.md").into(),
        plots: Vec::new(),
    };
    for study in STUDIES {
        study(&mut page, defaults)?;
        progress();
    }
    page.plots.push(("papers.md".into(), page.text));
    Ok(page.plots)
}
