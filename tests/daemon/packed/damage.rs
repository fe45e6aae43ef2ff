//! Packed titles that are damaged or hostile at the origin.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::fixtures::Title;
use crate::support::{MIB, Nginx, Origin, Proxy, Response, assert_contains};

/// A copy of a title, to be damaged.
struct Copy {
    folder: PathBuf,
    manifest: Value,
}

impl Copy {
    fn of(title: &Title, folder: PathBuf) -> Self {
        fs::create_dir(&folder).unwrap();
        for file in fs::read_dir(&title.path).unwrap().flatten() {
            std::os::unix::fs::symlink(file.path(), folder.join(file.file_name())).unwrap();
        }
        let manifest = fs::read(folder.join("manifest.json")).unwrap();
        Self {
            manifest: serde_json::from_slice(&manifest).unwrap(),
            folder,
        }
    }

    /// The path of the file that the manifest describes at `pointer`, or else of the manifest.
    fn path(&self, pointer: &str) -> PathBuf {
        let name = self.manifest.pointer(pointer).unwrap()["name"].as_str();
        self.folder.join(name.unwrap_or("manifest.json"))
    }

    fn edit(&self, pointer: &str, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut bytes = fs::read(self.path(pointer)).unwrap();
        change(&mut bytes);
        fs::remove_file(self.path(pointer)).unwrap();
        fs::write(self.path(pointer), &bytes).unwrap();
        bytes
    }

    fn set(&mut self, pointer: &str, value: impl Into<Value>) {
        *self.manifest.pointer_mut(pointer).unwrap() = value.into();
        self.edit("", |text| *text = self.manifest.to_string().into());
    }

    /// Changes the index, and makes the manifest vouch for it.
    fn forge_index(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        let index = self.edit("/index", change);
        self.set("/index/size", index.len());
        self.set("/index_crc32", crc32fast::hash(&index));
    }
}

#[track_caller]
fn assert_fault(response: &Response, fault: &str) {
    assert_contains(&response.text(), fault);
    assert_eq!(response.status, 502);
}

type Damage = fn(&mut Copy);

const DAMAGES: &[(&str, Damage)] = &[
    ("the manifest is not valid", |copy| {
        drop(copy.edit("", |text| text.truncate(200)))
    }),
    ("the manifest is not valid", |copy| {
        drop(copy.edit("", Vec::clear))
    }),
    ("the manifest is not valid", |copy| {
        drop(copy.edit("", |text| *text = vec![b'['; 100_000]))
    }),
    ("the manifest is too large", |copy| {
        drop(copy.edit("", |text| text.resize(2 * MIB, b' ')))
    }),
    ("upgrade strata", |copy| copy.set("/format", 3)),
    ("has no layers", |copy| copy.set("/layers", json!([]))),
    ("outside its directory", |copy| {
        copy.set("/layers/1/name", "../other.bin")
    }),
    ("invalid track format", |copy| {
        copy.set("/layers/0/format/timescale", 0)
    }),
    (
        "a version in the manifest has an invalid number of layers",
        |copy| copy.set("/versions/0/layers", 9),
    ),
    ("the index is too large", |copy| {
        copy.set("/index/size", 1u64 << 40)
    }),
    ("does not add up to the sizes", |copy| {
        copy.set("/layers/2/size", 5)
    }),
    ("whether there is audio", |copy| {
        copy.set("/sound", Value::Null)
    }),
    ("bin is missing", |copy| {
        fs::remove_file(copy.path("/index")).unwrap()
    }),
    ("bin is missing", |copy| {
        fs::remove_file(copy.path("/layers/2")).unwrap()
    }),
    ("bytes that the manifest states", |copy| {
        drop(copy.edit("/index", |index| index.truncate(50)))
    }),
    ("bytes that the manifest states", |copy| {
        drop(copy.edit("/layers/1", |layer| layer.truncate(50)))
    }),
    ("bytes that the manifest states", |copy| {
        drop(copy.edit("/layers/1", Vec::clear))
    }),
    ("fails its checksum", |copy| {
        drop(copy.edit("/index", |index| index[40] ^= 1))
    }),
    ("truncated or malformed", |copy| {
        copy.forge_index(|index| index.truncate(50))
    }),
    // Four thousand million frames.
    ("no frames, or too many", |copy| {
        copy.forge_index(|index| drop(index.splice(9..11, *b"\xff\xff\xff\xff\x0f")))
    }),
];

#[test]
fn each_kind_of_damage_gets_a_502_that_names_it() {
    let (title, root) = (Title::of("pyramid", "temporal"), TempDir::new().unwrap());
    let nginx = Nginx::serve(root.path());
    let proxy = Proxy::before(&nginx.url()).start();

    for (number, (fault, damage)) in DAMAGES.iter().enumerate() {
        damage(&mut Copy::of(
            &title,
            root.path().join(format!("{number}.strata")),
        ));

        assert_fault(
            &proxy.get(&format!("/{number}.strata/stream.mp4")).send(),
            fault,
        );
    }
    assert_eq!(proxy.get("/absent.strata/stream.mp4").send().status, 404);
}

