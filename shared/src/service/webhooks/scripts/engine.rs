//! One script in a JavaScript runtime of its own.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use rquickjs::context::EvalOptions;
use rquickjs::{CatchResultExt, CaughtError, Coerced, Context, Function, Persistent, Runtime};

use super::wire::{Ending, Run};
use crate::base::json;
use crate::domain::webhooks::script::ScriptKind;

const FILE_NAME: &str = "script";
const ERROR_LENGTH: usize = 500;
/// The result may be this much larger than four times the data.
const GROWTH_BYTES: usize = 32 << 10;
const DEEPEST: usize = 128;

#[derive(Clone, Copy)]
pub struct Limits {
    /// Of a core.
    pub time: Duration,
    pub memory_mib: usize,
}

pub struct Interpreter {
    /// Must be dropped before its context.
    call: Persistent<Function<'static>>,
    context: Context,
    limits: Limits,
    deadline: Rc<Cell<Duration>>,
}

/// Not the wall's, which a busy machine would charge to the script.
#[cfg(unix)]
pub fn core_time() -> Duration {
    Duration::try_from(rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime)).unwrap_or_default()
}

#[cfg(not(unix))]
pub fn core_time() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn explain(error: CaughtError<'_>, limits: Limits, is_late: bool) -> Ending {
    let (text, stack) = match error {
        CaughtError::Exception(thrown) => {
            let name = thrown.get::<_, String>("name").unwrap_or_default();
            (format!("{name}: {}", thrown.message().unwrap_or_default()), thrown.stack().unwrap_or_default())
        }
        // With no memory left for an error, the engine throws null.
        CaughtError::Value(thrown) if thrown.is_null() => ("InternalError: out of memory".to_owned(), String::new()),
        CaughtError::Value(thrown) => {
            (thrown.get::<Coerced<String>>().map(|it| it.0).unwrap_or_default(), String::new())
        }
        CaughtError::Error(error) => (error.to_string(), String::new()),
    };
    let line = stack
        .split_once(&format!("{FILE_NAME}:"))
        .and_then(|(_, rest)| rest.split(|it: char| !it.is_ascii_digit()).next());
    let at = line.map_or(String::new(), |line| format!(" at line {line}"));
    match &*text {
        _ if is_late => Ending::OverLimit(format!("{at}: it ran for more than {} ms", limits.time.as_millis())),
        "InternalError: out of memory" => {
            Ending::OverLimit(format!("{at}: it needs more than {} MiB", limits.memory_mib))
        }
        _ => Ending::Failed(format!(
            "{at}: {}",
            String::from_iter(text.chars().filter(|it| *it != '\0').take(ERROR_LENGTH))
        )),
    }
}

impl Interpreter {
    pub fn load(run: &Run, limits: Limits) -> Result<Interpreter, Ending> {
        let unable = |error| Ending::OverLimit(format!(": {error}"));
        let runtime = Runtime::new().map_err(unable)?;
        let (context, deadline) =
            (Context::full(&runtime).map_err(unable)?, Rc::new(Cell::new(core_time() + limits.time)));
        let watched = deadline.clone();
        runtime.set_interrupt_handler(Some(Box::new(move || core_time() > watched.get())));
        runtime.set_memory_limit(limits.memory_mib << 20);

        let is_version = run.kind == ScriptKind::ApiVersion;
        let entry = if is_version { "transform" } else { "handler" };
        // The script begins on the first line, so that errors have its own line numbers.
        let wrapped =
            format!("(function () {{ {}\n;return typeof {entry} === 'function' ? {entry} : null }})", run.source);
        let call = context.with(|js| {
            let load = || {
                let named = |name: &str| {
                    let mut options = EvalOptions::default();
                    options.filename = Some(name.to_owned());
                    options
                };
                let harness: Function<'_> =
                    js.eval_with_options(concat!("(", include_str!("harness.js"), ")"), named("harness"))?;
                let script: Function<'_> = js.eval_with_options(wrapped, named(FILE_NAME))?;
                harness.call::<_, Function<'_>>((script, is_version))
            };
            let loaded = load().catch(&js).map_err(|error| explain(error, limits, core_time() > deadline.get()));
            loaded.map(|call| Persistent::save(&js, call))
        })?;
        Ok(Interpreter { call, context, limits, deadline })
    }

    fn call(&self, facts: &str, data: &str) -> Result<Option<String>, Ending> {
        self.deadline.set(core_time() + self.limits.time);
        let result = self.context.with(|js| {
            let result = self.call.clone().restore(&js).and_then(|call| call.call::<_, Option<String>>((facts, data)));
            result.catch(&js).map_err(|error| explain(error, self.limits, core_time() > self.deadline.get()))
        })?;
        // The script can replace `JSON.stringify`, so nothing about the text is taken on trust.
        let checked = |text: String| {
            let (most, fails) =
                (GROWTH_BYTES + 4 * data.len(), |how: &str| Ending::Failed(format!(": its result {how}")));
            if text.len() > most {
                return Err(fails(&format!("is larger than {most} bytes")));
            } else if !text.starts_with('{') || serde_json::from_str::<serde::de::IgnoredAny>(&text).is_err() {
                return Err(fails("is not a JSON object"));
            }
            json::minify(&text, DEEPEST).map_err(|_| fails(&format!("is nested deeper than {DEEPEST} levels")))
        };
        result.map(checked).transpose()
    }

    pub fn run(&self, Run { facts, data, .. }: &Run) -> Ending {
        let mut over_limit = None;
        let again = |nudged: &str| {
            self.call(facts, nudged)
                .map_err(|it| over_limit = Some(it).filter(|it| matches!(it, Ending::OverLimit(_))))
                .ok()?
        };
        let ending = match self.call(facts, data) {
            Ok(Some(made)) => json::digits::restore(data, &made, again)
                .map_or_else(|why| Ending::Failed(format!(": {why}")), Ending::Data),
            Ok(None) => Ending::Skipped,
            Err(ending) => ending,
        };
        over_limit.unwrap_or(ending)
    }
}
