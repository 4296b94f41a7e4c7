//! Test and live.

use crate::base::named::named_enum;

named_enum! {
    /// Which events a webhook takes, or a key reaches, by their `livemode`.
    #[derive(Default)]
    Mode {
        Live = "live",
        Test = "test",
        #[default]
        Both = "both",
    }
}

impl Mode {
    pub(crate) fn of(livemode: bool) -> Mode {
        if livemode { Mode::Live } else { Mode::Test }
    }

    /// The one `livemode` that it admits; `None` if it admits either.
    pub fn livemode(self) -> Option<bool> {
        match self {
            Mode::Live => Some(true),
            Mode::Test => Some(false),
            Mode::Both => None,
        }
    }

    pub fn admits(self, livemode: bool) -> bool {
        self.livemode().is_none_or(|own| own == livemode)
    }

    /// Whether a key of this mode reaches a webhook or key of the other. One for both is within neither mode.
    pub fn covers(self, other: Mode) -> bool {
        self == Mode::Both || self == other
    }

    /// Whether a key of this mode may see a delivery. A test event for a live webhook belongs to the live side.
    pub(crate) fn sees(self, livemode: bool, webhook: Mode) -> bool {
        self.admits(livemode || webhook == Mode::Live)
    }

    /// Whether data may speak for a webhook of this mode: decide its health, and have its signature sent elsewhere.
    /// Test data may only where nothing is live.
    pub fn trusts(self, livemode: bool) -> bool {
        livemode || self == Mode::Test
    }

    /// The name to compare a stored mode with; `None` if any will do.
    pub(crate) fn only(self) -> Option<&'static str> {
        (self != Mode::Both).then(|| self.as_str())
    }

    /// The part of this mode that has `livemode`, if that is given. `None` if there is no such part.
    pub fn narrowed(self, livemode: Option<bool>) -> Option<Mode> {
        let Some(livemode) = livemode else { return Some(self) };
        self.admits(livemode).then_some(Mode::of(livemode))
    }
}
