//! Ids are version 7 UUIDs: they sort by time, so one index serves look-ups, paging and time ranges.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use uuid::Uuid;

use crate::base::clock::Clock;
use crate::base::time::Time;

/// The last 32 bits of a version 7 UUID are random; the 96 before them are its time and a counter.
const TAIL: u128 = u32::MAX as u128;

/// The last id's time and counter, without the version and variant bits between them.
static LAST: Mutex<u128> = Mutex::new(0);
const COUNTER_BITS: u32 = 42;
const LOW_COUNTER: u128 = (1 << 30) - 1;

/// Clocks may disagree by this much. An id that is further ahead was made by a clock that was wrong.
pub(crate) const SKEW: Duration = Duration::from_secs(2);

fn last() -> MutexGuard<'static, u128> {
    LAST.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A new id, greater than every one that this process has made or followed since it last had to `rewind`.
pub fn new(now: Time) -> Uuid {
    after(None, now)
}

/// As `new`, and greater than `floor`, however far ahead that is.
pub(crate) fn after(floor: Option<Uuid>, now: Time) -> Uuid {
    // The counter starts in its lower half, which leaves it room.
    let fresh =
        (first_at(now).as_u128() >> 80 << COUNTER_BITS) | u128::from(rand::random::<u64>() >> (65 - COUNTER_BITS));
    let mut last = last();
    floor.into_iter().for_each(|floor| pass(&mut last, floor));
    *last = if fresh >> COUNTER_BITS > *last >> COUNTER_BITS { fresh } else { *last + 1 };
    let (millis, high, low) = (*last >> COUNTER_BITS, *last >> 30 & 0xFFF, *last & LOW_COUNTER);
    Uuid::from_u128(millis << 80 | 7 << 76 | high << 64 | 2 << 62 | low << 32 | u128::from(rand::random::<u32>()))
}

/// Has new ids sort after this one, even if its maker's clock was ahead.
pub(crate) fn follow(id: Uuid) {
    pass(&mut last(), id);
}

fn pass(last: &mut u128, id: Uuid) {
    let bits = id.as_u128();
    let seen = (bits >> 80 << COUNTER_BITS) | (bits >> 64 & 0xFFF) << 30 | (bits >> 32 & LOW_COUNTER);
    if seen > *last {
        // A leap, so that the processes that follow one id do not count through the same numbers.
        *last = seen + rand::random_range(1 << 20..1 << 32);
    }
}

/// Lets ids have the right time again once a clock has been set back.
pub(crate) fn rewind(clock: &Clock) {
    let mut last = last();
    if Time((*last >> COUNTER_BITS) as i64) > clock.now() + SKEW {
        *last = 0;
    }
}

pub fn time_of(id: Uuid) -> Time {
    Time((id.as_u128() >> 80) as i64)
}

/// The id of an event whose publisher chose none.
pub(crate) fn of_event(uid: Uuid) -> Arc<str> {
    (&*uid.hyphenated().encode_lower(&mut Uuid::encode_buffer())).into()
}

/// The reverse of `of_event`. Ids are compared as text, so another spelling of the UUID is another id.
pub(crate) fn uid_behind(event_id: &str) -> Option<Uuid> {
    Uuid::try_parse(event_id).ok().filter(|uid| uid.hyphenated().encode_lower(&mut Uuid::encode_buffer()) == event_id)
}

/// The least id made at `time` or later.
pub(crate) fn first_at(time: Time) -> Uuid {
    Uuid::from_u128((time.0.clamp(0, (1 << 48) - 1) as u128) << 80)
}

/// The id of an event's delivery to one webhook. Being derived, it needs no index from events to deliveries.
pub(crate) fn of_delivery(event_uid: Uuid, webhook_number: i64) -> Uuid {
    // An odd multiplier maps distinct numbers to distinct tails that do not look alike.
    let tail = (webhook_number as u32).wrapping_mul(0x9E37_79B1);
    Uuid::from_u128(event_uid.as_u128() ^ u128::from(tail))
}

/// The least and greatest id that a delivery of this event can have.
pub(crate) fn delivery_range(event_uid: Uuid) -> (Uuid, Uuid) {
    (Uuid::from_u128(event_uid.as_u128() & !TAIL), Uuid::from_u128(event_uid.as_u128() | TAIL))
}

/// The id that follows all deliveries of the event that this one belongs to.
pub(crate) fn past_deliveries(id: Uuid) -> Uuid {
    Uuid::from_u128(delivery_range(id).1.as_u128().saturating_add(1))
}

/// A process has one last id, so tests that move time take turns. Gives a time after every id so far.
#[cfg(test)]
pub(crate) fn take_turn() -> (MutexGuard<'static, ()>, Time) {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    (turn, Time(time_of(new(Time(1_800_000_000_000))).0 + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deliveries_sort_with_their_event_and_keep_its_time() {
        let (_turn, now) = take_turn();
        let events: Vec<Uuid> = (0..1000).map(|_| new(now)).collect();
        for pair in events.windows(2) {
            let (low, high) = delivery_range(pair[0]);
            let delivery = of_delivery(pair[0], 7);
            assert!(first_at(now) <= low && low <= delivery && delivery <= high && high < delivery_range(pair[1]).0);
            assert_ne!(delivery, of_delivery(pair[0], 8));
            assert_eq!(time_of(delivery), now);
        }
        let ahead = Uuid::from_u128(events[999].as_u128() + (5 << 80));
        follow(ahead);
        assert!(new(now) > delivery_range(ahead).1 && new(now).get_version_num() == 7);
    }
}
