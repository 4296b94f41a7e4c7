//! A small file system that only the test's own processes see.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::support::*;

pub struct SmallDisk {
    /// Keeps the mount namespace until its input closes.
    holder: Child,
    pub folder: PathBuf,
}

impl SmallDisk {
    /// `None` means that the test is skipped.
    pub fn new(site: &Site, mebibytes: usize) -> Option<Self> {
        let folder = site.path("disk");
        std::fs::create_dir(&folder).unwrap();
        let script = format!(r#"mount -t tmpfs -o size={mebibytes}m none "$0" && echo mounted && read _"#);
        let mut unshare = Command::new(needs_program("unshare")?);
        unshare.args(unprivileged_user().is_none().then_some("--map-root-user")).args(["--mount", "sh", "-c", &script]);
        let holder = unshare.arg(&folder).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut disk = Self { holder, folder };
        if BufReader::new(disk.holder.stdout.take().unwrap()).lines().next().is_none() {
            skip("a kernel that lets tests mount a tmpfs");
            return None;
        }
        Some(disk)
    }

    pub fn on(&self, launch: Launch) -> Launch {
        let user = if unprivileged_user().is_none() { "--user --preserve-credentials" } else { "" };
        launch.through(&format!("nsenter --target {} --mount {user}", self.holder.id()))
    }

    /// A file on it, as the test can reach it.
    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{}/{name}", self.holder.id(), self.folder.display()).into()
    }

    /// As another program would.
    pub fn fill(&self) {
        let mut file = std::fs::File::options().create(true).append(true).open(self.path("filler")).unwrap();
        while file.write_all(&[0; 1 << 16]).is_ok() {}
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // Waiting closes its input first.
        self.holder.wait().ok();
    }
}
