//! Each way of naming parts, the editing of ladders, and damaged input.

use super::*;

const MASTER: &str = "\u{feff}#EXTM3U\r
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"en, too\",URI=\"en.m3u8\"\r
#EXT-X-STREAM-INF:CODECS=\"avc1.64,mp4a.40.2\",BANDWIDTH=2000000,AUDIO=\"a\"\r
hi/list.m3u8\r
# a comment\r
#EXT-X-STREAM-INF:BANDWIDTH=500000\r
/lo.m3u8?v=1";

const PLAYLIST: &str = "#EXTM3U
#EXT-X-MAP:URI=\"init.mp4\"
#EXTINF:2.5,
#EXT-X-BYTERANGE:1000@0
all.mp4
#EXTINF:1.5,title
#EXT-X-BYTERANGE:500
all.mp4
#EXTINF:4,
../ad.ts
#EXT-X-ENDLIST";

const MPD: &str = r#"<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT0H0M9.0S"><BaseURL>d/</BaseURL>
<Period duration="PT5S"><!-- <a><a> -->
 <AdaptationSet contentType="video">
  <SegmentTemplate initialization="$RepresentationID$.mp4" media="$RepresentationID$-$Number%03d$.m4s" duration="2"/>
  <Representation id="hi" bandwidth="2000000"><Unknown keep="a>b"/></Representation>
  <Representation id="lo" bandwidth="500000"/>
 </AdaptationSet>
 <AdaptationSet mimeType="audio/mp4"><Representation id="a" bandwidth="64000">
  <SegmentTemplate timescale="10" media="$$$Time$.m4s"><SegmentTimeline><S t="0" d="10" r="1"/><S d="15" r="-1"/></SegmentTimeline></SegmentTemplate>
 </Representation></AdaptationSet>
</Period>
<Period>
 <AdaptationSet contentType="video"><Representation id="x" bandwidth="400000"><BaseURL>one.mp4</BaseURL>
  <SegmentList duration="2"><SegmentURL mediaRange="0-99"/><SegmentURL mediaRange="100-149"/></SegmentList>
 </Representation></AdaptationSet>
 <AdaptationSet mimeType="audio/mp4"><Representation bandwidth="1"><BaseURL>a.mp4</BaseURL><SegmentBase/></Representation></AdaptationSet>
</Period></MPD>"#;

fn parse(kind: ContentKind, text: impl AsRef<[u8]>) -> Option<Manifest> {
    let now = Time(0) + Duration::from_secs(1000);
    Manifest::parse(
        kind,
        text.as_ref(),
        &"http://site/t/m".parse().unwrap(),
        now,
    )
    .ok()
}

fn parts(rendition: &Rendition) -> Vec<String> {
    rendition
        .parts
        .iter()
        .map(|part| format!("{} {}", part.url.path(), part.duration.as_secs_f32()))
        .collect()
}

#[test]
fn a_master_playlist_gives_a_ladder_and_its_audio() {
    let manifest = parse(ContentKind::Hls, MASTER).unwrap();
    let [audio, high, low] = &manifest.renditions[..] else {
        panic!("{manifest:?}")
    };
    assert_eq!((audio.medium, audio.is_rung), (Medium::Audio, false));
    assert_eq!(
        (high.bandwidth, &high.includes[..]),
        (Some(Rate(2_000_000)), &[0][..])
    );
    assert_eq!(
        low.playlist.as_ref().unwrap().as_str(),
        "http://site/lo.m3u8?v=1"
    );

    let lowered = manifest
        .spans()
        .without(MASTER.as_bytes(), |index| index == 1);
    let lines: Vec<&str> = MASTER.split_inclusive('\n').collect();
    assert_eq!(
        lowered,
        [&lines[..2], &lines[4..]].concat().concat().as_bytes()
    );
}

#[test]
fn byte_ranges_of_one_file_are_one_part() {
    let manifest = parse(ContentKind::Hls, PLAYLIST).unwrap();
    assert_eq!(parts(&manifest.renditions[0]), ["/t/all.mp4 4", "/ad.ts 4"]);
    assert_eq!(
        manifest.renditions[0].init_segments[0].path(),
        "/t/init.mp4"
    );
    assert!(!manifest.is_live);
    assert!(
        parse(ContentKind::Hls, PLAYLIST.replace("#EXT-X-ENDLIST", ""))
            .unwrap()
            .is_live
    );
}

