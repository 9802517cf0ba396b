//! The `tokenwright` command. It runs the filter's own core, so the two cannot disagree.

mod check;
mod diff;
mod edit;
mod explain;
mod impact;
mod init;
mod input;
mod render;
mod report;
mod secrets;
mod settings;
mod simulation;
mod stand_in_key;
mod trial;
mod ui;
mod verify;
mod yaml;

use std::{
    fmt,
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Result;
use clap::{Parser, Subcommand};

/// The largest file that is read, in bytes. That is room for well over 100,000 clients.
const MAX_FILE: usize = 32 * 1024 * 1024;

/// Sets up, checks and deploys the Tokenwright filter for Envoy and Istio.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:
  tokenwright init
  tokenwright render envoy tokenwright.json > envoy.yaml
  (set -a; . ./secrets.env; envoy -c envoy.yaml)

A FILE is JSON or YAML, or - for standard input.
The exit status is 0, 1 for a bad configuration, 2 for a bad call, or 3 for a finding of diff or verify."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Init),
    Check(check::Check),
    Explain(explain::Explain),
    Ui(ui::Ui),
    Diff(diff::Diff),
    Keygen(secrets::Keygen),
    Hash(secrets::Hash),
    Render(render::Render),
    Verify(verify::Verify),
    Report(report::Report),
    /// Print the configuration's JSON Schema, for editors
    #[command(after_help = "Example:
  tokenwright schema > tokenwright.schema.json
Then add \"$schema\": \"./tokenwright.schema.json\" to the configuration.")]
    Schema,
}

/// An error that gives exit status 1. Any other error counts as wrong usage, and gives 2.
#[derive(Debug)]
pub struct BadConfiguration(pub String);

impl fmt::Display for BadConfiguration {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for BadConfiguration {}

fn main() -> ExitCode {
    match run(Arguments::parse().command)
        .and_then(|(output, status)| print(&output).map(|()| status))
    {
        Ok(status) => status.into(),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(if error.is::<BadConfiguration>() { 1 } else { 2 })
        }
    }
}

/// Runs a command, and returns its standard output and its exit status. The output is printed only
/// afterwards, so that a failure leaves no half-written file.
fn run(command: Command) -> Result<(String, u8)> {
    let output = match command {
        Command::Diff(diff) => return diff.run(),
        Command::Verify(verify) => return verify.run(),
        Command::Ui(ui) => ui.run(),
        Command::Init(init) => init.run(),
        Command::Check(check) => check.run(),
        Command::Explain(explain) => explain.run(),
        Command::Keygen(keygen) => keygen.run(),
        Command::Hash(hash) => hash.run(),
        Command::Render(render) => render.run(),
        Command::Report(report) => report.run(),
        Command::Schema => Ok(schema()),
    };
    Ok((output?, 0))
}

fn schema() -> String {
    format!("{:#}\n", tokenwright::config::schema())
}

fn print(output: &str) -> Result<()> {
    match io::stdout().write_all(output.as_bytes()) {
        // The reader closed the pipe early, as `head` does.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => Ok(result?),
    }
}
