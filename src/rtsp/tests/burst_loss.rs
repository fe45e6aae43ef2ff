//! What adaptation and repair do for the picture of a real FGS title. The network and the clock are
//! virtual, so each seed has one result, however busy the machine is.

use std::fs::File;
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;

use super::network::{Network, Played, Title};
use crate::media::packed::{Mode, PackedTitle};
use crate::pack::{FGS_RECONSTRUCTION, FfmpegCommand, PackJob, read_chunk};
use crate::play::{LEAD_SECONDS, write_movie};
use crate::units::Rate;

const FRAMES: usize = 500;

/// Twenty seconds with much motion.
fn make_source(path: &Path) {
    let ffmpeg = if cfg!(feature = "corpus") {
        let corpus = std::env::var_os("CORPUS_DIR").expect("CORPUS_DIR must name the real media");
        FfmpegCommand::ffmpeg()
            .words("-stream_loop 1")
            .input(&PathBuf::from(corpus).join("clips/bikes.mp4"))
            .words("-an -c copy")
    } else {
        FfmpegCommand::ffmpeg()
            .words("-f lavfi -i")
            .arg("testsrc2=size=320x180:rate=25,eq=saturation=0.4:contrast=0.7,scroll=h=0.013:v=0.007")
            .words("-t 20 -g 50 -c:v libx264 -preset ultrafast -crf 15")
    };
    ffmpeg.file(path).output().unwrap();
}

/// The mean over the source's frames, each against the last picture that was shown by then.
fn psnr(title: &Title<'_>, played: Played, source: &Path) -> f64 {
    let path = source.with_file_name("played.mp4");
    let deliveries = played.deliveries.into_iter().map(Ok);
    write_movie(
        title.streams.clone(),
        deliveries,
        File::create(&path).unwrap(),
    )
    .unwrap();
    let graph =
        format!("{FGS_RECONSTRUCTION},fps=25:start_time=0[played];[played][1:v]psnr=stats_file=-");
    let listing = FfmpegCommand::ffmpeg()
        .words(&format!("-copyts -itsoffset -{LEAD_SECONDS} -threads 1"))
        .input(&path)
        .input(source)
        .words(&format!("-filter_complex {graph} -f null -"))
        .output()
        .unwrap();
    let fields = listing.split_whitespace();
    let figures = fields.filter_map(|field| field.strip_prefix("psnr_avg:")?.parse().ok());
    let figures: Vec<f64> = figures.collect();
    assert_eq!(figures.len(), FRAMES);
    figures.iter().sum::<f64>() / FRAMES as f64
}

fn pack(folder: &Path) -> (PackJob, PackedTitle) {
    let job = PackJob {
        input: folder.join("source.mp4"),
        mode: Mode::Fgs,
        out: folder.join("title.strata"),
        versions: false,
        base_rate: None,
        max_rate: None,
    };
    make_source(&job.input);
    let title = job.run(folder, &ProgressBar::hidden(), |_| {}).unwrap();
    (job, title)
}

#[test]
fn through_burst_loss_and_a_cap_the_base_arrives_and_the_picture_gains_five_decibels() {
    let folder = tempfile::tempdir().unwrap();
    let (job, packed) = pack(folder.path());
    let layers = packed.cut_to_rate(Rate(u64::MAX)).files();
    let streams = packed.streams(layers);
    let mean_rate =
        |layer: usize| Rate::of(packed.manifest.layers[layer].file.size, packed.duration());
    let title = Title {
        streams: streams.clone(),
        mode: Mode::Fgs,
        rates: (0..layers).map(mean_rate).collect(),
        batch: &|chunk, layers| {
            let chunk = Some(chunk as usize).filter(|chunk| *chunk < packed.chunks())?;
            let read = |layer| read_chunk(&packed, &job.out, layer, chunk).unwrap().into();
            Some(packed.batch(&streams, chunk, (0..layers).map(read).collect()))
        },
    };

    // Which frames a pattern of losses hits moves the plain picture by decibels, so one is no measure.
    let [plain, protected] = [false, true].map(|is_protected| {
        [7, 8, 9].map(|seed| {
            let network = Network {
                seed,
                loss: 0.05,
                stall: 0,
                capacity: &|_| 1e6,
            };
            let played = network.play(&title, is_protected);
            (played.intact_frames, psnr(&title, played, &job.input))
        })
    });

    let (base, all) = (title.rates[0], packed.rate(layers));
    println!(
        "base {base}, in all {all}; intact frames and PSNR: {plain:.1?} plain, {protected:.1?} protected"
    );
    let mean_psnr = |runs: [(u32, f64); 3]| runs.iter().map(|run| run.1).sum::<f64>() / 3.0;
    assert!(
        protected
            .iter()
            .all(|run| f64::from(run.0) >= 0.995 * FRAMES as f64)
    );
    assert!(mean_psnr(protected) >= mean_psnr(plain) + 5.0);
}
