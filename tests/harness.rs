//! The parts of the harness whose failure no other test would show.

use crate::support::*;

#[tokio::test]
async fn a_private_cluster_survives_a_crash_and_leaves_nothing_behind() {
    let Some(cluster) = Postgres::private() else { return };
    let site = Site::on(&cluster);
    site.sql().await.execute("CREATE TABLE kept (n INT, note TEXT); INSERT INTO kept VALUES (7, NULL)").await;
    cluster.crash();
    cluster.start();
    assert_eq!(site.sql().await.rows("SELECT * FROM kept").await, [["7", ""]]);

    let (data_dir, port) = (cluster.data_dir(), cluster.port);
    drop(cluster);
    assert!(!data_dir.exists());
    assert!(std::net::TcpStream::connect(("127.0.0.1", port)).is_err());
}

#[tokio::test]
async fn a_receiver_counts_the_requests_that_its_gate_holds() {
    let gate = Gate::closed();
    let receiver = Receiver::behind(&gate);
    let client = Api::new(&format!("http://127.0.0.1:{}", receiver.port()), "key");
    let release = async {
        receiver.wait_for(2).await;
        gate.open();
    };
    let (first, second, ()) = tokio::join!(client.get("/a"), client.get("/b"), release);
    assert_eq!((first.status, second.status), (200, 200));
    assert_eq!((receiver.peak_concurrency(), receiver.in_flight()), (2, 0));
}

#[apply(on_both_databases)]
async fn a_site_reads_back_what_sql_wrote(site: Site) {
    site.write("payhook.db", "");
    let mut sql = site.sql().await;
    sql.execute("CREATE TABLE t (n INT, note TEXT); INSERT INTO t VALUES (7, 'seven')").await;
    assert_eq!(sql.rows("SELECT * FROM t").await, [["7", "seven"]]);
}
