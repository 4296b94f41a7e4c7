//! A fresh database with fsync on, and what is measured of it and of payhook's processes.

use futures_util::{StreamExt, stream};

use crate::support::{Api, Postgres, Process, Site, Value, json, merged, peak_memory_mib};

pub type Figures = Vec<(&'static str, f64)>;

pub struct Rig {
    pub site: Site,
    _cluster: Option<Postgres>,
}

impl Rig {
    /// `None` if PostgreSQL is wanted and not installed.
    pub fn new(postgres: bool) -> Option<Rig> {
        let cluster = if postgres { Some(Postgres::private()?) } else { None };
        Some(Rig { site: cluster.as_ref().map_or_else(Site::sqlite, Site::on), _cluster: cluster })
    }

    /// Tables and indexes, without the write-ahead log.
    pub async fn stored_bytes(&self) -> f64 {
        let size = match self.site.is_postgres() {
            true => "SELECT pg_database_size(current_database())",
            false => "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
        };
        self.site.sql().await.rows(size).await[0][0].parse().unwrap()
    }
}

/// One webhook each for the merchants `{prefix}0`, `{prefix}1` and so on.
pub async fn register(api: &Api, prefix: &str, count: usize, fields: Value) -> Vec<Value> {
    let webhooks =
        (0..count).map(|n| api.create_webhook(merged(json!({"merchantId": format!("{prefix}{n}")}), fields.clone())));
    stream::iter(webhooks).buffered(4).collect().await
}

/// Together, with their script workers; not a number on a system that does not tell.
pub fn peak_mib<'a>(processes: impl IntoIterator<Item = &'a Process>) -> f64 {
    let pids = processes.into_iter().flat_map(|process| children_of(process.pid()).chain([process.pid()]));
    pids.map(|pid| peak_memory_mib(pid).map_or(f64::NAN, |mib| mib as f64)).sum()
}

fn children_of(pid: u32) -> impl Iterator<Item = u32> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let lists = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("children")).ok());
    lists.flat_map(|list| Vec::from_iter(list.split_whitespace().filter_map(|child| child.parse().ok())))
}

pub fn cpu_seconds(process: &Process) -> f64 {
    const TICKS_A_SECOND: f64 = 100.0;
    let Ok(stat) = std::fs::read_to_string(format!("/proc/{}/stat", process.pid())) else { return f64::NAN };
    let user_and_system = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
    user_and_system.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_A_SECOND
}
