//! The stylesheet, script and icon, embedded in the binary.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

use actix_web::http::header::CACHE_CONTROL;
use actix_web::web::Path;
use actix_web::{HttpRequest, HttpResponse};

const STYLESHEET: &str = concat!(
    include_str!("../../assets/base.css"),
    include_str!("../../assets/layout.css"),
    include_str!("../../assets/controls.css"),
    include_str!("../../assets/data.css"),
);
const SCRIPT: &str = include_str!("../../assets/dashboard.js");
const ICON: &str = include_str!("../../assets/icon.svg");

static VERSION: LazyLock<String> = LazyLock::new(|| {
    let mut hasher = DefaultHasher::new();
    (STYLESHEET, SCRIPT, ICON).hash(&mut hasher);
    format!("{:x}", hasher.finish())
});

pub fn url(name: &str) -> String {
    format!("/dashboard/assets/{name}?{}", *VERSION)
}

pub async fn serve(name: Path<String>, request: HttpRequest) -> HttpResponse {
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
