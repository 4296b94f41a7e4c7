//! The Helm chart, against a real API server. No kubelet runs, so the test starts each pod's command itself.

use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::*;

struct Kubernetes {
    config: String,
    _servers: [Helper; 2],
}

impl Kubernetes {
    async fn start(site: &Site) -> Option<Kubernetes> {
        let (etcd, server) = (needs_program("etcd")?, needs_program("kube-apiserver")?);
        let [client, peer, port] = [(); 3].map(|()| unused_port());
        let (folder, at) = (site.path("cluster").display().to_string(), |port| format!("http://127.0.0.1:{port}"));
        let (client_url, peer_url) = (at(client), at(peer));
        let arguments = format!(
            "--data-dir={folder}/etcd --log-level=fatal --unsafe-no-fsync --listen-client-urls={client_url} \
             --advertise-client-urls={client_url} --listen-peer-urls={peer_url}"
        );
        let etcd = Helper::start(&etcd, arguments.split(' '), client).await;
        let (identity, tokens) = (Identity::self_signed("127.0.0.1").pem(), "token,admin,1,system:masters");
        let (key, tokens) = (site.write("cluster/key.pem", identity), site.write("cluster/tokens.csv", tokens));
        let arguments = format!(
            "--etcd-servers={client_url} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port} \
             --endpoint-reconciler-type=none --cert-dir={folder} --token-auth-file={tokens} --authorization-mode=RBAC \
             --service-account-issuer=https://127.0.0.1 --service-account-key-file={key} \
             --service-account-signing-key-file={key}"
        );
        let quiet = ["-c", &format!(r#"exec "$0" {arguments} 2>{folder}/server.log"#), server.to_str()?];
        let server = Helper::start("sh".as_ref(), quiet, port).await;
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": {"server": format!("https://127.0.0.1:{port}"), "insecure-skip-tls-verify": true}}],
            "users": [{"name": "test", "user": {"token": "token"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": "payments"}}],
        });
        let cluster = Kubernetes { config: site.write("cluster/config", config.to_string()), _servers: [etcd, server] };
        eventually("the API server", async || cluster.try_run("kubectl", "get --raw /readyz")).await;
        Some(cluster)
    }

    fn try_run(&self, program: &str, arguments: &str) -> Result<String, String> {
        let mut command = Command::new(needs_program(program).unwrap());
        let home = std::path::Path::new(&self.config).parent().unwrap();
        command.args(arguments.split(' ')).env("KUBECONFIG", &self.config).env("HOME", home);
        let output = command.current_dir(repository_path("packaging/helm")).output().unwrap();
        let (said, warned) = (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap());
        if output.status.success() && !warned.contains("PodSecurity") { Ok(said) } else { Err(said + &warned) }
    }

    fn run(&self, program: &str, arguments: &str) -> String {
        self.try_run(program, arguments).unwrap_or_else(|error| panic!("{program} {arguments}: {error}"))
    }

    fn get(&self, name: &str) -> Value {
        serde_json::from_str(&self.run("kubectl", &format!("get -o json {name}"))).unwrap()
    }

    /// With its container's arguments and environment alone, but that it listens on loopback.
    fn launch(&self, site: &Site, name: &str) -> (Launch, Value) {
        let container = self.get(name)["spec"]["template"]["spec"]["containers"][0].take();
        let secret = |reference: &Value| self.get(&format!("secret/{}", reference.text("name")))["data"].take();
        let decode = |value: &Value| String::from_utf8(STANDARD.decode(value.as_str().unwrap()).unwrap()).unwrap();
        let mut launch =
            site.payhook("").without_settings().args(container.items("args").iter().flat_map(Value::as_str));
        for (variable, value) in secret(&container["envFrom"][0]["secretRef"]).as_object().unwrap() {
            launch = launch.env(variable, decode(value));
        }
        for variable in container.items("env") {
            let from = &variable["valueFrom"]["secretKeyRef"];
            let value =
                variable["value"].as_str().map_or_else(|| decode(&secret(from)[from.text("key")]), str::to_owned);
            launch = launch.env(variable.text("name"), value.replace("0.0.0.0:8080", "127.0.0.1:0"));
        }
        (launch, container)
    }
}

/// Stands for one of the Prometheus operator's, and takes any fields.
fn definition(kind: &str) -> Value {
    let (plural, schema) =
        (kind.to_lowercase() + "s", json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true}));
    json!({
        "apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition",
        "metadata": {"name": format!("{plural}.monitoring.coreos.com")},
        "spec": {
            "group": "monitoring.coreos.com", "scope": "Namespaced", "names": {"kind": kind, "plural": plural},
            "versions": [{"name": "v1", "served": true, "storage": true, "schema": {"openAPIV3Schema": schema}}],
        },
    })
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_chart_installs_and_its_pods_deliver_an_event() {
    let Some(site) = Site::postgres() else { return };
    let Some(cluster) = Kubernetes::start(&site).await else { return };
    let strict = json!({"pod-security.kubernetes.io/warn": "restricted"});
    let secrets = json!({"PAYHOOK_DATABASE_URL": site.database_url, "PAYHOOK_MASTER_KEY": MASTER_KEY, "PAYHOOK_ADMIN_KEY": ADMIN_KEY});
    let own = json!({"apiVersion": "v1", "kind": "List", "items": [
        {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "payments", "labels": strict}},
        {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "payhook"}, "stringData": secrets},
        definition("ServiceMonitor"), definition("PrometheusRule"),
    ]});
    cluster.run("kubectl", &format!("apply -f {}", site.write("own.json", own.to_string())));
    eventually("the definitions", async || cluster.try_run("kubectl", "get servicemonitors,prometheusrules")).await;
    let env = json!({"PAYHOOK_DEV": true, "PAYHOOK_MAX_EVENT_BYTES": 2_000_000});
    let values = json!({"image": {"repository": "payhook"}, "env": env, "monitoring": {"enabled": true}, "api": {"drainSeconds": 1}});
    let values = format!("-f {}", site.write("values.json", values.to_string()));
    cluster.run("helm", &format!("lint --strict payhook {values}"));
    assert!(cluster.try_run("helm", "template payhook").unwrap_err().contains("image.repository"));
    // Helm would wait for the hook's pod.
    cluster.run("helm", &format!("install payhook payhook --no-hooks {values}"));
    cluster.run("kubectl", &format!("apply -f {}", site.write("hooks.yaml", cluster.run("helm", "get hooks payhook"))));
    assert!(!cluster.run("helm", "get manifest payhook").contains(MASTER_KEY));
    assert_eq!(cluster.get("poddisruptionbudgets").items("items").len(), 2);
    assert!(cluster.get("prometheusrule/payhook").to_string().contains("PayhookNoDispatcher"));
    let monitored = &cluster.get("servicemonitor/payhook")["spec"]["selector"]["matchLabels"];
    assert!(cluster.get("services").items("items").iter().all(|service| service["metadata"]["labels"].has(monitored)));

    assert!(cluster.launch(&site, "job/payhook-migrate").0.run().await.succeeded().contains("applied now: 3"));
    let mut pods = Vec::new();
    for name in ["deployment/payhook-api", "deployment/payhook-dispatcher"] {
        let (launch, container) = cluster.launch(&site, name);
        assert_eq!(container["image"], concat!("payhook:", env!("CARGO_PKG_VERSION")));
        let pod = launch.start().await;
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
            pod.api.without_key().get(container[probe]["httpGet"].text("path")).await.expect(200);
        }
        pods.push(pod);
    }
    let receiver = Receiver::answering(200);
    pods[0].api.create_webhook(json!({"url": receiver.url()})).await;
    let event = pods[0].api.publish(json!({})).await;
    assert_eq!(receiver.wait_for(1).await[0].event_id(), event.id());
    for pod in &mut pods {
        pod.stop().await;
        assert!(!pod.stderr().contains("is not a setting"), "{}", pod.stderr());
    }
}
