//! The readers against the demo's clip, whole and damaged.

use futures_util::FutureExt;

use super::boxes::BoxHeader;
use super::boxes::find;
use super::*;

const CLIP: &[u8] = include_bytes!("../../cli/demo-media/demo.mp4");

#[test]
fn the_samples_add_up_to_the_media_data() {
    let movie = Movie(find(CLIP, &[b"moov"]).unwrap());
    assert_eq!(movie.duration().unwrap().as_secs(), 10);
    assert!(!movie.is_audio_only());
    let bytes: u64 = movie
        .intervals()
        .unwrap()
        .iter()
        .map(|(bytes, _)| bytes)
        .sum();
    assert_eq!(bytes, find(CLIP, &[b"mdat"]).unwrap().len() as u64);
}

#[test]
fn a_box_cannot_leave_its_container() {
    assert_eq!(BoxHeader::parse(b"\0\0\0\x09free", 8), None);
    assert_eq!(BoxHeader::parse(b"\0\0\0\x04free", 8), None);
    assert_eq!(
        BoxHeader::parse(b"\0\0\0\0mdat", 99).map(|header| header.size),
        Some(99)
    );
}

#[test]
fn damaged_tables_give_bounded_answers_or_none() {
    let moov = find(CLIP, &[b"moov"]).unwrap();
    let mut random = fastrand::Rng::with_seed(14_496);
    let mut readable = 0;
    for _ in 0..2000 {
        let mut damaged = moov[..if random.bool() {
            moov.len()
        } else {
            random.usize(1..moov.len())
        }]
            .to_vec();
        for _ in 0..random.usize(..6) {
            let at = random
                .usize(..damaged.len())
                .min(random.usize(..damaged.len()));
            damaged[at] = random.choice([0, 1, 0x7f, 0xff]).unwrap();
        }
        let _ = (Movie(&damaged).is_audio_only(), indexed_intervals(&damaged));
        if let Some(intervals) = Movie(&damaged).intervals() {
            assert_eq!(
                Some(intervals.iter().map(|(_, time)| time).sum()),
                Movie(&damaged).duration()
            );
            readable += 1;
        }
    }
    assert!(readable > 500, "{readable}");
}

impl ByteSource for &[u8] {
    type Error = std::convert::Infallible;

    fn length(&self) -> u64 {
        self.len() as u64
    }

    async fn read(&mut self, range: std::ops::Range<u64>) -> Result<bytes::Bytes, Self::Error> {
        Ok(self[range.start as usize..range.end as usize]
            .to_vec()
            .into())
    }
}

#[test]
fn the_walker_stops_where_a_file_ends_is_cut_off_or_is_no_mp4() {
    let walk = |mut file: &[u8]| {
        let mut walker = BoxWalker::at(0);
        std::iter::from_fn(|| walker.next(&mut file).now_or_never().unwrap().unwrap())
            .map(|found| (found.kind, found.body))
            .collect::<Vec<_>>()
    };
    // A plain size, one of 64 bits, and one that reaches to the end of the file.
    let file = b"\0\0\0\x09ftypA\0\0\0\x01mdat\0\0\0\0\0\0\0\x12BB\0\0\0\0moovCCC";

    let boxes = [(*b"ftyp", 8..9), (*b"mdat", 25..27), (*b"moov", 35..38)];
    assert_eq!(walk(file), boxes);
    assert_eq!(walk(&file[..26]), boxes[..1]);
    assert_eq!(walk(b"\0\0\0\x08html"), []);
}
