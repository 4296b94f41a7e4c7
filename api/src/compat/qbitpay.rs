//! QbitPay's test route.

use actix_web::web::{Data, Json};
use actix_web::{HttpRequest, get};
use payhook_shared::delivery::Delivery;
use payhook_shared::event::{self, Content};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::ops::webhooks;
use crate::ops::webhooks::actions::{self, TestInput};
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::{auth, params};

const PROVIDER: &str = "qbitpay";
const HMAC_PROVIDER: &str = "qbitpay-hmac";

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct SampleParams {
    /// Where to send it, in place of the merchant's QbitPay webhook.
    #[param(example = "https://example.com/hook")]
    cb_url: Option<String>,
    /// Required unless the key is one merchant's.
    merchant_id: Option<String>,
}

/// Send QbitPay's sample event
///
/// One `charge.succeeded`, with no retry. It is signed with the secret of the merchant's QbitPay webhook, or with the
/// merchant's presented key if there is none.
#[utoipa::path(tag = "QbitPay", params(SampleParams), responses((status = 200, description = "The delivery, queued.", body = Delivery)))]
#[get("/api/v1/events/test")]
pub async fn send_qbitpay_sample(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<Delivery>> {
    caller.require(Action::Manage)?;
    let params: SampleParams = params::query(&request)?;
    let merchant_id = caller.require_merchant(Action::Manage, params.merchant_id.as_deref())?;
    let callback_url = params.cb_url.map(|url| event::callback_url("cbUrl", &url, app.rules())).transpose()?;

    let mut webhooks = webhooks::of_provider(&app, &caller, &merchant_id, PROVIDER).await?;
    webhooks.extend(webhooks::of_provider(&app, &caller, &merchant_id, HMAC_PROVIDER).await?);
    let webhook = match (webhooks.first(), &callback_url) {
        (Some(registered), _) => registered.clone(),
        (None, None) => return Err(Problem::invalid("cbUrl", "is required, as the merchant has no QbitPay webhook")),
        // Nothing derived from an admin key is sent out.
        (None, Some(_)) if caller.merchant_id.is_none() => {
            return Err(Problem::invalid(
                "merchantId",
                "has no QbitPay webhook; only its own key can sign without one",
            ));
        }
        (None, Some(url)) => actions::stand_in(&app, &caller, PROVIDER, auth::presented_key(&request)?, url).await?,
    };
    let content = Content { callback_url, ..actions::sample_content(&app, &webhook, &TestInput::default())? };
    actions::test(&app, &caller, &webhook, content, false).await.map(Json)
}
