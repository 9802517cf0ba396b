//! The `report` command, which sums up the audit records in an access log.

mod log;
mod summary;

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use self::summary::{Group, Refusal, Summary};
use crate::input::printable;

/// Sum up an access log: what was refused or would have been, by endpoint and client
///
/// The log's format must have %FILTER_STATE(wasm.tokenwright.audit:PLAIN)%. Other lines are skipped.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tokenwright report access.log access.log.1.gz
  kubectl logs deploy/auth -c istio-proxy | tokenwright report --json")]
pub struct Report {
    /// The logs, as text or JSON lines, or - for standard input
    #[arg(default_value = "-", value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Report {
    pub fn run(self) -> Result<String> {
        let mut summary = Summary::default();
        for path in &self.logs {
            log::read(path, |record| summary.add(record))
                .with_context(|| format!("cannot read {}", path.display()))?;
        }
        if summary.records == 0 {
            eprintln!(
                "warning: there is no audit record; put %FILTER_STATE(wasm.tokenwright.audit:PLAIN)% in the access log's format"
            );
        }
        Ok(if self.json { format!("{:#}\n", as_json(&summary)) } else { as_text(&summary) })
    }
}

fn as_json(summary: &Summary) -> Value {
    let list = |counts: &BTreeMap<Refusal, u64>| {
        Value::from_iter(counts.iter().map(|((outcome, reason), count)| json!({"outcome": outcome, "reason": reason, "count": count})))
    };
    let groups = summary.groups.iter().map(|((endpoint, client), group)| {
        json!({
            "endpoint": endpoint, "client": client, "requests": group.requests,
            "refused": list(&group.refused), "would": list(&group.would),
            "requested_scopes": group.requested_scopes, "milliseconds": group.milliseconds,
        })
    });
    json!({"records": summary.records, "skipped_lines": summary.skipped_lines, "groups": Value::from_iter(groups)})
}

fn as_text(summary: &Summary) -> String {
    let (mut lines, mut last_endpoint) = (Vec::new(), None);
    for ((endpoint, client), group) in &summary.groups {
        if last_endpoint.replace(endpoint) != Some(endpoint) {
            lines.push(endpoint.clone().unwrap_or_else(|| "(no endpoint)".into()));
        }
        lines.push(format!(
            "  {}: {}",
            client.as_deref().unwrap_or("(no client)"),
            counted(group.requests, "request")
        ));
        lines.extend(findings(group).map(|(label, text)| format!("    {label:<13} {text}")));
    }
    lines.push(format!(
        "{}, and {} without one.",
        counted(summary.records, "audit record"),
        counted(summary.skipped_lines, "line")
    ));
    lines.iter().map(|line| printable(line) + "\n").collect()
}

fn findings(group: &Group) -> impl Iterator<Item = (&str, String)> {
    let describe = |((outcome, reason), count): (&Refusal, &u64)| match reason {
        Some(reason) if reason != outcome => format!("{count} {outcome} ({reason})"),
        _ => format!("{count} {outcome}"),
    };
    let scopes = Vec::from_iter(
        group.requested_scopes.iter().map(|(name, count)| format!("{name} ({count})")),
    );
    (group.refused.iter().map(move |it| ("refused", describe(it))))
        .chain(group.would.iter().map(move |it| ("would be", describe(it))))
        .chain((!scopes.is_empty()).then(|| ("asked for", scopes.join(", "))))
        .chain(
            (group.milliseconds > 0)
                .then(|| ("milliseconds", counted(group.milliseconds, "token"))),
        )
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
