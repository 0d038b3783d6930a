//! Scatter plots on logarithmic axes, as SVG files in `target/bench`.

pub struct Panel {
    pub title: String,
    pub points: Vec<(f64, f64)>,
}

const SIDE: f64 = 220.0;
const MARGIN: f64 = 56.0;
const COLUMNS: usize = 4;

/// Draws the panels on common axes, each with the diagonal on which both values are equal.
pub fn scatter(name: &str, x_label: &str, y_label: &str, panels: &[Panel]) {
    let log = |value: f64| value.max(0.1).log10();
    let logs = || panels.iter().flat_map(|panel| &panel.points).flat_map(|&(x, y)| [log(x), log(y)]);
    let (low, high) = (logs().fold(f64::MAX, f64::min).floor(), logs().fold(f64::MIN, f64::max).ceil());
    let along = |log: f64| SIDE * (log - low) / (high - low);
    let cell = SIDE + MARGIN + 14.0;
    let (width, height) = (cell * panels.len().min(COLUMNS) as f64, cell * panels.len().div_ceil(COLUMNS) as f64);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' font-family='sans-serif' font-size='11' text-anchor='middle'>\n\
         <rect width='100%' height='100%' fill='white'/>\n"
    );
    for (at, panel) in panels.iter().enumerate() {
        let (left, top, middle) =
            (cell * (at % COLUMNS) as f64 + MARGIN, cell * (at / COLUMNS) as f64 + 26.0, SIDE / 2.0);
        svg += &format!(
            "<g transform='translate({left} {top})'><text x='{middle}' y='-8' font-weight='bold'>{}</text>\n",
            panel.title
        );
        for power in (low as i32..=high as i32).step_by(((high - low) / 6.0).ceil() as usize) {
            let (x, label) = (along(power.into()), format!("10<tspan dy='-4' font-size='8'>{power}</tspan>"));
            svg += &format!("<path d='M{x:.1} 0V{SIDE}M0 {:.1}H{SIDE}' stroke='#eee'/>", SIDE - x);
            svg += &format!(
                "<text x='{x:.1}' y='{}'>{label}</text><text x='-16' y='{:.1}'>{label}</text>\n",
                SIDE + 16.0,
                SIDE - x + 4.0
            );
        }
        svg += &format!(
            "<path d='M0 {SIDE}L{SIDE} 0H0V{SIDE}H{SIDE}V0' stroke='#888' fill='none'/><text x='{middle}' y='{}'>{x_label}</text>",
            SIDE + 32.0
        );
        svg += &format!("<text transform='translate(-38 {middle}) rotate(-90)'>{y_label}</text>\n");
        let (radius, opacity) = if panel.points.len() > 100 { (1.8, 0.4) } else { (3.0, 0.7) };
        svg += &format!("<g fill='#1f62a8' fill-opacity='{opacity}'>");
        for &(x, y) in &panel.points {
            svg += &format!("<circle cx='{:.0}' cy='{:.0}' r='{radius}'/>", along(log(x)), SIDE - along(log(y)));
        }
        svg += "</g></g>\n";
    }
    let path = format!("target/bench/{name}.svg");
    std::fs::create_dir_all("target/bench").and_then(|()| std::fs::write(&path, svg + "</svg>\n")).expect(&path);
    println!("Plot: {path}");
}
