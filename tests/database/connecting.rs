//! A URL means what it does to `psql`, or the start says why not.

use std::process::Command;

use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_parameter_that_is_not_honoured_is_named_and_its_value_is_never_shown() {
    let Some(site) = Site::postgres() else { return };
    let with = |query: &str| {
        site.payhook("migrate --log-level debug").set("database-url", format!("{}?{query}", site.database_url))
    };
    for (query, cause) in [
        ("sslmod=hunter2", "did you mean `sslmode`"),
        ("sslmode=hunter2", "verify-full"),
        ("password=a&hunter2", "%26"),
        ("channel_binding=require", "write `sslmode=verify-full`"),
        ("target_session_attrs=standby", "read-write"),
        ("sslcrl=hunter2", "sslcrl"),
        ("ssl=true", "does not speak TLS"),
    ] {
        assert!(!with(query).run().await.failed_with(cause).contains("hunter2"), "{query}");
    }
    let passwords = site.write("pgpass", "hunter2\n");
    std::fs::set_permissions(&passwords, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    let run = with("sslpassword=hunter2&keepalives=1&connect_timeout=5&channel_binding=prefer")
        .env("PGPASSFILE", passwords)
        .run()
        .await;
    assert!(run.status.success() && !run.stderr.contains("hunter2") && run.stderr.contains("`keepalives`"), "{run:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn certificates_are_checked_as_psql_checks_them_and_their_faults_are_named() {
    let (Some(cluster), Some(openssl)) = (Postgres::private(), needs_program("openssl")) else { return };
    let (site, authority) = (Site::on(&cluster), Authority::generate());
    let serve_with = |pem: &str| {
        cluster.give_file("server.pem", pem);
        cluster.configure("ssl = on\nssl_cert_file = 'server.pem'\nssl_key_file = 'server.pem'");
        cluster.crash();
        cluster.start();
    };
    let with =
        |query: &str| site.payhook("migrate").set("database-url", format!("{}?{query}", site.database_url)).run();
    serve_with(&authority.issue("db.example").pem());
    site.write("right.pem", authority.pem());
    site.write("wrong.pem", Authority::generate().pem());
    with("sslmode=require").await.succeeded();
    with("sslmode=require&sslrootcert=right.pem").await.succeeded();
    with("sslmode=require&sslrootcert=wrong.pem").await.failed_with("not from a trusted authority");
    with("sslmode=require&sslrootcert=missing.pem").await.failed_with("missing.pem");
    with("sslmode=verify-full&sslrootcert=right.pem").await.failed_with("for another name");

    let make = |arguments: &str| {
        Command::new(&openssl).args(arguments.split(' ')).current_dir(site.path("")).output().unwrap()
    };
    make(
        "req -new -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -out server.csr -keyout server.key -subj /CN=127.0.0.1",
    );
    make("x509 -req -in server.csr -signkey server.key -out server.crt");
    // Later versions of OpenSSL make none of version 1.
    if String::from_utf8_lossy(&make("x509 -in server.crt -text").stdout).contains("Version: 1") {
        with("sslmode=require&sslcert=server.crt&sslkey=server.key")
            .await
            .failed_with("the URL's `sslcert` is of X.509 version 1");
        serve_with(
            &["server.crt", "server.key"].map(|name| std::fs::read_to_string(site.path(name)).unwrap()).concat(),
        );
        let said = with("sslmode=require").await.failed_with("X.509 version 1");
        assert!(said.contains(&format!("127.0.0.1:{}", cluster.port)) && said.contains("subjectAltName"), "{said}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tls_is_left_out_where_psql_leaves_it_out() {
    let Some(cluster) = Postgres::private() else { return };
    let site = Site::on(&cluster);
    cluster.give_file("server.pem", &Identity::self_signed("db").pem());
    cluster.give_file("rules.conf", "local all all trust\nhostssl all all all reject\nhostnossl all all all trust\n");
    let folder = cluster.data_dir().display().to_string();
    cluster.configure(&format!(
        "ssl = on\nssl_cert_file = 'server.pem'\nssl_key_file = 'server.pem'\nhba_file = '{folder}/rules.conf'\nunix_socket_directories = '{folder}'"
    ));
    cluster.crash();
    cluster.start();
    let with =
        |query: &str| site.payhook("migrate").set("database-url", format!("{}?{query}", site.database_url)).run();
    with("sslmode=prefer").await.succeeded();
    with("sslmode=require").await.failed_with("pg_hba.conf");
    with(&format!("sslmode=require&host={folder}")).await.succeeded();
}
