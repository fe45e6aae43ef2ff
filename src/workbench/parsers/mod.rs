//! Each parser that strata has written, with what its callers then do. None may panic.

mod http;
mod media;
mod rtsp;
mod store;
mod user_files;

use crate::time::Time;

type Parser = (&'static str, fn(&[u8]));

/// By the names of their folders in `tests/fuzz/inputs`.
pub const ALL: [Parser; 19] = [
    ("ranges", http::ranges),
    ("headers", http::headers),
    ("requests", http::requests),
    ("mp4", media::mp4),
    ("containers", media::containers),
    ("manifests", media::manifests),
    ("packed", media::packed),
    ("groups", media::groups),
    ("streams", media::streams),
    ("subtitles", media::subtitles),
    ("store", store::store),
    ("rtsp", rtsp::rtsp),
    ("rtp", rtsp::rtp),
    ("settings", user_files::settings),
    ("hours", user_files::hours),
    ("credentials", user_files::credentials),
    ("lists", user_files::lists),
    ("logs", user_files::logs),
    ("catalogs", user_files::catalogs),
];

const NOW: Time = Time(1_800_000_000_000_000);

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    #[test]
    fn no_kept_input_or_cut_of_one_breaks_its_parser() {
        for (name, parser) in super::ALL {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("tests/fuzz/inputs")
                .join(name);
            let files: Vec<_> = fs::read_dir(folder).unwrap().flatten().collect();
            assert!(!files.is_empty(), "{name}");
            for file in files {
                println!("{}", file.path().display());
                let input = fs::read(file.path()).unwrap();
                (0..=8).for_each(|eighths| parser(&input[..input.len() * eighths / 8]));
            }
        }
    }
}
