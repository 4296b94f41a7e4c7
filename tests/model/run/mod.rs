//! Takes steps against the real program and the model side by side, and compares them after each.

mod compare;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use payhook_shared::provider::{Providers, Received as Request, SigningKey, Verification};

use super::reference::{Event, Expected, Model, WAITS};
use super::steps::{FLOOD, Step, Version};
use crate::shapes::{acknowledge, fetch, save_version, set_parent};
use crate::support::*;

const SIGNED_BY_KEY: &str = "standard-ed25519";
const HOUR: u32 = 3600;
const CHILD: &str = "child";

/// How a run is made and judged.
#[derive(Clone)]
pub struct Setup {
    /// `api` and `dispatcher`, and not `serve`.
    pub is_split: bool,
    /// How long nothing may happen while something is owed.
    pub patience: Duration,
    /// The names of fields that are not compared, and `signature` for the check of those.
    pub unchecked: Vec<String>,
}

pub struct Run {
    setup: Setup,
    model: Model,
    processes: Vec<Process>,
    api: Api,
    clock: Clock,
    receiver: Receiver,
    /// By webhook number, as in the model.
    answers: Arc<Mutex<Vec<[u16; 2]>>>,
    requests_seen: usize,
    has_crashed: bool,
    providers: Providers,
    webhook_ids: Vec<String>,
    event_ids: Vec<String>,
    /// By webhook id and event id.
    delivery_ids: HashMap<(String, String), String>,
    /// Every version, for each webhook.
    secrets: Vec<Vec<String>>,
    signing_keys: Vec<Value>,
    site: Site,
}

fn webhook_of(request: &Received) -> usize {
    request.uri.query().unwrap().parse().unwrap()
}

impl Run {
    /// The error says after which step the two differ, and how.
    pub async fn check(site: Site, setup: &Setup, steps: &[Step]) -> Result<(), (usize, String)> {
        let mut run = Run::start(site, setup).await;
        let mut index = 0;
        while let Some(&step) = steps.get(index) {
            let crashes = step != Step::Kill && steps.get(index + 1) == Some(&Step::Kill) && run.may_crash_in(step);
            index += usize::from(crashes);
            match run.take(step, crashes).await {
                Ok(true) => index += 1,
                Ok(false) => return Ok(()),
                Err(difference) => return Err((index, difference)),
            }
        }
        run.site.catch_up().await;
        run.settle().await.map_err(|difference| (steps.len() - 1, difference))
    }

    async fn start(mut site: Site, setup: &Setup) -> Run {
        let (clock, examples) = (site.clock(), repository_path("examples/providers"));
        let file = std::fs::read(examples.join(format!("{SIGNED_BY_KEY}.toml"))).unwrap();
        site.write(&format!("providers/{SIGNED_BY_KEY}.toml"), file);
        let folder = site.path("providers");
        site.set("providers-dir", folder.display()).set("lease-seconds", 2);
        let mut processes = Vec::new();
        for command in if setup.is_split { &["api", "dispatcher"][..] } else { &["serve"] } {
            processes.push(site.payhook(command).start().await);
        }
        let (api, answers) = (processes[0].api.clone(), Arc::<Mutex<Vec<[u16; 2]>>>::default());
        let script = answers.clone();
        let receiver = Receiver::scripted(move |request| {
            let is_live = request.header("webhook-livemode").is_none();
            Answer::status(script.lock().unwrap()[webhook_of(request)][usize::from(is_live)])
        });
        let key = api.post("signing-keys", json!({"name": SIGNED_BY_KEY, "algorithm": "ed25519"})).await.expect(201);
        for (version, body) in
            [(Version::Works, ""), (Version::Fails, "throw 1;"), (Version::SkipsOdd, "if (n % 2) return null;")]
        {
            let script = format!(
                "const {{ n }} = event.data; if (n === undefined) return event.data; {body} return {{ shaped: n }}"
            );
            save_version(&api, json!(version).as_str().unwrap(), &script).await;
        }
        Run {
            setup: setup.clone(),
            model: Model::default(),
            processes,
            api,
            clock,
            receiver,
            answers,
            requests_seen: 0,
            has_crashed: false,
            providers: Providers::load(Some(&folder)).unwrap(),
            webhook_ids: Vec::new(),
            event_ids: Vec::new(),
            delivery_ids: HashMap::new(),
            secrets: Vec::new(),
            signing_keys: vec![key],
            site,
        }
    }

