//! Draws the space that each replay reclaimed over time, as an SVG image.

use gleaner_crds::{Bytes, HumanDuration};

use super::world::TimelinePoint;
use super::{Replay, Strategy};

const IMAGE_WIDTH: u32 = 730;
const IMAGE_HEIGHT: u32 = 380;

// The area inside the axes, in pixels from the top left corner of the image.
const LEFT: f64 = 80.0;
const TOP: f64 = 44.0;
const WIDTH: f64 = 620.0;
const HEIGHT: f64 = 300.0;

const TITLE_Y: f64 = 24.0;
/// Text is placed by its baseline, which is this far below the middle of the letters.
const BASELINE_OFFSET: f64 = 4.0;
const BYTES_LABEL_X: f64 = LEFT - 8.0;
const TIME_LABEL_Y: f64 = TOP + HEIGHT + 20.0;
/// The time labels divide the axis into this many parts.
const TIME_DIVISIONS: u32 = 4;

const LEGEND_FIRST_ROW_Y: f64 = TOP + 20.0;
const LEGEND_ROW_HEIGHT: f64 = 18.0;
const LEGEND_LINE_X: f64 = LEFT + 12.0;
const LEGEND_LINE_LENGTH: f64 = 24.0;
const LEGEND_TEXT_X: f64 = LEFT + 44.0;

/// The bytes axis goes at least this high, so that the step between its grid lines is never zero.
const MIN_AXIS_BYTES: u64 = 8;

/// Returns an SVG document with one curve for each of `replays`, which all ran for `seconds`.
pub fn plot(replays: &[Replay], seconds: u32) -> String {
    let mut plot = Plot::new(replays, seconds);
    plot.draw_background();
    plot.draw_bytes_axis();
    plot.draw_time_axis();
    for (row, replay) in replays.iter().enumerate() {
        plot.draw_curve(replay);
        plot.draw_legend_row(row, replay);
    }
    plot.finish()
}

/// The scales of the two axes, and the SVG elements drawn so far.
struct Plot {
    seconds: u32,
    /// The bytes from one grid line to the next.
    grid_step_bytes: u64,
    /// How many such steps the bytes axis has.
    grid_steps: u64,
    elements: Vec<String>,
}

impl Plot {
    fn new(replays: &[Replay], seconds: u32) -> Self {
        let most_reclaimed = replays.iter().map(|replay| replay.totals.reclaimed_bytes).max().unwrap_or(0);
        let axis_bytes = most_reclaimed.max(MIN_AXIS_BYTES);
        // The step is a power of two, so that the labels are round. It is between an eighth and a quarter of the axis.
        let grid_step_bytes = (axis_bytes / 4).next_power_of_two() / 2;
        Self { seconds, grid_step_bytes, grid_steps: axis_bytes.div_ceil(grid_step_bytes), elements: Vec::new() }
    }

    fn x_of(&self, second: u32) -> f64 {
        LEFT + WIDTH * f64::from(second) / f64::from(self.seconds)
    }

    fn y_of(&self, bytes: u64) -> f64 {
        let axis_bytes = self.grid_steps * self.grid_step_bytes;
        TOP + HEIGHT * (1.0 - bytes as f64 / axis_bytes as f64)
    }

    fn draw_text(&mut self, x: f64, y: f64, anchor: &str, text: &str) {
        self.elements.push(format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{text}</text>"#));
    }

    fn draw_background(&mut self) {
        self.elements.push(format!(r#"<rect width="{IMAGE_WIDTH}" height="{IMAGE_HEIGHT}" fill="white"/>"#));
        self.draw_text(LEFT, TITLE_Y, "start", "Space reclaimed (simulated)");
    }

    fn draw_bytes_axis(&mut self) {
        for step in 0..=self.grid_steps {
            let bytes = step * self.grid_step_bytes;
            let y = self.y_of(bytes);
            self.elements.push(format!(r##"<path d="M{LEFT} {y:.1}h{WIDTH}" stroke="#ddd"/>"##));
            self.draw_text(BYTES_LABEL_X, y + BASELINE_OFFSET, "end", &Bytes(bytes).to_string());
        }
    }

    fn draw_time_axis(&mut self) {
        for division in 0..=TIME_DIVISIONS {
            let second = self.seconds / TIME_DIVISIONS * division;
            self.draw_text(
                self.x_of(second),
                TIME_LABEL_Y,
                "middle",
                &HumanDuration::from_secs(second.into()).to_string(),
            );
        }
    }

    fn draw_curve(&mut self, replay: &Replay) {
        let origin = TimelinePoint::default();
        let points: Vec<String> = std::iter::once(&origin)
            .chain(&replay.totals.timeline)
            .map(|point| format!("{:.1},{:.1}", self.x_of(point.second), self.y_of(point.reclaimed_bytes)))
            .collect();
        let points = points.join(" ");
        let stroke = stroke_attributes(replay.strategy);
        self.elements.push(format!(r#"<polyline fill="none" stroke-width="2" {stroke} points="{points}"/>"#));
    }

    fn draw_legend_row(&mut self, row: usize, replay: &Replay) {
        let text_y = LEGEND_FIRST_ROW_Y + LEGEND_ROW_HEIGHT * row as f64;
        let line_y = text_y - BASELINE_OFFSET;
        let stroke = stroke_attributes(replay.strategy);
        self.elements
            .push(format!(r#"<path d="M{LEGEND_LINE_X} {line_y}h{LEGEND_LINE_LENGTH}" stroke-width="2" {stroke}/>"#));

        let label = format!("{}: {}", replay.strategy.name(), Bytes(replay.totals.reclaimed_bytes));
        self.draw_text(LEGEND_TEXT_X, text_y, "start", &label);
    }

    fn finish(self) -> String {
        let view_box = format!("0 0 {IMAGE_WIDTH} {IMAGE_HEIGHT}");
        let start_tag = format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="{view_box}" font-family="sans-serif" font-size="12">"#
        );
        format!("{start_tag}\n{}\n</svg>\n", self.elements.join("\n"))
    }
}

fn stroke_attributes(strategy: Strategy) -> &'static str {
    match strategy {
        Strategy::Uniform => r##"stroke="#d55e00""##,
        Strategy::Targeted => r##"stroke="#0072b2""##,
        Strategy::Oracle => r##"stroke="#333" stroke-dasharray="5 4""##,
    }
}
