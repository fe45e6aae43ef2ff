//! Reads the manual's Markdown.

use std::fs;
use std::path::{Path, PathBuf};

pub struct Page {
    pub path: PathBuf,
    text: String,
}

/// A fenced block.
pub struct Block<'a> {
    pub language: &'a str,
    pub text: &'a str,
}

impl Page {
    pub fn read(path: PathBuf) -> Self {
        let text = fs::read_to_string(&path).unwrap();
        Self { path, text }
    }

    /// The README comes first.
    pub fn all() -> Vec<Self> {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let files = fs::read_dir(root.join("docs")).unwrap();
        let mut paths = Vec::from_iter(files.map(|file| file.unwrap().path()));
        paths.retain(|path| path.extension().is_some_and(|own| own == "md"));
        paths.sort();
        paths.insert(0, root.join("README.md"));
        paths.into_iter().map(Self::read).collect()
    }

    pub fn name(&self) -> &str {
        self.path.file_name().unwrap().to_str().unwrap()
    }

    pub fn blocks(&self) -> impl Iterator<Item = Block<'_>> {
        self.text.split("```").skip(1).step_by(2).map(|block| {
            let (language, text) = block.split_once('\n').unwrap();
            Block { language, text }
        })
    }

    fn prose(&self) -> impl Iterator<Item = &str> {
        self.text.split("```").step_by(2)
    }

    pub fn links(&self) -> impl Iterator<Item = &str> {
        let starts = self.prose().flat_map(|prose| prose.split("](").skip(1));
        starts.map(|start| start.split_once(')').unwrap().0)
    }

    /// Those that GitHub gives to the headings.
    pub fn anchors(&self) -> impl Iterator<Item = String> {
        let lines = self.prose().flat_map(str::lines);
        lines.filter(|line| line.starts_with('#')).map(|line| {
            let heading = line.trim_start_matches('#').trim().to_lowercase();
            let is_kept = |c: &char| c.is_alphanumeric() || "-_".contains(*c);
            heading.replace(' ', "-").chars().filter(is_kept).collect()
        })
    }
}

impl Block<'_> {
    pub fn is_commands(&self) -> bool {
        matches!(self.language, "sh" | "console")
    }

    /// Each command of a `console` block, and the output that is shown for it.
    pub fn exchanges(&self) -> impl Iterator<Item = (&str, &str)> {
        let exchanges = self.text.strip_prefix("$ ").unwrap().split("\n$ ");
        exchanges.map(|exchange| exchange.split_once('\n').unwrap_or((exchange, "")))
    }
}

/// Whether `printed` is what is `shown`, where `…` stands for anything.
pub fn matches(shown: &str, printed: &str) -> bool {
    let (shown, printed) = (shown.trim(), printed.trim());
    let Some((start, rest)) = shown.split_once('…') else {
        return shown == printed;
    };
    printed.strip_prefix(start).is_some_and(|printed| {
        let mut ends = (0..=printed.len()).filter_map(|at| printed.get(at..));
        ends.any(|end| matches(rest, end))
    })
}
