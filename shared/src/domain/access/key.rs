//! API keys and what their roles reach.

use secrecy::SecretString;
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::mask::MASK;
use super::mode::Mode;
use crate::base::named::named_enum;
use crate::base::time::Time;
use crate::domain::input::{self, Invalid};

named_enum! {
    Role {
        Admin = "admin",
        Publish = "publish",
        Manage = "manage",
        Read = "read",
        /// Reads, and may retry, resend, cancel and test.
        Support = "support",
        /// Reads `/metrics` and nothing else.
        Metrics = "metrics",
    }
}

impl Role {
    pub fn may_publish(self) -> bool {
        matches!(self, Role::Admin | Role::Publish)
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Key {
    pub id: Uuid,
    pub role: Role,
    /// The one merchant that the key is confined to.
    pub merchant_id: Option<String>,
    pub mode: Mode,
    pub name: Option<String>,
    /// Its last four characters.
    pub hint: Option<String>,
    /// The id of the key that made it, or else `PAYHOOK_ADMIN_KEY`, `command line` or `payhook`.
    pub created_by: Option<String>,
    /// To within a minute.
    pub last_used_at: Option<Time>,
    pub expires_at: Option<Time>,
    pub created_at: Time,
}

impl Key {
    pub fn has_expired(&self, now: Time) -> bool {
        self.expires_at.is_some_and(|end| end <= now)
    }
}

/// A key that has passed every check and can be stored.
pub struct NewKey {
    pub(crate) role: Role,
    pub(crate) merchant_id: Option<String>,
    pub(crate) name: Option<String>,
    pub mode: Mode,
    pub expires_at: Option<Time>,
    pub text: SecretString,
}

impl NewKey {
    /// The text that these random bytes make.
    pub fn text_from(random: [u8; 32]) -> String {
        format!("phk_{}", hex::encode(&random[..24]))
    }

    /// Generates the key's text unless one is `imported`.
    pub fn new(
        role: Role,
        merchant_id: Option<&str>,
        name: Option<&str>,
        imported: Option<&str>,
    ) -> Result<NewKey, Invalid> {
        let merchant_id = merchant_id.map(input::merchant_id).transpose()?;
        match (role, merchant_id) {
            (Role::Admin, Some(_)) => {
                return Err(Invalid::new("merchantId", "cannot be set on an admin key; use the role manage"));
            }
            (Role::Metrics, Some(_)) => return Err(Invalid::new("merchantId", "cannot be set on a metrics key")),
            (Role::Manage, None) => return Err(Invalid::new("merchantId", "is required for the role manage")),
            (_, Some("*")) => {
                return Err(Invalid::new("merchantId", "takes no wildcard; leave it out for a key for all merchants"));
            }
            _ => {}
        }
        let text = match imported {
            Some(text) => check_text(text, role)?.to_owned(),
            None => NewKey::text_from(rand::random()),
        };
        let name = name.map(|name| input::line("name", name, 200)).transpose()?;
        Ok(NewKey {
            role,
            merchant_id: merchant_id.map(Into::into),
            name: name.map(Into::into),
            mode: Mode::Both,
            expires_at: None,
            text: text.into(),
        })
    }
}

/// Merchants' existing keys may be short; the keys that can publish are the operator's own choice.
fn check_text(text: &str, role: Role) -> Result<&str, Invalid> {
    let (text, shortest) = (text.trim(), if role.may_publish() { 16 } else { 8 });
    if !(shortest..=512).contains(&text.len()) || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Invalid::new("key", format!("must be {shortest} to 512 visible ASCII characters, with no spaces")));
    }
    if text.contains(MASK) {
        return Err(Invalid::new("key", "is masked; give it in full"));
    }
    Ok(text)
}

/// The merchants whose data a query may touch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Scope {
    All,
    Merchant(String),
}

impl Scope {
    pub fn merchant_id(&self) -> Option<&str> {
        match self {
            Scope::All => None,
            Scope::Merchant(id) => Some(id),
        }
    }
}
