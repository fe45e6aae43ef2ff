//! Everything goes wrong at once, by a seed: the origin fails and replaces files, the operator
//! purges, files are damaged, and the daemon is killed. Every byte that arrives is still right.
//!
//! `CHAOS_KILLS` sets the number of rounds, and `CHAOS_SEED` the seed. `CHAOS_RELEASE` names the
//! binary of a release with format 1, to fill the folder that begins in that format.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::{env, thread};

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use rustix::process::Signal;
use serde_json::json;

use crate::support::{
    Exchange, KIB, MIB, Origin, Proxy, Reply, Response, Setup, assert_same, wait_until,
};

const BLOCK: usize = 16 * KIB;
/// About half of the catalogue.
const CACHE: usize = 2 * MIB;
const TITLES: usize = 10;
const VIEWERS: usize = 6;
const EVENTS_PER_ROUND: usize = 20;
const READS_PER_EVENT: usize = 8;

/// Every other one is stored as a part is.
fn path(title: usize) -> String {
    format!("/{title}.{}", ["mp4", "ts"][title % 2])
}

/// The origin, and every version that it has had.
struct World {
    origin: Origin,
    /// By entity tag.
    versions: Mutex<HashMap<String, (usize, Bytes)>>,
    reads: AtomicUsize,
    whole: AtomicUsize,
    bytes: AtomicUsize,
}

impl World {
    fn replace(&self, rng: &mut Rng, title: usize) {
        let mut versions = self.versions.lock();
        // With few lengths, a new version often has that of the old one.
        let length = (title + 1) * 4 * BLOCK + [0, 0, 1, 5000][rng.usize(..4)];
        let film = self.origin.put(&path(title), length);
        let tag = format!("\"v{}\"", versions.len() + 1);
        versions.insert(tag, (title, film));
    }

    /// Checks what came of a response against the version that it names.
    fn verify(&self, title: usize, start: usize, response: &Response, is_whole: bool) {
        let (owner, film) = self.versions.lock()[response.header("etag")].clone();
        assert_eq!(owner, title);
        let promised: usize = response.header("content-length").parse().unwrap();
        if response.status == 206 {
            let label = format!("bytes {start}-{}/{}", start + promised - 1, film.len());
            assert_eq!(response.header("content-range"), label);
        } else {
            assert_eq!((start, promised), (0, film.len()));
        }
        assert_same(&response.body, &film[start..start + response.body.len()]);
        self.whole.fetch_add(is_whole.into(), Relaxed);
        self.bytes.fetch_add(response.body.len(), Relaxed);
    }

    /// One request, which may fail visibly, but may neither lie nor hang.
    fn read(&self, rng: &mut Rng, proxy: &Proxy) -> io::Result<()> {
        let title = rng.usize(..TITLES).max(rng.usize(..TITLES));
        let start = rng.usize(..(title + 1) * 4 * BLOCK);
        let call = proxy.get(&path(title)).by(&rng.u8(..8).to_string());
        let (start, call) = match rng.u8(..8) {
            0 => return call.try_open().map(drop),
            1 => (0, call),
            2 => (0, call.header("Cache-Control", "no-cache")),
            3 => (start, call.header("Range", &format!("bytes={start}-"))),
            _ => (start, call.range(start..start + rng.usize(1..10 * BLOCK))),
        };
        let (response, ending) = call.try_open()?.salvage();
        match response.status {
            200 | 206 => self.verify(title, start, &response, ending.is_ok()),
            status => assert!(matches!(status, 429 | 502 | 503), "{status}"),
        }
        ending
    }

    fn disturb(&self, rng: &mut Rng, proxy: &Proxy) {
        let title = rng.usize(..TITLES);
        let purge = |order| assert_eq!(proxy.api("purge", &order).send().status, 200);
        match rng.u8(..8) {
            0 | 1 => self.replace(rng, title),
            2 => purge(json!({ "url": path(title) })),
            3 => purge(json!({ "prefix": format!("/{title}") })),
            4 | 5 => _ = rng.choice(proxy.setup.object_files()).map(fs::remove_file),
            _ => {}
        }
    }

