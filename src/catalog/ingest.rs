//! Parses a manifest, builds its tracks, and adds it to the table.

use std::sync::Arc;

use url::{Position, Url};

use super::gc::GarbageCollector;
use super::side_tracks::is_i_frame_playlist;
use super::table::{KnownManifest, ManifestTable};
use super::text::ManifestText;
use crate::cache::Cache;
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::media::manifest::{Manifest, Unreadable};
use crate::notice::warn_once;
use crate::origin::SharedOrigins;
use crate::target::clean_target;
use crate::time::Time;
use crate::title::{KnownTitles, ObjectRole, PartRef, Presentation, TitleBuilder};

/// Stands for the proxy while relative URLs are resolved. It is never connected to.
const OWN_HOST: &str = "strata.invalid";

/// Its methods take time in proportion to the manifest, and so belong on the blocking pool.
pub struct Ingester {
    table: Arc<ManifestTable>,
    gc: Arc<GarbageCollector>,
    cache: Arc<Cache>,
    origins: SharedOrigins,
    /// The `admission.loss` setting.
    loss: f64,
}

impl Ingester {
    pub fn new(
        table: Arc<ManifestTable>,
        gc: Arc<GarbageCollector>,
        cache: Arc<Cache>,
        origins: SharedOrigins,
        loss: f64,
    ) -> Self {
        Self {
            table,
            gc,
            cache,
            origins,
            loss,
        }
    }

    pub fn ingest(&mut self, text: &ManifestText) -> Option<Arc<Presentation>> {
        match self.table.unchanged(text) {
            Some(known) if !known.is_live => Some(known),
            _ => self.add(text, self.table.title_of(text.key.id), &[]),
        }
    }

    /// Adds a manifest under the ids that an earlier run gave it, unless a viewer was quicker.
    pub fn restore(
        &mut self,
        text: &ManifestText,
        title: TitleId,
        track_ids: &[TrackId],
    ) -> Option<Arc<Presentation>> {
        if self.table.get(text.key.id).is_some() {
            return None;
        }
        self.add(text, title, track_ids)
    }

    fn add(
        &self,
        text: &ManifestText,
        title: TitleId,
        track_ids: &[TrackId],
    ) -> Option<Arc<Presentation>> {
        let (id, target) = (text.key.id, text.key.target());
        let url = Url::parse(&format!("http://{OWN_HOST}{target}")).ok()?;
        let manifest = match Manifest::parse(text.kind, &text.bytes, &url, Time::now()) {
            Ok(manifest) => manifest,
            Err(why) => {
                note_unreadable(target, why);
                self.table.remove(id);
                return None;
            }
        };
        let earlier = self.table.get(id);
        let was_live = earlier
            .as_ref()
            .is_some_and(|known| known.presentation.is_live);
        let reading = text.reading(
            earlier.as_ref().map(|known| &known.text),
            manifest.is_live || was_live,
        );
        let is_i_frame_playlist = is_i_frame_playlist(text.kind, &manifest);
        let view = CatalogView {
            ingester: self,
            text,
            is_i_frame_playlist,
        };
        let builder = TitleBuilder::new(
            &view,
            (&manifest, text.kind, reading),
            (id, target),
            title,
            self.loss,
        );
        let (presentation, roles) = builder.build(track_ids);
        presentation.touch(Time::roughly_now());
        if presentation.members.is_empty()
            && manifest
                .renditions
                .iter()
                .any(|own| own.playlist.is_some() || !own.parts.is_empty())
        {
            warn_once(
                target,
                "every URL in this manifest points to another host, so its media bypasses strata",
            );
        }

        let presentation = Arc::new(presentation);
        let playlists: Vec<_> = roles
            .iter()
            .filter(|(_, role)| matches!(role, ObjectRole::Playlist(_)))
            .map(|(id, _)| *id)
            .collect();
        let known = KnownManifest {
            text: text.clone(),
            presentation: presentation.clone(),
            is_i_frame_playlist,
        };
        let unlisted = self.table.insert(known, roles);
        if presentation.is_live {
            self.gc.discard(&text.origin, &unlisted);
        } else {
            self.gc.note_new_version(&presentation);
        }
        for playlist in playlists {
            self.adopt_playlist(playlist, &presentation);
        }
        Some(presentation)
    }

    /// A media playlist that was seen before its `master` joins the master's title.
    fn adopt_playlist(&self, playlist: ObjectId, master: &Presentation) {
        if let Some(known) = self.table.get(playlist)
            && let [own] = &known.presentation.tracks[..]
            && own.part_list().is_some()
            && !master.tracks.iter().any(|track| Arc::ptr_eq(track, own))
        {
            self.add(&known.text, master.title, &[]);
        }
    }
}

pub fn note_unreadable(target: &str, why: Unreadable) {
    let problem = format_args!(
        "cannot parse this manifest, so its viewers get no bandwidth reservation or prefetch: {why}"
    );
    warn_once(target, problem);
}

/// The catalog, as the builder of one manifest sees it.
struct CatalogView<'a> {
    ingester: &'a Ingester,
    text: &'a ManifestText,
    is_i_frame_playlist: bool,
}

impl KnownTitles for CatalogView<'_> {
    /// A URL of any other host is ignored, and never fetched.
    fn locate(&self, url: &Url) -> Option<(ObjectId, String)> {
        let ManifestText { origin, host, .. } = self.text;
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        let mut target = if authority == OWN_HOST || authority.eq_ignore_ascii_case(host) {
            url[Position::BeforePath..].to_owned()
        } else {
            origin.viewer_target(url)?
        };
        clean_target(&mut target).ok()?;
        if self.ingester.origins.load().route(host, &target)?.scope != origin.scope {
            return None;
        }
        Some((self.ingester.cache.key(origin, &target).id, target))
    }

    fn shared_target(&self, target: &str) -> String {
        if !target.contains('?') {
            return target.into();
        }
        self.ingester
            .cache
            .key(&self.text.origin, target)
            .target()
            .into()
    }

    fn role(&self, object: ObjectId) -> Option<ObjectRole> {
        self.ingester.table.role(object)
    }

    fn presentation(&self, manifest: ObjectId) -> Option<Arc<Presentation>> {
        Some(self.ingester.table.get(manifest)?.presentation.clone())
    }

    fn presentations_of(&self, title: TitleId) -> Vec<Arc<Presentation>> {
        self.ingester.table.presentations_of(title)
    }

    fn listed(&self, part: ObjectId) -> Option<(PartRef, Arc<Presentation>)> {
        // It would pass for a copy of the video's playlist, at the bitrate of the I-frames alone.
        if self.is_i_frame_playlist {
            return None;
        }
        self.ingester.table.listed(part)
    }

    fn unused_track_id(&self) -> TrackId {
        TrackId(fastrand::u32(..TrackId::PREAMBLE.0))
    }
}
