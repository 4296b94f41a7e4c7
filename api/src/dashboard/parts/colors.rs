//! The brand's colour, as a stylesheet and an icon.

use payhook_shared::brand::Color;

/// Of base.css: the darkest ground that text has in the light theme, and the lightest in the dark one.
const GROUNDS: [Color; 2] = [Color([0xf1, 0xf3, 0xf7]), Color([0x20, 0x24, 0x2f])];

/// The icon of a brand that has no logo.
pub fn dot(color: Option<Color>) -> String {
    let fill = color.unwrap_or(Color([0x43, 0x53, 0xd9]));
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><circle cx="1" cy="1" r="1" fill="{fill}"/></svg>"#
    )
}

/// Buttons get the colour itself, and text the nearest shade that can be read.
pub fn stylesheet(color: Color) -> String {
    let [light, dark] = GROUNDS.map(|ground| ground.mixed(color, 10));
    let (on_light, on_dark) =
        (color.readable_on(light).readable_on(GROUNDS[0]), color.readable_on(dark).readable_on(GROUNDS[1]));
    let (ink, hover) = (color.ink(), color.mixed(color.ink().ink(), 10));
    format!(
        ":root {{ --accent: light-dark({on_light}, {on_dark}); --accent-soft: light-dark({light}, {dark}); --accent-fill: {color}; \
         --accent-hover: {hover}; --accent-ink: {ink}; --accent-chart: var(--accent); }}\n"
    )
}
