//! Turns a manifest's renditions into the tracks of a title.

use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::changes::date_live_parts;
use super::parts::{ManifestReading, Part, PartList};
use super::presentation::{ObjectRole, Presentation, Rung};
use super::track::{Companion, PartRef, Track};
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::media::manifest::{Manifest, Rendition};
use crate::media::{ContentKind, Medium};

/// What the builder may ask about the titles that are known already.
pub trait KnownTitles {
    /// The id and the target of the object at `url`, if the manifest's own origin serves it.
    fn locate(&self, url: &Url) -> Option<(ObjectId, String)>;
    /// `target` without the parameters that cache keys leave out.
    fn shared_target(&self, target: &str) -> String;
    fn role(&self, object: ObjectId) -> Option<ObjectRole>;
    fn presentation(&self, manifest: ObjectId) -> Option<Arc<Presentation>>;
    fn presentations_of(&self, title: TitleId) -> Vec<Arc<Presentation>>;
    /// Where a part is listed, and by which manifest.
    fn listed(&self, part: ObjectId) -> Option<(PartRef, Arc<Presentation>)>;
    fn unused_track_id(&self) -> TrackId;
}

/// One manifest on its way into the catalog.
pub struct TitleBuilder<'a, K> {
    known: &'a K,
    manifest: &'a Manifest,
    kind: ContentKind,
    reading: ManifestReading,
    /// The manifest's own id and target.
    id: ObjectId,
    target: Arc<str>,
    /// The `admission.loss` setting.
    loss: f64,
    title: TitleId,
    /// For each rendition, once it has been built.
    tracks: Vec<Option<Arc<Track>>>,
    roles: Vec<(ObjectId, ObjectRole)>,
    members: Vec<(ObjectId, Box<str>)>,
}

