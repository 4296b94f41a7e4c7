//! Sends the stored mail, one at a time and apart from deliveries.

mod letter;
mod settings;
mod transport;

use std::time::Duration;

use lettre::message::Mailbox;
use payhook_shared::mail::Mail;
use payhook_shared::store::{Store, StoreError};
use tokio_util::sync::CancellationToken;

pub use self::settings::MailSettings;
use self::transport::{Fault, Transport};

const INTERVAL: Duration = Duration::from_millis(500);

/// For one mail, from the first packet to the last.
const TIMEOUT: Duration = Duration::from_secs(20);

/// A process that dies while it sends holds its mail up for this long.
const LEASE: Duration = Duration::from_secs(30);

pub struct Mailer {
    transport: Transport,
    from: Mailbox,
    settings: MailSettings,
}

impl Mailer {
    /// Opens no connection. The error names the setting at fault.
    pub fn new(settings: MailSettings) -> Result<Mailer, String> {
        let wrong = |error| format!("--mail-from must be an address, as in `Acme Pay <hooks@example.com>`: {error}");
        let mut from: Mailbox = settings.from.trim().parse().map_err(wrong)?;
        from.name = from.name.or(settings.brand.name.clone());
        Ok(Mailer { transport: Transport::new(settings.smtp_url.trim(), settings.ca_file.as_deref())?, from, settings })
    }

    /// Connects, signs in and names the sender, and sends nothing.
    pub async fn probe(&self) -> Result<(), String> {
        let probed = tokio::time::timeout(TIMEOUT / 4, self.transport.probe(&self.from.email)).await;
        probed.unwrap_or_else(|_| Err("it does not answer".to_owned()))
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
        match tokio::time::timeout(TIMEOUT, self.transport.send(&self.from.email, &message)).await {
            Ok(result) => result,
            Err(_) => {
                Err(Fault::Server(format!("the mail server did not answer within {} seconds", TIMEOUT.as_secs())))
            }
        }
    }
}
