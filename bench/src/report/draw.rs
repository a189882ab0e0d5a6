//! Bar and line charts as SVG.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::markdown::number;

const FONT: &str = "sans-serif";
const SIZE: (u32, u32) = (860, 420);
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
];

pub struct Series {
    pub name: String,
    pub points: Vec<Point>,
}

pub struct Point {
    pub x: f64,
    pub y: f64,
    pub whisker: Option<f64>,
}

impl Point {
    fn top(&self) -> f64 {
        self.whisker.unwrap_or(self.y)
    }
}

/// Bars if there are `groups`, and then a point's `x` is its group's index. Otherwise lines.
pub fn chart(title: &str, [x_label, y_label]: [&str; 2], groups: &[&str], series: &[Series]) -> Result<String> {
    let points = || series.iter().flat_map(|series| &series.points);
    let (left, right) = points().fold((f64::MAX, f64::MIN), |(left, right), p| (left.min(p.x), right.max(p.x)));
    let top = 1.1 * points().map(Point::top).fold(0.001, f64::max);
    let centred = |size| TextStyle::from((FONT, size)).pos(Pos::new(HPos::Center, VPos::Bottom));

    let mut svg = String::new();
    let root = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
    root.fill(&WHITE)?;
    root.draw_text(title, &centred(22), (SIZE.0 as i32 / 2, 28))?;
    let mut chart = ChartBuilder::on(&root)
        .margin(12)
        .margin_top(66)
        .x_label_area_size(46)
        .y_label_area_size(76)
        .build_cartesian_2d(left - 0.5..right + 0.5, 0.0..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .x_labels(if groups.is_empty() { 10 } else { 0 })
        .y_labels(7)
        .y_label_formatter(&|y| number(*y))
        .label_style((FONT, 15))
        .x_desc(x_label)
        .y_desc(y_label)
        .draw()?;
    for (index, group) in groups.iter().enumerate() {
        let (x, y) = chart.backend_coord(&(index as f64, 0.0));
        root.draw_text(group, &centred(16), (x, y + 20))?;
    }

    let (width, mut legend) = (0.8 / series.len().max(2) as f64, 40);
    for ((index, Series { name, points }), colour) in series.iter().enumerate().zip(COLOURS.iter().cycle()) {
        if series.len() > 1 {
            root.draw(&Rectangle::new([(legend, 42), (legend + 12, 54)], colour.filled()))?;
            root.draw_text(name, &(FONT, 15).into(), (legend + 17, 43))?;
            legend += 36 + 13 * name.chars().count() as i32 / 2;
        }
        if groups.is_empty() {
            chart.draw_series(LineSeries::new(points.iter().map(|p| (p.x, p.y)), colour.stroke_width(2)))?;
            continue;
        }
        for point in points {
            let (x, area) = (point.x + width * (index as f64 - (series.len() - 1) as f64 / 2.0), chart.plotting_area());
            area.draw(&Rectangle::new([(x - 0.46 * width, 0.0), (x + 0.46 * width, point.y)], colour.filled()))?;
            if let Some(end) = point.whisker {
                let cap = 0.1 * width;
                area.draw(&PathElement::new([(x, point.y), (x, end), (x - cap, end), (x + cap, end)], BLACK))?;
            }
            let (x, y) = chart.backend_coord(&(x, point.top()));
            root.draw_text(&number(point.y), &centred(14), (x - 1, y - 3))?;
        }
    }
    root.present()?;
    drop((chart, root));
    Ok(svg)
}