    /// A 410 that is not recorded may or may not be met again before another disables the webhook.
    fn may_crash_in(&self, step: Step) -> bool {
        !matches!(step, Step::Answer { .. })
            && !self.model.webhooks.iter().any(|webhook| webhook.answers.contains(&410))
    }

    /// False if the promises leave open what happens next, which ends the run.
    async fn take(&mut self, step: Step, crashes: bool) -> Result<bool, String> {
        let target = self.target_of(step);
        let expected = self.model.apply(step);
        if self.model.is_ambiguous() {
            return Ok(false);
        }
        *self.answers.lock().unwrap() = self.model.webhooks.iter().map(|webhook| webhook.answers).collect();
        let reply = if expected.is_some() { self.perform(step, target).await } else { None };
        if crashes || step == Step::Kill {
            self.processes.iter_mut().for_each(Process::kill);
            futures_util::future::join_all(self.processes.iter_mut().map(Process::restart)).await;
        }
        self.has_crashed = crashes;
        if let Some((reply, expected)) = reply.zip(expected) {
            self.compare_answer(reply, expected).await?;
        }
        self.settle().await?;
        if self.model.webhooks.iter().any(|webhook| webhook.is_closing) {
            // What had been started when it was disabled is not recalled.
            self.site.catch_up().await;
            self.settle().await?;
            self.model.end_step();
            self.settle().await?;
        }
        self.model.end_step();
        Ok(true)
    }

    /// The number of the step's webhook, and the id of its event.
    fn target_of(&self, step: Step) -> (Option<usize>, Option<String>) {
        let fields = json!(step).as_object().and_then(|step| step.values().next().cloned()).unwrap_or_default();
        let number = |name: &str| fields[name].as_u64().map(|number| number as usize);
        let event = number("back").and_then(|back| self.model.event_at(back));
        (number("hook").and_then(|hook| self.model.webhook_at(hook)), event.map(|event| self.event_ids[event].clone()))
    }

    fn new_event(&mut self, fields: Value) -> Value {
        self.event_ids.push(format!("e{}", self.event_ids.len()));
        // Each is said to have happened before the last, which must not change the order.
        let occurred_at = rfc3339(self.clock.now() - days(self.event_ids.len() as _));
        let usual =
            json!({"id": self.event_ids.last(), "occurredAt": occurred_at, "data": {"n": self.event_ids.len() - 1}});
        Api::event(merged(usual, fields))
    }

