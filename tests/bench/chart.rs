//! A bar for each row that aims at a ratio, beside a line that marks the best peer.

use crate::table::{Better, Table, Target};

const WIDTH: f64 = 820.0;
const BARS_START: f64 = 320.0;
const BARS_WIDTH: f64 = 430.0;
const LINE_HEIGHT: f64 = 22.0;

pub fn draw(tables: &[Table]) -> String {
    let mut shapes = Vec::new();
    let mut y = 30.0;
    shapes.push(text(16.0, y, "title", "Picket as a multiple of the best peer in each row (dashed line)"));
    for table in tables {
        let aimed = table.rows.iter().filter(|row| matches!(row.target, Some(Target::Ratio(_))));
        let bars: Vec<_> = aimed.filter_map(|row| Some((&row.name, row.ratio(table.better)?))).collect();
        if bars.is_empty() {
            continue;
        }
        let higher = table.better == Better::Higher;
        y += 1.8 * LINE_HEIGHT;
        let heading = format!("{}: {} is better", table.title, if higher { "longer" } else { "shorter" });
        shapes.push(text(16.0, y, "heading", &heading));

        let unit = BARS_WIDTH / bars.iter().map(|(_, ratio)| *ratio).fold(1.0, f64::max);
        let top = y + 5.0;
        for (name, ratio) in bars {
            y += LINE_HEIGHT;
            let (length, class) = (ratio * unit, if (ratio >= 1.0) == higher { "ahead" } else { "behind" });
            shapes.push(text(BARS_START - 10.0, y, "label", name));
            shapes.push(format!(
                r#"<rect class="{class}" x="{BARS_START}" y="{:.0}" width="{length:.0}" height="16" rx="2"/>"#,
                y - 13.0
            ));
            shapes.push(text(BARS_START + length.max(unit) + 8.0, y, "heading", &format!("{ratio:.2}x")));
        }
        shapes.push(format!(r#"<path d="M{:.0} {top:.0}V{:.0}"/>"#, BARS_START + unit, y + 7.0));
    }
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {:.0}" font-family="sans-serif" font-size="13">
<style>
text {{ fill: #1f2933 }} .title {{ font-size: 16px }} .title, .heading {{ font-weight: 600 }} .label {{ text-anchor: end }}
.ahead {{ fill: #1f9d8a }} .behind {{ fill: #e08a3c }} path {{ stroke: #1f2933; stroke-dasharray: 3 3 }}
</style>
<rect width="100%" height="100%" fill="white"/>
{}
</svg>
"#,
        y + LINE_HEIGHT,
        shapes.join("\n")
    )
}

fn text(x: f64, y: f64, class: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text class="{class}" x="{x:.0}" y="{y:.0}">{words}</text>"#)
}
