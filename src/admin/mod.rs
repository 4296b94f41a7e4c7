//! Commands for the operator's shell.

pub mod copy;
pub mod doctor;
pub mod keys;
mod master_key;

use std::io::{self, Write};

use anyhow::{Context, Result};

/// A reader that has had enough, such as `head`, is no failure.
fn print(text: impl AsRef<[u8]>) -> Result<()> {
    match io::stdout().write_all(text.as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

pub fn print_completions(shell: clap_complete::Shell, mut command: clap::Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "payhook", &mut script);
    print(script)
}
