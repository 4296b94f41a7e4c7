//! Merchants, who exist from their first use.

use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::base::time::Time;

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Merchant {
    pub id: String,
    pub created_at: Time,
    #[serde(skip)]
    pub(crate) uid: Uuid,
}
