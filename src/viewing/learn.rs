//! Turns a manifest into tracks of a title, and keeps that knowledge across restarts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::catalog::{Document, Role, Rung, Text};
use super::track::{Listing, Part, PartRef, Track};
use super::{Viewings, access};
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::media::manifest::{Manifest, Rendition};
use crate::media::{Kind, Medium};
use crate::time::Time;
use crate::units::Rate;

/// Stands for the proxy while relative URLs are resolved. It is never connected to.
const OWN_HOST: &str = "strata.invalid";

/// One line of the `titles` file: a manifest, and what its text does not determine.
#[derive(Serialize, Deserialize)]
struct Saved {
    scope: String,
    target: String,
    host: String,
    is_dash: bool,
    is_master: bool,
    title: TitleId,
    nominal_rates: Vec<Option<Rate>>,
    last_used: Time,
    text: String,
}

/// A manifest on its way into the catalog.
struct Lesson<'a> {
    viewings: &'a Viewings,
    text: &'a Text,
    manifest: &'a Manifest,
    title: TitleId,
    roles: Vec<(ObjectId, Role)>,
    members: Vec<(ObjectId, Box<str>)>,
}

impl Viewings {
    /// Adds a manifest to the catalog, if it can be understood. Takes time in proportion to it.
    pub(super) fn learn(&self, text: &Text) -> Option<Arc<Document>> {
        let _editing = self.catalog.editing.lock();
        let known = self
            .catalog
            .document(text.key.id)
            .filter(|known| known.text.bytes == text.bytes && !known.is_live);
        known.or_else(|| self.learn_as(text, None))
    }

    fn learn_as(&self, text: &Text, title: Option<TitleId>) -> Option<Arc<Document>> {
        let url = Url::parse(&format!("http://{OWN_HOST}{}", text.key.target())).ok()?;
        let Some(manifest) = Manifest::parse(text.kind, &text.bytes, &url, Time::now()) else {
            self.catalog.remove(text.key.id);
            return None;
        };
        let title = title.unwrap_or_else(|| self.catalog.title_of(text.key.id));
        let mut lesson = Lesson {
            viewings: self,
            text,
            manifest: &manifest,
            title,
            roles: Vec::new(),
            members: Vec::new(),
        };
        let tracks = lesson.tracks();
        let rungs = tracks
            .iter()
            .enumerate()
            .filter(|(index, _)| manifest.renditions[*index].is_rung || tracks.len() == 1);
        let mut ladder: Vec<_> = rungs
            .map(|(rendition, track)| Rung {
                rendition,
                track: track.clone(),
            })
            .collect();
        ladder.sort_by_key(|rung| manifest.renditions[rung.rendition].bandwidth);
        tracks.iter().for_each(|track| track.touch());

        let Lesson {
            title,
            roles,
            members,
            ..
        } = lesson;
        let playlists: Vec<_> = roles
            .iter()
            .filter(|(_, role)| matches!(role, Role::Playlist(_)))
            .map(|(id, _)| *id)
            .collect();
        let (is_live, spans) = (manifest.is_live, manifest.spans());
        let document = Arc::new(Document {
            text: text.clone(),
            title,
            is_live,
            ladder,
            tracks,
            spans,
            members,
        });
        let unlisted = self.catalog.insert(&document, roles);
        if is_live {
            self.discard(&text.origin, unlisted);
        }
        // Playlists that were seen before their master join its title now.
        for playlist in playlists
            .into_iter()
            .filter_map(|id| self.catalog.document(id))
        {
            if playlist.title != title
                && playlist.tracks.len() == 1
                && playlist.tracks[0].listing().is_some()
            {
                self.learn_as(&playlist.text, Some(title));
            }
        }
        Some(document)
    }

