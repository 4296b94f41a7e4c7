//! Cleaning up after a test process that cannot: one that was killed, or whose statics are never dropped.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

/// A shell that runs a script once its input closes, which is on drop or when this process ends in any way.
pub struct Janitor(Child);

impl Janitor {
    /// `shell` is `sh`, set up with the user and environment that the script needs.
    pub fn new(mut shell: Command, script: &str) -> Self {
        shell.arg("-c").arg(format!("read _; {script}"));
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        // A group of its own, so that Ctrl-C does not end it too.
        Self(shell.process_group(0).spawn().unwrap())
    }

    /// Ends it with the script not run.
    pub fn dismiss(&mut self) {
        self.0.kill().ok();
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // Waiting closes its input first.
        self.0.wait().ok();
    }
}
