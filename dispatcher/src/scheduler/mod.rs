//! One task that owns every lane's state and never waits for anything but news. Queries and requests are tasks of
//! their own that report back, so a slow one holds up nothing else.

mod capacity;
mod claiming;
mod lane;
mod ownership;
mod pace;
mod reading;
mod sending;
mod unrecorded;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use payhook_shared::share::Ledger;
use payhook_shared::store::{DueDelivery, LaneWork, LeaseLost, Offer, Poll, Signal, Store, StoreError, Turn};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::capacity::{Capacity, Claim};
use self::lane::Lane;
use self::ownership::Ownership;
use self::unrecorded::Unrecorded;
use crate::config::Config;
use crate::http::Unsent;
use crate::lease::Lease;
use crate::recorder::{Recorded, Recorder};
use crate::sender::{Sender, Sent};

const TICK: Duration = Duration::from_millis(100);

/// Past their merchant's share of this, lanes read only a few deliveries at a time, without their data.
const READ_AHEAD_BYTES: usize = 12 << 20;

/// Offers stop sooner, or the lanes that keep up would leave no room for those that are behind to catch up.
const OFFERED_BYTES: usize = READ_AHEAD_BYTES / 2;

/// With this much waiting to be sent, the dispatcher is behind.
const BEHIND_BYTES: usize = 512 << 10;

/// On a stop, how long the database may be away after the last answer before its record is given up.
const LAST_RECORD_WAIT: Duration = Duration::from_secs(15);

/// What a task reports when it ends.
enum Report {
    /// With how long the task waited for a core.
    Sent(Claim, Duration, (Sent, Option<Unsent>)),
    /// The body of a request that had ended is out of memory.
    Freed(Claim),
    Read(Vec<i64>, Result<HashMap<i64, LaneWork>, StoreError>),
    Recorded(Recorded),
    /// A delivery that was set aside may be read again.
    Rested(Box<DueDelivery>),
    Polled(Instant, Result<Poll, StoreError>),
    Turned(Result<Turn, StoreError>),
    Claimed(Result<Vec<i64>, StoreError>),
    LeaseLost,
    Nothing,
}

pub struct Scheduler {
    store: Store,
    sender: Arc<Sender>,
    recorder: Recorder,
    lease: Lease,
    /// Dropping it ends every request, which is what a lost lease calls for.
    tasks: JoinSet<Report>,
    lanes: HashMap<i64, Lane>,
    ownership: Ownership,
    capacity: Capacity,
    /// Lanes with a delivery to send, served in turn.
    to_send: VecDeque<i64>,
    /// The last round of sends ended before it had served them all.
    has_more_to_send: bool,
    /// Lanes that wait for their rate limit.
    timers: BinaryHeap<Reverse<(Instant, i64)>>,
    to_read: VecDeque<i64>,
    reads: usize,
    /// Counted afresh each tick, and only added to in between.
    read_ahead: Ledger,
    /// The requests in flight whose receivers take long, as of the last tick.
    waiting: usize,
    /// Requests that have ended while a connection still holds their body.
    lingering: usize,
    unrecorded: Unrecorded,
    /// A request has had to wait for a core since the last tick.
    lacked_cores: bool,
    stopping: bool,
}

impl Scheduler {
    pub fn new(store: Store, config: Config, sender: Arc<Sender>, lease: Lease) -> Scheduler {
        Scheduler {
            recorder: Recorder { store: store.clone(), session: lease.session, health: config.health },
            store,
            sender,
            lease,
            tasks: JoinSet::new(),
            lanes: HashMap::new(),
            ownership: Ownership::new(Instant::now()),
            capacity: Capacity::new(config.max_in_flight),
            to_send: VecDeque::new(),
            has_more_to_send: false,
            timers: BinaryHeap::new(),
            to_read: VecDeque::new(),
            reads: 0,
            read_ahead: Ledger::new(READ_AHEAD_BYTES),
            waiting: 0,
            lingering: 0,
            unrecorded: Unrecorded::new(),
            lacked_cores: false,
            stopping: false,
        }
    }

