//! Reads a list of URLs to warm, with one on each line.

use anyhow::ensure;

use super::api::locate;

/// Blank lines are skipped, and so are comments, from a `#` at the start of a line or of a word.
pub fn parse_list(text: &str) -> anyhow::Result<Vec<String>> {
    let mut urls = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let comment = [" #", "\t#"]
            .iter()
            .filter_map(|start| line.find(start))
            .min();
        let url = line[..comment.unwrap_or(line.len())]
            .trim()
            .trim_matches('"');
        if url.is_empty() || url.starts_with('#') {
            continue;
        }
        ensure!(
            locate(url).is_ok(),
            "line {number} is neither a URL nor a path that starts with /"
        );
        urls.push(url.into());
    }
    ensure!(!urls.is_empty(), "it contains no URLs");
    Ok(urls)
}
