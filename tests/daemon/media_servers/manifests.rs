//! What manifests name, and how they name it.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::films::{HLS, playlist};
use crate::support::tools::{Play, frame_hashes, make_clip};
use crate::support::{KIB, Nginx, Origin, Process, Proxy, assert_contains, command, wait_until};

#[test]
fn links_to_the_origin_itself_lead_through_strata() {
    for control in ["max-age=600", "no-store"] {
        let origin = Origin::start();
        let base = origin.url();
        let part = origin.put("/vod/a/0.ts", KIB);
        origin.put("/vod/a/1.ts", KIB);
        let text = playlist(4, 10)
            .replace("0.ts", &format!("{base}/vod/a/0.ts?x=1"))
            .replace("1.ts", "/vod/a/1.ts")
            .replace("2.ts", &format!("{base}/outside/2.ts"))
            .replace("3.ts", "https://cdn.example/vod/3.ts")
            .replace(
                "#EXTM3U\n",
                &format!(
                    "#EXTM3U\n#EXT-X-KEY:METHOD=AES-128,URI=\"{}/vod/k\"\n",
                    &base[5..]
                ),
            );
        origin.put_text("/vod/a/index.m3u8", HLS, &text);
        origin.set_header("/vod/a/index.m3u8", "Cache-Control", control);
        let rules =
            json!([{ "url": format!("{base}/vod"), "prefix": "/films", "strip_prefix": true }]);
        let proxy = Proxy::before_all(rules).start();

        let served = proxy
            .get("/films/a/index.m3u8")
            .header("Host", "tv.example")
            .send()
            .text();

        for link in [
            "URI=\"http://tv.example/films/k\"",
            "\nhttp://tv.example/films/a/0.ts?x=1\n",
            "\nhttp://tv.example/films/a/1.ts\n",
            &format!("\n{base}/outside/2.ts\n"),
            "\nhttps://cdn.example/vod/3.ts\n",
        ] {
            assert_contains(&served, link);
        }
        assert_eq!(
            origin.last_request().headers.get("X-Forwarded-Host"),
            Some("tv.example")
        );
        proxy.watch("/films/a/0.ts?x=1", &part);
        wait_until("the next part is prefetched", || {
            origin.times_asked("/vod/a/1.ts") == 1
        });
    }
}

#[test]
fn ffmpeg_plays_absolute_links_through_a_signed_folder() {
    let folder = TempDir::new().unwrap();
    let title = folder.path().join("a");
    fs::create_dir(&title).unwrap();
    make_clip(&title.join("clip.mp4"), "+faststart");
    let options =
        "-nostdin -loglevel error -i clip.mp4 -map 0:v -c copy -f dash -seg_duration 2 v.mpd";
    Process::output_of(
        command("ffmpeg")
            .current_dir(&title)
            .args(options.split(' ')),
    );
    let nginx = Nginx::serve(folder.path());
    let base = format!("<BaseURL>{}/a/</BaseURL><Period", nginx.url());
    let text = fs::read_to_string(title.join("v.mpd"))
        .unwrap()
        .replace("<Period", &base);
    fs::write(title.join("v.mpd"), text).unwrap();
    let rules = json!([{ "url": nginx.url(), "access": "signed", "link_secrets": ["secret"] }]);
    let proxy = Proxy::before_all(rules).start();
    let link = proxy.setup.run(&["sign", "--folder", "/a/v.mpd"]);

    let frames = frame_hashes(&proxy.url(link.trim()), Play::Through);

    assert!(frames == frame_hashes(&format!("{}/a/v.mpd", nginx.url()), Play::Through));
    assert!(proxy.metric("strata_origin_requests_total") > 4);
}

#[test]
fn keys_belong_to_their_title_and_gaps_are_never_fetched() {
    let origin = Origin::start();
    let keys = ["/keys/1", "/keys/session"].map(|path| {
        origin.put_bytes(path, "application/octet-stream", vec![7; 16].into());
        path
    });
    origin.put_text(
        "/keys/private",
        "application/octet-stream",
        "for viewers only",
    );
    origin.set_header("/keys/private", "Cache-Control", "no-store");
    let key = |uri| format!("#EXT-X-KEY:METHOD=AES-128,URI=\"{uri}\"\n#EXTINF");
    let text = playlist(4, 10)
        .replace("#EXTINF:10,\n0.ts", &(key("/keys/1") + ":10,\n0.ts"))
        .replace(
            "#EXTINF:10,\n2.ts",
            &(key("../keys/private") + ":10,\n2.ts"),
        )
        .replace("#EXTINF:10,\n3.ts", &(key("skd://drm") + ":10,\n3.ts"))
        .replace("\n1.ts", "\n#EXT-X-GAP\n1.ts");
    origin.put_text("/a/index.m3u8", HLS, &text);
    let master = "#EXTM3U\n#EXT-X-SESSION-KEY:METHOD=AES-128,URI=\"/keys/session\"\n\
                  #EXT-X-STREAM-INF:BANDWIDTH=1000\nindex.m3u8\n";
    origin.put_text("/a/master.m3u8", HLS, master);
    for part in [0, 2, 3] {
        origin.put(&format!("/a/{part}.ts"), KIB);
    }
    let proxy = Proxy::before(&origin.url()).start();

    proxy.get("/a/index.m3u8").send();
    proxy.get("/a/0.ts").send();
    wait_until("the part after the gap is prefetched", || {
        origin.times_asked("/2.ts") == 1
    });
    proxy.warm("/a/master.m3u8");

    assert_eq!(origin.times_asked("/1.ts"), 0);
    for key in keys {
        proxy.get(key).send().assert_hit();
    }
    let purge = proxy
        .api("purge", &json!({ "title": "/a/master.m3u8" }))
        .send();
    assert_eq!(
        serde_json::from_slice::<Value>(&purge.body).unwrap()["objects"],
        7
    );
}

#[test]
fn no_part_past_a_template_s_last_number_is_fetched() {
    let origin = Origin::start();
    origin.put_dash("a", &[1000]);
    let text =
        crate::support::films::mpd(&[1000]).replace("startNumber", "endNumber=\"2\" startNumber");
    origin.put_text("/a/manifest.mpd", "application/dash+xml", &text);
    let proxy = Proxy::before(&origin.url()).start();

    proxy.warm("/a/manifest.mpd");

    assert_eq!(origin.times_asked(".ts"), 6);
}
