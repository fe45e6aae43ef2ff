//! `strata check`.

use super::serve::Options;
use crate::daemon;

pub fn run(options: &Options) -> anyhow::Result<()> {
    let settings = options.settings()?;
    daemon::check(&settings)?;
    settings
        .warnings
        .iter()
        .for_each(|warning| eprintln!("strata: warning: {warning}"));
    super::say(settings.to_string().trim_end());
    Ok(())
}
