//! The titles to plan for, and their demand.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::sheet::{self, Row, Sheet};
use crate::text::{Lines, excerpt};

/// A holding has a bit for each.
const MAX_LAYERS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DemandCatalog {
    pub titles: Vec<TitleDemand>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TitleDemand {
    pub name: String,
    pub seconds: f64,
    /// The share of its viewers who leave after `prefix_seconds`.
    pub early_leaving: f64,
    pub prefix_seconds: f64,
    pub layers: Vec<LayerDemand>,
}

/// A layer, and the quality that it makes with those below it. For `fgs`, the clients who ask for
/// that quality are a class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LayerDemand {
    /// Its own, in bit/s.
    pub rate: f64,
    pub requests_per_hour: f64,
    pub revenue: f64,
    /// The rate of a single-layer version of the quality, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version_rate: Option<f64>,
}

impl LayerDemand {
    pub fn requests_per_second(&self) -> f64 {
        self.requests_per_hour / 3600.0
    }
}

impl TitleDemand {
    /// The rate of its first `layers` layers.
    pub fn rate(&self, layers: usize) -> f64 {
        self.layers[..layers].iter().map(|layer| layer.rate).sum()
    }

    pub fn top_rate(&self) -> f64 {
        self.rate(self.layers.len())
    }

    /// The rate of the quality at `index` as a version, or as layers if it has none.
    pub fn version_rate(&self, index: usize) -> f64 {
        self.layers[index]
            .version_rate
            .unwrap_or_else(|| self.rate(index + 1))
    }

    pub fn suffix_seconds(&self) -> f64 {
        self.seconds - self.prefix_seconds
    }

    /// The mean length of a viewing.
    pub fn watched_seconds(&self) -> f64 {
        (self.seconds - self.early_leaving * self.suffix_seconds()).max(f64::MIN_POSITIVE)
    }

    /// Whether planners can work with it. What comes from a CSV file always is.
    pub fn is_valid(&self) -> bool {
        (1..=MAX_LAYERS).contains(&self.layers.len())
            && self.seconds > 0.0
            && (0.0..=self.seconds).contains(&self.prefix_seconds)
            && (0.0..=1.0).contains(&self.early_leaving)
            && self.layers.iter().all(|layer| {
                layer.rate > 0.0 && layer.requests_per_hour >= 0.0 && layer.revenue >= 0.0
            })
    }
}

/// A title's rows so far, each with its line and its layer's number.
type Rows = Vec<(usize, u64, LayerDemand)>;

impl DemandCatalog {
    pub fn from_csv(mut lines: Lines<'_>) -> Result<Self, sheet::Error> {
        let required = [
            "title",
            "layer",
            "rate",
            "seconds",
            "requests_per_hour",
            "revenue",
        ];
        let sheet = Sheet::new(
            lines.preview()?,
            &required,
            &["version_rate", "prefix_seconds", "early_leaving"],
            &["title"],
        )?;
        let (mut titles, mut places) = (Vec::<(TitleDemand, Rows)>::new(), HashMap::new());
        for row in sheet.rows(lines) {
            let row = row?;
            let (own, layer) = read_row(&row)?;
            let place = *places.entry(own.name.clone()).or_insert(titles.len());
            if place == titles.len() {
                titles.push((own.clone(), Vec::new()));
            }
            let (title, rows) = &mut titles[place];
            if own.seconds != title.seconds {
                return Err(row.fault(
                    "seconds",
                    format!(
                        "differs from the {} of this title's other layers",
                        title.seconds
                    ),
                ));
            }
            // These two need be given only once for a title.
            title.prefix_seconds = title.prefix_seconds.max(own.prefix_seconds);
            title.early_leaving = title.early_leaving.max(own.early_leaving);
            rows.push((
                row.whole("layer")?.min(u32::MAX.into()) as usize,
                row.line(),
                layer,
            ));
        }
        if titles.is_empty() {
            return Err(sheet::Error::Empty);
        }
        Ok(Self {
            titles: titles.into_iter().map(assemble).collect::<Result<_, _>>()?,
        })
    }
}

fn read_row(row: &Row<'_>) -> Result<(TitleDemand, LayerDemand), sheet::Error> {
    let positive = |column, value: f64| {
        if value > 0.0 {
            Ok(value)
        } else {
            Err(row.fault(column, "must be above zero"))
        }
    };
    let title = TitleDemand {
        name: row.text("title")?.into(),
        seconds: positive("seconds", row.number("seconds")?)?,
        early_leaving: row.optional("early_leaving", Row::number)?.unwrap_or(0.0),
        prefix_seconds: row.optional("prefix_seconds", Row::number)?.unwrap_or(0.0),
        layers: Vec::new(),
    };
    if title.early_leaving > 1.0 {
        return Err(row.fault("early_leaving", "must be a share from 0 to 1"));
    } else if title.prefix_seconds > title.seconds {
        return Err(row.fault("prefix_seconds", "is longer than the title"));
    } else if !(1..=MAX_LAYERS as u64).contains(&row.whole("layer")?) {
        return Err(row.fault("layer", format!("must be from 1 to {MAX_LAYERS}")));
    }
    let layer = LayerDemand {
        rate: positive("rate", row.rate("rate")?)?,
        requests_per_hour: row.number("requests_per_hour")?,
        revenue: row.number("revenue")?,
        version_rate: row.optional("version_rate", |row, column| {
            positive(column, row.rate(column)?)
        })?,
    };
    Ok((title, layer))
}

fn assemble((mut title, mut rows): (TitleDemand, Rows)) -> Result<TitleDemand, sheet::Error> {
    let name = excerpt(&title.name);
    rows.sort_by_key(|(number, line, _)| (*number, *line));
    for (expected, (number, line, layer)) in (1..).zip(rows) {
        let problem = match number.cmp(&expected) {
            std::cmp::Ordering::Less => format!("{name:?} has layer {number} twice"),
            std::cmp::Ordering::Greater => {
                format!("{name:?} has layer {number} but no layer {expected}")
            }
            std::cmp::Ordering::Equal => {
                title.layers.push(layer);
                continue;
            }
        };
        return Err(sheet::Error::Row { line, problem });
    }
    // Leaving needs a place to leave at.
    if title.prefix_seconds == 0.0 {
        title.early_leaving = 0.0;
    }
    Ok(title)
}
