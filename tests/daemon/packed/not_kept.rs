//! What `strata pack` says of the parts of an input that a title cannot hold.

use std::fs;

use serde_json::{Value, json};

use super::fixtures::ffmpeg_with;
use super::list;
use super::multilingual::{H264, PICTURES};
use crate::support::{Process, Proxy, assert_contains};

#[test]
fn pack_names_each_thing_that_it_cannot_keep_and_goes_on() {
    let setup = Proxy::unconfigured();
    let path = |name| setup.folder().join(name);
    let run =
        |arguments: &str| Process::output_of(ffmpeg_with(arguments).current_dir(setup.folder()));
    fs::write(
        path("a.srt"),
        "1\n00:00:01,000 --> 00:00:02,000\n<i>So</i>\n",
    )
    .unwrap();
    fs::write(
        path("latin.srt"),
        b"1\n00:00:01,000 --> 00:00:02,000\nZw\xf6lf\n",
    )
    .unwrap();
    fs::write(
        path("chapters"),
        ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=2\n",
    )
    .unwrap();
    run(&format!("{PICTURES} -frames 1 cover.png"));
    run(&format!(
        "{PICTURES} -f lavfi -i sine=duration=5 -i a.srt -i latin.srt -i chapters {H264} \
        -map 0 -map 0 -map 1 -map 1 -map 1 -map 2 -map 3 -map 2 -c:a:0 flac -c:a:1 ac3 -c:a:2 aac -c:s copy -c:s:2 webvtt \
        -disposition:a 0 -metadata:s:a:1 language=spa -attach a.srt -attach cover.png \
        -metadata:s:t:0 mimetype=text/plain -metadata:s:t:1 mimetype=image/png a.mkv"
    ));
    // ffmpeg can write neither an unknown codec nor bitmaps from text, so two tracks are renamed.
    let mut file = fs::read(path("a.mkv")).unwrap();
    for (from, to) in [
        ("A_FLAC", "A_NONE"),
        ("D_WEBVTT/SUBTITLES", "S_HDMV/PGS\0\0\0\0\0\0\0\0"),
    ] {
        let at = file
            .windows(from.len())
            .position(|own| own == from.as_bytes())
            .unwrap();
        file[at..at + to.len()].copy_from_slice(to.as_bytes());
    }
    fs::write(path("a.mkv"), file).unwrap();

    let mut pack = Process::spawn(
        setup
            .command()
            .args("pack a.mkv --mode fgs --out a.strata".split(' ')),
    );

    assert!(pack.wait().success(), "{}", pack.stderr());
    let losses = [
        "stream 1 (h264): a further video track",
        "stream 2 (unknown codec): audio that ffmpeg cannot decode",
        "stream 7 (hdmv_pgs_subtitle): subtitles that are pictures",
        "stream 8 (unknown codec, \"a.srt\"): an attachment",
        "stream 9 (png, \"cover.png\"): cover art",
        "1 chapter",
        "the styling of stream 5 (subrip); its text is kept",
        "stream 6 (subrip): subtitles that cannot be converted",
    ];
    let said = pack.stderr();
    assert_eq!(said.lines().count(), losses.len(), "{said}");
    for (line, loss) in said.lines().zip(losses) {
        assert_contains(line, &format!("strata: not kept: {loss}"));
    }
    let info: Value = serde_json::from_str(&setup.run(&["inspect", "--json", "a.strata"])).unwrap();
    let audio = list(&info["audio_tracks"]).iter();
    let audio: Vec<_> = audio
        .map(|track| json!([track["language"], track["default"]]))
        .collect();
    assert_eq!(audio, [json!(["es", true]), json!([null, false])]);
    assert_eq!(list(&info["subtitles"]).len(), 1);
}