#[test]
fn templates_timelines_lists_and_single_files_run_through_periods() {
    let manifest = parse(ContentKind::Dash, MPD).unwrap();
    let [low, high, audio] = &manifest.renditions[..] else {
        panic!("{manifest:?}")
    };
    assert_eq!(
        parts(low),
        [
            "/t/d/lo-001.m4s 2",
            "/t/d/lo-002.m4s 2",
            "/t/d/lo-003.m4s 2",
            "/t/d/one.mp4 4"
        ]
    );
    assert_eq!(
        low.intervals,
        [100, 50].map(|size| (size, Duration::from_secs(2)))
    );
    assert_eq!(high.init_segments[0].path(), "/t/d/hi.mp4");
    assert_eq!(
        parts(audio),
        [
            "/t/d/$0.m4s 1",
            "/t/d/$10.m4s 1",
            "/t/d/$20.m4s 1.5",
            "/t/d/$35.m4s 1.5",
            "/t/d/a.mp4 4"
        ]
    );

    let lowered = manifest.spans().without(MPD.as_bytes(), |_| true);
    let high =
        r#"<Representation id="hi" bandwidth="2000000"><Unknown keep="a>b"/></Representation>"#;
    assert_eq!(lowered, MPD.replace(high, "").as_bytes());
}

#[test]
fn a_live_template_lists_the_parts_around_the_present() {
    let live = r#"<MPD type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z"><Period><AdaptationSet contentType="video">
        <SegmentTemplate media="$Number$" duration="100" startNumber="0"/><Representation/></AdaptationSet></Period></MPD>"#;
    let listed = parts(&parse(ContentKind::Dash, live).unwrap().renditions[0]);
    assert_eq!(
        (&listed[0][..], &listed[5][..], listed.len()),
        ("/t/7 100", "/t/12 100", 6)
    );
}

#[test]
fn manifests_beyond_the_limits_are_not_read() {
    assert!(
        parse(
            ContentKind::Dash,
            MPD.replace(r#"r="1""#, r#"r="9000000000000000000""#)
        )
        .is_none()
    );
    assert!(parse(ContentKind::Dash, MPD.replace("%03d", "%0999999999d")).is_none());
    assert!(
        parse(
            ContentKind::Dash,
            format!("<MPD>{}", "<a b='/>'>".repeat(100_000))
        )
        .is_none()
    );
    assert!(
        parse(
            ContentKind::Dash,
            format!("<!DOCTYPE MPD [<!ENTITY a 'aa'>]>{}", &MPD[21..])
        )
        .is_none()
    );
    assert!(
        parse(
            ContentKind::Hls,
            format!("{PLAYLIST}\n#{}", " ".repeat(MAX_MANIFEST_SIZE))
        )
        .is_none()
    );
    assert!(parse(ContentKind::Hls, PLAYLIST.replace("2.5", "1e300")).is_none());
}

#[test]
fn a_damaged_manifest_is_refused_or_can_be_edited_safely() {
    let mut random = fastrand::Rng::with_seed(8216);
    let mut understood = 0;
    for (kind, text) in [
        (ContentKind::Hls, MASTER),
        (ContentKind::Hls, PLAYLIST),
        (ContentKind::Dash, MPD),
    ]
    .repeat(700)
    {
        let mut damaged = text.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..damaged.len());
            let insert = random
                .choice(["", "0", "-1", "99", "\"", "$", "\n", "é", "<", ",", "1e99"])
                .unwrap();
            damaged.splice(
                at..damaged.len().min(at + random.usize(..3)),
                insert.bytes(),
            );
        }
        let Some(manifest) = parse(kind, &damaged) else {
            continue;
        };
        understood += 1;
        assert_eq!(manifest.spans().without(&damaged, |_| false), damaged);
        if kind == ContentKind::Dash {
            assert!(parse(kind, manifest.spans().without(&damaged, |_| true)).is_some());
        }
    }
    assert!(understood > 500, "{understood}");
}