    /// `None` if the step is no request to payhook.
    async fn perform(&mut self, step: Step, (number, event_id): (Option<usize>, Option<String>)) -> Option<Reply> {
        let (api, event_id) = (self.api.clone(), event_id.unwrap_or_default());
        let webhook_id = number.map(|number| self.webhook_ids[number].clone());
        let path = |rest: &str| format!("webhooks/{}{rest}", webhook_id.as_deref().unwrap());
        let delivery_id = self.delivery_ids.get(&(webhook_id.clone().unwrap_or_default(), event_id.clone())).cloned();
        let range = |skip: bool| json!({"since": LONG_AGO, "skipOvertaken": skip});
        let job = |fields, skip| {
            merged(merged(range(skip), fields), json!({"merchantId": MERCHANT, "webhookId": webhook_id}))
        };
        let rotation = |overlap| json!({"overlapSeconds": if overlap { HOUR } else { 0 }});
        Some(match step {
            Step::Create { mode, ordered, .. } => {
                let number = self.webhook_ids.len();
                let expected = &self.model.webhooks[number];
                let url =
                    if expected.is_pulled { "pull:".to_owned() } else { format!("{}?{number}", self.receiver.url()) };
                let provider = if expected.uses_signing_key { SIGNED_BY_KEY } else { "standard" };
                let reply = api.try_create_webhook(json!({
                    "url": url, "includeChildren": expected.includes_children, "provider": provider, "mode": mode, "ordered": ordered,
                    "retrySchedule": vec![HOUR; WAITS as usize], "timeoutMs": 60_000, "events": ["*.succeeded"],
                }));
                let reply = reply.await;
                self.webhook_ids.push(reply.expect(201).id().to_owned());
                self.secrets.push(vec![reply.json().text("secret").to_owned()]);
                reply
            }
            Step::Delete { .. } => api.delete(&path("")).await,
            Step::SetStatus { status, .. } => api.patch(&path(""), json!({"status": status})).await,
            Step::SetMode { mode, .. } => api.patch(&path(""), json!({"mode": mode})).await,
            Step::SetOrdered { ordered, .. } => api.patch(&path(""), json!({"ordered": ordered})).await,
            Step::RotateSecret { overlap, .. } => {
                let reply = api.post(&path("/secret/rotate"), rotation(overlap)).await;
                self.secrets[number?].push(reply.expect(200).text("secret").to_owned());
                reply
            }
            Step::RotateSigningKey { overlap } => {
                let reply = api.post(&format!("signing-keys/{SIGNED_BY_KEY}/rotate"), rotation(overlap)).await;
                self.signing_keys.push(reply.json());
                // This, and a pause, hold for sending within a second.
                outlast_a_second().await;
                reply
            }
            Step::PauseSending { paused } => {
                let reply = api.put("sending", json!({"paused": paused})).await;
                self.site.catch_up().await;
                reply
            }
            Step::Publish { key, live, later, of_child } => {
                let deliver_at = later.then(|| rfc3339(self.clock.now() + minutes(60)));
                let fields =
                    json!({"orderingKey": key.map(|key| key.to_string()), "livemode": live, "deliverAt": deliver_at});
                // A parent is not sent an id that its child chose.
                let fields = if of_child { merged(fields, json!({"merchantId": CHILD, "id": null})) } else { fields };
                let reply = api.post("events", self.new_event(fields)).await;
                reply.expect(202).id().clone_into(self.event_ids.last_mut()?);
                reply
            }
            Step::Pin { version, .. } => {
                let reply = api.patch(&path(""), json!({"apiVersion": version})).await;
                // What a script holds is tried again within a minute.
                self.site.catch_up().await;
                self.clock.advance(seconds(61)).await;
                reply
            }
            Step::Adopt { is_parent } => set_parent(&api, CHILD, is_parent.then_some(MERCHANT)).await,
            Step::Flood => {
                let events = Vec::from_iter((0..FLOOD).map(|_| self.new_event(json!({"orderingKey": "flood"}))));
                api.post("events/batch", json!({"events": events})).await
            }
            Step::Test { .. } => {
                let reply = api.post_empty(&path("/test")).await;
                self.event_ids.push(reply.expect(202).text("eventId").to_owned());
                reply
            }
            Step::RetryOne { .. } => api.post(&path("/retry"), json!({"deliveryId": delivery_id})).await,
            Step::CancelOne { .. } => api.post_empty(&format!("deliveries/{}/cancel", delivery_id.unwrap())).await,
            Step::ReplayOne { .. } => api.post(&path("/replay"), json!({"eventId": event_id})).await,
            Step::Job { action, skip_overtaken, .. } => {
                api.post("jobs", job(json!({"action": action}), skip_overtaken)).await
            }
            Step::RecoverAndResume { skip_overtaken, .. } => {
                api.post("jobs", job(json!({"action": "recover", "resume": true}), skip_overtaken)).await
            }
            Step::RetryAll { skip_overtaken, .. } => api.post(&path("/retry"), range(skip_overtaken)).await,
            Step::ReplayAll { skip_overtaken, .. } => api.post(&path("/replay"), range(skip_overtaken)).await,
            Step::EraseEvent { back } => {
                let is_childs = self.model.events[self.model.event_at(back)?].under_parent.is_some();
                api.delete(&format!("events/{event_id}/data?merchantId={}", if is_childs { CHILD } else { MERCHANT }))
                    .await
            }
            Step::EraseMerchant => api.delete(&format!("merchants/{MERCHANT}")).await,
            Step::Tick => {
                self.clock.advance(minutes(120)).await;
                return None;
            }
            Step::Reseal => {
                self.site.payhook("api --encrypt-payloads").start().await.stop().await;
                self.site.payhook("keys rotate-data").run().await.succeeded();
                return None;
            }
            Step::Answer { .. } | Step::Kill => return None,
        })
    }
}
