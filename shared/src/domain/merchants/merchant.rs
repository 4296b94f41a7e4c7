//! Merchants, who exist from their first use.

use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::base::id;
use crate::base::named::named_enum;
use crate::base::time::Time;

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Merchant {
    pub id: String,
    #[serde(flatten)]
    pub profile: Profile,
    pub created_at: Time,
    pub updated_at: Time,
    #[serde(skip)]
    pub uid: Uuid,
}

impl Merchant {
    pub(crate) fn new(id: &str, now: Time) -> Merchant {
        let (uid, profile) = (id::new(now), Profile::default());
        Merchant { id: id.to_owned(), profile, created_at: id::time_of(uid), updated_at: now, uid }
    }
}

/// What can be set for a merchant.
#[derive(Debug, Clone, Default, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = MerchantProfile)]
pub struct Profile {
    pub name: Option<String>,
    /// Its `uid` in Svix's API, if one was set there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alias: Option<String>,
    /// Who is mailed about its webhooks' outages.
    pub alert_emails: Vec<String>,
    /// For its new webhooks, in place of `--default-provider`.
    pub default_provider: Option<String>,
    /// The platform's own labels.
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    pub metadata: Option<Map<String, Value>>,
    /// For its new webhooks.
    pub api_version: Option<String>,
    /// What its own keys may not choose.
    pub locked_fields: Vec<LockedField>,
    /// Whose webhooks may ask for its events. Null for its own keys.
    pub parent_id: Option<String>,
}

named_enum! {
    LockedField {
        Provider = "provider",
        ApiVersion = "apiVersion",
    }
}
