//! `ui`: the settings screen.

mod controls;
mod preview;
mod screen;
mod server;

use std::{
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    process::{Command, Stdio},
    thread,
};

use anyhow::{Context, Result, ensure};

use crate::{edit::Saved, print};

/// Edit the token settings in a browser, and see who would notice
#[derive(clap::Args)]
#[command(after_help = "Example:
  tokenwright ui tokenwright.json
It prints its address, and runs until Ctrl-C. Whoever has that address can change the file.")]
pub struct Ui {
    /// The configuration: JSON or YAML
    file: PathBuf,
    /// A loopback address to serve on; port 0 is any free one
    #[arg(long, default_value = "127.0.0.1:0", value_name = "IP:PORT")]
    listen: SocketAddr,
    /// Do not open a browser
    #[arg(long)]
    no_open: bool,
}

impl Ui {
    pub fn run(self) -> Result<String> {
        ensure!(
            self.listen.ip().is_loopback(),
            "--listen takes only a loopback address; from afar, use an SSH tunnel"
        );
        ensure!(
            self.file.as_os_str() != "-",
            "the screen writes its file, so give one in place of -"
        );
        Saved::read(&self.file)?;
        let listener = TcpListener::bind(self.listen)
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        let server = server::Server::new(listener.local_addr()?, screen::Screen::new(self.file)?)?;
        print(&format!("{}\n", server.url()))?;
        if !self.no_open {
            let mut opener =
                Command::new(if cfg!(target_os = "macos") { "open" } else { "xdg-open" });
            opener
                .arg(server.url())
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            thread::spawn(move || {
                if !opener.status().is_ok_and(|status| status.success()) {
                    eprintln!("No browser could be opened; go to that address yourself.");
                }
            });
        }
        server.serve(listener).map(|()| String::new())
    }
}

fn random_word() -> Result<String> {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes).ok().context("the system gave no randomness")?;
    Ok(base16ct::lower::encode_string(&bytes))
}
