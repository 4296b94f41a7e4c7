//! PgBouncer in transaction mode.

use crate::support::*;

pub struct Pooler {
    pub url: String,
    pub port: u16,
    _program: Helper,
}

impl Pooler {
    /// Puts one between the site's processes and its database. `None` means that the test is skipped.
    pub async fn in_front_of(site: &mut Site, settings: &str) -> Option<Self> {
        let program = needs_program("pgbouncer")?;
        let (server_port, database) = site.database_url.rsplit_once(':').unwrap().1.split_once('/').unwrap();
        let port = unused_port();
        // PgBouncer refuses to run as root.
        let user = if nix::unistd::Uid::effective().is_root() { "user = nobody" } else { "" };
        let config = format!(
            "[databases]\n{database} = host=127.0.0.1 port={server_port} user=postgres\n[pgbouncer]\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
             pool_mode = transaction\nserver_login_retry = 1\n{user}\n{settings}\n"
        );
        let url = format!("postgres://postgres@127.0.0.1:{port}/{database}");
        let _program =
            Helper::start(&program, ["--quiet", &site.write(&format!("pgbouncer-{port}.ini"), config)], port).await;
        site.set("database-url", &url);
        Some(Self { url, port, _program })
    }
}