    pub async fn run(
        mut self,
        signals: &mut UnboundedReceiver<Signal>,
        stop: &CancellationToken,
    ) -> Result<(), LeaseLost> {
        let keep = self.lease.keep(self.store.clone());
        self.spawn_write(async move {
            keep.await;
            Report::LeaseLost
        });
        let (mut next_tick, mut last_in_flight) = (Instant::now(), Instant::now());
        let mut alarm = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        loop {
            if self.has_more_to_send {
                tokio::task::yield_now().await;
            } else {
                tokio::select! {
                    biased;
                    Some(report) = self.tasks.join_next() => self.on_report(report)?,
                    Some(signal) = signals.recv() => self.on_signal(signal),
                    () = &mut alarm => {}
                }
            }
            while let Some(report) = self.tasks.try_join_next() {
                self.on_report(report)?;
            }
            for _ in 0..signals.len() {
                signals.try_recv().into_iter().for_each(|signal| self.on_signal(signal));
            }
            let now = Instant::now();
            if now >= next_tick {
                next_tick = now + TICK;
                self.stopping = stop.is_cancelled();
                self.tick(now);
            }
            self.start_sends(now);
            self.start_reads(now);
            self.start_record(now);
            self.start_poll_and_turn(now);
            if self.capacity.in_flight() > self.lingering || !self.stopping {
                last_in_flight = now;
            } else if self.unrecorded.count() == 0 || now > last_in_flight + LAST_RECORD_WAIT {
                return Ok(());
            }
            let rate_limit = self.timers.peek().map(|Reverse((at, _))| *at);
            let wake = [rate_limit, self.unrecorded.deadline(), self.ownership.deadline()]
                .into_iter()
                .flatten()
                .fold(next_tick, Instant::min);
            if alarm.deadline() != wake.into() {
                alarm.as_mut().reset(wake.into());
            }
        }
    }

    fn spawn_write(&mut self, task: impl Future<Output = Report> + Send + 'static) {
        self.tasks.spawn_on(task, &self.store.writing_runtime());
    }

    fn tick(&mut self, now: Instant) {
        let time = self.store.clock().now();
        self.read_ahead.clear();
        self.waiting = 0;
        for (number, lane) in &mut self.lanes {
            if self.stopping {
                lane.leave();
            }
            lane.check_time(time, now);
            list(*number, lane, &mut self.to_send, &mut self.to_read);
            self.waiting += lane.pace.waiting(now);
            if let Some(merchant_id) = lane.merchant_id() {
                self.read_ahead.take(merchant_id, lane.buffered_bytes());
            }
        }
        self.store.note_starved(std::mem::take(&mut self.lacked_cores) && self.read_ahead.used() > BEHIND_BYTES);
        self.review_ownership(now);
    }

    fn on_signal(&mut self, signal: Signal) {
        match signal {
            Signal::Changed => self.ownership.wants_poll = true,
            Signal::Work(numbers) => self.on_work(numbers),
            Signal::Offer(Offer { began, jobs: deliveries, unoffered }) => {
                for (delivery, version) in deliveries {
                    let has_room = self.read_ahead.room_below(&delivery.merchant_id, OFFERED_BYTES) > 0;
                    self.read_ahead.take(&delivery.merchant_id, if has_room { lane::bytes_of(&delivery) } else { 0 });
                    self.hint(delivery.webhook_number, |lane| lane.offer(delivery, version, began, has_room));
                }
                self.on_work(unoffered);
            }
        }
    }

    fn on_work(&mut self, numbers: Vec<i64>) {
        numbers.into_iter().for_each(|number| self.hint(number, Lane::wake));
    }

    /// Tells a lane of new work, or asks for it if it is not owned.
    fn hint(&mut self, number: i64, tell: impl FnOnce(&mut Lane)) {
        if !self.with_lane(number, tell) {
            self.ownership.hinted.insert(number);
        }
    }

    fn on_report(&mut self, report: Result<Report, tokio::task::JoinError>) -> Result<(), LeaseLost> {
        let now = Instant::now();
        // What a task that panicked had in hand is unknown, so start again from the database.
        match report.unwrap_or(Report::LeaseLost) {
            Report::Sent(claim, lag, sent) => self.on_sent(claim, lag, sent, now),
            Report::Freed(claim) => {
                self.lingering -= 1;
                self.capacity.give_back(&claim);
            }
            Report::Read(numbers, result) => self.on_read(numbers, result, now),
            Report::Recorded(recorded) => self.on_recorded(recorded),
            Report::Rested(delivery) => self.read_again(&delivery),
            Report::Polled(asked, result) => self.on_polled(asked, result)?,
            Report::Claimed(result) => self.on_claimed(result, now),
            Report::Turned(result) => self.on_turned(result, now),
            Report::LeaseLost => return Err(LeaseLost),
            Report::Nothing => {}
        }
        Ok(())
    }

    /// Changes a lane, then lists it for whatever it can now do. False if it is not owned.
    fn with_lane(&mut self, number: i64, change: impl FnOnce(&mut Lane)) -> bool {
        let Some(lane) = self.lanes.get_mut(&number) else { return false };
        change(lane);
        list(number, lane, &mut self.to_send, &mut self.to_read);
        true
    }
}

fn list(number: i64, lane: &mut Lane, to_send: &mut VecDeque<i64>, to_read: &mut VecDeque<i64>) {
    if !lane.listed.to_send && lane.next_delivery().is_some() {
        lane.listed.to_send = true;
        to_send.push_back(number);
    }
    if !lane.listed.to_read && lane.wants_read() {
        lane.listed.to_read = true;
        to_read.push_back(number);
    }
}
