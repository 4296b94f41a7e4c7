//! What a run can do, and the seeded generator of runs. Any sequence is valid: a step whose webhook or event is not
//! there does nothing, so that steps can be left out while shrinking.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

/// The second signs with a key and takes no child's events. The third is pulled.
pub const HOOKS: usize = 3;

/// More than one step of a job takes.
pub const FLOOD: usize = 260;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Mode {
    Live,
    Test,
    Both,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Status {
    Active,
    Paused,
    Disabled,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Action {
    Retry,
    Replay,
    Recover,
    Resend,
    Cancel,
    Restore,
}

/// The API versions. Each leaves test events as they are.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Version {
    Works,
    Fails,
    SkipsOdd,
}

/// `hook` is one of `HOOKS` places for a webhook. `back` counts events from the newest.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Step {
    Create {
        hook: usize,
        mode: Mode,
        ordered: bool,
    },
    Delete {
        hook: usize,
    },
    SetStatus {
        hook: usize,
        status: Status,
    },
    SetMode {
        hook: usize,
        mode: Mode,
    },
    SetOrdered {
        hook: usize,
        ordered: bool,
    },
    /// From now on the webhook's receiver gives this answer to data of this mode.
    Answer {
        hook: usize,
        live: bool,
        status: u16,
    },
    RotateSecret {
        hook: usize,
        overlap: bool,
    },
    RotateSigningKey {
        overlap: bool,
    },
    /// Seals payloads from now on, under a new data key. Nothing that is sent may change.
    Reseal,
    /// `later` schedules it for before the next tick.
    Publish {
        key: Option<u8>,
        live: bool,
        later: bool,
        #[serde(default)]
        of_child: bool,
    },
    Pin {
        hook: usize,
        version: Option<Version>,
    },
    /// Whether the merchant is the child's parent.
    Adopt {
        is_parent: bool,
    },
    /// `FLOOD` live events with a key of their own.
    Flood,
    Test {
        hook: usize,
    },
    /// Time passes, by more than any wait or overlap.
    Tick,
    RetryOne {
        hook: usize,
        back: usize,
    },
    CancelOne {
        hook: usize,
        back: usize,
    },
    ReplayOne {
        hook: usize,
        back: usize,
    },
    /// With no `hook`, for all of the merchant's.
    Job {
        action: Action,
        hook: Option<usize>,
        skip_overtaken: bool,
    },
    RecoverAndResume {
        hook: usize,
        skip_overtaken: bool,
    },
    /// The routes that answer once they have ended.
    RetryAll {
        hook: usize,
        skip_overtaken: bool,
    },
    ReplayAll {
        hook: usize,
        skip_overtaken: bool,
    },
    PauseSending {
        paused: bool,
    },
    EraseEvent {
        back: usize,
    },
    EraseMerchant,
    /// `kill -9`, while the step before is still at work.
    Kill,
}

impl Step {
    /// As in its JSON; a job goes by its action.
    pub fn name(&self) -> String {
        let json = match self {
            Step::Job { action, .. } => serde_json::json!(action),
            other => serde_json::json!(other),
        };
        json.as_object().map_or(json.as_str(), |object| object.keys().next().map(String::as_str)).unwrap().to_owned()
    }
}

/// Every third seed floods an ordered webhook that fails. Those schedule nothing: which of a job's steps meets a
/// scheduled event would then decide what counts as overtaken.
pub fn generate(seed: u64, length: usize) -> Vec<Step> {
    let (mut random, floods) = (StdRng::seed_from_u64(seed), seed.is_multiple_of(3));
    let mut steps = vec![Step::Create { hook: 0, mode: Mode::Both, ordered: floods || random.random() }];
    if floods {
        steps.extend([Step::Answer { hook: 0, live: true, status: 500 }, Step::Flood]);
    } else {
        steps.push(Step::Create { hook: random.random_range(1..HOOKS), mode: Mode::Both, ordered: random.random() });
    }
    steps.push(Step::Adopt { is_parent: true });
    // Each run does without some kinds of step, and so meets the others more often.
    let weights = WEIGHTS.map(|weight| if weight < 10 && random.random_ratio(1, 4) { 0 } else { weight });
    let kinds = Vec::from_iter(0..WEIGHTS.len());
    while steps.len() < if floods { length / 2 } else { length } {
        let kind = *kinds.choose_weighted(&mut random, |kind| weights[*kind]).unwrap();
        steps.push(step_of(kind, !floods, &mut random));
    }
    steps
}

/// By the numbers in `step_of`.
const WEIGHTS: [u32; 24] = [50, 20, 20, 12, 10, 5, 5, 5, 4, 4, 3, 3, 3, 3, 3, 3, 3, 2, 1, 1, 1, 3, 8, 2];

fn step_of(kind: usize, schedules: bool, random: &mut StdRng) -> Step {
    use Action::*;
    let (hook, back) = (*[0, 0, 0, 1, 1, 2, 2].choose(random).unwrap(), random.random_range(0..6));
    let mode = *[Mode::Both, Mode::Both, Mode::Live, Mode::Test].choose(random).unwrap();
    let (yes, live, skip_overtaken): (bool, bool, bool) = (random.random(), random.random_ratio(3, 5), random.random());
    match kind {
        0 => {
            let key = *[None, Some(0), Some(0), Some(1)].choose(random).unwrap();
            Step::Publish {
                key,
                live,
                later: schedules && random.random_ratio(1, 8),
                of_child: random.random_ratio(1, 4),
            }
        }
        1 => Step::Answer { hook, live, status: *[200, 200, 200, 500, 500, 409, 410].choose(random).unwrap() },
        2 => {
            let action = *[Retry, Replay, Recover, Resend, Cancel, Cancel, Restore].choose(random).unwrap();
            Step::Job { action, hook: yes.then_some(hook), skip_overtaken: skip_overtaken && action != Cancel }
        }
        3 => Step::Tick,
        4 => {
            let status = *[Status::Active, Status::Active, Status::Paused, Status::Disabled].choose(random).unwrap();
            Step::SetStatus { hook, status }
        }
        5 => Step::RecoverAndResume { hook, skip_overtaken },
        6 => Step::RetryOne { hook, back },
        7 => Step::Kill,
        8 => Step::CancelOne { hook, back },
        9 => Step::Create { hook: random.random_range(0..HOOKS), mode, ordered: yes },
        10 => Step::ReplayOne { hook, back },
        11 => Step::SetOrdered { hook, ordered: yes },
        12 => Step::SetMode { hook, mode },
        13 => Step::Test { hook },
        14 if live => Step::RotateSecret { hook, overlap: yes },
        14 => Step::RotateSigningKey { overlap: yes },
        15 if yes => Step::RetryAll { hook, skip_overtaken },
        15 => Step::ReplayAll { hook, skip_overtaken },
        16 => Step::EraseEvent { back },
        17 => Step::PauseSending { paused: random.random_ratio(1, 3) },
        21 => Step::Reseal,
        22 => Step::Pin {
            hook,
            version: [Version::Works, Version::Fails, Version::SkipsOdd].get(random.random_range(0..4)).copied(),
        },
        23 => Step::Adopt { is_parent: yes },
        18 | 19 => Step::Delete { hook },
        _ => Step::EraseMerchant,
    }
}
