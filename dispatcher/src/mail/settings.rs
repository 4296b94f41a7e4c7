//! Where mail goes out, and in whose name.

use std::path::PathBuf;

use payhook_shared::brand::Brand;

#[derive(Clone)]
pub struct MailSettings {
    pub smtp_url: String,
    pub from: String,
    pub ca_file: Option<PathBuf>,
    pub brand: Brand,
    /// The addresses that deliveries come from.
    pub egress_ranges: Vec<String>,
}
