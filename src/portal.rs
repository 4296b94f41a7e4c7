//! The settings of what merchants see: the portal and mail.

use std::path::Path;

use anyhow::{Result, ensure};
use clap::Args;
use payhook_shared::brand::{Brand, Color, Logo, Theme};
use payhook_shared::input;
use payhook_shared::provider::Providers;
use secrecy::SecretString;
use url::Url;

const LOGO_BYTES: u64 = 256 << 10;

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Portal and mail")]
pub struct PortalSettings {
    /// The platform's name, which merchants see in place of payhook's
    #[arg(long, env = "PAYHOOK_BRAND_NAME", value_parser = name, value_name = "NAME")]
    brand_name: Option<String>,
    /// An image file of up to 256 KiB, or its URL
    #[arg(long, env = "PAYHOOK_BRAND_LOGO", value_parser = logo, value_name = "FILE|URL")]
    brand_logo: Option<Logo>,

    /// The logo for the dark theme [default: the same]
    #[arg(long, env = "PAYHOOK_BRAND_LOGO_DARK", value_parser = logo, value_name = "FILE|URL", requires = "brand_logo")]
    brand_logo_dark: Option<Logo>,

    /// Show the logo without the name beside it
    #[arg(long, env = "PAYHOOK_BRAND_LOGO_ALONE", value_parser = clap::builder::BoolishValueParser::new())]
    brand_logo_alone: bool,

    /// light or dark [default: as the visitor's system]
    #[arg(long, env = "PAYHOOK_BRAND_THEME", value_name = "THEME")]
    brand_theme: Option<Theme>,
    /// In hex, such as '#0a7d55'; text gets a shade of it that can be read
    #[arg(long, env = "PAYHOOK_BRAND_COLOR", value_name = "COLOR")]
    brand_color: Option<Color>,
    /// The provider of a new webhook that names none [default: sbtcpay, or the first that is offered]
    #[arg(long, env = "PAYHOOK_DEFAULT_PROVIDER", value_name = "NAME")]
    default_provider: Option<String>,
    /// The providers that a merchant may choose [default: all]
    #[arg(long, env = "PAYHOOK_OFFERED_PROVIDERS", value_delimiter = ',', value_name = "NAME,…")]
    offered_providers: Vec<String>,
    /// The origins that may show the portal in a frame; `https://*.example.com` takes in subdomains
    #[arg(long, env = "PAYHOOK_FRAME_ORIGINS", value_parser = frame_origins, value_name = "URL,…")]
    frame_origins: Vec<Origins>,
    /// smtp://[USER:PASSWORD@]HOST[:PORT] or smtps://…, to tell merchants of outages [default: no mail]
    #[arg(long, env = "PAYHOOK_SMTP_URL", hide_env_values = true, value_name = "URL")]
    pub smtp_url: Option<SecretString>,
    /// The sender of that mail, as in 'Acme Pay <hooks@example.com>'
    #[arg(long, env = "PAYHOOK_MAIL_FROM", value_name = "ADDRESS")]
    pub mail_from: Option<String>,
}

#[derive(Debug, Clone)]
struct Origins(Vec<String>);

fn name(text: &str) -> Result<String, String> {
    input::line("name", text, 64).map(str::to_owned).map_err(|invalid| invalid.reason)
}

/// Whether the host can stand in a Content-Security-Policy.
fn is_plain(url: &Url) -> bool {
    let is_name = |host: &str| host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    matches!(url.scheme(), "http" | "https") && url.host_str().is_some_and(is_name) && url.username().is_empty()
}

fn logo(text: &str) -> Result<Logo, String> {
    if text.contains("://") {
        return Url::parse(text.trim())
            .ok()
            .filter(is_plain)
            .map(Logo::Url)
            .ok_or("must be an https:// URL, or a file".to_owned());
    }
    let (file, unreadable) = (Path::new(text.trim()), |error| format!("cannot be read: {error}"));
    if file.metadata().map_err(unreadable)?.len() > LOGO_BYTES {
        return Err("is larger than 256 KiB".to_owned());
    }
    Logo::of_image(&std::fs::read(file).map_err(unreadable)?)
        .ok_or("must be a PNG, JPEG, GIF, WebP or SVG image".to_owned())
}

fn frame_origins(text: &str) -> Result<Origins, String> {
    let origins = text.split([',', ' ']).filter(|origin| !origin.is_empty()).map(|origin| {
        let url = Url::parse(&origin.replacen("://*.", "://", 1)).ok();
        let url = url.filter(|url| is_plain(url) && url.path() == "/" && url.query().or(url.fragment()).is_none());
        let plain =
            url.ok_or_else(|| format!("`{origin}` is not an origin such as https://pay.example.com, with no path"))?;
        Ok(plain.origin().ascii_serialization().replacen(
            "://",
            if origin.contains("://*.") { "://*." } else { "://" },
            1,
        ))
    });
    origins.collect::<Result<_, _>>().map(Origins)
}

impl PortalSettings {
    pub fn brand(&self) -> Brand {
        Brand {
            name: self.brand_name.clone(),
            logo: self.brand_logo.clone(),
            color: self.brand_color,
            dark_logo: self.brand_logo_dark.clone(),
            logo_alone: self.brand_logo_alone,
            theme: self.brand_theme,
        }
    }

    pub fn for_api(&self) -> payhook_api::Portal {
        let offered = self.offered_providers.iter().map(|name| name.trim().to_owned());
        payhook_api::Portal {
            brand: self.brand(),
            default_provider: self.default_provider.as_deref().map(|name| name.trim().to_owned()),
            offered_providers: offered.filter(|name| !name.is_empty()).collect(),
            frame_origins: self.frame_origins.iter().flat_map(|origins| origins.0.clone()).collect(),
            sends_mail: self.smtp_url.is_some(),
        }
    }

    pub fn check(&self, providers: &Providers) -> Result<()> {
        ensure!(self.brand_logo.is_some() || !self.brand_logo_alone, "--brand-logo-alone needs --brand-logo");
        let payhook_api::Portal { default_provider, offered_providers: offered, .. } = self.for_api();
        let named = default_provider.iter().map(|name| ("default-provider", name));
        for (flag, name) in named.chain(offered.iter().map(|name| ("offered-providers", name))) {
            let known = || Vec::from_iter(providers.iter().map(|provider| provider.name())).join(", ");
            ensure!(providers.get(name).is_some(), "--{flag} names `{name}`, which is none of: {}", known());
        }
        let is_offered = default_provider.is_none_or(|name| offered.is_empty() || offered.contains(&name));
        ensure!(is_offered, "--default-provider must be among --offered-providers");
        Ok(())
    }
}
