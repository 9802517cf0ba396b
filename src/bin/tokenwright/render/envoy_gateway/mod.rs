//! Manifests for Envoy Gateway. The field names are those of envoyproxy/gateway (`api/v1alpha1`).

mod order;
mod patch;
mod steps;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tokenwright::endpoint::Mode;

use self::order::Order;
use super::{
    Manifest,
    etcd::Etcd,
    filter::ascii_json,
    has_a_policy,
    kubernetes::{self, NOT_HELD, target_reference},
    names, outside,
};
use crate::check::Checked;

const GROUP: &str = "gateway.envoyproxy.io";
/// Where Envoy Gateway runs its proxies, unless it was installed otherwise.
const PROXIES: &str = "envoy-gateway-system";
/// A label by which `kubectl apply` can take one resource of the file at a time.
const COMPONENT: &str = "app.kubernetes.io/component";
/// The clusters in Envoy Gateway's own bootstrap. A second cluster with one of these names would
/// stop every proxy from starting.
const TAKEN_CLUSTERS: [&str; 3] = ["xds_cluster", "wasm_cluster", "prometheus_stats"];
/// A CEL condition that is true if a guard has checked the call. A guard sets the audit record for
/// every call that it lets pass.
const WAS_CHECKED: &str = "'wasm.tokenwright.audit' in filter_state";
const NO_PATCH: &str = "--patch makes it hold them, and replaces a VM that has crashed.\n";
const UNCHECKED: &str =
    "A route serves without its guard while the module is fetched, and for good if Envoy refuses the update.
On Envoy Gateway 1.9 or later, --deny-unchecked refuses such calls.\n";
const UNCHECKED_WITHOUT_CURE: &str =
    "A route serves without the filter while the module is fetched, and for good if Envoy refuses the update.
With token endpoints on the Gateway, only the order of the steps prevents that.\n";

#[derive(clap::Args)]
#[group(id = "envoy-gateway")]
#[command(next_help_heading = "For envoy-gateway")]
pub struct Options {
    /// An HTTPRoute that carries the endpoints' paths. Repeatable [default: the value of --name]
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = names::name)]
    pub route: Vec<String>,
    /// The Gateway's namespace, if it is not that of the routes
    #[arg(long, value_name = "NAMESPACE", value_parser = names::name)]
    pub gateway_namespace: Option<String>,
    /// Also hold headers and replace a crashed VM. Envoy Gateway needs enableEnvoyPatchPolicy for that
    #[arg(long)]
    pub patch: bool,
    /// With --patch: a listener of the Gateway. Repeatable
    #[arg(long, value_name = "NAME", default_value = "http", requires = "patch", value_delimiter = ',', value_parser = names::name)]
    listener: Vec<String>,
    /// Have the Gateway deny every call on those routes that no guard has checked. Needs Envoy Gateway 1.9
    #[arg(long)]
    pub deny_unchecked: bool,
}

