//! The geometry of a chart. A bucket is one unit wide and the plot 100 high; the page stretches it to fit.

use askama::Template;
use askama::filters::HtmlSafe;
use payhook_shared::stats::{Figures, Stats};
use payhook_shared::time::Time;

use crate::dashboard::parts::format;

const HEIGHT: f64 = 100.0;
const DAY_SECONDS: i64 = 86_400;

pub struct Series {
    pub name: &'static str,
    /// The CSS class that colours it.
    pub tone: &'static str,
    pub value: fn(&Figures) -> Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    StackedBars,
    Lines,
}

struct Drawn {
    name: &'static str,
    tone: &'static str,
    path: String,
}

#[derive(Template)]
#[template(path = "parts/chart.html")]
pub struct Chart {
    title: &'static str,
    class: &'static str,
    drawn: Vec<Drawn>,
    /// From the top down.
    scale: [String; 3],
    times: Vec<String>,
    /// One for each bucket.
    tips: Vec<String>,
}

impl HtmlSafe for Chart {}

impl Chart {
    pub fn new(title: &'static str, shape: Shape, stats: &Stats, series: &[Series], label: fn(f64) -> String) -> Chart {
        let values = |figures| series.iter().filter_map(move |series| (series.value)(figures));
        let peaks = stats.buckets.iter().map(|bucket| match shape {
            Shape::StackedBars => values(&bucket.figures).sum(),
            Shape::Lines => values(&bucket.figures).fold(0.0, f64::max),
        });
        let top = round_up(peaks.fold(0.0, f64::max));
        let mut floors = vec![HEIGHT; stats.buckets.len()];
        let drawn = series.iter().map(|series| {
            let heights = stats.buckets.iter().map(|bucket| Some((series.value)(&bucket.figures)? / top * HEIGHT));
            let path = if shape == Shape::Lines { line(heights) } else { bars(heights, &mut floors) };
            Drawn { name: series.name, tone: series.tone, path }
        });
        let tips = stats.buckets.iter().map(|bucket| {
            let lines = series.iter().map(|series| {
                format!("\n{}: {}", series.name, (series.value)(&bucket.figures).map_or("none".to_owned(), label))
            });
            format!("{} UTC{}", format::utc(bucket.start).format("%b %-d, %H:%M"), lines.collect::<String>())
        });
        let span = stats.until.0 - stats.since.0;
        let form = if span / 1000 > 2 * DAY_SECONDS { "%b %-d" } else { "%H:%M" };
        Chart {
            title,
            class: if shape == Shape::Lines { "lines" } else { "bars" },
            drawn: drawn.collect(),
            scale: [top, top / 2.0, 0.0].map(label),
            times: (0..=4)
                .map(|step| format::utc(Time(stats.since.0 + span * step / 4)).format(form).to_string())
                .collect(),
            tips: tips.collect(),
        }
    }
}

/// The least round number, with a whole half, that is no less than `peak`.
fn round_up(peak: f64) -> f64 {
    let power = 10_f64.powf(peak.max(1.0).log10().floor());
    let steps = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 10.0].map(|step| step * power);
    steps.into_iter().find(|top| *top >= peak && top % 2.0 == 0.0).unwrap_or(10.0 * power)
}

fn bars(heights: impl Iterator<Item = Option<f64>>, floors: &mut [f64]) -> String {
    let bars = heights.zip(floors).enumerate().filter_map(|(index, (height, floor))| {
        // One failure among thousands must still show.
        let height = height.filter(|height| *height > 0.0)?.max(1.0);
        *floor -= height;
        Some(format!("M{index}.14 {floor:.2}h.72v{height:.2}h-.72z"))
    });
    bars.collect()
}

/// Breaks where there is no value. A point alone shows as a dot.
fn line(heights: impl Iterator<Item = Option<f64>>) -> String {
    let mut joined = false;
    let points = heights.enumerate().filter_map(|(index, height)| {
        let command = if std::mem::replace(&mut joined, height.is_some()) { 'L' } else { 'M' };
        Some(format!("{command}{index}.5 {:.2}h0", HEIGHT - height?))
    });
    points.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scale_ends_at_a_round_number_above_the_peak() {
        assert_eq!([0.0, 3.0, 9.0, 100.0, 101.0, 4999.0].map(round_up), [2.0, 4.0, 10.0, 100.0, 200.0, 5000.0]);
    }

    #[test]
    fn a_line_does_not_bridge_a_time_with_no_attempts() {
        let path = line([Some(100.0), Some(50.0), None, Some(0.0)].into_iter());
        assert_eq!(path, "M0.5 0.00h0L1.5 50.00h0M3.5 100.00h0");
    }
}
