//! The delivery log as CSV, streamed a page at a time.

use actix_web::HttpResponse;
use actix_web::http::header::ContentDisposition;
use actix_web::web::Bytes;
use futures_util::{StreamExt, stream};
use payhook_shared::delivery::Delivery;

use super::log;
use crate::dashboard::access::visit::Visit;
use crate::ops::history::deliveries::{self, DeliveryParams};
use crate::problem::Result;

const PAGE_ROWS: u32 = 200;

/// The byte-order mark makes Excel read UTF-8.
const HEADER: &str = "\u{feff}id,createdAt,merchantId,eventId,eventType,webhookId,webhookUrl,status,attempts,\
    lastAttemptAt,nextAttemptAt,responseStatus,errorKind,error,responseBody,livemode,waitingFor,reference\r\n";

pub async fn download(visit: Visit) -> Result<HttpResponse> {
    let wanted = DeliveryParams { limit: Some(PAGE_ROWS), cursor: None, ..log::filters(&visit)? };
    // Read before answering, so that a wrong filter gets an error page and not a broken file.
    let (first, next) = rows(&visit, wanted).await?;
    let rest = stream::try_unfold((visit, next), async |(visit, next)| {
        let Some(wanted) = next else { return Result::<_>::Ok(None) };
        let (text, next) = rows(&visit, wanted).await?;
        Ok(Some((Bytes::from(text), (visit, next))))
    });
    Ok(HttpResponse::Ok()
        .content_type("text/csv; charset=utf-8")
        .insert_header(ContentDisposition::attachment("deliveries.csv"))
        .streaming(stream::iter([Ok(Bytes::from(format!("{HEADER}{first}")))]).chain(rest)))
}

/// One page, and what asks for the next.
async fn rows(visit: &Visit, wanted: DeliveryParams) -> Result<(String, Option<DeliveryParams>)> {
    let page = deliveries::list(&visit.app, &visit.caller, wanted.clone()).await?;
    let webhooks = log::webhooks_of(visit, &page.data).await?;
    let references = deliveries::references(&visit.app, &visit.caller, &page.data).await?;
    let url = |delivery: &Delivery| webhooks.get(&delivery.webhook_id).map(|webhook| &webhook.settings.url);
    let text = page.data.iter().zip(references).map(|(delivery, own)| row(delivery, url(delivery), &own)).collect();
    Ok((text, page.next_cursor.map(|cursor| DeliveryParams { cursor: Some(cursor.to_string()), ..wanted })))
}

fn row(delivery: &Delivery, url: Option<&String>, references: &[String]) -> String {
    fn optional(value: Option<impl ToString>) -> String {
        value.map(|value| value.to_string()).unwrap_or_default()
    }
    let values = [
        delivery.id.to_string(),
        delivery.created_at.to_string(),
        delivery.merchant_id.clone(),
        delivery.event_id.clone(),
        delivery.event_type.clone(),
        delivery.webhook_id.to_string(),
        optional(url),
        delivery.status.to_string(),
        delivery.attempts.to_string(),
        optional(delivery.last_attempt_at),
        optional(delivery.next_attempt_at),
        optional(delivery.response_status),
        optional(delivery.error_kind),
        optional(delivery.error.as_ref()),
        optional(delivery.response_body.as_ref()),
        delivery.livemode.to_string(),
        optional(delivery.waiting_for),
        references.join(" | "),
    ];
    values.map(|value| cell(&value)).join(",") + "\r\n"
}

/// Quotes a value, and puts `'` before what would start a formula. A spreadsheet that splits at semicolons or tabs
/// ignores the quotes, so a cell may start after one of those or a line break too.
fn cell(value: &str) -> String {
    let (mut cell, mut may_start_cell) = (String::from('"'), true);
    for character in value.chars() {
        match character {
            '=' | '+' | '-' | '@' | '＝' | '＋' | '－' | '＠' if may_start_cell => cell.push('\''),
            '"' => cell.push('"'),
            _ => {}
        }
        cell.push(character);
        let is_skipped = character == '"' || character.is_whitespace() || character.is_control();
        may_start_cell = matches!(character, ';' | '\t' | '\r' | '\n') || (may_start_cell && is_skipped);
    }
    cell + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_cell_can_start_a_formula() {
        for (value, written) in [
            ("a-b, c=d", r#""a-b, c=d""#),
            ("=1+1", r#""'=1+1""#),
            ("  @SUM(A1)", r#""  '@SUM(A1)""#),
            ("＝1", r#""'＝1""#),
            ("x;-1\n+2\t=3", "\"x;'-1\n'+2\t'=3\""),
            (r#"x;"=1""#, r#""x;""'=1""""#),
        ] {
            assert_eq!(cell(value), written);
        }
    }
}
