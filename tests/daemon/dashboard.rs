//! The dashboard, in headless Chromium.

use serde_json::json;

use crate::support::tools::browse;
use crate::support::{KIB, MIB, Origin, Proxy};

#[test]
fn the_dashboard_shows_searches_pages_purges_and_warms_and_names_stay_text() {
    let origin = Origin::start();
    let proxy = Proxy::before(&origin.url()).set("link.rate", "1G").start();
    let markup = "/%3Cimg%20src=x%20onerror=alert(1)%3E.mp4";
    for path in (0..12)
        .map(|number| format!("/clip-{number}.mkv"))
        .chain([markup.into()])
    {
        let clip = origin.put(&path, 10 * KIB);
        (0..2).for_each(|_| drop(proxy.watch(&path, &clip)));
    }
    origin.put("/film.mkv", 4 * MIB);
    proxy.get("/film.mkv").range(MIB..2 * MIB).send();
    origin.put("/new.mkv", MIB);
    assert_eq!(proxy.get("/no-title.mp4").send().status, 404);
    proxy.settle();

    browse(
        "dashboard.mjs",
        &json!({ "url": format!("http://{}/", proxy.admin) }),
    );

    assert!(proxy.get("/new.mkv").send().is_hit());
    assert!(!proxy.get("/clip-11.mkv").send().is_hit());
}