impl<'a, K: KnownTitles> TitleBuilder<'a, K> {
    /// The manifest belongs to `title`, unless it turns out to be part of another.
    pub fn new(
        known: &'a K,
        (manifest, kind, reading): (&'a Manifest, ContentKind, ManifestReading),
        (id, target): (ObjectId, &str),
        title: TitleId,
        loss: f64,
    ) -> Self {
        Self {
            known,
            manifest,
            kind,
            reading,
            id,
            target: target.into(),
            loss,
            title,
            tracks: vec![None; manifest.renditions.len()],
            roles: Vec::new(),
            members: Vec::new(),
        }
    }

    /// What the manifest describes, and the role of each object that it names. Tracks that are known
    /// already are reused, with their viewings. `saved_ids` are the track ids of an earlier run.
    pub fn build(mut self, saved_ids: &[TrackId]) -> (Presentation, Vec<(ObjectId, ObjectRole)>) {
        self.build_tracks(saved_ids);
        let renditions = &self.manifest.renditions;
        let tracks: Vec<_> = self.tracks.into_iter().flatten().collect();
        let mut ladder: Vec<_> = (0..tracks.len())
            .filter(|index| renditions[*index].is_rung || tracks.len() == 1)
            .map(|rendition| Rung {
                rendition,
                track: tracks[rendition].clone(),
            })
            .collect();
        ladder.sort_by_key(|rung| {
            let rendition = &renditions[rung.rendition];
            rendition.average_bandwidth.or(rendition.bandwidth)
        });
        if ladder.len() > 1 {
            let rungs = ladder.iter().map(|rung| Arc::downgrade(&rung.track));
            let rungs = Arc::new(Vec::from_iter(rungs));
            for rung in &ladder {
                rung.track.set_ladder(rungs.clone());
            }
        }
        let presentation = Presentation {
            manifest: self.id,
            target: self.target,
            title: self.title,
            is_live: self.manifest.is_live,
            is_event: self.manifest.is_event,
            ladder,
            tracks,
            audio_groups: Vec::from_iter(
                self.manifest
                    .renditions
                    .iter()
                    .map(|own| own.includes.clone()),
            ),
            spans: self.manifest.spans(),
            has_parameters: self.members.iter().any(|(_, target)| target.contains('?')),
            members: self.members,
        };
        (presentation, self.roles)
    }

    fn build_tracks(&mut self, saved_ids: &[TrackId]) {
        let renditions = &self.manifest.renditions;
        let playlists: Vec<_> = renditions
            .iter()
            .map(|rendition| self.locate(rendition.playlist.as_ref()?))
            .collect();
        let is_new = saved_ids.is_empty()
            && self.known.presentation(self.id).is_none()
            && self.track_of_playlist(self.id).is_none();
        let originals: Vec<_> = renditions
            .iter()
            .map(|rendition| {
                if is_new {
                    self.original_of(rendition)
                } else {
                    None
                }
            })
            .collect();
        if let Some(title) = self.existing_title(&playlists, &originals) {
            self.title = title;
        }
        let earlier = self.known.presentation(self.id).filter(|earlier| {
            earlier.title == self.title && earlier.tracks.len() == renditions.len()
        });

        // Audio comes first, since video refers to it.
        let mut order: Vec<usize> = (0..renditions.len()).collect();
        order.sort_by_key(|index| (renditions[*index].medium, renditions[*index].is_rung));
        for index in order {
            let (rendition, playlist) = (&renditions[index], playlists[index].as_ref());
            let earlier = earlier.as_ref().map(|earlier| &earlier.tracks[index]);
            let playlist_id = playlist.map(|(id, _)| *id);
            let track = self
                .known_track(rendition, playlist_id, earlier)
                .unwrap_or_else(|| {
                    let derived =
                        playlist_id.map_or(self.id.0.wrapping_add(index as u64), |id| id.0);
                    let id = saved_ids.get(index).copied();
                    let track = self.new_track(id.unwrap_or(TrackId(derived as u32)), rendition);
                    Arc::new(match &originals[index] {
                        Some(original) if original.title == self.title => {
                            track.into_alias_of(original)
                        }
                        _ => track,
                    })
                });
            match playlist {
                Some((id, target)) => {
                    self.add(*id, target, ObjectRole::Playlist(track.clone()));
                    self.add_all(&rendition.extras, &ObjectRole::Extra(track.clone()));
                }
                None => self.add_parts(&track, rendition),
            }
            if self.reading.has_changed {
                track.note_change(self.reading.asked_at);
            }
            self.tracks[index] = Some(track);
        }
    }

    /// The known title that this manifest is part of, by its `playlists` or by the `originals` that
    /// its renditions are aliases of.
    fn existing_title(
        &self,
        playlists: &[Option<(ObjectId, String)>],
        originals: &[Option<Arc<Track>>],
    ) -> Option<TitleId> {
        let playlists = || playlists.iter().flatten().map(|(id, _)| *id);
        // Two masters that list the same playlists are one title.
        if let Some(shared) = playlists().find_map(|id| self.track_of_playlist(id)) {
            return Some(shared.title);
        }
        // Only rungs count, since different films may share their subtitles or their music.
        for (rendition, original) in self.manifest.renditions.iter().zip(originals) {
            if let Some(original) = original
                && (rendition.is_rung || originals.len() == 1)
            {
                return Some(original.title);
            }
        }
        // The viewers of a live playlist ask for it again, and must find it in their title.
        playlists()
            .filter_map(|id| self.known.presentation(id))
            .find(|playlist| playlist.is_live)
            .map(|playlist| playlist.title)
    }

    /// The track that a rendition has already. `earlier` is its track in the manifest's last version.
    fn known_track(
        &self,
        rendition: &Rendition,
        playlist: Option<ObjectId>,
        earlier: Option<&Arc<Track>>,
    ) -> Option<Arc<Track>> {
        if let Some(playlist) = playlist {
            return match self.roles.iter().find(|(id, _)| *id == playlist) {
                Some((_, role)) => Some(role.track().clone()),
                None => self.track_of_playlist(playlist),
            };
        }
        if rendition.playlist.is_some() {
            return None;
        }
        if self.kind == ContentKind::Hls
            && let Some(track) = self.track_of_playlist(self.id)
        {
            return Some(track);
        }
        earlier.map(|earlier| self.successor(earlier, rendition))
    }

    /// The track that a master playlist has given to a media playlist.
    fn track_of_playlist(&self, playlist: ObjectId) -> Option<Arc<Track>> {
        match self.known.role(playlist)? {
            ObjectRole::Playlist(track) => Some(track),
            _ => None,
        }
    }

    /// A manifest that names itself is ignored there.
    fn locate(&self, url: &Url) -> Option<(ObjectId, String)> {
        self.known.locate(url).filter(|(id, _)| *id != self.id)
    }

    /// The track of a rendition that had the `earlier` one. If another manifest uses that too and
    /// the parts have changed, they get a new track: the other's cached parts must not pass for them.
    fn successor(&self, earlier: &Arc<Track>, rendition: &Rendition) -> Arc<Track> {
        let has_changed = || {
            let list = earlier.part_list();
            list.is_some_and(|list| !self.has_same_parts(rendition, &list))
        };
        let is_shared = || {
            self.known.presentations_of(self.title).iter().any(|other| {
                other.manifest != self.id && other.tracks.iter().any(|track| track.id == earlier.id)
            })
        };
        if !self.manifest.is_live && has_changed() && is_shared() {
            Arc::new(self.new_track(self.known.unused_track_id(), rendition))
        } else {
            earlier.clone()
        }
    }

    fn part_ids(&self, rendition: &Rendition) -> impl Iterator<Item = ObjectId> {
        let parts = rendition.parts.iter();
        parts.filter_map(|part| Some(self.locate(&part.url)?.0))
    }

    fn has_same_parts(&self, rendition: &Rendition, list: &PartList) -> bool {
        self.part_ids(rendition)
            .eq(list.parts().iter().map(|part| part.id))
    }

    /// The known track that this rendition is an alias of: one with the very same parts, or that of
    /// the same playlist under other delivery directives. Sharing some parts, such as adverts, is
    /// not enough.
    fn original_of(&self, rendition: &Rendition) -> Option<Arc<Track>> {
        let (part, owner) = self
            .part_ids(rendition)
            .find_map(|id| self.known.listed(id))?;
        let is_reload = without_directives(&owner.target).eq(without_directives(&self.target));
        let is_copy = || {
            !self.manifest.is_live && !owner.is_live && self.has_same_parts(rendition, &part.list)
        };
        (is_reload || is_copy()).then_some(part.track)
    }

    fn new_track(&self, id: TrackId, rendition: &Rendition) -> Track {
        Track::new(
            (self.title, id),
            rendition,
            self.target.clone(),
            self.companion_of(rendition),
        )
    }

    fn companion_of(&self, rendition: &Rendition) -> Option<Companion> {
        let mut included = rendition.includes.iter();
        if let Some(track) = included.find_map(|index| self.tracks[*index].clone()) {
            return Some(Companion {
                track,
                is_included: true,
            });
        }
        if self.kind != ContentKind::Dash || rendition.medium != Medium::Video {
            return None;
        }
        // Of audio tracks with equal bitrates, players take the first.
        let best = self
            .tracks
            .iter()
            .flatten()
            .rev()
            .filter(|track| track.medium == Medium::Audio)
            .max_by_key(|audio| audio.stated.bandwidth)?;
        Some(Companion {
            track: best.clone(),
            is_included: false,
        })
    }

    fn add(&mut self, id: ObjectId, target: &str, role: ObjectRole) {
        self.roles.push((id, role));
        self.members.push((id, target.into()));
    }

    fn add_all(&mut self, urls: &[Url], role: &ObjectRole) {
        for url in urls {
            if let Some((id, target)) = self.locate(url) {
                self.add(id, &target, role.clone());
            }
        }
    }

    fn add_parts(&mut self, track: &Arc<Track>, rendition: &Rendition) {
        let (mut parts, mut targets, mut end) = (Vec::new(), Vec::new(), Duration::ZERO);
        for part in &rendition.parts {
            // Parts at other hosts take no time on this link, nor room in this cache.
            if let Some((id, target)) = self.locate(&part.url) {
                let shared = self.known.shared_target(&target);
                parts.push(Part::new(id, shared, end..end + part.duration, part.number));
                targets.push(target);
                end += part.duration;
            }
        }
        parts.shrink_to_fit();
        let earlier = track.part_list();
        if self.manifest.is_live || earlier.as_ref().is_some_and(|list| list.is_live()) {
            if !date_live_parts(&mut parts, earlier.as_deref(), self.reading) {
                track.note_change(self.reading.asked_at);
            }
        } else if let Some(time) = self.reading.modified_at {
            track.note_change(time);
        }
        let list = Arc::new(PartList::new(
            (self.manifest, self.kind),
            self.reading,
            parts,
            &rendition.intervals,
            self.loss,
        ));
        track.set_part_list(&list);
        // A file that is a part as well ends up as that.
        self.add_all(&rendition.extras, &ObjectRole::Extra(track.clone()));
        self.add_all(
            &rendition.init_segments,
            &ObjectRole::InitSegment(track.clone()),
        );
        for (index, part) in list.parts().iter().enumerate() {
            let place = PartRef {
                track: track.clone(),
                list: list.clone(),
                index,
            };
            self.add(part.id, &targets[index], ObjectRole::Part(place));
        }
    }
}

/// A playlist's path and parameters, without the delivery directives of low-latency HLS.
fn without_directives(target: &str) -> impl Iterator<Item = &str> {
    target
        .split(['?', '&'])
        .filter(|piece| !piece.starts_with("_HLS_"))
}
