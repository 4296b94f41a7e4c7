//! A server's script workers, and the queues before them, in which merchants take turns.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::process::Stdio;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;

use super::wire::{ARGUMENT, Ending, Run, Track};
use crate::store::sql::{Result, StoreError};

const LARGE_BYTES: usize = 32 << 10;
const LONGEST_ANSWER: u32 = 64 << 20;
/// Quick runs go to a worker this many at a time, which spares each a switch of process.
const BATCH: usize = 32;
/// The engine checks its limit between a script's steps. These end one that hangs within a step.
const QUICK_PATIENCE: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(5);
const SLOW_FOR: Duration = Duration::from_secs(60);
/// A worker with nothing to do ends after this.
const IDLE: Duration = Duration::from_secs(60);

struct Job {
    run: Run,
    reply: oneshot::Sender<Result<Ending>>,
}

#[derive(Default)]
struct State {
    /// By track, each merchant's jobs. The merchant who was served last comes last.
    queues: [IndexMap<Arc<str>, VecDeque<Job>>; 3],
    /// Until when each merchant is on the slow track.
    slow: HashMap<Arc<str>, Instant>,
}

pub struct Workers {
    state: Mutex<State>,
    arrivals: [Notify; 3],
    started: Once,
    /// One that outlasts the API's threads.
    runtime: Handle,
}

impl Workers {
    pub fn new() -> Arc<Workers> {
        Arc::new(Workers {
            state: Mutex::default(),
            arrivals: Default::default(),
            started: Once::new(),
            runtime: Handle::current(),
        })
    }

    /// The error is a fault of this machine's.
    pub async fn run(self: &Arc<Self>, run: Run) -> Result<Ending> {
        self.started.call_once(|| {
            let quick = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2).min(8));
            for track in std::iter::repeat_n(Track::Quick, quick).chain([Track::Large, Track::Slow]) {
                self.runtime.spawn(self.clone().feed(track));
            }
        });
        let (reply, ending) = oneshot::channel();
        self.enqueue(Job { run, reply });
        ending.await.unwrap_or(Err(StoreError::TimedOut))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn enqueue(&self, job: Job) {
        let mut state = self.state();
        let track = match state.slow.get(&job.run.merchant_id) {
            Some(until) if Instant::now() < *until => Track::Slow,
            _ if job.run.data.len() > LARGE_BYTES => Track::Large,
            _ => Track::Quick,
        };
        state.queues[track as usize].entry(job.run.merchant_id.clone()).or_default().push_back(job);
        self.arrivals[track as usize].notify_one();
    }

    /// Moves the merchant, with what it has waiting, to the slow track.
    fn slow_down(&self, merchant_id: &Arc<str>) {
        let (mut state, now) = (self.state(), Instant::now());
        state.slow.retain(|_, until| now < *until);
        state.slow.insert(merchant_id.clone(), now + SLOW_FOR);
        let waiting = [Track::Quick, Track::Large].map(|track| state.queues[track as usize].shift_remove(merchant_id));
        drop(state);
        waiting.into_iter().flatten().flatten().for_each(|job| self.enqueue(job));
    }

    /// One job each of the merchants who have waited longest.
    fn next_batch(&self, track: Track) -> VecDeque<Job> {
        let (queue, most) = (&mut self.state().queues[track as usize], if track == Track::Quick { BATCH } else { 1 });
        let mut served = Vec::from_iter(queue.drain(..most.min(queue.len())));
        let batch = served.iter_mut().filter_map(|(_, jobs)| jobs.pop_front()).collect();
        queue.extend(served.into_iter().filter(|(_, jobs)| !jobs.is_empty()));
        batch
    }

    async fn feed(self: Arc<Self>, track: Track) {
        let mut idle: Option<Worker> = None;
        loop {
            let mut batch = self.next_batch(track);
            if batch.is_empty() {
                if timeout(IDLE, self.arrivals[track as usize].notified()).await.is_err() {
                    idle = None;
                }
                continue;
            }
            let is_alive = |worker: &mut Worker| worker.process.try_wait().is_ok_and(|exit| exit.is_none());
            let worker = match idle.take_if(is_alive) {
                Some(worker) => Ok(worker),
                None => Worker::start(track).await,
            };
            match worker {
                Ok(worker) => idle = self.work_off(worker, track, &mut batch).await,
                Err(error) => batch.drain(..).for_each(|job| {
                    drop(
                        job.reply
                            .send(Err(StoreError::Setup(format!("no process for scripts can be started: {error}")))),
                    );
                }),
            }
            batch.into_iter().for_each(|job| self.enqueue(job));
        }
    }

    /// Gives the worker back, unless a job has hung or crashed it. The jobs after that one are left.
    async fn work_off(&self, mut worker: Worker, track: Track, batch: &mut VecDeque<Job>) -> Option<Worker> {
        let (mut runs, patience) = (Vec::new(), if track == Track::Quick { QUICK_PATIENCE } else { PATIENCE });
        batch.iter().for_each(|job| job.run.write(&mut runs));
        let write = async {
            // If this fails, so does reading.
            let _ = worker.input.write_all(&runs).await;
            std::future::pending().await
        };
        let read = async {
            while let Some(job) = batch.pop_front() {
                let answer = match timeout(patience, read_answer(&mut worker.output)).await {
                    Ok(answer) => answer.map_err(|_| ": it ended its process".to_owned()),
                    Err(_) => Err(format!(": it hung for {} s", patience.as_secs())),
                };
                let is_lost = answer.is_err();
                let (ending, took_long) = answer.unwrap_or_else(|how| (Ending::OverLimit(how), true));
                let is_over = matches!(ending, Ending::OverLimit(_));
                if took_long || is_over {
                    self.slow_down(&job.run.merchant_id);
                }
                if is_over && track == Track::Quick {
                    self.enqueue(job)
                } else {
                    drop(job.reply.send(Ok(ending)))
                }
                if is_lost {
                    return false;
                }
            }
            true
        };
        let is_whole = tokio::select! { biased; never = write => never, is_whole = read => is_whole };
        is_whole.then_some(worker)
    }
}

/// Killed when it is dropped.
struct Worker {
    process: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Worker {
    async fn start(track: Track) -> io::Result<Worker> {
        // This stays the running program, even if an upgrade has replaced its file.
        let own = std::path::Path::new("/proc/self/exe");
        let mut command = Command::new(if own.exists() { own.to_owned() } else { std::env::current_exe()? });
        command.args([ARGUMENT, &format!("{track:?}")]).env_clear().env("TZ", "UTC").kill_on_drop(true);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (input, output) = process.stdin.take().zip(process.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        let mut output = BufReader::with_capacity(64 << 10, output);
        timeout(6 * PATIENCE, output.read_u8()).await??;
        Ok(Worker { process, input, output })
    }
}

async fn read_answer(output: &mut BufReader<ChildStdout>) -> io::Result<(Ending, bool)> {
    let mut texts = <[String; 3]>::default();
    for text in &mut texts {
        let length = Some(output.read_u32().await?).filter(|length| *length <= LONGEST_ANSWER);
        let mut bytes = vec![0; length.ok_or(io::ErrorKind::InvalidData)? as usize];
        output.read_exact(&mut bytes).await?;
        *text = String::from_utf8(bytes).map_err(io::Error::other)?;
    }
    Ok(Ending::read(texts))
}
