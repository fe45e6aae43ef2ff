//! What a plan earns (Kangasharju et al., equation 2 and section 4).

use serde::Serialize;

use super::blocking::{Blocking, Traffic};
use super::{Allocation, DemandCatalog};
use crate::units::Rate;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Score {
    /// Of the revenue with no blocking.
    pub revenue_share: f64,
    /// The same, if a viewer who is refused takes the best lower quality that fits.
    pub negotiated_revenue_share: f64,
    pub revenue_per_hour: f64,
    /// Of all requests.
    pub blocking: f64,
    /// What the link would carry on average if nobody were refused, in bit/s.
    pub link_demand: f64,
}

impl Score {
    /// Where the link refuses next to nobody, the plan that uses it less is the better one.
    pub fn beats(&self, other: &Self) -> bool {
        let gain = self.revenue_share - other.revenue_share;
        gain > 1e-12 || gain >= 0.0 && self.link_demand < other.link_demand
    }
}

pub fn score(catalog: &DemandCatalog, allocations: &[Allocation], link: Option<Rate>) -> Score {
    let traffic = catalog
        .titles
        .iter()
        .zip(allocations)
        .flat_map(|(title, allocation)| {
            title
                .layers
                .iter()
                .enumerate()
                .map(|(index, layer)| Traffic {
                    rate: allocation.need(title, index),
                    load: layer.requests_per_second() * allocation.seconds(title),
                })
        });
    let traffic: Vec<Traffic> = traffic.collect();
    let model = link.map(|link| Blocking::new(link.0 as f64, &traffic));
    let mut chances = traffic
        .iter()
        .map(|own| model.as_ref().map_or(0.0, |model| model.of(own.rate)));

    let [
        mut requests,
        mut refused,
        mut possible,
        mut lost,
        mut regained,
    ] = [0.0; 5];
    for title in &catalog.titles {
        // What a viewer earns who tries each lower quality in turn.
        let mut fallback = 0.0;
        for (layer, chance) in title.layers.iter().zip(chances.by_ref()) {
            let refusals = layer.requests_per_hour * chance;
            (requests, refused) = (requests + layer.requests_per_hour, refused + refusals);
            (possible, lost) = (
                possible + layer.requests_per_hour * layer.revenue,
                lost + refusals * layer.revenue,
            );
            regained += refusals * fallback;
            fallback = (1.0 - chance) * layer.revenue + chance * fallback;
        }
    }
    let share = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 0.0 };
    Score {
        revenue_share: 1.0 - share(lost, possible),
        negotiated_revenue_share: 1.0 - share(lost - regained, possible),
        revenue_per_hour: possible - lost,
        blocking: share(refused, requests),
        link_demand: traffic
            .iter()
            .fold(0.0, |sum, own| sum + own.rate * own.load),
    }
}
