//! Sends the stored mail, one at a time and apart from deliveries.

mod letter;
mod settings;
mod transport;

use std::time::Duration;

use lettre::message::Mailbox;
use lettre::transport::smtp;
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use payhook_shared::mail::Mail;
use payhook_shared::store::{Store, StoreError};
use tokio_util::sync::CancellationToken;

pub use self::settings::MailSettings;

const INTERVAL: Duration = Duration::from_millis(500);

/// For one mail, from the first packet to the last.
const TIMEOUT: Duration = Duration::from_secs(20);

/// A process that dies while it sends holds its mail up for this long.
const LEASE: Duration = Duration::from_secs(30);

pub struct Mailer {
    transport: AsyncSmtpTransport<Tokio1Executor>,
    from: Mailbox,
    settings: MailSettings,
}

enum Fault {
    /// This address will never be taken.
    Recipient(String),
    Server(String),
}

/// A refusal of the sender, or of relaying, has the same codes, and is the operator's to mend.
fn blame(error: &smtp::Error) -> Fault {
    let text: String = error.to_string().chars().filter(|letter| !letter.is_control()).take(300).collect();
    let is_refusal = error.status().is_some_and(|code| matches!(u16::from(code), 501 | 550..=553));
    let is_of_setup =
        ["5.7.", "5.1.7", "5.1.8", "relay", "sender", "auth"].iter().any(|word| text.to_lowercase().contains(word));
    if is_refusal && !is_of_setup { Fault::Recipient(text) } else { Fault::Server(text) }
}

impl Mailer {
    /// Opens no connection. The error names the setting at fault.
    pub fn new(settings: MailSettings) -> Result<Mailer, String> {
        let wrong = |error| format!("--mail-from must be an address, as in `Acme Pay <hooks@example.com>`: {error}");
        let mut from: Mailbox = settings.from.trim().parse().map_err(wrong)?;
        from.name = from.name.or(settings.brand.name.clone());
        Ok(Mailer {
            transport: transport::open(settings.smtp_url.trim(), settings.ca_file.as_deref())?,
            from,
            settings,
        })
    }

    /// Connects and signs in, and sends nothing.
    pub async fn probe(&self) -> Result<(), String> {
        match tokio::time::timeout(TIMEOUT / 4, self.transport.test_connection()).await {
            Ok(Ok(true)) => Ok(()),
            Ok(Err(error)) => Err(error.to_string()),
            _ => Err("it does not answer".to_owned()),
        }
    }

    pub async fn run(self, store: Store, stop: CancellationToken) {
        while !stop.is_cancelled() {
            let goes_on = self
                .send_next(&store)
                .await
                .inspect_err(|error| tracing::debug!(%error, "could not read or settle mail"));
            if !goes_on.unwrap_or_default() {
                stop.run_until_cancelled(tokio::time::sleep(INTERVAL)).await;
            }
        }
    }

    /// Whether to go on at once.
    async fn send_next(&self, store: &Store) -> Result<bool, StoreError> {
        let Some(mail) = store.claim_mail(LEASE).await? else { return Ok(false) };
        match self.send(&mail).await {
            Ok(()) => store.finish_mail(&mail, true).await.map(|()| true),
            Err(Fault::Recipient(cause)) => {
                tracing::warn!(
                    merchant_id = mail.notice.merchant_id,
                    cause,
                    "dropped a mail whose recipient is refused"
                );
                store.finish_mail(&mail, false).await.map(|()| true)
            }
            Err(Fault::Server(cause)) => {
                tracing::warn!(cause, "could not send mail; it is kept, and tried again");
                store.put_off_mail(&mail, &cause).await.map(|()| false)
            }
        }
    }

    async fn send(&self, mail: &Mail) -> Result<(), Fault> {
        let message =
            letter::write(mail, &self.from, &self.settings).map_err(|error| Fault::Recipient(error.to_string()))?;
        match tokio::time::timeout(TIMEOUT, self.transport.send(message)).await {
            Ok(result) => result.map(drop).map_err(|error| blame(&error)),
            Err(_) => {
                Err(Fault::Server(format!("the mail server did not answer within {} seconds", TIMEOUT.as_secs())))
            }
        }
    }
}
