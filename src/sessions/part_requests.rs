//! Requests for parts that a viewer has not asked for, made as that viewer would make them.
//!
//! The catalog knows a part by its cache key. The token in its link is taken from the manifest that
//! this viewer was given, and never from another's.

use std::sync::Arc;

use http::Method;
use parking_lot::Mutex;

use crate::cache::{Cache, CacheRequest, Initiator};
use crate::title::{PartRef, Presentation};

/// How many of the manifests that a viewing was given are kept for the tokens in their links.
const MAX_MANIFESTS: usize = 6;

#[derive(Clone)]
pub struct PartRequester {
    /// It lends its headers and its parameters.
    pub request: Arc<CacheRequest>,
    /// The manifest that its sender has, if the links in that have parameters.
    pub manifest: Option<Arc<Presentation>>,
}

impl PartRequester {
    /// `None` if strata is not to speculate, or the part's link may be another viewer's.
    pub fn request_for(
        &self,
        cache: &Cache,
        part: &PartRef,
        method: Method,
    ) -> Option<CacheRequest> {
        let request = self
            .request
            .for_target(cache, method, self.target_of(part)?);
        request.may_speculate().then(|| CacheRequest {
            initiator: Initiator::Speculation,
            placer: Some(Arc::new(part.clone())),
            change_signs: part.change_signs(),
            ..request
        })
    }

    fn target_of(&self, part: &PartRef) -> Option<String> {
        let own = self
            .manifest
            .as_ref()
            .and_then(|own| own.target_of(part.part().id));
        if let Some(own) = own {
            return Some(own.into());
        }
        let mut target = part.shared_target()?.to_owned();
        for parameter in self.request.ignored_parameters() {
            target.push(if target.contains('?') { '&' } else { '?' });
            target.push_str(parameter);
        }
        Some(target)
    }
}

/// The manifests with parameters in their links that one viewing was given, the latest first.
#[derive(Default)]
pub struct GivenManifests(Mutex<Vec<Arc<Presentation>>>);

impl GivenManifests {
    pub fn add(&self, presentation: &Arc<Presentation>) {
        if presentation.has_parameters {
            let mut manifests = self.0.lock();
            manifests.retain(|other| !Arc::ptr_eq(other, presentation));
            manifests.insert(0, presentation.clone());
            manifests.truncate(MAX_MANIFESTS);
        }
    }

    /// Asks for parts as the sender of this `request` for a part would. People with the same address
    /// and player share a viewing, so their manifest is the one that has this very link.
    pub fn requester(&self, request: &Arc<CacheRequest>) -> PartRequester {
        let has_link = |own: &&Arc<Presentation>| {
            own.target_of(request.key.id) == Some(&request.incoming.target)
        };
        PartRequester {
            request: request.clone(),
            manifest: self.0.lock().iter().find(has_link).cloned(),
        }
    }
}
