//! A lane against a model of the queue, with every read, offer, answer and hand-over arriving in any order.

use std::collections::{BTreeMap, HashSet};
use std::sync::LazyLock;

use payhook_shared::webhook::{Settings, Webhook};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

static PROVIDERS: LazyLock<Providers> = LazyLock::new(|| Providers::load(None).unwrap());

/// In milliseconds.
const TICK: i64 = 200;

/// A number picks one of those that are under way.
#[derive(Debug, Clone, Copy)]
enum Step {
    /// With how many ticks before its commit it fell due, and whether it has the one ordering key.
    Publish(usize, bool),
    Wakeup(usize),
    Offer(usize, bool),
    /// Takes the read one stage further: begun, run on the queue, handed to the lane.
    Read,
    FailRead,
    Send,
    Answer(usize, bool),
    Postpone(usize),
    Commit(usize),
    Report(usize),
    Cancel(usize),
    Poll,
    Quiet,
    Wait,
    Leave,
    Release,
}

fn step() -> impl Strategy<Value = Step> {
    let pick = || 0..8_usize;
    prop_oneof![
        4 => (pick(), prop::bool::weighted(0.3)).prop_map(|(late, has_key)| Step::Publish(late, has_key)),
        2 => pick().prop_map(Step::Wakeup),
        2 => (pick(), prop::bool::weighted(0.9)).prop_map(|(pick, has_room)| Step::Offer(pick, has_room)),
        12 => Just(Step::Read),
        1 => Just(Step::FailRead),
        8 => Just(Step::Send),
        8 => (pick(), prop::bool::weighted(0.7)).prop_map(|(pick, succeeds)| Step::Answer(pick, succeeds)),
        1 => pick().prop_map(Step::Postpone),
        8 => pick().prop_map(Step::Commit),
        8 => pick().prop_map(Step::Report),
        1 => pick().prop_map(Step::Cancel),
        3 => Just(Step::Poll),
        3 => Just(Step::Wait),
        1 => Just(Step::Quiet),
        1 => Just(Step::Leave),
        4 => Just(Step::Release),
    ]
}

enum Read {
    Begun { known: Option<i64>, floor: Time, held: HashSet<Uuid>, limit: usize },
    Run(Box<LaneWork>),
}

struct World {
    lane: Lane,
    now: Instant,
    time: Time,
    version: i64,
    /// Each waiting delivery's attempts and due time.
    queue: BTreeMap<Uuid, (u32, Time)>,
    published: u128,
    keyed: HashSet<Uuid>,
    /// Each with the version that its cancelling made.
    cancelled: BTreeMap<Uuid, i64>,
    /// The newest version that this owner has heard of.
    heard: i64,
    /// Each with whether it stood behind another of its key, and so only wakes the lane.
    offers: Vec<(Uuid, i64, Instant, bool)>,
    wakeups: Vec<Time>,
    read: Option<Read>,
    in_flight: Vec<DueDelivery>,
    answered: Vec<(DueDelivery, bool)>,
    committed: Vec<(Uuid, Option<Time>)>,
    sent: HashSet<(Uuid, u32)>,
}

fn delivery(id: Uuid, attempts: u32) -> DueDelivery {
    DueDelivery {
        id,
        webhook_number: 1,
        attempts,
        step: attempts,
        event_uid: id,
        event_id: "event".into(),
        merchant_id: "acme".into(),
        event_type: "paid".into(),
        livemode: true,
        test: false,
        callback_url: None,
        ordering_key: None,
        deliver_at: None,
        occurred_at: None,
        fault: None,
        on_behalf_of: None,
        logical_time: None,
        resumes_at: None,
        size: 2,
        data: None,
        replayed: false,
        trace: None,
    }
}

fn webhook(version: i64) -> Webhook {
    let settings = Settings { url: "https://example.com/".into(), ..Settings::new("sbtcpay") };
    Webhook {
        id: Uuid::nil(),
        number: 1,
        version,
        merchant_id: "acme".into(),
        deleted: false,
        needs_newer_release: false,
        failing_since: None,
        quiet_until: None,
        updated_at: None,
        settings,
    }
}

fn take<T>(items: &mut Vec<T>, pick: usize) -> Option<T> {
    (!items.is_empty()).then(|| items.remove(pick % items.len()))
}

impl World {
    fn new() -> World {
        let now = Instant::now();
        World {
            lane: Lane::claimed(now),
            now,
            time: Time(10 * TICK),
            version: 1,
            queue: BTreeMap::new(),
            published: 0,
            keyed: HashSet::new(),
            cancelled: BTreeMap::new(),
            heard: 1,
            offers: Vec::new(),
            wakeups: Vec::new(),
            read: None,
            in_flight: Vec::new(),
            answered: Vec::new(),
            committed: Vec::new(),
            sent: HashSet::new(),
        }
    }

