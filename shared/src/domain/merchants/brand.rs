//! The platform's name, logo and colour, which merchants see in the portal and in mail.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use url::Url;

use crate::base::named::named_enum;

/// WCAG's level AA for text, with a margin for rounding.
const READABLE: f64 = 4.6;

#[derive(Debug, Clone, Default)]
pub struct Brand {
    pub name: Option<String>,
    pub logo: Option<Logo>,
    pub color: Option<Color>,
    /// In place of `logo` on a dark ground.
    pub dark_logo: Option<Logo>,
    /// The logo holds the name, which is then not written beside it.
    pub logo_alone: bool,
    /// `None` follows the visitor's system.
    pub theme: Option<Theme>,
}

#[derive(Debug, Clone)]
pub enum Logo {
    Url(Url),
    Image { media_type: &'static str, bytes: Arc<[u8]> },
}

named_enum! {
    Theme {
        Light = "light",
        Dark = "dark",
    }
}

impl Brand {
    pub fn shown_name(&self) -> &str {
        self.name.as_deref().unwrap_or("payhook")
    }
}

impl Logo {
    pub fn url(&self) -> Option<&Url> {
        if let Logo::Url(url) = self { Some(url) } else { None }
    }

    /// `None` unless the bytes are a PNG, JPEG, GIF, WebP or SVG image.
    pub fn of_image(bytes: &[u8]) -> Option<Logo> {
        let media_type = match bytes {
            [0x89, b'P', b'N', b'G', ..] => "image/png",
            [0xFF, 0xD8, 0xFF, ..] => "image/jpeg",
            [b'G', b'I', b'F', b'8', ..] => "image/gif",
            _ if bytes.get(8..12) == Some(b"WEBP") => "image/webp",
            _ if memchr::memmem::find(bytes, b"<svg").is_some() => "image/svg+xml",
            _ => return None,
        };
        Some(Logo::Image { media_type, bytes: bytes.into() })
    }
}

/// Red, green and blue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Color(pub [u8; 3]);

impl Color {
    pub const BLACK: Color = Color([0; 3]);
    pub const WHITE: Color = Color([255; 3]);

    fn luminance(self) -> f64 {
        let [red, green, blue] = self.0.map(|channel| match f64::from(channel) / 255.0 {
            share @ ..=0.04045 => share / 12.92,
            share => ((share + 0.055) / 1.055).powf(2.4),
        });
        0.2126 * red + 0.7152 * green + 0.0722 * blue
    }

    fn contrast(self, other: Color) -> f64 {
        let (one, other) = (self.luminance() + 0.05, other.luminance() + 0.05);
        one.max(other) / one.min(other)
    }

    /// With this many hundredths of `other`.
    pub fn mixed(self, other: Color, percent: u16) -> Color {
        let mix = |at: usize| (u16::from(self.0[at]) * (100 - percent) + u16::from(other.0[at]) * percent) / 100;
        Color(std::array::from_fn(|at| mix(at) as u8))
    }

    /// Black or white, whichever reads better on it. One of them always meets level AA.
    pub fn ink(self) -> Color {
        if self.contrast(Color::WHITE) >= self.contrast(Color::BLACK) { Color::WHITE } else { Color::BLACK }
    }

    /// The nearest shade or tint that can be read as text on `ground`.
    pub fn readable_on(self, ground: Color) -> Color {
        let mut shades = (0..100).map(|percent| self.mixed(ground.ink(), percent));
        shades.find(|shade| shade.contrast(ground) >= READABLE).unwrap_or(ground.ink())
    }
}

impl FromStr for Color {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Color, &'static str> {
        let digits = text.trim().trim_start_matches('#');
        let digits =
            if digits.len() == 3 { digits.chars().flat_map(|digit| [digit; 2]).collect() } else { digits.to_owned() };
        let bytes = hex::decode(digits).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Color).ok_or("must be a colour in hex, such as #0a7d55")
    }
}

impl fmt::Display for Color {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "#{}", hex::encode(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_colour_gives_readable_text() {
        assert_eq!((Color::BLACK.contrast(Color::WHITE)).round(), 21.0);
        for number in 0..4096 {
            let color: Color = format!("#{number:03x}").parse().unwrap();
            assert!(color.contrast(color.ink()) >= 4.5, "{color}");
            for ground in [Color::WHITE.mixed(color, 12), Color([0x20, 0x24, 0x2f]).mixed(color, 12)] {
                assert!(color.readable_on(ground).contrast(ground) >= 4.5, "{color}");
            }
        }
    }
}