    /// Queues the most recently used manifests for the disk, if any have changed.
    pub(super) fn save_catalog(&self) {
        if !self.catalog.unsaved.swap(false, Relaxed) {
            return;
        }
        let mut lines = Vec::new();
        for document in self
            .catalog
            .documents()
            .iter()
            .filter(|document| document.text.is_storable && !document.is_live)
        {
            let text = &document.text;
            let saved = Saved {
                scope: text.key.scope().into(),
                target: text.key.target().into(),
                host: text.host.clone(),
                is_dash: text.kind == Kind::Dash,
                is_master: document.members.first().is_some_and(|(id, _)| {
                    matches!(self.catalog.role(*id), Some(Role::Playlist(_)))
                }),
                title: document.title,
                nominal_rates: document
                    .tracks
                    .iter()
                    .map(|track| track.nominal.get().copied())
                    .collect(),
                last_used: document.last_used(),
                text: String::from_utf8_lossy(&text.bytes).into(),
            };
            let line = serde_json::to_vec(&saved).expect("a line has only strings as keys");
            if (lines.len() + line.len()) < self.cache.keeper.room_for_titles() as usize {
                lines.extend(line.into_iter().chain([b'\n']));
            }
        }
        self.cache.keeper.save_titles(lines);
    }

    /// Learns the manifests that an earlier run saved. Blocks.
    pub(super) fn load_catalog(&self) {
        let lines = self.cache.keeper.titles();
        let mut all: Vec<Saved> = lines
            .split(|byte| *byte == b'\n')
            .filter_map(|line| serde_json::from_slice(line).ok())
            .collect();
        all.sort_by_key(|saved| !saved.is_master);
        for saved in all {
            let origins = self.origins.load();
            let Some(origin) = origins.iter().find(|origin| origin.scope == saved.scope) else {
                continue;
            };
            let key = self.cache.key(origin, &saved.target);
            let kind = if saved.is_dash { Kind::Dash } else { Kind::Hls };
            let text = Text {
                origin: origin.clone(),
                key,
                host: saved.host,
                kind,
                bytes: saved.text.into(),
                is_storable: true,
            };
            let _editing = self.catalog.editing.lock();
            let document = self
                .catalog
                .document(text.key.id)
                .is_none()
                .then(|| self.learn_as(&text, Some(saved.title)));
            for (track, nominal) in document
                .flatten()
                .iter()
                .flat_map(|document| &document.tracks)
                .zip(saved.nominal_rates)
            {
                nominal
                    .into_iter()
                    .for_each(|nominal| _ = track.nominal.set(nominal));
                track.last_used.store(saved.last_used.0, Relaxed);
            }
        }
    }
}

