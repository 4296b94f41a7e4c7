//! The servers of an installation, and what an upgrade makes of them.

use std::time::Duration;

use uuid::Uuid;

use super::doctor::Finding;

/// A node that has not been seen for this long counts as gone. If it comes back too late, it stops.
pub const SILENT: Duration = Duration::from_secs(15);

#[derive(Debug, Clone)]
pub struct Node {
    pub id: Uuid,
    /// Its command and its machine.
    pub name: String,
    pub version: String,
    /// The newest that its release knows.
    pub format: usize,
}

impl std::fmt::Display for Node {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}, payhook {}, format {}", self.name, self.version, self.format)
    }
}

/// `jobs` and `webhooks` count what only a newer release knows.
pub(crate) fn of_newer_work(jobs: usize, webhooks: usize, has_newer_node: bool) -> Option<Finding> {
    let text = format!("some work needs a newer release, and none runs: {jobs} jobs and {webhooks} webhooks");
    let fix = "start the newer release; it goes on with them, or lets you stop and change them before you go back";
    (jobs + webhooks > 0 && !has_newer_node).then(|| Finding::fail("upgrade", text, fix))
}
