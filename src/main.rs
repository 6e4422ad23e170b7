//! `tarn`: the nodes of a cluster, and the command line for using one.

mod certificate;
mod cli;
mod commands;
mod config;
mod local;
mod log;
mod node;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use tarn_proto::text::Escaped;

// Blocks of 4 MiB come and go all the time, and glibc maps and unmaps each one.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The failures were reported one by one already.
#[derive(Debug, thiserror::Error)]
#[error("some paths failed")]
struct Reported;

fn main() -> ExitCode {
    match run(cli::Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            if !error.is::<Reported>() {
                report(&error);
            }
            ExitCode::FAILURE
        }
    }
}

fn run(cli: cli::Cli) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        // Without optimization, a change that spans rings comes near the default 2 MiB.
        .thread_stack_size(8 << 20)
        .enable_all()
        .build()?;
    // Commands run on this thread, so waiting for a slow pipe never holds up a connection.
    let outcome = runtime.block_on(commands::run(cli));
    // A read of standard input cannot be cancelled.
    runtime.shutdown_background();
    outcome
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

fn report(error: &anyhow::Error) {
    tell(&format!("{error:#}"));
}

/// Prints one line on standard error.
fn tell(message: &str) {
    writeln!(io::stderr(), "tarn: {}", Escaped(message)).ok();
}
