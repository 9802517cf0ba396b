//! `render`. Manifests are built as values and then written as YAML, so users' text stays text.

mod envoy;
mod kubernetes;

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Value, json};

use crate::check::{self, Checked};

/// Print what Envoy, Istio or Envoy Gateway needs to run a configuration
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tokenwright render envoy tokenwright.json --upstream 127.0.0.1:8080 > envoy.yaml
  tokenwright render envoyfilter tokenwright.json --selector app=auth --image registry.example.com/tokenwright:1")]
pub struct Render {
    target: Target,
    /// The configuration: JSON or YAML, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    envoy: envoy::Options,
    #[command(flatten)]
    kubernetes: kubernetes::Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Target {
    /// A whole Envoy configuration
    Envoy,
    /// Istio 1.27 or later. The best choice there, since it can hold headers
    Envoyfilter,
    /// Istio's WasmPlugin
    Wasmplugin,
    /// Its successor, from Istio 1.30
    Trafficextension,
    /// An EnvoyExtensionPolicy and an EnvoyProxy
    EnvoyGateway,
}

struct Manifest {
    /// What else the operator must do. It becomes the opening comment.
    notes: String,
    documents: Vec<Value>,
}

impl Render {
    pub fn run(self) -> Result<String> {
        let mut checked = check::load(&self.file, false)?;
        if let Some(members) = checked.document.as_object_mut() {
            members.remove("$schema");
        }
        let Manifest { notes, documents } = match self.target {
            Target::Envoy => self.envoy.bootstrap(&checked)?,
            Target::Envoyfilter => self.kubernetes.envoy_filter(&checked),
            Target::Wasmplugin => self.kubernetes.wasm_plugin(&checked),
            Target::Trafficextension => self.kubernetes.traffic_extension(&checked),
            Target::EnvoyGateway => self.kubernetes.envoy_gateway(&checked),
        };
        let comment: String =
            notes.lines().map(|line| format!("# {line}").trim_end().to_owned() + "\n").collect();
        let documents: Vec<String> =
            documents.iter().map(serde_saphyr::to_string).collect::<Result<_, _>>()?;
        Ok(comment + &documents.join("---\n"))
    }
}

/// The entry of Envoy's `http_filters`.
fn http_filter(checked: &Checked, module: &str) -> Value {
    json!({
        "name": "tokenwright",
        "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm",
            "config": {
                "name": "tokenwright",
                "failure_policy": "FAIL_CLOSED",
                "allow_on_headers_stop_iteration": true,
                "vm_config": {
                    "vm_id": "tokenwright",
                    "runtime": "envoy.wasm.runtime.v8",
                    "code": {"local": {"filename": module}},
                    "environment_variables": {"host_env_keys": checked.variables},
                },
                "configuration": {
                    "@type": "type.googleapis.com/google.protobuf.StringValue",
                    "value": ascii_json(&checked.document),
                },
            },
        },
    })
}

/// YAML readers disagree on which other characters end a line.
fn ascii_json(value: &Value) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ ..0x7f) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    format!("{value:#}\n").encode_utf16().map(escape).collect()
}

fn variable_list(checked: &Checked) -> String {
    Vec::from_iter(checked.variables.iter().map(String::as_str)).join(", ")
}
