//! The words of a mail, as text and as HTML.

use std::error::Error;

use askama::Template;
use lettre::Message;
use lettre::message::header::{ContentType, HeaderName, HeaderValue};
use lettre::message::{Attachment, Mailbox, MultiPart, SinglePart};
use payhook_shared::brand::{Color, Logo};
use payhook_shared::mail::{Mail, News, Notice};

use super::settings::MailSettings;

const DEFAULT_COLOR: Color = Color([0x43, 0x53, 0xd9]);

#[derive(Template)]
#[template(path = "mail.html")]
struct Letter<'a> {
    brand: Option<&'a str>,
    logo: Option<&'a str>,
    color: Color,
    headline: String,
    happened: Vec<String>,
    steps: Vec<String>,
    facts: [(&'static str, String); 4],
}

fn headline(Notice { news, host, livemode, .. }: &Notice) -> String {
    let headline = match news {
        News::Failing => format!("Your webhook at {host} is failing"),
        News::Failed => format!("An event could not be delivered to {host}"),
        News::Disabled => format!("Your webhook at {host} has been disabled"),
        News::Recovered => format!("Your webhook at {host} has recovered"),
    };
    if *livemode { headline } else { headline + " (test mode)" }
}

fn happened(notice: &Notice) -> Vec<String> {
    let state = match notice.news {
        News::Failing if notice.gave_up => {
            "An event has failed for good, and is not tried again. Later events are still tried."
        }
        News::Failing => "Events are not reaching your server. Each is tried again for a while.",
        News::Failed => "The event has failed for good, and is not tried again.",
        News::Disabled => "No more events are sent to it. They are kept, so you can have them sent later.",
        News::Recovered => "Events are reaching your server again.",
    };
    notice.diagnosis.iter().map(|diagnosis| diagnosis.cause()).chain([state.to_owned()]).collect()
}

fn steps(notice: &Notice, settings: &MailSettings) -> Vec<String> {
    let mut steps = Vec::new();
    if let Some(diagnosis) = &notice.diagnosis {
        steps.push(diagnosis.advice());
        if diagnosis.suggests_allowing() && !settings.egress_ranges.is_empty() {
            steps.push(format!("Allow these addresses: {}.", settings.egress_ranges.join(", ")));
        }
    }
    let account = settings.brand.name.as_deref().unwrap_or("payment platform's");
    let open = format!("Open the webhook in your {account} account");
    steps.push(match notice.news {
        News::Recovered if !notice.has_losses => {
            "Nothing. Events that were waiting go out at their next retry.".to_owned()
        }
        News::Recovered => {
            format!("Some events may have been missed meanwhile. {open}, and choose Recover to count and send them.")
        }
        News::Disabled => format!("{open} and send a test event. Once that works, choose Recover and resume."),
        _ => format!("{open} and send a test event. Once that works, choose Recover to get what you missed."),
    });
    steps
}

impl Letter<'_> {
    fn text(&self) -> String {
        let facts: String = self.facts.iter().map(|(name, value)| format!("{name}: {value}\n")).collect();
        let (happened, steps, brand) =
            (self.happened.join(" "), self.steps.join("\n- "), self.brand.unwrap_or_default());
        format!("{}\n\n{happened}\n\nWhat to do:\n- {steps}\n\n{facts}\n{brand}\n", self.headline)
    }
}

pub fn write(
    Mail { id, recipient, merchant_name, notice, .. }: &Mail,
    from: &Mailbox,
    settings: &MailSettings,
) -> Result<Message, Box<dyn Error>> {
    // Mail programs do not show SVG.
    let (logo, image) = match &settings.brand.logo {
        Some(Logo::Url(url)) => (Some(url.as_str()), None),
        Some(Logo::Image { media_type, bytes }) if !media_type.contains("svg") => {
            let image = Attachment::new_inline("logo".to_owned()).body(bytes.to_vec(), ContentType::parse(media_type)?);
            (Some("cid:logo"), Some(image))
        }
        _ => (None, None),
    };
    let letter = Letter {
        brand: settings.brand.name.as_deref(),
        logo,
        color: settings.brand.color.unwrap_or(DEFAULT_COLOR),
        headline: headline(notice),
        happened: happened(notice),
        steps: steps(notice, settings),
        facts: [
            ("Account", merchant_name.as_ref().unwrap_or(&notice.merchant_id).clone()),
            ("Webhook", notice.webhook_id.to_string()),
            ("Event type", notice.event_type.clone()),
            ("Time", notice.at.to_string().replace('T', " ").chars().take(19).chain(" UTC".chars()).collect()),
        ],
    };
    let (body, html) =
        (MultiPart::alternative().singlepart(SinglePart::plain(letter.text())), SinglePart::html(letter.render()?));
    let body = match image {
        Some(image) => body.multipart(MultiPart::related().singlepart(html).singlepart(image)),
        None => body.singlepart(html),
    };
    let subject = letter.brand.map_or(letter.headline.clone(), |brand| format!("{brand}: {}", letter.headline));
    let message = Message::builder().from(from.clone()).to(Mailbox::new(None, recipient.parse()?)).subject(subject);
    // The same on every try, so that a mail which is sent twice shows once.
    let message = message.message_id(Some(format!("<{id}@{}>", from.email.domain())));
    let is_automatic = HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".to_owned());
    Ok(message.raw_header(is_automatic).multipart(body)?)
}
