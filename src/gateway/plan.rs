//! The latest plan of the `planned` policy, as far as it affects requests.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use crate::config::{PlanSettings, PolicyName, Settings};
use crate::ids::TitleId;
use crate::plan::{Allocation, PlanReport};
use crate::units::Rate;

struct PublishedPlan {
    report: Arc<PlanReport>,
    /// Of the packed titles.
    allocations: HashMap<TitleId, Allocation>,
}

pub struct CurrentPlan {
    settings: PlanSettings,
    is_enabled: bool,
    latest: ArcSwapOption<PublishedPlan>,
}

impl CurrentPlan {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.plan.clone(),
            is_enabled: settings.policy == PolicyName::Planned,
            latest: ArcSwapOption::empty(),
        }
    }

    /// Whether the policy is `planned`.
    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    pub fn publish(&self, report: PlanReport, allocations: HashMap<TitleId, Allocation>) {
        let report = Arc::new(report);
        self.latest.store(Some(Arc::new(PublishedPlan {
            report,
            allocations,
        })));
    }

    pub fn report(&self) -> Option<Arc<PlanReport>> {
        Some(self.latest.load().as_ref()?.report.clone())
    }

    /// What the plan caches of a packed title.
    pub(super) fn allocation(&self, title: TitleId) -> Option<Allocation> {
        self.latest
            .load()
            .as_ref()?
            .allocations
            .get(&title)
            .copied()
    }

    /// The most that a client's class gets of an FGS title.
    pub(super) fn class_rate(&self, client: IpAddr) -> Option<Rate> {
        self.settings.class_of(client)
    }
}
