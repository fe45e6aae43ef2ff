//! The store against a real folder.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::*;

const BLOCK: u64 = 4096;
const LENGTH: u64 = 5 * BLOCK + 100;
const ID: ObjectId = ObjectId(7);

fn content() -> Bytes {
    (0..LENGTH).map(|offset| (offset % 251) as u8).collect()
}

async fn open(path: &Path) -> Store {
    // The lock of an earlier store is released when its writer has ended.
    loop {
        match Store::open(path, Geometry::new(BLOCK), 2, Arc::default()) {
            Ok(store) => return store,
            Err(error) => assert!(error.to_string().contains("another strata"), "{error}"),
        }
        tokio::task::yield_now().await;
    }
}

async fn filled(path: &Path) -> (Store, Arc<StoredObject>) {
    let store = open(path).await;
    let stored = store.create(ID, store.geometry(), Some(LENGTH));
    store.describe(&stored, Bytes::from_static(b"about"));
    for (block, data) in content().chunks(BLOCK as usize).enumerate() {
        let data = Bytes::copy_from_slice(data);
        store.write(stored.clone(), Block(block as u64), data, |written| {
            assert!(written)
        });
    }
    store.sync().await.unwrap();
    (store, stored)
}

fn path_of(store: &Store, segment: SegmentId) -> PathBuf {
    store.disk.folder.path(FileName::Segment(segment))
}

/// Reads from the start up to the first block that is missing.
async fn read_all(stored: &Arc<StoredObject>) -> Vec<u8> {
    let mut bytes = Vec::new();
    while (bytes.len() as u64) < LENGTH {
        let range = bytes.len() as u64..LENGTH;
        let extent = match stored.read(&range) {
            ReadResult::Ready(extent) => extent,
            ReadResult::Absent => break,
            ReadResult::Cold => match stored.fetch(&range).unwrap() {
                Some(extent) => extent,
                None => break,
            },
        };
        bytes.extend(extent.copy().await.unwrap());
    }
    bytes
}

#[tokio::test]
async fn blocks_survive_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    drop(filled(folder.path()).await);
    let (stored, description) = open(folder.path())
        .await
        .load(ID, Access::Blocking)
        .unwrap()
        .unwrap();
    assert_eq!(description, "about");
    assert!(
        matches!(stored.read(&(0..1)), ReadResult::Cold),
        "served before its checksum held"
    );
    assert_eq!(read_all(&stored).await, content());
}

#[tokio::test]
async fn a_rotten_block_becomes_absent() {
    let folder = tempfile::tempdir().unwrap();
    let (store, stored) = filled(folder.path()).await;
    let path = path_of(&store, stored.segment_id(2));
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(b"rot", 2 * BLOCK + 9).unwrap();
    assert_eq!(read_all(&stored).await, content()[..3 * BLOCK as usize]);
    assert_eq!(stored.count(Block(0)..Block::END), 5);
}

#[tokio::test]
async fn an_evicted_file_stays_readable_through_its_extent() {
    let folder = tempfile::tempdir().unwrap();
    let (store, stored) = filled(folder.path()).await;
    let Some(extent) = stored.fetch(&(0..10)).unwrap() else {
        panic!("block 0 is stored");
    };
    store.evict(stored.segment_id(0));
    store.sync().await.unwrap();
    assert!(!stored.has(Block(0)));
    assert_eq!(extent.copy().await.unwrap(), content()[..10]);
}

#[tokio::test]
async fn the_head_goes_with_the_last_segment() {
    let folder = tempfile::tempdir().unwrap();
    let (store, stored) = filled(folder.path()).await;
    (0..4).for_each(|index| store.evict(stored.segment_id(index)));
    store.sync().await.unwrap();
    assert_eq!(
        fs::read_dir(store.disk.folder.shard(ID)).unwrap().count(),
        0
    );
}

struct Charges;

impl Filer for Charges {
    type Filing = Vec<u64>;

    fn recall(&self, _: &[SegmentId]) -> Option<(Vec<u64>, bool)> {
        None
    }

    fn file(&self, _: &HeadFile, segments: &[(SegmentId, u64)]) -> Option<Vec<u64>> {
        Some(segments.iter().map(|(_, charge)| *charge).collect())
    }
}

#[tokio::test]
async fn recovery_deletes_segments_of_other_versions_and_nothing_foreign() {
    let folder = tempfile::tempdir().unwrap();
    let (store, stored) = filled(folder.path()).await;
    let version = Version(!stored.version.0);
    let orphan = path_of(
        &store,
        SegmentId {
            version,
            ..stored.segment_id(0)
        },
    );
    let foreign = store.disk.folder.shard(ID).join("notes.txt");
    fs::write(&orphan, "old").unwrap();
    fs::write(&foreign, "mine").unwrap();
    let mut charges = Vec::new();
    store.scan(&Charges, |batch| {
        for found in batch {
            store.claim(&found);
            charges.extend(found.filing.unwrap());
        }
    });
    store.sync().await.unwrap();
    assert_eq!(
        charges,
        [0, 1, 2, 4].map(|block| stored.charge(Block(block)))
    );
    assert!(store.was_whole(ID));
    assert_eq!((orphan.exists(), foreign.exists()), (false, true));
}

#[test]
fn a_panic_in_the_writer_ends_the_process() {
    crate::fatal::assert_exits_over("the store's writer", || {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), Geometry::new(BLOCK), 2, Arc::default()).unwrap();
        store.after(move || {
            drop(folder);
            panic!("a bug")
        });
        std::thread::sleep(std::time::Duration::from_secs(60));
    });
}
