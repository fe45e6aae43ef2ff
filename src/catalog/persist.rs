//! Keeps manifests across restarts, in the cache folder's `titles` file.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::ingest::Ingester;
use super::table::{KnownManifest, ManifestTable};
use super::text::{ManifestText, Provenance};
use crate::cache::{Cache, StateFile};
use crate::ids::{TitleId, TrackId};
use crate::media::ContentKind;
use crate::origin::SharedOrigins;
use crate::time::Time;
use crate::title::ObjectRole;
use crate::units::Rate;

/// One line of the file: a manifest, and what its text does not determine.
#[derive(Serialize, Deserialize)]
struct SavedManifest {
    scope: String,
    target: String,
    host: String,
    is_dash: bool,
    is_master: bool,
    title: TitleId,
    track_ids: Vec<TrackId>,
    nominal_rates: Vec<Option<Rate>>,
    last_used: Time,
    text: String,
    #[serde(default)]
    validators: Option<u64>,
    #[serde(default)]
    changed_at: Vec<Time>,
}

impl SavedManifest {
    fn of(known: &KnownManifest, table: &ManifestTable) -> Self {
        let (text, presentation) = (&known.text, &known.presentation);
        let tracks = || presentation.tracks.iter();
        let first_role = presentation
            .members
            .first()
            .and_then(|(id, _)| table.role(*id));
        Self {
            scope: text.key.scope().into(),
            target: text.key.target().into(),
            host: text.host.clone(),
            is_dash: text.kind == ContentKind::Dash,
            is_master: matches!(first_role, Some(ObjectRole::Playlist(_))),
            title: presentation.title,
            track_ids: tracks().map(|track| track.id).collect(),
            nominal_rates: tracks().map(|track| track.nominal_rate()).collect(),
            last_used: presentation.last_used(),
            text: String::from_utf8_lossy(&text.bytes).into(),
            validators: text.provenance.validators,
            changed_at: tracks().map(|track| track.changed_at()).collect(),
        }
    }
}

pub fn save(table: &ManifestTable, cache: &Cache) {
    if !table.take_unsaved() {
        return;
    }
    let file = cache.state(StateFile::Titles);
    let mut lines = Vec::new();
    for known in table.by_last_use() {
        if !known.text.provenance.is_storable || known.presentation.is_live {
            continue;
        }
        let saved = SavedManifest::of(&known, table);
        let line = serde_json::to_vec(&saved).expect("a line has only strings as keys");
        if ((lines.len() + line.len()) as u64) < file.capacity() {
            lines.extend(line);
            lines.push(b'\n');
        }
    }
    file.write(lines);
}

/// Blocks. The lock is taken for one manifest at a time, so that viewers get their turn.
pub fn load(ingester: &Mutex<Ingester>, cache: &Cache, origins: &SharedOrigins) {
    let lines = cache.state(StateFile::Titles).read();
    let mut all: Vec<SavedManifest> = lines
        .split(|byte| *byte == b'\n')
        .filter_map(|line| serde_json::from_slice(line).ok())
        .collect();
    all.sort_by_key(|saved| !saved.is_master);
    for saved in all {
        let origins = origins.load();
        let Some(origin) = origins.iter().find(|origin| origin.scope == saved.scope) else {
            continue;
        };
        let text = ManifestText {
            origin: origin.clone(),
            key: cache.key(origin, &saved.target),
            host: saved.host,
            kind: if saved.is_dash {
                ContentKind::Dash
            } else {
                ContentKind::Hls
            },
            bytes: saved.text.into(),
            is_rewritten: false,
            provenance: Provenance {
                is_storable: true,
                // Who fetched it is not recorded.
                is_personal: true,
                validators: saved.validators,
                ..Provenance::default()
            },
        };
        let mut ingester = ingester.lock();
        let Some(presentation) = ingester.restore(&text, saved.title, &saved.track_ids) else {
            continue;
        };
        for (track, nominal) in presentation.tracks.iter().zip(saved.nominal_rates) {
            if let Some(nominal) = nominal {
                track.init_nominal_rate(nominal);
            }
            track.set_last_used(saved.last_used);
        }
        for (track, time) in presentation.tracks.iter().zip(saved.changed_at) {
            track.note_change(time);
        }
    }
}
