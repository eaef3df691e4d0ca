//! Bytes reclaimed over time, as an SVG.

use gleaner_crds::{Bytes, Span};

use super::{Replay, Strategy};

const LEFT: f64 = 80.0;
const TOP: f64 = 44.0;
const WIDTH: f64 = 620.0;
const HEIGHT: f64 = 300.0;

pub fn plot(replays: &[Replay], seconds: u32) -> String {
    let most = replays.iter().map(|replay| replay.totals.reclaimed_bytes).max().unwrap_or(0).max(8);
    // Grid lines at a power of two, so that their labels are round.
    let step = (most / 4).next_power_of_two() / 2;
    let lines = most.div_ceil(step);
    let x = |second: u32| LEFT + WIDTH * f64::from(second) / f64::from(seconds);
    let y = |bytes: u64| TOP + HEIGHT * (1.0 - bytes as f64 / (lines * step) as f64);
    let text = |x: f64, y: f64, anchor: &str, words: &str| {
        format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{words}</text>"#)
    };

    let mut parts = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 730 380" font-family="sans-serif" font-size="12">"#
            .into(),
        r#"<rect width="730" height="380" fill="white"/>"#.into(),
        text(LEFT, 24.0, "start", "Space reclaimed (simulated)"),
    ];
    for bytes in (0..=lines).map(|line| line * step) {
        parts.push(format!(r##"<path d="M{LEFT} {:.1}h{WIDTH}" stroke="#ddd"/>"##, y(bytes)));
        parts.push(text(LEFT - 8.0, y(bytes) + 4.0, "end", &Bytes(bytes).to_string()));
    }
    for second in (0..=4).map(|quarter| seconds / 4 * quarter) {
        parts.push(text(x(second), TOP + HEIGHT + 20.0, "middle", &Span::seconds(second.into()).to_string()));
    }
    for (index, replay) in replays.iter().enumerate() {
        let style = match replay.mode {
            Strategy::Uniform => r##"stroke="#d55e00""##,
            Strategy::Targeted => r##"stroke="#0072b2""##,
            Strategy::Oracle => r##"stroke="#333" stroke-dasharray="5 4""##,
        };
        let points = [(0, 0)]
            .iter()
            .chain(&replay.totals.timeline)
            .map(|(second, bytes)| format!("{:.1},{:.1}", x(*second), y(*bytes)));
        parts.push(format!(
            r#"<polyline fill="none" stroke-width="2" {style} points="{}"/>"#,
            points.collect::<Vec<_>>().join(" ")
        ));
        let row = TOP + 20.0 + 18.0 * index as f64;
        parts.push(format!(r#"<path d="M{} {}h24" stroke-width="2" {style}/>"#, LEFT + 12.0, row - 4.0));
        parts.push(text(
            LEFT + 44.0,
            row,
            "start",
            &format!("{}: {}", replay.mode.name(), Bytes(replay.totals.reclaimed_bytes)),
        ));
    }
    parts.join("\n") + "\n</svg>\n"
}
