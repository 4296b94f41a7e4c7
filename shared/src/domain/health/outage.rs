//! A webhook's last outage: where recovering from it starts, and when its merchant is told. Runs of failures that are
//! less than a day apart count as one outage.

use std::time::Duration;

use super::mail::News;
use crate::base::time::Time;

const DAY: Duration = Duration::from_secs(24 * 3600);

/// After this many reports of trouble in a day, a webhook is flapping.
const PROMPT_MAILS: u32 = 3;

/// A flapping webhook's merchant is told only of a failure that lasts this long.
const PATIENCE: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Outage {
    /// Its first event was accepted no earlier. `None` once it has been recovered from.
    pub recover_from: Option<Time>,
    /// A delivery has failed for good, or the webhook was disabled.
    pub has_losses: bool,
    /// No success has come since.
    pub(crate) is_open: bool,
    pub(crate) last_at: Time,
    pub(crate) day_began_at: Time,
    /// Reports of trouble since `day_began_at`.
    pub(crate) mails: u32,
}

impl Outage {
    pub(crate) const NONE: Outage = Outage {
        recover_from: None,
        has_losses: false,
        is_open: false,
        last_at: Time(0),
        day_began_at: Time(0),
        mails: 0,
    };

    /// Notes that events accepted from `since` on may not have arrived.
    pub(crate) fn reach_back(&mut self, since: Time, is_loss: bool, now: Time) {
        if !self.is_open && now.since(self.last_at) > DAY {
            (self.recover_from, self.has_losses) = (None, false);
        }
        self.recover_from = Some(self.recover_from.map_or(since, |known| known.min(since)));
        (self.has_losses, self.last_at) = (self.has_losses || is_loss, now);
    }

    /// Gives when to mail the news, if at all. `is_own_news` is false for a failed delivery that also tells of the
    /// webhook's health, whose mail then covers it.
    pub(crate) fn note(&mut self, news: News, since: Time, is_own_news: bool, now: Time) -> Option<Time> {
        if news == News::Recovered {
            (self.is_open, self.last_at) = (false, now);
            return Some(now);
        }
        self.reach_back(since, news != News::Failing, now);
        if now.since(self.day_began_at) > DAY {
            (self.day_began_at, self.mails) = (now, 0);
        }
        let due_at = match news {
            News::Failed if !is_own_news || self.is_open || self.mails > 0 => return None,
            News::Failing if self.mails >= PROMPT_MAILS => now + PATIENCE,
            _ => now,
        };
        (self.is_open, self.mails) = (self.is_open || news != News::Failed, self.mails.saturating_add(1));
        Some(due_at)
    }
}
