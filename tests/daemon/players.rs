//! Real software on both sides: nginx as the origin, curl and ffmpeg as viewers.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use crate::support::tools::{Play, curl, frame_hashes, make_clip};
use crate::support::{MIB, Nginx, Proxy, assert_same, content};

/// nginx on a folder, behind a proxy whose blocks are small enough for a clip to span segments.
pub struct NginxSite<'a> {
    folder: &'a Path,
    proxy: Proxy,
    _nginx: Nginx,
}

impl<'a> NginxSite<'a> {
    pub fn serve(folder: &'a Path) -> Self {
        let nginx = Nginx::serve(folder);
        let proxy = Proxy::before(&nginx.url())
            .set("cache.block_size", "16KiB")
            .start();
        Self {
            folder,
            proxy,
            _nginx: nginx,
        }
    }

    /// Runs `view` on a URL of `name` that is cold, and again once all of the file is cached.
    fn cold_and_warm(&self, name: &str, view: impl Fn(&str)) {
        // A query of its own makes this a new object, whatever was played before.
        let url = self.proxy.url(&format!(
            "/{name}?{}",
            self.proxy.metric("strata_viewings_total")
        ));
        let from_origin = || {
            self.proxy.settle();
            self.proxy.metric("strata_origin_bytes_total")
        };
        let before = from_origin();
        view(&url);
        assert!(from_origin() > before, "{url} was not cold");

        // The default policy keeps all of a title from its second viewing.
        for _ in 0..2 {
            curl(&url, &[]);
            self.proxy.settle();
        }
        let before = from_origin();
        view(&url);
        assert_eq!(from_origin(), before, "{url} was not warm");
    }

    pub fn assert_exact_bytes(&self, name: &str) {
        let file = fs::read(self.folder.join(name)).unwrap();
        let (third, tail) = (file.len() / 3, file.len() - 1000);
        self.cold_and_warm(name, |url| assert_same(&curl(url, &[]), &file));
        self.cold_and_warm(name, |url| {
            let middle = format!("{third}-{}", 2 * third);
            assert_same(&curl(url, &["--range", &middle]), &file[third..=2 * third]);
            assert_same(&curl(url, &["--range", "-1000"]), &file[tail..]);
            assert_same(
                &curl(url, &["--continue-at", &third.to_string()]),
                &file[third..],
            );
        });
    }

    /// ffmpeg gets the same frames through the proxy as from the file itself.
    pub fn assert_exact_frames(&self, name: &str, play: Play) {
        let expected = frame_hashes(self.folder.join(name).to_str().unwrap(), play);
        self.cold_and_warm(name, |url| {
            assert!(
                frame_hashes(url, play) == expected,
                "{url} differs for {play:?}"
            );
        });
    }
}

#[test]
fn curl_gets_exact_bytes() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("v.mp4"), content("curl", 10 * MIB + 1)).unwrap();

    NginxSite::serve(folder.path()).assert_exact_bytes("v.mp4");
}

fn ffmpeg_plays_and_seeks(movflags: &str) {
    let folder = TempDir::new().unwrap();
    make_clip(&folder.path().join("v.mp4"), movflags);
    let site = NginxSite::serve(folder.path());

    for play in [Play::Through, Play::From(6.5)] {
        site.assert_exact_frames("v.mp4", play);
    }
}

#[test]
fn ffmpeg_gets_exact_frames_with_a_leading_moov() {
    ffmpeg_plays_and_seeks("+faststart");
}

#[test]
fn ffmpeg_gets_exact_frames_with_a_trailing_moov() {
    ffmpeg_plays_and_seeks("-faststart");
}

#[test]
fn ffmpeg_gets_exact_frames_from_fragments() {
    ffmpeg_plays_and_seeks("+frag_keyframe+empty_moov");
}
