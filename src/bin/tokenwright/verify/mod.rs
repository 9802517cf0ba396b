//! The `verify` command, which checks that a deployed filter is present and up to date, and that it
//! cannot be bypassed.

mod admin;
mod http;
mod probe;

use std::{
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tokenwright::endpoint::{Endpoint, Routes, Unmatched};
use ureq::http::Uri;

use self::{
    http::{Answer, Client, Failure},
    probe::Probe,
};
use crate::check::{self, Checked};

const PAUSE: Duration = Duration::from_secs(1);

/// A host that nobody can own, because `.invalid` is reserved (RFC 6761).
const OTHER_HOST: &str = "tokenwright-verify.invalid";

/// Call a deployed filter as a stranger would, and say whether it can be passed
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tokenwright verify tokenwright.json --url https://auth.example.com
  tokenwright verify tokenwright.json --url http://auth.login:8080 --admin http://127.0.0.1:15000 --wait

It sends only GET requests, without any secret or token. The exit status is 3 if a check fails.")]
pub struct Verify {
    /// The configuration: JSON or YAML, or - for standard input
    file: PathBuf,
    /// Where callers reach the filter, such as https://auth.example.com
    #[arg(long, value_parser = http::origin, required_unless_present = "admin")]
    url: Option<Uri>,
    /// An Envoy's admin interface, to see that it runs this very configuration and this release
    #[arg(long, value_name = "URL", value_parser = http::origin)]
    admin: Option<Uri>,
    /// Try again until every check passes, for this long at most
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "2m", value_parser = humantime::parse_duration)]
    wait: Option<Duration>,
    /// Do not try another Host. This is for a gateway that routes other hosts to other servers
    #[arg(long)]
    no_other_host: bool,
    /// The authorities that an https URL is checked against
    #[arg(long, default_value = "/etc/ssl/certs/ca-certificates.crt", value_name = "FILE")]
    ca_file: PathBuf,
}

/// What was checked, and a description of the success or the failure.
type Finding = (String, Result<String, String>);

impl Verify {
    pub fn run(self) -> Result<(String, u8)> {
        let checked = check::examine(crate::input::document(&self.file)?);
        // Problems are printed only if there are errors. Warnings would distract from the findings,
        // and `check` shows them.
        let checked =
            if checked.report.errors.is_empty() { checked } else { check::accept(checked, false)? };
        let uses_tls =
            self.url.iter().chain(&self.admin).any(|it| it.scheme_str() == Some("https"));
        let client = Client::new(uses_tls.then_some(&self.ca_file))?;
        let (start, wait) = (Instant::now(), self.wait.unwrap_or_default());
        let findings = loop {
            let findings = self.examine(&checked, &client);
            if findings.iter().all(|(_, it)| it.is_ok()) || start.elapsed() >= wait {
                break findings;
            }
            thread::sleep(PAUSE);
        };
        ensure!(!findings.is_empty(), "there is nothing to verify");
        let line = |(what, result): &Finding| match result {
            Ok(holds) => format!("ok      {what}: {holds}\n"),
            Err(cause) => format!("FAILED  {what}: {cause}\n"),
        };
        let has_failed = findings.iter().any(|(_, it)| it.is_err());
        Ok((findings.iter().map(line).collect(), if has_failed { 3 } else { 0 }))
    }

    fn examine(&self, checked: &Checked, client: &Client) -> Vec<Finding> {
        let mut findings = Vec::from_iter(
            self.admin
                .iter()
                .map(|url| ("configuration".into(), admin::check(url, checked, client))),
        );
        let Some(url) = &self.url else { return findings };
        let routes = &checked.config.routes;
        let endpoints = routes.endpoints().flat_map(|it| Probe::of(it, checked, url));
        let unmatched = Some(Probe::of_unmatched(checked, url))
            .filter(|_| routes.unmatched() == Unmatched::Refuse);
        for probe in endpoints.chain(unmatched.flatten()) {
            match client.get(url, &probe.request) {
                Ok(answer) => findings
                    .push((probe.label.clone(), self.judge(url, &probe, &answer, routes, client))),
                // Stop here, because every other endpoint would take as long to fail in the same
                // way.
                Err(failure) => {
                    findings.push((
                        probe.label,
                        Err(format!("{url} {failure}; no further endpoint was tried")),
                    ));
                    break;
                }
            }
        }
        findings
    }

    fn judge(
        &self,
        url: &Uri,
        probe: &Probe,
        answer: &Answer,
        routes: &Routes,
        client: &Client,
    ) -> Result<String, String> {
        if probe.endpoint.is_some_and(Endpoint::is_dry_run) {
            return Err(
                "dry_run is on, so it can be passed; until it enforces, verify with --admin alone"
                    .into(),
            );
        }
        if !probe.expects(answer) {
            return Err(probe.complaint(answer));
        }
        if !probe.endpoint.is_some_and(Endpoint::protects_a_server) {
            return Ok(match probe.endpoint.is_some_and(Endpoint::is_open) {
                true => format!("{}, and the answer was {}", probe.holds(), answer.status),
                false => probe.holds().into(),
            });
        }
        let is_closed = |request, refuses: &dyn Fn(&Answer) -> bool| match client.get(url, &request)
        {
            Ok(answer) if probe.expects(&answer) || refuses(&answer) => Ok(()),
            Err(Failure::Closed) => Ok(()),
            Ok(answer) => Err(format!("goes around the filter, and got {}", answer.status)),
            Err(failure) => Err(format!("could not be tried: the server {failure}")),
        };
        let over_http_10 = http::Request { is_http_10: true, ..probe.request.clone() };
        let mut gaps = Vec::from_iter(
            is_closed(over_http_10, &|it| matches!(it.status, 426 | 505))
                .err()
                .map(|gap| format!("HTTP/1.0 {gap}; on an Istio sidecar, render with --port")),
        );
        if !self.no_other_host {
            let elsewhere = http::Request { host: OTHER_HOST.into(), ..probe.request.clone() };
            let found = routes.find(elsewhere.path.as_bytes(), || OTHER_HOST.into());
            let fix = match found {
                Ok(None) => Some("set unmatched".into()),
                Ok(Some(other)) if other.is_open() => {
                    Some(format!("give the open path {} hosts", other.path))
                }
                _ => None,
            };
            // If the configuration lets the other host pass, a 404 does not count as a refusal: it
            // may well be the API's answer to a made-up path.
            let refuses = |it: &Answer| match fix {
                Some(_) => probe::is_unmatched(it),
                None => probe::is_unknown_host(it),
            };
            gaps.extend(is_closed(elsewhere, &refuses).err().map(|gap| {
                let fix = fix.as_deref().unwrap_or("put the filter on that host's routes too");
                format!("another Host {gap}; {fix}, or give --no-other-host if no other host leads to this server")
            }));
        }
        let host = if self.no_other_host { "" } else { " or with another Host" };
        match gaps.is_empty() {
            true => Ok(format!("{}, and cannot be passed over HTTP/1.0{host}", probe.holds())),
            false => Err(gaps.join(". Also, ")),
        }
    }
}