#[test]
fn a_title_plays_again_once_it_is_repaired() {
    let (title, root) = (Title::of("pyramid", "temporal"), TempDir::new().unwrap());
    let nginx = Nginx::serve(root.path());
    let proxy = Proxy::before(&nginx.url()).start();
    let mut copy = Copy::of(&title, root.path().join("a.strata"));
    copy.set("/format", 3);
    assert_fault(&proxy.get("/a.strata/stream.mp4").send(), "upgrade strata");

    copy.set("/format", 1);

    crate::support::wait_until("it plays", || {
        proxy.get("/a.strata/stream.mp4").send().status == 200
    });
}

#[test]
fn whatever_numbers_a_title_states_the_answer_is_whole_or_a_502() {
    const FIELDS: [&str; 9] = [
        "/max_rate",
        "/layers/0/format/edit/delay",
        "/layers/0/format/edit/skip",
        "/layers/0/format/edit/length",
        "/sound/format/timescale",
        "/sound/format/edit/delay",
        "/sound/format/edit/skip",
        "/sound/format/edit/length",
        "/versions/0/size",
    ];
    let titles = ["temporal", "spatial", "fgs", "mc-fgs"].map(|mode| Title::of("pyramid", mode));
    let (root, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(11));
    let nginx = Nginx::serve(root.path());
    let proxy = Proxy::before(&nginx.url()).start();

    let mut statuses = Vec::new();
    for number in 0..150 {
        let mut copy = Copy::of(
            &titles[number % 3],
            root.path().join(format!("{number}.strata")),
        );
        match number % 5 {
            0 => copy.forge_index(|index| index[random.usize(8..600)] = random.u8(..)),
            1 => copy.set(
                "/mode",
                *random
                    .choice(&["temporal", "spatial", "fgs", "mc-fgs"])
                    .unwrap(),
            ),
            _ => {
                let extremes = [0, 1, u32::MAX.into(), (1 << 52) - 1, u64::MAX];
                for _ in 0..2 {
                    copy.set(
                        random.choice(FIELDS).unwrap(),
                        random.choice(extremes).unwrap(),
                    );
                }
            }
        }

        for file in [
            "stream.mp4?rate=700k",
            "master.m3u8",
            "hls-1.m3u8",
            "hls-1-0.m4s",
            "info.json",
        ] {
            let response = proxy.get(&format!("/{number}.strata/{file}")).send();
            assert!(
                matches!(response.status, 200 | 502),
                "{number}: {}",
                response.text()
            );
            statuses.push(response.status);
        }
    }
    assert!(statuses.contains(&200) && statuses.contains(&502));
}

#[test]
fn a_manifest_that_trickles_in_for_ever_is_given_up_on() {
    let origin = Origin::start();
    origin.script(|exchange| {
        let head = "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nCache-Control: max-age=60\r\nContent-Length: 1000\r\n\r\n";
        exchange.socket.write_all(head.as_bytes())?;
        loop {
            exchange.socket.write_all(b" ")?;
            sleep(Duration::from_millis(200));
        }
    });
    let proxy = Proxy::before(&origin.url()).start();

    assert_fault(
        &proxy.get("/a.strata/stream.mp4").send(),
        "manifest.json did not arrive within 15 s",
    );
}

#[test]
fn a_title_that_is_packed_anew_leaves_none_of_its_former_files() {
    let root = TempDir::new().unwrap();
    let (nginx, folder) = (Nginx::serve(root.path()), root.path().join("a.strata"));
    let watch = |proxy: &Proxy| {
        assert_eq!(proxy.get("/a.strata/stream.mp4").send().status, 200);
        proxy.settle();
    };
    let [fresh, used] = [(); 2].map(|()| Proxy::before(&nginx.url()).start());
    Copy::of(&Title::of("pyramid", "spatial"), folder.clone());
    watch(&used);

    fs::remove_dir_all(&folder).unwrap();
    Copy::of(&Title::of("pyramid", "temporal"), folder);
    used.get("/a.strata/manifest.json")
        .header("Cache-Control", "no-cache")
        .send();
    [&fresh, &used].into_iter().for_each(watch);

    used.wait_for_metric("strata_cache_bytes", fresh.metric("strata_cache_bytes"));
}

#[test]
fn play_passes_on_the_proxys_reason() {
    let folder = TempDir::new().unwrap();
    let copy = Copy::of(
        &Title::of("pyramid", "mc-fgs"),
        folder.path().join("a.strata"),
    );
    fs::remove_file(copy.path("/layers/3")).unwrap();
    let nginx = Nginx::serve(folder.path());
    let proxy = Proxy::before(&nginx.url()).start();

    let said = proxy
        .setup
        .fail(&["play", &proxy.url("/a.strata"), "--out", "a.y4m"]);

    assert_contains(&said, "layer-4.");
    assert_contains(&said, "is missing");
}