    /// Too little time passes for `REREAD` to find what a rule has lost.
    fn apply(&mut self, step: Step) -> Option<()> {
        self.now += Duration::from_micros(1);
        match step {
            Step::Wakeup(pick) => self.lane.had_work_from(take(&mut self.wakeups, pick)?),
            Step::Publish(late, has_key) => {
                self.published += 1;
                let id = Uuid::from_u128(self.published);
                let due_at = Time(self.time.0 - TICK * late as i64);
                self.queue.insert(id, (0, due_at));
                self.keyed.extend(has_key.then_some(id));
                self.wakeups.push(due_at);
                self.offers.push((id, self.version, self.now, self.is_blocked(id)));
            }
            Step::Offer(pick, has_room) => match take(&mut self.offers, pick)? {
                (.., true) => self.lane.wake(),
                (id, version, began, false) => self.lane.offer(delivery(id, 0), version, began, has_room),
            },
            Step::Read => self.advance_read(),
            Step::FailRead => {
                self.read.take()?;
                self.lane.finish_read(None, &PROVIDERS, self.now);
                self.lane.wake();
            }
            Step::Send => self.send()?,
            Step::Answer(pick, succeeds) => {
                let delivery = take(&mut self.in_flight, pick)?;
                self.lane.pace.ended(&delivery);
                self.answered.push((delivery, succeeds));
            }
            Step::Postpone(pick) => {
                let delivery = take(&mut self.in_flight, pick)?;
                self.sent.remove(&(delivery.id, delivery.attempts));
                self.lane.pace.ended(&delivery);
                self.lane.recorded(delivery.id, Some(Time(0)));
                self.lane.wake();
            }
            Step::Commit(pick) => {
                let (delivery, succeeded) = take(&mut self.answered, pick)?;
                let retry_at = (self.queue.remove(&delivery.id).is_some() && !succeeded)
                    .then_some(Time(self.time.0 + TICK * (pick as i64 % 2)));
                self.queue.extend(retry_at.map(|time| (delivery.id, (delivery.attempts + 1, time))));
                self.committed.push((delivery.id, retry_at));
            }
            Step::Report(pick) => {
                let (id, retry_at) = take(&mut self.committed, pick)?;
                self.lane.recorded(id, retry_at);
            }
            Step::Cancel(pick) => {
                let id = *self.queue.keys().nth(pick)?;
                self.queue.remove(&id);
                self.version += 1;
                self.cancelled.insert(id, self.version);
            }
            Step::Poll => {
                self.lane.saw_version(self.version);
                self.heard = self.version;
            }
            Step::Wait => {
                self.time.0 += TICK;
                self.lane.check_time(self.time, self.now);
            }
            Step::Quiet => self.lane.keep_quiet(Time(self.time.0 + 2 * TICK)),
            Step::Leave => self.lane.leave(),
            Step::Release => {
                self.lane.can_be_released(true, self.now).then_some(())?;
                assert!(self.in_flight.is_empty() && self.answered.is_empty() && self.read.is_none());
                self.lane = Lane::claimed(self.now);
            }
        }
        Some(())
    }

    fn is_blocked(&self, id: Uuid) -> bool {
        self.keyed.contains(&id) && self.queue.range(..id).any(|(earlier, _)| self.keyed.contains(earlier))
    }

    fn advance_read(&mut self) {
        self.read = match self.read.take() {
            None if self.lane.wants_read() => {
                let (known, limit) = (self.lane.version(), self.lane.read_size());
                let (floor, held) = self.lane.begin_read(self.now);
                Some(Read::Begun { known, floor, limit, held: held.collect() })
            }
            None => None,
            Some(Read::Begun { known, floor, held, limit }) => {
                let due = self.queue.iter().map(|(id, (attempts, due_at))| (*due_at, *id, *attempts));
                let mut due: Vec<_> =
                    due.filter(|(due_at, id, _)| (floor..=self.time).contains(due_at) && !held.contains(id)).collect();
                due.sort();
                let (blocked, free): (Vec<_>, Vec<_>) =
                    due.iter().take(limit).partition(|(_, id, _)| self.is_blocked(*id));
                let end = blocked.first().copied().or(due.get(limit - 1));
                Some(Read::Run(Box::new(LaneWork {
                    version: self.version,
                    webhook: (known != Some(self.version)).then(|| webhook(self.version)),
                    more: due.len() >= limit,
                    blocked: !blocked.is_empty(),
                    jobs: free.iter().map(|(_, id, attempts)| delivery(*id, *attempts)).collect(),
                    seen_until: Some(end.map_or(self.time, |(due_at, ..)| *due_at)),
                    quiet_until: None,
                    next_due: self.queue.values().map(|(_, due_at)| *due_at).filter(|due_at| *due_at > self.time).min(),
                })))
            }
            Some(Read::Run(work)) => {
                self.lane.finish_read(Some(*work), &PROVIDERS, self.now);
                None
            }
        };
    }

    fn send(&mut self) -> Option<()> {
        let (index, _) = self.lane.next_delivery()?;
        let (_, delivery) = self.lane.start(index, self.now)?;
        assert!(self.sent.insert((delivery.id, delivery.attempts)), "sent twice: {delivery:?}");
        assert!(!self.is_blocked(delivery.id), "sent out of order: {delivery:?}");
        match self.cancelled.get(&delivery.id) {
            Some(version) => assert!(*version > self.heard, "sent after its cancelling was heard of: {delivery:?}"),
            None => assert!(
                self.queue[&delivery.id].0 == delivery.attempts && self.queue[&delivery.id].1 <= self.time,
                "{delivery:?}"
            ),
        }
        self.in_flight.push(delivery);
        Some(())
    }

    /// Lets everything that is under way arrive, with nothing more going wrong.
    fn settle(&mut self) {
        use Step::{Answer, Commit, Offer, Poll, Read, Release, Report, Send, Wait, Wakeup};
        for _ in 0..2 * self.published + 20 {
            for step in
                [Offer(0, true), Wakeup(0), Poll, Wait, Read, Send, Answer(0, true), Commit(0), Report(0), Release]
            {
                self.apply(step);
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600,
        rng_seed: RngSeed::Fixed(12),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_delivery_is_sent_twice_or_skipped(steps in prop::collection::vec(step(), 0..200)) {
        let mut world = World::new();
        for step in steps {
            world.apply(step);
        }
        world.settle();
        prop_assert!(world.queue.is_empty(), "never sent: {:?}", world.queue);
        prop_assert!(!world.lane.is_busy() && world.lane.buffered_bytes() == 0);
    }
}
