//! What `strata pack` says of the parts of an input that a title cannot hold.

use std::fs;

use serde_json::{Value, json};

use super::fixtures::ffmpeg_in;
use super::list;
use super::multilingual::{H264, PICTURES};
use crate::support::{Process, Proxy, assert_contains};

#[test]
fn pack_names_each_thing_that_it_cannot_keep_and_goes_on() {
    let setup = Proxy::unconfigured();
    let path = |name| setup.folder().join(name);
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
    ffmpeg_in(setup.folder(), &format!("{PICTURES} -frames 1 cover.png"));
    ffmpeg_in(
        setup.folder(),
        &format!(
            "{PICTURES} -f lavfi -i sine=duration=5 -i a.srt -i latin.srt -i chapters {H264} \
        -map 0 -map 0 -map 1 -map 1 -map 1 -map 2 -map 3 -map 2 -c:a:0 flac -c:a:1 ac3 -c:a:2 aac -c:s copy -c:s:2 webvtt \
        -disposition:a 0 -metadata:s:a:1 language=spa -attach a.srt -attach cover.png \
        -metadata:s:t:0 mimetype=text/plain -metadata:s:t:1 mimetype=image/png a.mkv"
        ),
    );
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
        "stream 1 (h264): an extra video track",
        "stream 2 (unknown codec): audio that ffmpeg cannot decode",
        "stream 7 (hdmv_pgs_subtitle): subtitles that are images",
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

#[test]
fn flags_positions_and_closed_captions_are_kept_or_named() {
    let setup = Proxy::unconfigured();
    let path = |name| setup.folder().join(name);
    let vtt = |position| format!("WEBVTT\n\n00:01.000 --> 00:02.000{position}\nUp\n");
    fs::write(path("placed.vtt"), vtt(" line:0")).unwrap();
    fs::write(path("plain.vtt"), vtt("")).unwrap();
    ffmpeg_in(setup.folder(), &format!("{PICTURES} {H264} -bf 0 a.h264"));
    // An SEI message with one pair of CEA-608 bytes goes before the second frame.
    let caption = b"\0\0\0\x01\x06\x04\x0e\xb5\0\x31GA94\x03\x41\xff\xfc\x94\x20\xff\x80";
    let mut video = fs::read(path("a.h264")).unwrap();
    let second = video.windows(5).position(|own| own == [0, 0, 0, 1, 0x41]);
    video.splice(second.unwrap()..second.unwrap(), *caption);
    fs::write(path("a.h264"), video).unwrap();
    ffmpeg_in(setup.folder(), "-i a.h264 -c copy a.mp4");
    ffmpeg_in(
        setup.folder(),
        "-i a.mp4 -f lavfi -i sine=duration=5 -i placed.vtt -i plain.vtt -map 0 -map 1 -map 2 -map 3 \
        -c copy -disposition:a default+comment -disposition:s:1 forced+hearing_impaired a.mkv",
    );
    let losses_in = |mode: &str| {
        let arguments = format!("pack a.mkv --mode {mode} --out {mode}.strata");
        let mut pack = Process::spawn(setup.command().args(arguments.split(' ')));
        assert!(pack.wait().success(), "{}", pack.stderr());
        pack.stderr().replace("strata: not kept: ", "")
    };

    let common = "the flags of stream 1 (pcm_s16le): comment\n\
        the flags of stream 3 (webvtt): hearing_impaired\n\
        the styling of stream 2 (webvtt); its text is kept\n";
    assert_eq!(losses_in("mc-fgs"), common);
    let files = fs::read_dir(path("mc-fgs.strata")).unwrap();
    let title = files.flat_map(|file| fs::read(file.unwrap().path()).unwrap());
    assert!(Vec::from_iter(title).windows(4).any(|own| own == b"GA94"));
    #[cfg(feature = "vp9")]
    assert_eq!(
        losses_in("spatial"),
        format!("{common}the video's closed captions: VP9 cannot carry them\n")
    );
}
