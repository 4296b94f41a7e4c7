//! Rate and latency on an empty database.

use std::time::Duration;

use crate::load::{BURST, Load, PLATFORM, STEADY};
use crate::receiver::Receiver;
use crate::rig::{self, Figures, Rig};
use crate::support::{Authority, json};

pub struct Case {
    load: Load,
    receiver_delay: Duration,
    provider: &'static str,
    https: bool,
    separate: bool,
    ordered: bool,
    sealed: bool,
    scripted: bool,
}

impl Case {
    pub fn named(name: &str) -> Case {
        let separate = name.starts_with("separate-");
        let burst = Case {
            load: BURST,
            receiver_delay: Duration::ZERO,
            provider: "sbtcpay",
            https: false,
            separate,
            ordered: false,
            sealed: false,
            scripted: false,
        };
        match name.trim_start_matches("separate-") {
            "platform" => Case { load: PLATFORM, separate: true, ..burst },
            "sealed" => Case { sealed: true, ..Case::named("platform") },
            "scripted" => Case { scripted: true, ..Case::named("platform") },
            "many" => Case { load: Load { merchants: 2000, ..PLATFORM }, separate: true, ..burst },
            "cold" => Case {
                load: Load { events: 2000, merchants: 2000, rate: Some(200), ..PLATFORM },
                separate: true,
                ..burst
            },
            "ordered" => Case {
                load: Load { more_fields: r##""id":"evt_#","orderingKey":"pi_#","##, ..BURST },
                ordered: true,
                ..burst
            },
            "one-key" => {
                let load = Load { events: 5000, merchants: 1, more_fields: r#""orderingKey":"busy","#, ..BURST };
                Case { load, ordered: true, ..burst }
            }
            "svix" => Case { load: Load { through_svix: true, ..BURST }, ..burst },
            "hot" => Case { load: Load { merchants: 1, ..BURST }, ..burst },
            "wide" => {
                Case { load: Load { merchants: 2000, ..BURST }, receiver_delay: Duration::from_millis(100), ..burst }
            }
            "steady" => Case { load: STEADY, ..burst },
            "https" => Case { https: true, ..burst },
            "batch" => Case { load: Load { batch: 100, connections: 8, ..BURST }, ..burst },
            "cpay" => Case { provider: "cpay", ..burst },
            _ => burst,
        }
    }
}

pub async fn measure(mut rig: Rig, case: Case) -> Figures {
    let authority = Authority::generate();
    let ca_file = rig.site.write("ca.pem", authority.pem());
    rig.site.set("ca-file", ca_file).set("encrypt-payloads", case.sealed);
    let tls = case.https.then(|| authority.issue("127.0.0.1").acceptor(&["http/1.1"]));
    let receiver = Receiver::start(case.load.events, case.receiver_delay, tls);
    let mut processes = Vec::new();
    for command in if case.separate { &["api", "dispatcher"][..] } else { &["serve"] } {
        processes.push(rig.site.payhook(command).start().await);
    }
    let url = format!("{}://{}/", if case.https { "https" } else { "http" }, receiver.listener.address);
    let script = "function transform({ data: { amount, ...rest } }) { return { total: amount, ...rest } }";
    if case.scripted {
        processes[0].api.put("api-versions/old", json!({"script": script})).await.expect(200);
    }
    let mut webhook = json!({"url": url, "provider": case.provider, "ordered": case.ordered});
    if case.scripted {
        webhook["apiVersion"] = "old".into();
    }
    rig::register(&processes[0].api, "m", case.load.merchants, webhook).await;
    let empty = rig.stored_bytes().await;
    let timing = case.load.deliver(&processes[0].api.address(), &receiver).await;
    let mut figures = vec![("events/s", timing.per_second)];
    figures.extend(timing.latency());
    figures.push(("peak MiB", rig::peak_mib(&processes)));
    figures.push(("bytes stored/event", (rig.stored_bytes().await - empty) / case.load.events as f64));
    figures
}
