//! Turns a manifest's renditions into tracks of a title.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use url::{Position, Url};

use super::catalog::{Role, Text};
use super::track::{Listing, Part, PartRef, Track};
use super::{Viewings, access};
use crate::cache::CacheKey;
use crate::ids::{ObjectId, TitleId, TrackId};
use crate::media::manifest::{Manifest, Rendition};
use crate::media::{ContentKind, Medium};

/// Stands for the proxy while relative URLs are resolved. It is never connected to.
pub const OWN_HOST: &str = "strata.invalid";

/// A manifest on its way into the catalog.
pub struct Lesson<'a> {
    viewings: &'a Viewings,
    text: &'a Text,
    manifest: &'a Manifest,
    pub title: TitleId,
    pub roles: Vec<(ObjectId, Role)>,
    pub members: Vec<(ObjectId, Box<str>)>,
}

impl<'a> Lesson<'a> {
    /// It is of `title`, unless it turns out to be part of another.
    pub fn new(
        viewings: &'a Viewings,
        text: &'a Text,
        manifest: &'a Manifest,
        title: TitleId,
    ) -> Self {
        Self {
            viewings,
            text,
            manifest,
            title,
            roles: Vec::new(),
            members: Vec::new(),
        }
    }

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
    /// `ids` are those that an earlier run gave them.
    pub fn tracks(&mut self, ids: &[TrackId]) -> Vec<Arc<Track>> {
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
        // The viewers of a live playlist ask for it again, and must find it in their title.
        let live = playlists
            .iter()
            .flatten()
            .find_map(|(id, _)| catalog.document(*id).filter(|known| known.is_live));
        let own_id = self.text.key.id;
        let is_new =
            ids.is_empty() && catalog.document(own_id).is_none() && in_master(own_id).is_none();
        let twins: Vec<_> = manifest
            .renditions
            .iter()
            .map(|rendition| is_new.then(|| self.twin(rendition)).flatten())
            .collect();
        // Films may well share their subtitles or their music.
        let mut of_rungs = manifest
            .renditions
            .iter()
            .zip(&twins)
            .filter(|(rendition, _)| rendition.is_rung || twins.len() == 1);
        let twin = of_rungs.find_map(|(_, twin)| twin.as_ref());
        let adopted = shared.as_ref().or(twin).map(|track| track.title);
        self.title = adopted
            .or(live.map(|playlist| playlist.title))
            .unwrap_or(self.title);
        let earlier = catalog.document(own_id).filter(|earlier| {
            earlier.title == self.title && earlier.tracks.len() == playlists.len()
        });

        // Audio comes first, since pictures refer to it.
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
                    .filter(|_| self.text.kind == ContentKind::Hls)
                    .or_else(|| {
                        earlier.as_ref().map(|earlier| {
                            self.successor(&earlier.tracks[index], rendition, &tracks)
                        })
                    }),
            };
            let id = playlist.map_or(own_id.0.wrapping_add(index as u64), |(id, _)| id.0);
            let id = ids.get(index).copied().unwrap_or(TrackId(id as u32));
            let track = known.unwrap_or_else(|| {
                let own = self.new_track(id, rendition, &tracks);
                Arc::new(
                    match twins[index]
                        .as_ref()
                        .filter(|twin| twin.title == self.title)
                    {
                        Some(twin) => own.standing_for(twin),
                        None => own,
                    },
                )
            });
            match playlist {
                Some((id, target)) => self.name(*id, target, Role::Playlist(track.clone())),
                None => self.list(&track, rendition),
            }
            tracks[index] = Some(track);
        }
        tracks.into_iter().flatten().collect()
    }

    /// The track of a rendition that had the `earlier` one. If that is a twin's too, and the parts
    /// have changed, they get a new one: what is cached of the twin must not pass for them.
    fn successor(
        &self,
        earlier: &Arc<Track>,
        rendition: &Rendition,
        others: &[Option<Arc<Track>>],
    ) -> Arc<Track> {
        let has_changed = || {
            earlier
                .listing()
                .is_some_and(|listing| !self.lists(rendition, &listing))
        };
        let is_shared = || {
            let documents = self.viewings.catalog.documents_of(self.title);
            let mut others = documents
                .iter()
                .filter(|other| other.text.key.id != self.text.key.id);
            others.any(|other| other.tracks.iter().any(|track| track.id == earlier.id))
        };
        match !self.manifest.is_live && has_changed() && is_shared() {
            true => Arc::new(self.new_track(
                TrackId(fastrand::u32(..TrackId::PREAMBLE.0)),
                rendition,
                others,
            )),
            false => earlier.clone(),
        }
    }

    fn part_ids(&self, rendition: &Rendition) -> impl Iterator<Item = ObjectId> {
        rendition
            .parts
            .iter()
            .filter_map(|part| Some(self.locate(&part.url)?.0))
    }

    /// Whether a `rendition` has the very parts of a `listing`.
    fn lists(&self, rendition: &Rendition, listing: &Listing) -> bool {
        self.part_ids(rendition)
            .eq(listing.parts.iter().map(|part| part.id))
    }

    /// The known track that this rendition is too: one with the very same parts, or that of the same
    /// playlist under other delivery directives. Sharing some parts, such as adverts, is not enough.
    fn twin(&self, rendition: &Rendition) -> Option<Arc<Track>> {
        let (part, owner) = self
            .part_ids(rendition)
            .find_map(|id| self.viewings.catalog.listed(id))?;
        let is_reload = undirected(&owner.text.key).eq(undirected(&self.text.key));
        let is_copy =
            || !self.manifest.is_live && !owner.is_live && self.lists(rendition, &part.listing);
        (is_reload || is_copy()).then_some(part.track)
    }

    fn new_track(
        &self,
        id: TrackId,
        rendition: &Rendition,
        others: &[Option<Arc<Track>>],
    ) -> Track {
        let included = rendition
            .includes
            .iter()
            .find_map(|index| Some((others[*index].clone()?, true)));
        let audios = others
            .iter()
            .flatten()
            .filter(|other| other.medium == Medium::Audio);
        // Of equals, players take the first.
        let apart = audios
            .rev()
            .max_by_key(|audio| audio.declared)
            .filter(|_| self.text.kind == ContentKind::Dash && rendition.medium == Medium::Video);
        Track {
            title: self.title,
            id,
            medium: rendition.medium,
            name: self.text.key.target().into(),
            declared: rendition.bandwidth,
            companion: included.or(apart.map(|audio| (audio.clone(), false))),
            nominal: Default::default(),
            listing: Default::default(),
            last_used: AtomicU64::new(0),
            is_private: Default::default(),
        }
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

/// A playlist's path and parameters, less those by which a low-latency player waits for its next state.
fn undirected(key: &CacheKey) -> impl Iterator<Item = &str> {
    key.target()
        .split(['?', '&'])
        .filter(|piece| !piece.starts_with("_HLS_"))
}