    /// Viewers and disturbances, until a kill in the midst of them.
    fn storm(&self, rng: &mut Rng, proxy: &Proxy) {
        let faults = Mutex::new(rng.fork());
        self.origin.script(move |exchange| {
            let mut rng = faults.lock().fork();
            misbehave(&mut rng, exchange)
        });
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            let viewer = |mut rng: Rng| {
                while !is_over.load(Relaxed) {
                    let failure = self.read(&mut rng, proxy).err().map(|error| error.kind());
                    assert_ne!(failure, Some(ErrorKind::WouldBlock), "a response hangs");
                    self.reads.fetch_add(1, Relaxed);
                }
            };
            let viewers = [(); VIEWERS].map(|()| {
                let rng = rng.fork();
                scope.spawn(move || viewer(rng))
            });
            let _ending = Ending(&is_over, proxy);
            for _ in 0..EVENTS_PER_ROUND {
                let due = self.reads.load(Relaxed) + READS_PER_EVENT;
                wait_until("viewers have read on", || {
                    assert!(!viewers.iter().any(|viewer| viewer.is_finished()));
                    self.reads.load(Relaxed) >= due
                });
                self.disturb(rng, proxy);
                assert_within_limit(proxy);
            }
        });
    }

    /// With a healthy origin, each title is whole by the second try.
    fn calm(&self, proxy: &Proxy) {
        self.origin.script(|exchange| exchange.send());
        for title in 0..TITLES {
            let get = || proxy.get(&path(title)).try_open()?.try_finish();
            let response = get().or_else(|_| get()).expect("the retry");
            self.verify(title, 0, &response, true);
        }
        proxy.settle();
    }
}

/// Ends a storm with `kill -9`, also when an assertion fails.
struct Ending<'a>(&'a AtomicBool, &'a Proxy);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.1.process.signal(Signal::KILL);
        self.0.store(true, Relaxed);
    }
}

fn misbehave(rng: &mut Rng, exchange: &mut Exchange) -> io::Result<()> {
    let range = exchange.reply.range();
    match rng.u8(..40) {
        0 => return exchange.hang_up(),
        1 | 2 => {
            exchange.send_only(rng.usize(..=range.len()))?;
            return exchange.hang_up();
        }
        3 => exchange.reply = Reply::new([429, 503][rng.usize(..2)], "busy"),
        4 => exchange.answer_as_if(None),
        5 | 6 if exchange.reply.status == 206 => {
            let start = rng.usize(range.start.saturating_sub(BLOCK)..range.end);
            exchange.answer_as_if(Some(start..rng.usize(start..range.end + BLOCK) + 1));
        }
        7 => exchange.reply.headers.remove("Content-Range"),
        8 if exchange.reply.status == 206 => return exchange.send_chunked(),
        _ => {}
    }
    exchange.send()
}

/// The daemon stands still meanwhile, or the walk could count both a file and its successor.
fn assert_within_limit(proxy: &Proxy) {
    proxy.process.signal(Signal::STOP);
    wait_until("every thread has stopped", || {
        let threads = fs::read_dir(format!("/proc/{}/task", proxy.process.id())).unwrap();
        threads.flatten().all(|thread| {
            fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
        })
    });
    let used = proxy.setup.disk_use();
    proxy.process.signal(Signal::CONT);
    assert!(used <= CACHE, "{used} bytes");
}

