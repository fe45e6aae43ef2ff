//! Line charts as SVG.

use plotters::prelude::*;

/// Okabe and Ito's colours, which stay apart for the colour-blind.
const COLOURS: [RGBColor; 9] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 140, 140),
    RGBColor(170, 160, 20),
];

const SIZE: (u32, u32) = (560, 380);

pub struct Chart {
    pub title: String,
    pub x: String,
    pub y: String,
    /// Each with its name.
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

/// The charts side by side.
pub fn svg(charts: &[Chart]) -> String {
    let mut text = String::new();
    let page = SVGBackend::with_string(&mut text, (SIZE.0 * charts.len() as u32, SIZE.1))
        .into_drawing_area();
    let drawn = page.fill(&WHITE).and_then(|()| {
        page.split_evenly((1, charts.len()))
            .iter()
            .zip(charts)
            .try_for_each(|(area, chart)| chart.draw(area))
    });
    drawn
        .and_then(|()| page.present())
        .expect("writing to a string cannot fail");
    drop(page);
    text
}

impl Chart {
    fn draw(
        &self,
        area: &DrawingArea<SVGBackend<'_>, plotters::coord::Shift>,
    ) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
        let span = |pick: fn(&(f64, f64)) -> f64| {
            let values = || self.lines.iter().flat_map(|(_, points)| points).map(pick);
            let (low, high) = (
                values().reduce(f64::min).unwrap_or(0.0),
                values().reduce(f64::max).unwrap_or(1.0),
            );
            let margin = ((high - low) * 0.04).max(high.abs() * 1e-3).max(1e-6);
            low - margin..high + margin
        };
        let (plot, legend) = area.split_horizontally(SIZE.0 - 130);
        let mut chart = ChartBuilder::on(&plot)
            .caption(&self.title, ("sans-serif", 18))
            .margin(10)
            .x_label_area_size(40)
            .y_label_area_size(55)
            .build_cartesian_2d(span(|point| point.0), span(|point| point.1))?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(7)
            .y_labels(8)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(("sans-serif", 14))
            .x_desc(&self.x)
            .y_desc(&self.y)
            .draw()?;
        for (row, ((name, points), colour)) in
            (0..).zip(self.lines.iter().zip(COLOURS.iter().cycle()))
        {
            chart.draw_series(
                LineSeries::new(points.iter().copied(), colour.filled().stroke_width(2))
                    .point_size(3),
            )?;
            let y = 50 + 22 * row;
            legend.draw(&PathElement::new([(0, y), (16, y)], colour.stroke_width(3)))?;
            legend.draw(&Text::new(name.as_str(), (22, y - 6), ("sans-serif", 15)))?;
        }
        Ok(())
    }
}
