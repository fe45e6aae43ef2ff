//! Keeps the objects that a side track shares with audio or video in the audio's or video's hands.
//!
//! A side track is one of [`Medium::Other`]. An I-frame playlist or a DASH trick-mode set is one, and
//! often lists byte ranges of the video's own parts. If those counted for it, their viewers would
//! reserve nothing, and their cached bytes would be missed in the video's track.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::ids::ObjectId;
use crate::media::manifest::Manifest;
use crate::media::{ContentKind, Medium};
use crate::title::{ObjectRole, PartRef, Presentation};

/// Whether `role` gives way to any that is not such a role itself.
pub fn is_side_role(role: &ObjectRole) -> bool {
    !matches!(role, ObjectRole::Playlist(_)) && role.track().medium == Medium::Other
}

/// No other media playlist states its medium.
pub fn is_i_frame_playlist(kind: ContentKind, manifest: &Manifest) -> bool {
    kind == ContentKind::Hls
        && matches!(&manifest.renditions[..], [only] if only.medium == Medium::Other)
}

/// Takes the side roles out of a manifest's `roles` where it gives the object another role too, or
/// where `is_taken` says that another manifest has.
pub fn drop_outranked(
    roles: &mut Vec<(ObjectId, ObjectRole)>,
    is_taken: impl Fn(ObjectId) -> bool,
) {
    let main_roles = roles.iter().filter(|(_, role)| !is_side_role(role));
    let own: HashSet<_> = main_roles.map(|(object, _)| *object).collect();
    roles.retain(|(object, role)| {
        !(is_side_role(role) && (own.contains(object) || is_taken(*object)))
    });
}

/// Replaces side roles by the places that the audio and video of a `title` have for the same objects.
/// A master's track still knows its parts when its media playlist has left the catalog.
pub fn defer_to_title(roles: &mut [(ObjectId, ObjectRole)], title: &[Arc<Presentation>]) {
    let mut places = HashMap::new();
    for track in title.iter().flat_map(|presentation| &presentation.tracks) {
        if track.medium != Medium::Other
            && let Some(list) = track.part_list()
        {
            for (index, part) in list.parts().iter().enumerate() {
                places.insert(
                    part.id,
                    PartRef {
                        track: track.clone(),
                        list: list.clone(),
                        index,
                    },
                );
            }
        }
    }
    for (object, role) in roles {
        if is_side_role(role)
            && let Some(place) = places.get(object)
        {
            *role = ObjectRole::Part(place.clone());
        }
    }
}