/// Only while no response is in flight: bytes queued on a socket are the file's own pages.
fn damage_in_place(rng: &mut Rng, proxy: &Proxy) {
    for path in rng.choose_multiple(proxy.setup.object_files(), 4) {
        // A replaced version may be deleted at any moment.
        let Ok(file) = File::options().write(true).open(path) else {
            continue;
        };
        let length = file.metadata().unwrap().len();
        let offset = rng.u64(..=length.saturating_sub(3));
        if rng.bool() {
            file.set_len(offset).unwrap()
        } else {
            file.write_all_at(b"rot", offset).unwrap()
        }
    }
}

/// Fills the folder, and leaves it in format 1.
fn begin_in_format_1(world: &World, setup: Setup) -> Setup {
    if let Ok(release) = env::var("CHAOS_RELEASE") {
        let launcher = ["sh", "-c", r#"shift && exec "$0" "$@""#, &release];
        let proxy = setup.run_by(&launcher).start();
        world.calm(&proxy);
        return proxy.stop().run_by(&[]);
    }
    // In format 1 every object has doubling segments, as a rendition's only file still has.
    let proxy = setup.start();
    for title in 0..TITLES {
        let playlist = format!("#EXTM3U\n#EXTINF:4,\n{}\n#EXT-X-ENDLIST\n", path(title));
        world.origin.script(move |exchange| {
            exchange.reply = Reply::new(200, playlist.clone());
            exchange.send()
        });
        proxy.get(&format!("/{title}.m3u8")).send();
    }
    assert_eq!(proxy.metric("strata_manifests"), TITLES);
    world.calm(&proxy);
    let setup = proxy.stop();
    fs::remove_file(setup.cache_dir().join("titles")).unwrap();
    setup.in_format_1()
}

#[test]
fn every_byte_is_right_and_the_disk_within_its_limit() {
    run(|_, setup| setup);
}

#[test]
fn the_same_holds_for_a_folder_that_began_in_format_1() {
    run(begin_in_format_1);
}

fn run(prepare: fn(&World, Setup) -> Setup) {
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let (kills, seed) = (setting("CHAOS_KILLS", 6), setting("CHAOS_SEED", 1));
    let mut rng = Rng::with_seed(seed);
    let (versions, reads, whole, bytes) = Default::default();
    let world = World {
        origin: Origin::start(),
        versions,
        reads,
        whole,
        bytes,
    };
    (0..TITLES).for_each(|title| world.replace(&mut rng, title));
    let setup = Proxy::before(&world.origin.url())
        .set("cache.size", CACHE)
        .set("cache.block_size", BLOCK)
        .set("cache.read_ahead", 8 * BLOCK)
        .set("cache.opening_segments", 3)
        .set("log.access", "off");
    let mut setup = prepare(&world, setup.set("policy", "lru"));

    let policies = ["segment", "lru", "prefix-suffix"].into_iter().cycle();
    for (round, policy) in (0..kills).zip(policies) {
        // In every other round, most files are closed and most objects unloaded between requests.
        let in_memory = [1000, 2][round as usize % 2];
        let proxy = setup
            .set("policy", policy)
            // Only a viewing that outlasts a request has steady hits.
            .set("viewing.silence", ["1ms", "300ms"][round as usize / 2 % 2])
            .set("cache.max_open_files", in_memory)
            .set("cache.max_loaded_objects", in_memory)
            .start();
        world.calm(&proxy);
        damage_in_place(&mut rng, &proxy);
        world.storm(&mut rng, &proxy);
        setup = proxy.kill();
        assert!(setup.disk_use() <= CACHE, "{} bytes", setup.disk_use());
    }

    let proxy = setup.start();
    world.calm(&proxy);
    proxy.api("purge", &json!({ "prefix": "/" })).send();
    proxy.settle();
    assert_eq!(proxy.setup.object_files().first(), None, "space has leaked");
    let [reads, whole, bytes] = [world.reads, world.whole, world.bytes].map(|n| n.into_inner());
    println!("seed {seed}, {kills} kills: {reads} requests, {whole} whole, {bytes} bytes verified");
    assert!(whole > reads / 2, "so many failures prove little");
}
