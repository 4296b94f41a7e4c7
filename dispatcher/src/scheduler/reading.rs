//! Refilling lanes from the queue, many lanes to a query.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use payhook_shared::store::{LaneRead, LaneWork, StoreError};

use super::lane::{self, READ_SIZES};
use super::{READ_AHEAD_BYTES, Report, Scheduler};

const READS_AT_ONCE: usize = 2;
const ROWS_A_READ: usize = 512;
const AFTER_ERROR: Duration = Duration::from_millis(250);

/// Reads shrink before the merchant's room runs out, as sending without the data costs a query for each request.
fn largest_read(room: usize) -> usize {
    const BYTES_A_ROW: usize = 8 << 10;
    READ_SIZES.into_iter().rfind(|rows| rows * BYTES_A_ROW <= room).unwrap_or(READ_SIZES[0])
}

impl Scheduler {
    pub(super) fn start_reads(&mut self, now: Instant) {
        if self.has_more_to_send && self.read_ahead.used() >= READ_AHEAD_BYTES {
            // Sending is about to free room, which is quicker than a query for each request.
            return;
        }
        while self.reads < READS_AT_ONCE
            && let Some(read) = self.next_read(now)
        {
            self.reads += 1;
            let store = self.store.clone();
            self.tasks.spawn(async move {
                let numbers = read.lanes.iter().map(|(number, _)| *number).collect();
                let result = store.read_lanes(read).await;
                if result.is_err() {
                    tokio::time::sleep(AFTER_ERROR).await;
                }
                Report::Read(numbers, result)
            });
        }
    }

    /// The lane that has waited longest, with as many others of its read size as fit.
    fn next_read(&mut self, now: Instant) -> Option<LaneRead> {
        let mut read: Option<LaneRead> = None;
        self.to_read.retain(|number| {
            let Some(lane) = self.lanes.get_mut(number) else { return false };
            let room = self.read_ahead.room(lane.merchant_id().map_or("", |merchant_id| merchant_id));
            lane.listed.to_read = lane.wants_read() && (room > 0 || lane.is_running_low());
            if lane.listed.to_read {
                let (limit, with_data) = (lane.read_size().min(largest_read(room)), room > 0);
                let read = read.get_or_insert(LaneRead {
                    lanes: Vec::new(),
                    floors: HashMap::new(),
                    held: Vec::new(),
                    limit,
                    with_data,
                });
                if (read.limit, read.with_data) == (limit, with_data) && read.lanes.len() * limit < ROWS_A_READ {
                    read.lanes.push((*number, lane.version()));
                    let (floor, held) = lane.begin_read(now);
                    read.held.extend(held);
                    read.floors.insert(*number, floor);
                    lane.listed.to_read = false;
                }
            }
            lane.listed.to_read
        });
        read
    }

    pub(super) fn on_read(
        &mut self,
        numbers: Vec<i64>,
        result: Result<HashMap<i64, LaneWork>, StoreError>,
        now: Instant,
    ) {
        self.reads -= 1;
        let failed = result.is_err();
        let mut found =
            result.inspect_err(|error| tracing::warn!(%error, "could not read due deliveries")).unwrap_or_default();
        let store = self.store.clone();
        for number in numbers {
            let work = found.remove(&number);
            if work.as_ref().is_some_and(|work| work.blocked) {
                self.unrecorded.hurry(now);
            }
            if let Some(deliveries @ [first, ..]) = work.as_ref().map(|work| work.jobs.as_slice()) {
                self.read_ahead.take(&first.merchant_id, deliveries.iter().map(lane::bytes_of).sum());
            }
            self.with_lane(number, |lane| {
                lane.finish_read(work, store.providers(), now);
                if failed {
                    lane.wake();
                }
            });
        }
    }
}
