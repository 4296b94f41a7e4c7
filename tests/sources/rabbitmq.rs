use std::path::Path;

use lapin::options::{ConfirmSelectOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Connection, ConnectionProperties};

use super::{Broker, Message, numbered, traceparent};
use crate::support::*;

const SERVER: &str = "/usr/lib/rabbitmq/bin/rabbitmq-server";

struct Rabbit {
    server: Option<Helper>,
    _port_mapper: Helper,
    port: u16,
    tls_port: u16,
    variables: Vec<String>,
    authority: Authority,
    home: Site,
}

impl Rabbit {
    /// With the user `shop`, whose password is `p@ss`. Every port of it is on loopback.
    async fn start() -> Option<Rabbit> {
        let (_, epmd) = (needs_program("rabbitmq-server")?, needs_program("epmd")?);
        let (home, authority, [port, tls_port, mapper_port, node_port]) =
            (Site::sqlite(), Authority::generate(), [(); 4].map(|()| unused_port()));
        let (folder, identity) =
            (home.path("").display().to_string(), home.write("both.pem", authority.issue("localhost").pem()));
        let config = format!(
            "listeners.tcp.1 = 127.0.0.1:{port}\nlisteners.ssl.1 = 127.0.0.1:{tls_port}\ndistribution.listener.interface = 127.0.0.1\n\
             ssl_options.certfile = {identity}\nssl_options.keyfile = {identity}\ndefault_user = shop\ndefault_pass = p@ss\n"
        );
        let variables = vec![
            format!("HOME={folder}"),
            format!("ERL_EPMD_PORT={mapper_port}"),
            format!("RABBITMQ_DIST_PORT={node_port}"),
            format!("RABBITMQ_CONFIG_FILE={}", home.write("rabbitmq.conf", config)),
            format!("RABBITMQ_ENABLED_PLUGINS_FILE={}", home.write("plugins", "[].")),
            format!("RABBITMQ_MNESIA_BASE={folder}/data"),
            format!("RABBITMQ_LOG_BASE={folder}/log"),
            "RABBITMQ_NODENAME=test@localhost".to_owned(),
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=-start_epmd false".to_owned(),
            // The script then becomes the server, and does not stay beside it.
            "RUNNING_UNDER_SYSTEMD=1".to_owned(),
        ];
        let _port_mapper =
            Helper::start(&epmd, ["-address", "127.0.0.1", "-port", &mapper_port.to_string()], mapper_port).await;
        let mut rabbit = Rabbit { server: None, _port_mapper, port, tls_port, variables, authority, home };
        rabbit.come_back().await;
        Some(rabbit)
    }

    fn url(&self) -> String {
        format!("amqp://shop:p%40ss@127.0.0.1:{}/%2F", self.port)
    }

    async fn open(&self) -> (Connection, Channel, lapin::Queue) {
        let connection = Connection::connect(&self.url(), ConnectionProperties::default()).await.unwrap();
        let (channel, durable) =
            (connection.create_channel().await.unwrap(), QueueDeclareOptions { durable: true, ..Default::default() });
        let queue = channel.queue_declare("events".into(), durable, FieldTable::default()).await.unwrap();
        (connection, channel, queue)
    }
}

impl Broker for Rabbit {
    async fn send(&self, messages: &[Message]) {
        let (_connection, channel, _) = self.open().await;
        channel.confirm_select(ConfirmSelectOptions::default()).await.unwrap();
        let mut headers = FieldTable::default();
        headers.insert("traceparent".into(), AMQPValue::LongString(traceparent().into()));
        let (persistent, mut confirms) =
            (BasicProperties::default().with_delivery_mode(2).with_headers(headers), Vec::new());
        for message in messages {
            let body = message.body.as_bytes();
            confirms.push(
                channel
                    .basic_publish("".into(), "events".into(), Default::default(), body, persistent.clone())
                    .await
                    .unwrap(),
            );
        }
        for confirm in confirms {
            assert!(confirm.await.unwrap().is_ack());
        }
    }

    async fn go_down(&mut self) {
        self.server = None;
    }

    async fn come_back(&mut self) {
        let log = self.home.path("output").display().to_string();
        let command =
            ["-c", r#"exec env "$@" >>"$0" 2>&1"#, &log].into_iter().chain(self.variables.iter().map(String::as_str));
        self.server = Some(Helper::start(Path::new("sh"), command.chain([SERVER]), self.tls_port).await);
        eventually("RabbitMQ to let us in", async || {
            Connection::connect(&self.url(), Default::default()).await.is_ok()
        })
        .await;
    }

    async fn is_all_settled(&self) -> bool {
        self.open().await.2.message_count() == 0
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_event_is_stored_once_and_in_order() {
    let (Some(mut rabbit), Some(cluster)) = (Rabbit::start().await, Postgres::private()) else { return };
    let mut site = Site::on(&cluster);
    site.set("source", format!("{}?queue=events", rabbit.url()));
    super::each_event_is_stored_once_and_in_order(site, &cluster, &mut rabbit).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn over_tls_a_bad_message_is_set_aside_and_equal_ones_are_two_events() {
    let (Some(rabbit), mut site) = (Rabbit::start().await, Site::sqlite()) else { return };
    let plain = format!("{}?queue=events", rabbit.url());
    let secure = format!("amqps://shop:p%40ss@localhost:{}?queue=events", rabbit.tls_port);
    super::a_refusal_is_named_without_the_password(&plain.replace("p%40ss", "hush"), "ACCESS_REFUSED").await;
    super::a_refusal_is_named_without_the_password(&secure, "certificate").await;
    let root = site.write("root.pem", rabbit.authority.pem());
    site.set("source", secure).set("ca-file", root);
    super::a_bad_message_is_set_aside_and_holds_up_nothing(site, &rabbit).await;

    let mut site = Site::sqlite();
    let cloud_event =
        json!({"specversion": "1.0", "source": "/pay", "id": "7", "type": "paid", "merchantid": MERCHANT, "data": {}});
    let repeats = [0, 1].map(|_| Message { key: String::new(), body: cloud_event.to_string() });
    rabbit.send(&repeats).await;
    rabbit.send(&[numbered(1), numbered(1), Message { key: String::new(), body: "\0 no JSON".to_owned() }]).await;
    let server = site.set("source", plain).serve().await;
    server.api.wait_for_list("outbox/rejected", 1).await;
    assert_eq!(server.api.list("events").await.len(), 3);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_recipe_works() {
    let (Some(rabbit), Some(_)) = (Rabbit::start().await, needs_program("amqp-publish")) else { return };
    crate::manual::follow(Site::sqlite(), "sources.md", "RabbitMQ", &[("AMQP", rabbit.url().trim_end_matches("/%2F"))])
        .await;
}
