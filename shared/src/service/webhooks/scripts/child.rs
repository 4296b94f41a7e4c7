//! A worker process: it reads runs from its input, and writes their endings.

use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use indexmap::IndexMap;

use super::engine::{Interpreter, Limits, core_time};
use super::wire::{ARGUMENT, Ending, Run};
use crate::domain::webhooks::script::ScriptKind;

const QUICK: Limits = Limits { time: Duration::from_millis(5), memory_mib: 2 };
const FULL: Limits = Limits { time: Duration::from_millis(500), memory_mib: 64 };
/// Loading a script takes many times as long as running it.
const KEPT_ENGINES: usize = 64;
/// Longer than the server waits. Only a worker whose server has died ends itself.
const HUNG: Duration = Duration::from_secs(10);

/// Odd during a run.
static STEPS: AtomicU64 = AtomicU64::new(0);

/// If this process was started as a worker, works until its server has gone, and gives true. Call it first in `main`.
pub fn work_if_asked() -> bool {
    let mut arguments = std::env::args_os().skip(1);
    if arguments.next().is_none_or(|first| first != ARGUMENT) {
        return false;
    }
    std::thread::spawn(|| {
        loop {
            let before = STEPS.load(Relaxed);
            std::thread::sleep(HUNG);
            if before % 2 == 1 && before == STEPS.load(Relaxed) {
                std::process::exit(1);
            }
        }
    });
    // It ends with an error, when its input does.
    let _ = work(arguments.next().is_some_and(|track| track == "Quick"));
    true
}

fn read_text(input: &mut impl Read) -> io::Result<String> {
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    let mut bytes = vec![0; u32::from_be_bytes(length) as usize];
    input.read_exact(&mut bytes)?;
    String::from_utf8(bytes).map_err(io::Error::other)
}

fn work(is_quick: bool) -> io::Result<()> {
    let (mut input, mut output) = (io::BufReader::with_capacity(64 << 10, io::stdin().lock()), io::stdout().lock());
    let (limits, mut engines) = (if is_quick { QUICK } else { FULL }, IndexMap::new());
    // The first says that it has started.
    let mut answer = vec![0];
    loop {
        output.write_all(&answer).and_then(|()| output.flush())?;
        let mut next = || read_text(&mut input);
        let run = Run::read([next()?, next()?, next()?, next()?, next()?]).ok_or(io::ErrorKind::InvalidData)?;
        STEPS.fetch_add(1, Relaxed);

        // A merchant's script shares its runtime with no other merchant's, even if they are alike.
        let key = ((run.kind == ScriptKind::Transformation).then(|| run.merchant_id.clone()), run.source.clone());
        let began = core_time();
        let ending = match engines.shift_remove(&key).map_or_else(|| Interpreter::load(&run, limits), Ok) {
            Ok(engine) => {
                let ending = engine.run(&run);
                if is_quick && !matches!(ending, Ending::OverLimit(_)) {
                    engines.insert(key, engine);
                }
                ending
            }
            Err(ending) => ending,
        };
        let took_long = core_time() - began > if is_quick { 2 * QUICK.time } else { FULL.time / 2 };
        if engines.len() > KEPT_ENGINES {
            engines.shift_remove_index(0);
        }
        answer.clear();
        ending.write(took_long, &mut answer);
        STEPS.fetch_add(1, Relaxed);
    }
}
