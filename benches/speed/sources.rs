//! How fast a backlog in a source is delivered, to compare with the case `batch`.

use std::time::{Duration, Instant};

use crate::load::BURST;
use crate::receiver::{MARK, Receiver};
use crate::rig::{self, Figures, Rig};
use crate::support::{Postgres, Site, json};

async fn drain(mut rig: Rig, source: &str) -> Figures {
    let receiver = Receiver::start(BURST.events, Duration::ZERO, None);
    let api = rig.site.payhook("api").start().await;
    rig::register(&api.api, "m", BURST.merchants, json!({"url": receiver.listener.url()})).await;
    drop(api);
    let server = rig.site.set("source", source).serve().await;
    receiver.wait_for(1).await;
    let began = Instant::now();
    receiver.wait_for(BURST.events).await;
    vec![("events/s", BURST.events as f64 / began.elapsed().as_secs_f64()), ("peak MiB", rig::peak_mib([&server]))]
}

pub async fn outbox(rig: Rig) -> Figures {
    let Some(cluster) = Postgres::private() else { return Figures::new() };
    let (platform, events, merchants) = (Site::on(&cluster), BURST.events, BURST.merchants);
    let ddl = platform.payhook("outbox ddl").run().await.succeeded();
    let rows = format!(
        "INSERT INTO payhook_outbox (merchant_id, type, data)
         SELECT 'm' || n % {merchants}, 'paid', json_build_object('id', '{MARK}' || n, 'note', repeat('x', 990))
         FROM generate_series(0, {events} - 1) AS n"
    );
    platform.sql().await.execute(&format!("{ddl}{rows}")).await;
    drain(rig, &platform.database_url).await
}

#[cfg(feature = "kafka")]
pub async fn kafka(rig: Rig) -> Figures {
    use payhook_sources::rdkafka::producer::{BaseProducer, BaseRecord, Producer};
    use payhook_sources::rdkafka::{ClientConfig, mocking::MockCluster};

    // The mock keeps 5 MB of a partition.
    const PARTITIONS: usize = 40;
    let cluster = MockCluster::new(1).unwrap();
    cluster.create_topic("events", PARTITIONS as i32, 1).unwrap();
    let producer: BaseProducer =
        ClientConfig::new().set("bootstrap.servers", cluster.bootstrap_servers()).create().unwrap();
    for number in 0..BURST.events {
        let data = json!({"id": format!("{MARK}{number}"), "note": "x".repeat(990)});
        let body =
            json!({"merchantId": format!("m{}", number % BURST.merchants), "type": "paid", "data": data}).to_string();
        producer
            .send(BaseRecord::<(), _>::to("events").partition((number % PARTITIONS) as i32).payload(&body))
            .unwrap();
        producer.poll(Duration::ZERO);
    }
    producer.flush(Duration::from_secs(60)).unwrap();
    drain(rig, &format!("kafka://{}/events", cluster.bootstrap_servers())).await
}