impl Options {
    pub(super) fn manifest(
        &self,
        shared: &kubernetes::Options,
        checked: &Checked,
        etcd: Option<&Etcd>,
        others: &[Value],
    ) -> Result<Manifest> {
        outside::require_free(others, &TAKEN_CLUSTERS)?;
        let gateway_namespace = self.gateway_namespace.as_ref().unwrap_or(&shared.namespace);
        ensure!(
            !self.covers_gateway(shared) || *gateway_namespace == shared.namespace,
            "a policy on a Gateway must be in its namespace; give that as --namespace, or give --route"
        );
        ensure!(
            etcd.is_none_or(|etcd| !TAKEN_CLUSTERS.contains(&etcd.name)),
            "Envoy Gateway has a cluster of that name; give store.cluster another"
        );
        let resource = |kind, namespace, component, spec| {
            let metadata = json!({"name": shared.name, "namespace": namespace, "labels": {COMPONENT: component}});
            json!({"apiVersion": format!("{GROUP}/v1alpha1"), "kind": kind, "metadata": metadata, "spec": spec})
        };
        let targets = self.targets(shared);
        let policy = json!({"targetRefs": targets, "wasm": [wasm(shared, checked)]});
        let mut documents = vec![
            resource(
                "EnvoyProxy",
                gateway_namespace,
                "proxy",
                proxy(shared, checked, etcd, others),
            ),
            resource("EnvoyExtensionPolicy", &shared.namespace, "policy", policy),
        ];
        if self.patch {
            let gateway = gateway_name(shared);
            let listeners =
                self.listener.iter().map(|it| patch::listener_name(gateway_namespace, gateway, it));
            documents.extend([
                resource(
                    "EnvoyPatchPolicy",
                    gateway_namespace,
                    "patch",
                    patch::policy(gateway, listeners),
                ),
                resource(
                    "ClientTrafficPolicy",
                    gateway_namespace,
                    "patch",
                    patch::buffers(gateway, checked),
                ),
            ]);
        }
        let order = Order::of(checked);
        if self.deny_unchecked {
            ensure!(
                checked.config.has_audit,
                "--deny-unchecked lets a call pass only if it has an audit record; remove \"audit\": false"
            );
            ensure!(
                can_deny_unchecked(checked),
                "--deny-unchecked needs a configuration of guards alone, since token endpoints run behind the Gateway's authorization; give them a Gateway of their own"
            );
            let spec = json!({"targetRefs": targets, "authorization": {
                "defaultAction": "Deny",
                "rules": [{"name": "checked-by-tokenwright", "action": "Allow", "cel": WAS_CHECKED}],
            }});
            documents.push(resource("SecurityPolicy", &shared.namespace, "deny", spec));
        }
        let gap = match can_deny_unchecked(checked) {
            _ if self.deny_unchecked || !has_a_policy(checked) => None,
            true => Some(UNCHECKED),
            false => Some(UNCHECKED_WITHOUT_CURE),
        };
        let mut notes = self.steps(shared, checked, etcd, gateway_namespace).text();
        notes += if self.patch { "" } else { NOT_HELD };
        notes += if self.patch { "" } else { NO_PATCH };
        for warning in order.warnings(checked).chain(gap) {
            eprint!("warning: {warning}");
            notes += warning;
        }
        Ok(Manifest { notes, documents })
    }

    fn covers_gateway(&self, shared: &kubernetes::Options) -> bool {
        self.route.is_empty() && shared.gateway.is_some()
    }

    fn targets(&self, shared: &kubernetes::Options) -> Vec<Value> {
        match (self.route.as_slice(), &shared.gateway) {
            ([], Some(gateway)) => vec![target_reference("Gateway", gateway)],
            ([], None) => {
                // A policy whose target does not exist is applied without an error, and does
                // nothing.
                eprintln!(
                    "warning: this attaches to the HTTPRoute {}; give --route for another, or --gateway for a whole Gateway",
                    shared.name
                );
                vec![target_reference("HTTPRoute", &shared.name)]
            }
            (routes, _) => {
                routes.iter().map(|route| target_reference("HTTPRoute", route)).collect()
            }
        }
    }
}

fn gateway_name(shared: &kubernetes::Options) -> &str {
    shared.gateway.as_deref().unwrap_or("eg")
}

fn can_deny_unchecked(checked: &Checked) -> bool {
    checked
        .config
        .routes
        .endpoints()
        .all(|it| it.guard.is_some() || matches!(it.mode, Mode::Publish(_)))
}

fn wasm(shared: &kubernetes::Options, checked: &Checked) -> Value {
    let mut image = vec![("url", json!(shared.image))];
    image.extend(shared.pull_secret.as_ref().map(|name| ("pullSecretRef", json!({"name": name}))));
    json!({
        "name": "tokenwright",
        "code": {"type": "Image", "image": Value::from_iter(image)},
        "failOpen": false,
        "env": {"hostKeys": checked.variables},
        "config": checked.document,
    })
}

fn proxy(
    shared: &kubernetes::Options,
    checked: &Checked,
    etcd: Option<&Etcd>,
    others: &[Value],
) -> Value {
    let mut spec = vec![("filterOrder", json!(Order::of(checked).entries()))];
    if !checked.variables.is_empty() {
        // If the Secret lacks a key, the rollout stalls before the policy is applied, and the old
        // pods keep serving.
        let from_secret = |name| json!({"name": name, "valueFrom": {"secretKeyRef": {"name": shared.name, "key": name}}});
        let container = json!({"env": Vec::from_iter(checked.variables.iter().map(from_secret))});
        spec.push(("provider", json!({"type": "Kubernetes", "kubernetes": {"envoyDeployment": {"container": container}}})));
    }
    let clusters =
        Vec::from_iter(etcd.and_then(Etcd::cluster).into_iter().chain(others.iter().cloned()));
    if !clusters.is_empty() {
        let addition = json!({"static_resources": {"clusters": clusters}});
        spec.push(("bootstrap", json!({"type": "Merge", "value": ascii_json(&addition)})));
    }
    spec.into_iter().collect()
}
