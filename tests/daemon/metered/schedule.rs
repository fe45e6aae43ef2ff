//! Link rates by weekday and local time.

use serde_json::json;

use super::{at_noon, weekday};
use crate::support::films::{master, on_link};
use crate::support::{Origin, assert_contains};

const RATE: &str = "strata_link_rate_bytes_per_second";

#[test]
fn the_first_entry_for_the_local_time_sets_the_rate_that_viewers_are_admitted_against() {
    let origin = Origin::start();
    origin.put_hls("a", &[500, 4000]);
    let (today, tomorrow) = (weekday(0), weekday(1));
    let elsewhen = [
        format!("{tomorrow} 10:00-15:00 8k"),
        format!("{today} 18:00-06:00 16k"),
    ];
    let schedule = json!([
        elsewhen[0],
        elsewhen[1],
        format!("{today} 10:00-15:00 2M"),
        "mon-sun 4M"
    ]);
    let proxy = at_noon(on_link(&origin))
        .set("link.schedule", schedule)
        .start();

    proxy.wait_for_metric(RATE, 250_000);
    assert_eq!(proxy.viewer("ann", "a").arrive().text(), master(&[500]));

    let proxy = proxy.reload([("link.schedule", json!(elsewhen))]);
    proxy.wait_for_metric(RATE, 1_250_000);
    assert_eq!(
        proxy.viewer("bob", "a").arrive().text(),
        master(&[500, 4000])
    );
}

#[test]
fn a_bad_schedule_or_quota_is_refused_by_name() {
    let origin = Origin::start();
    for (key, value) in [
        ("link.schedule", json!(["mon-fry 2M"])),
        ("link.schedule", json!(["08:00-25:00 2M"])),
        ("link.schedule", json!(["mon-fri 08:00-16:00"])),
        ("link.off_peak", json!(["at night"])),
        ("link.time_zone", json!("Europe/Olso")),
        ("quota.reset_day", json!(32)),
        ("quota.monthly", json!("plenty")),
    ] {
        assert_contains(&on_link(&origin).set(key, value).refusal(), key);
    }
}
