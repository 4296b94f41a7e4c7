//! The platform's brand on the pages.

use actix_web::web::Data;
use payhook_shared::brand::{Brand, Logo, Theme};

use super::assets;
use crate::ops::App;

/// What a page needs of a visitor who is not signed in.
pub struct Stranger {
    pub app: Data<App>,
}

pub fn brand(app: &App) -> &Brand {
    &app.config.portal.brand
}

/// What a link back to the platform calls it.
pub fn platform(app: &App) -> &str {
    brand(app).name.as_deref().unwrap_or("your account")
}

/// As `color-scheme` takes it.
pub fn theme(app: &App) -> &'static str {
    brand(app).theme.map_or("light dark", Theme::as_str)
}

fn address(logo: &Logo, asset: &str) -> String {
    logo.url().map_or_else(|| format!("/dashboard/assets/{asset}"), ToString::to_string)
}

/// `None` for a brand that has only a name.
pub fn logo(app: &App) -> Option<String> {
    let own = brand(app).logo.as_ref().map(|logo| address(logo, "logo"));
    own.or_else(|| brand(app).name.is_none().then(|| assets::url("icon.svg")))
}

/// The logo for a dark ground, and the media query under which it is shown.
pub fn dark_logo(app: &App) -> Option<(String, &'static str)> {
    let when = match brand(app).theme {
        Some(Theme::Light) => return None,
        Some(Theme::Dark) => "all",
        None => "(prefers-color-scheme: dark)",
    };
    Some((address(brand(app).dark_logo.as_ref()?, "logo-dark"), when))
}

pub fn icon(app: &App) -> String {
    logo(app).unwrap_or_else(|| "/dashboard/assets/dot.svg".to_owned())
}