impl Lesson<'_> {
    /// The target and the id of an object that the manifest names, if this origin serves it. A URL
    /// of any other host is ignored, and never fetched.
    fn locate(&self, url: &Url) -> Option<(ObjectId, String)> {
        let Text { origin, host, .. } = self.text;
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        let mut target = match authority == OWN_HOST || authority.eq_ignore_ascii_case(host) {
            true => url[Position::BeforePath..].to_owned(),
            false => origin.viewer_target(url)?,
        };
        access::clean_target(&mut target).ok()?;
        self.viewings
            .origins
            .load()
            .route(host, &target)
            .filter(|other| other.scope == origin.scope)?;
        let id = self.viewings.cache.key(origin, &target).id;
        (id != self.text.key.id).then_some((id, target))
    }

    fn name(&mut self, id: ObjectId, target: &str, role: Role) {
        self.roles.push((id, role));
        self.members.push((id, target.into()));
    }

    /// One track for each rendition. Tracks that are known already live on, with their viewings.
    fn tracks(&mut self) -> Vec<Arc<Track>> {
        let (manifest, catalog) = (self.manifest, &self.viewings.catalog);
        let playlist =
            |rendition: &Rendition| rendition.playlist.as_ref().and_then(|url| self.locate(url));
        let playlists: Vec<_> = manifest.renditions.iter().map(playlist).collect();
        let in_master = |id| {
            catalog
                .role(id)
                .filter(|role| matches!(role, Role::Playlist(_)))
                .map(|role| role.track().clone())
        };
        // Two masters that list the same playlists are one title.
        let shared = playlists
            .iter()
            .flatten()
            .find_map(|(id, _)| in_master(*id));
        self.title = shared.map_or(self.title, |track| track.title);
        let own_id = self.text.key.id;
        let earlier = catalog.document(own_id).filter(|earlier| {
            earlier.title == self.title && earlier.tracks.len() == playlists.len()
        });

        // Sound comes first, since pictures refer to it.
        let mut order: Vec<usize> = (0..playlists.len()).collect();
        order.sort_by_key(|index| {
            (
                manifest.renditions[*index].medium,
                manifest.renditions[*index].is_rung,
            )
        });
        let mut tracks: Vec<Option<Arc<Track>>> = vec![None; playlists.len()];
        for index in order {
            let (rendition, playlist) = (&manifest.renditions[index], playlists[index].as_ref());
            let known = match playlist {
                Some((id, _)) => self
                    .roles
                    .iter()
                    .find(|(other, _)| other == id)
                    .map(|(_, role)| role.track().clone())
                    .or_else(|| in_master(*id)),
                None if rendition.playlist.is_some() => None,
                None => in_master(own_id)
                    .filter(|_| self.text.kind == Kind::Hls)
                    .or_else(|| {
                        earlier
                            .as_ref()
                            .map(|earlier| earlier.tracks[index].clone())
                    }),
            };
            // Ids must come out the same after a restart.
            let id = playlist.map_or(own_id.0.wrapping_add(index as u64), |(id, _)| id.0);
            let track =
                known.unwrap_or_else(|| self.new_track(TrackId(id as u32), rendition, &tracks));
            match playlist {
                Some((id, target)) => self.name(*id, target, Role::Playlist(track.clone())),
                None => self.list(&track, rendition),
            }
            tracks[index] = Some(track);
        }
        tracks.into_iter().flatten().collect()
    }

    fn new_track(
        &self,
        id: TrackId,
        rendition: &Rendition,
        others: &[Option<Arc<Track>>],
    ) -> Arc<Track> {
        let included = rendition
            .includes
            .iter()
            .find_map(|index| Some((others[*index].clone()?, true)));
        let sounds = others
            .iter()
            .flatten()
            .filter(|other| other.medium == Medium::Audio);
        let apart = sounds
            .max_by_key(|sound| sound.declared)
            .filter(|_| self.text.kind == Kind::Dash && rendition.medium == Medium::Video);
        Arc::new(Track {
            title: self.title,
            id,
            medium: rendition.medium,
            name: self.text.key.target().into(),
            declared: rendition.bandwidth,
            companion: included.or(apart.map(|sound| (sound.clone(), false))),
            nominal: Default::default(),
            listing: Default::default(),
            last_used: AtomicU64::new(0),
        })
    }

    fn list(&mut self, track: &Arc<Track>, rendition: &Rendition) {
        let mut end = Duration::ZERO;
        // Parts at other hosts take no time on this link, nor room in this cache.
        let parts = rendition.parts.iter().filter_map(|part| {
            let (id, target) = self.locate(&part.url)?;
            end += part.duration;
            Some(Part::new(id, target, end - part.duration..end))
        });
        let parts = parts.collect();
        let headers: Vec<_> = rendition
            .headers
            .iter()
            .filter_map(|url| self.locate(url))
            .collect();
        let loss = self.viewings.settings.loss.0;
        let listing = Arc::new(Listing::new(
            self.text.kind,
            self.manifest.is_live,
            parts,
            &rendition.intervals,
            loss,
        ));
        if let Some(earlier) = track.listing.write().replace(listing.clone()) {
            listing.inherit(&earlier);
        }
        // A file that is both header and part ends up as a part.
        for (id, target) in headers {
            self.name(id, &target, Role::Header(track.clone()));
        }
        for (index, part) in listing.parts.iter().enumerate() {
            let role = Role::Part(PartRef {
                track: track.clone(),
                listing: listing.clone(),
                index,
            });
            self.name(part.id, &part.target, role);
        }
    }
}
