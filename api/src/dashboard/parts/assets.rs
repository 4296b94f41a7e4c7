//! The stylesheet, script and icon, embedded in the binary.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

use actix_web::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use actix_web::web::{Data, Path};
use actix_web::{HttpRequest, HttpResponse};
use payhook_shared::brand::{Brand, Logo};

use super::colors;
use crate::ops::App;

const STYLESHEET: &str = concat!(
    include_str!("../../../assets/base.css"),
    include_str!("../../../assets/layout.css"),
    include_str!("../../../assets/controls.css"),
    include_str!("../../../assets/data.css"),
    include_str!("../../../assets/portal.css"),
);
const SCRIPT: &str = include_str!("../../../assets/dashboard.js");
const ICON: &str = include_str!("../../../assets/icon.svg");

static VERSION: LazyLock<String> = LazyLock::new(|| {
    let mut hasher = DefaultHasher::new();
    (STYLESHEET, SCRIPT, ICON).hash(&mut hasher);
    format!("{:x}", hasher.finish())
});

pub fn url(name: &str) -> String {
    format!("/dashboard/assets/{name}?{}", *VERSION)
}

fn of_brand(brand: &Brand, name: &str) -> Option<(&'static str, Vec<u8>)> {
    match (name, if name == "logo" { &brand.logo } else { &brand.dark_logo }) {
        ("logo" | "logo-dark", Some(Logo::Image { media_type, bytes })) => Some((media_type, bytes.to_vec())),
        ("dot.svg", _) => Some(("image/svg+xml", colors::dot(brand.color).into())),
        ("brand.css", _) => Some(("text/css; charset=utf-8", colors::stylesheet(brand.color?).into())),
        _ => None,
    }
}

pub async fn serve(name: Path<String>, app: Data<App>, request: HttpRequest) -> HttpResponse {
    if let Some((content_type, body)) = of_brand(&app.config.portal.brand, &name) {
        // An SVG that is opened by itself would be a page of this origin.
        let policy = (CONTENT_SECURITY_POLICY, "sandbox; default-src data: 'unsafe-inline'; script-src 'none'");
        return HttpResponse::Ok()
            .content_type(content_type)
            .insert_header((CACHE_CONTROL, "public, max-age=300"))
            .insert_header(policy)
            .body(body);
    }
    let (content_type, body) = match name.as_str() {
        "dashboard.css" => ("text/css; charset=utf-8", STYLESHEET),
        "dashboard.js" => ("text/javascript; charset=utf-8", SCRIPT),
        "icon.svg" => ("image/svg+xml", ICON),
        _ => return HttpResponse::NotFound().finish(),
    };
    // During an upgrade, an old node may be asked for the new version.
    let caching = if request.query_string() == *VERSION { "public, max-age=31536000, immutable" } else { "no-store" };
    HttpResponse::Ok().content_type(content_type).insert_header((CACHE_CONTROL, caching)).body(body)
}
