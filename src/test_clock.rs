//! The clock that tests move, through `--test-clock-file`.

use std::time::Duration;

use payhook_shared::clock::Clock;

use crate::settings::ServerSettings;

/// Each offset that it takes is written to a file named for the process, so that a test can wait for that.
pub fn follow_test_clock(clock: &Clock, settings: &ServerSettings) {
    let (clock, Some(path)) = (clock.clone(), settings.test_clock_file.clone()) else { return };
    let (receipt, mut taken) = (path.with_extension(std::process::id().to_string()), None);
    let mut read = move || {
        let offset = std::fs::read_to_string(&path).ok().and_then(|text| text.trim().parse::<i64>().ok());
        if let Some(millis) = offset.filter(|_| offset != taken) {
            clock.inject_offset(millis);
            taken = offset;
            let _ = std::fs::write(&receipt, millis.to_string());
        }
    };
    read();
    std::thread::spawn(move || {
        loop {
            std::thread::sleep(Duration::from_millis(10));
            read();
        }
    });
}
