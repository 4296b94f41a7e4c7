//! Ids are version 7 UUIDs: they sort by time, so one index serves look-ups, paging and time ranges.

use std::sync::{Arc, Mutex, PoisonError};

use uuid::{ContextV7, Timestamp, Uuid};

use crate::base::time::Time;

/// The last 32 bits of a version 7 UUID are random; the 96 before them are its time and a counter.
const TAIL: u128 = u32::MAX as u128;

/// A new id, greater than every one this process made before.
pub fn new(now: Time) -> Uuid {
    static CONTEXT: Mutex<ContextV7> = Mutex::new(ContextV7::new());
    let since_epoch = now.since(Time(0));
    let context = CONTEXT.lock().unwrap_or_else(PoisonError::into_inner);
    Uuid::new_v7(Timestamp::from_unix(&*context, since_epoch.as_secs(), since_epoch.subsec_nanos()))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deliveries_sort_with_their_event_and_keep_its_time() {
        let now = Time(4_000_000_000_000);
        let events: Vec<Uuid> = (0..1000).map(|_| new(now)).collect();
        for pair in events.windows(2) {
            let (low, high) = delivery_range(pair[0]);
            let delivery = of_delivery(pair[0], 7);
            assert!(first_at(now) <= low && low <= delivery && delivery <= high && high < delivery_range(pair[1]).0);
            assert_ne!(delivery, of_delivery(pair[0], 8));
            assert_eq!(time_of(delivery), now);
        }
    }
}
