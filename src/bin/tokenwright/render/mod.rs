//! The `render` command. Manifests are built as values and then serialised as YAML, so that a
//! user's text cannot change their structure.

mod capabilities;
mod cluster;
mod envoy;
mod envoy_gateway;
mod etcd;
mod filter;
mod istio;
mod json;
mod kubernetes;
mod matcher;
mod names;
mod outside;
mod parts;
mod routes;
mod settings;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, FromArgMatches};
use serde_json::Value;
use tokenwright::endpoint::Mode;

use self::{cluster::Server, etcd::Etcd, istio::Kind};
use crate::{
    check::{self, Checked},
    input,
};

/// Print what Envoy, Istio or Envoy Gateway needs to run a configuration
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tokenwright render envoy tokenwright.json --upstream 127.0.0.1:8080 > envoy.yaml
  tokenwright render envoyfilter tokenwright.json --pull --selector app=auth --image registry.example.com/tokenwright:1
  tokenwright render envoy-gateway tokenwright.json --route login --image registry.example.com/tokenwright:1")]
pub struct Render {
    target: Target,
    /// The configuration: JSON or YAML, or - for standard input
    file: PathBuf,
    /// Pass this variable to the filter too, so that a later configuration can use it. Repeatable
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = names::variable)]
    env: Vec<String>,
    /// The members of etcd, if that is the store: HOST:PORT, or an http or https URL. Repeatable
    /// [default for envoy: 127.0.0.1:2379]
    #[arg(long, value_name = "SERVER,...", value_delimiter = ',', value_parser = Server::parse)]
    etcd: Vec<Server>,
    /// Where the cluster of an issuer or a user_service leads, in place of its URL's host. With nothing after
    /// the '=', it is left to the proxy. Repeatable
    #[arg(long, value_name = "NAME=SERVER", value_parser = outside::Override::parse)]
    cluster: Vec<outside::Override>,
    /// envoy and envoyfilter: send every request through the filter, with no matcher before it
    #[arg(long)]
    all_traffic: bool,
    /// The authorities that an https server is checked against, as a path where Envoy runs
    #[arg(long, default_value = "/etc/ssl/certs/ca-certificates.crt", value_name = "FILE")]
    ca_file: String,
    #[command(flatten)]
    envoy: envoy::Options,
    #[command(flatten)]
    kubernetes: Box<kubernetes::Options>,
    #[command(flatten)]
    istio: istio::Options,
    #[command(flatten)]
    envoy_gateway: envoy_gateway::Options,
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
    /// An EnvoyProxy and an EnvoyExtensionPolicy
    EnvoyGateway,
}

struct Manifest {
    /// What else the operator must do. It becomes the opening comment.
    notes: String,
    documents: Vec<Value>,
}

/// Renders with the default flags, for the settings screen of `tokenwright ui`.
pub fn with_defaults(target: &str, checked: Checked) -> Result<String> {
    let mut words = vec!["render", target, "-"];
    if target == "envoy" {
        words.extend([
            "--upstream=127.0.0.1:8080",
            "--wasm=/usr/local/lib/tokenwright/tokenwright.wasm",
        ]);
    }
    let matches = Render::augment_args(clap::Command::new("render")).try_get_matches_from(words)?;
    let render = Render::from_arg_matches(&matches)?;
    render.text(render.fit_to_target(checked))
}

impl Render {
    pub fn run(self) -> Result<String> {
        self.refuse_flags_of_other_targets()?;
        let checked = self.fit_to_target(check::examine(input::document(&self.file)?));
        self.text(check::accept(checked, false)?)
    }

    fn text(&self, mut checked: Checked) -> Result<String> {
        if let Some(members) = checked.document.as_object_mut() {
            members.remove("$schema");
        }
        checked.variables.extend(self.env.iter().cloned());
        let Manifest { notes, documents } = self.manifest(&checked)?;
        let comment: String =
            notes.lines().map(|line| format!("# {line}").trim_end().to_owned() + "\n").collect();
        let documents: Vec<String> =
            documents.iter().map(serde_saphyr::to_string).collect::<Result<_, _>>()?;
        Ok(comment + &documents.join("---\n"))
    }

    fn manifest(&self, checked: &Checked) -> Result<Manifest> {
        let etcd = Etcd::of(checked, &self.etcd, &self.ca_file)?;
        let etcd = etcd.as_ref();
        let others = outside::clusters(checked, &self.cluster, &self.ca_file)?;
        outside::require_free(&others, etcd.map(|etcd| etcd.name).as_slice())?;
        let istio = |kind| {
            self.istio.manifest(kind, &self.kubernetes, checked, etcd, &others, self.all_traffic)
        };
        match self.target {
            Target::Envoy => self.envoy.bootstrap(
                &parts::FilterInstance::whole(checked, self.all_traffic),
                etcd,
                &others,
                &self.ca_file,
            ),
            Target::Envoyfilter => istio(Kind::EnvoyFilter),
            Target::Wasmplugin => istio(Kind::WasmPlugin),
            Target::Trafficextension => istio(Kind::TrafficExtension),
            Target::EnvoyGateway => {
                self.envoy_gateway.manifest(&self.kubernetes, checked, etcd, &others)
            }
        }
    }

    /// Refuses flags that belong to another target, but only where ignoring the flag would put the
    /// filter in the wrong place, or keep it from loading.
    fn refuse_flags_of_other_targets(&self) -> Result<()> {
        use Target::{Envoy, EnvoyGateway, Envoyfilter, Wasmplugin};
        let is_istio = !matches!(self.target, Envoy | EnvoyGateway);
        let is_gateway = matches!(self.target, EnvoyGateway);
        let flags = [
            ("--pull", self.istio.pull, matches!(self.target, Envoyfilter), "envoyfilter"),
            ("--reload", self.istio.reload, matches!(self.target, Wasmplugin), "wasmplugin"),
            ("--proxy", self.istio.proxy.is_some(), is_istio, "Istio's targets"),
            (
                "--port",
                !self.istio.port.is_empty(),
                is_istio && !self.istio.is_gateway(),
                "Istio's sidecars",
            ),
            ("--patch", self.envoy_gateway.patch, is_gateway, "envoy-gateway"),
            ("--deny-unchecked", self.envoy_gateway.deny_unchecked, is_gateway, "envoy-gateway"),
            ("--route", !self.envoy_gateway.route.is_empty(), is_gateway, "envoy-gateway"),
            (
                "--gateway-namespace",
                self.envoy_gateway.gateway_namespace.is_some(),
                is_gateway,
                "envoy-gateway",
            ),
            (
                "--pull-secret",
                self.kubernetes.pull_secret.is_some(),
                is_istio || is_gateway,
                "the Kubernetes targets",
            ),
        ];
        for (flag, is_given, applies, targets) in flags {
            ensure!(applies || !is_given, "{flag} is only for {targets}");
        }
        Ok(())
    }
}

/// Whether there is anything to gain by bypassing the filter: a guard, or a `rewrite` endpoint that
/// enforces the scope policy.
fn has_a_policy(checked: &Checked) -> bool {
    checked.config.routes.endpoints().any(|it| match &it.mode {
        Mode::Rewrite(rewrite) => rewrite.enforce_scope,
        _ => it.protects_a_server(),
    })
}

fn variable_list(checked: &Checked) -> String {
    Vec::from_iter(checked.variables.iter().map(String::as_str)).join(", ")
}
