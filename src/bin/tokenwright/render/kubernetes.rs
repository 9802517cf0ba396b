//! Manifests for Istio and Envoy Gateway. The field names are those of istio/api
//! (`extensions/v1alpha1`, `networking/v1alpha3`) and of envoyproxy/gateway (`api/v1alpha1`).

use serde_json::{Value, json};

use super::{Manifest, http_filter, variable_list};
use crate::check::Checked;

const EXAMPLE_IMAGE: &str = concat!("registry.example.com/tokenwright:", env!("CARGO_PKG_VERSION"));
const MOUNT: &str = "/var/local/lib/tokenwright";

const NOT_HELD: &str =
    "This resource cannot make Envoy hold headers: a withheld token's error has status 200, a
rewritten request is chunked, and an issue endpoint fails if its route answers before the
request's body has arrived. See \"Holding headers\" in docs/deployment.md.\n";

#[derive(clap::Args)]
#[group(id = "kubernetes")]
#[command(next_help_heading = "For the other targets")]
pub struct Options {
    /// Where you pushed the module's image
    #[arg(long, default_value = EXAMPLE_IMAGE, value_parser = image)]
    image: String,
    /// The name of the resources, and of the Secret with the variables
    #[arg(long, default_value = "tokenwright", value_parser = name)]
    name: String,
    #[arg(long, default_value = "default", value_parser = name)]
    namespace: String,
    /// Istio: the labels of the pods
    #[arg(long, default_value = "app=auth", value_name = "KEY=VALUE,...", value_delimiter = ',', value_parser = label)]
    selector: Vec<(String, String)>,
    /// Envoy Gateway: the Gateway's name
    #[arg(long, default_value = "eg", value_parser = name)]
    gateway: String,
}

impl Options {
    pub(super) fn envoy_filter(&self, checked: &Checked) -> Manifest {
        let manager = json!({"name": "envoy.filters.network.http_connection_manager", "subFilter": {"name": "envoy.filters.http.router"}});
        let spec = json!({
            "workloadSelector": {"labels": self.labels()},
            "configPatches": [{
                "applyTo": "HTTP_FILTER",
                "match": {"context": "SIDECAR_INBOUND", "listener": {"filterChain": {"filter": manager}}},
                "patch": {"operation": "INSERT_BEFORE", "value": http_filter(checked, &format!("{MOUNT}/plugin.wasm"))},
            }],
        });
        let notes = self.preparation(checked, &self.namespace) + &self.sidecar_patch(checked, true);
        Manifest {
            notes,
            documents: vec![self.resource("networking.istio.io/v1alpha3", "EnvoyFilter", spec)],
        }
    }

    pub(super) fn wasm_plugin(&self, checked: &Checked) -> Manifest {
        self.istio_extension(checked, "WasmPlugin", self.istio_wasm(checked))
    }

    pub(super) fn traffic_extension(&self, checked: &Checked) -> Manifest {
        self.istio_extension(
            checked,
            "TrafficExtension",
            vec![("wasm", self.istio_wasm(checked).into_iter().collect())],
        )
    }

    pub(super) fn envoy_gateway(&self, checked: &Checked) -> Manifest {
        const API: &str = "gateway.envoyproxy.io/v1alpha1";
        let policy = json!({
            "targetRefs": [{"group": "gateway.networking.k8s.io", "kind": "Gateway", "name": self.gateway}],
            "wasm": [{
                "name": "tokenwright",
                "code": {"type": "Image", "image": {"url": self.image}},
                "failOpen": false,
                "env": {"hostKeys": checked.variables},
                "config": checked.document,
            }],
        });
        let mut documents = vec![self.resource(API, "EnvoyExtensionPolicy", policy)];
        let mut notes = self.preparation(checked, "envoy-gateway-system");
        if !checked.variables.is_empty() {
            let from_secret = |name| json!({"name": name, "valueFrom": {"secretKeyRef": {"name": self.name, "key": name}}});
            let container =
                json!({"env": Vec::from_iter(checked.variables.iter().map(from_secret))});
            let provider = json!({"type": "Kubernetes", "kubernetes": {"envoyDeployment": {"container": container}}});
            documents.push(self.resource(API, "EnvoyProxy", json!({"provider": provider})));
            notes += "Name the EnvoyProxy below in the Gateway's spec.infrastructure.parametersRef, or merge it\ninto the one that is there.\n\n";
        }
        notes += "The filter runs only where an HTTPRoute matches, so each endpoint's path needs one.\n\n";
        Manifest { notes: notes + NOT_HELD, documents }
    }

    fn istio_wasm(&self, checked: &Checked) -> Vec<(&'static str, Value)> {
        let from_host = |name| json!({"name": name, "valueFrom": "HOST"});
        vec![
            ("url", json!(format!("oci://{}", self.image))),
            ("failStrategy", json!("FAIL_CLOSE")),
            ("vmConfig", json!({"env": Vec::from_iter(checked.variables.iter().map(from_host))})),
            ("pluginConfig", checked.document.clone()),
        ]
    }

    fn istio_extension(
        &self,
        checked: &Checked,
        kind: &str,
        mut spec: Vec<(&str, Value)>,
    ) -> Manifest {
        // Without `match`, Istio applies it to outbound traffic too.
        spec.extend([
            ("selector", json!({"matchLabels": self.labels()})),
            ("match", json!([{"mode": "SERVER"}])),
        ]);
        let notes = self.preparation(checked, &self.namespace)
            + &self.sidecar_patch(checked, false)
            + NOT_HELD;
        Manifest {
            notes,
            documents: vec![self.resource(
                "extensions.istio.io/v1alpha1",
                kind,
                spec.into_iter().collect(),
            )],
        }
    }

    fn resource(&self, api_version: &str, kind: &str, spec: Value) -> Value {
        json!({"apiVersion": api_version, "kind": kind, "metadata": {"name": self.name, "namespace": self.namespace}, "spec": spec})
    }

    fn labels(&self) -> Value {
        self.selector.iter().cloned().collect()
    }

    /// `namespace` is where the proxy's pods run.
    fn preparation(&self, checked: &Checked, namespace: &str) -> String {
        let Self { image, name, .. } = self;
        if image == EXAMPLE_IMAGE {
            eprintln!("warning: {image} is a placeholder; give --image");
        }
        let archive = concat!("tokenwright-", env!("CARGO_PKG_VERSION"), "-oci.tar");
        let mut notes = format!(
            "Before you apply this, push the module's image:\n  skopeo copy oci-archive:{archive} docker://{image}\n\n"
        );
        if !checked.variables.is_empty() {
            notes += &format!("Put {} in a Secret:\n", variable_list(checked));
            notes += &format!(
                "  kubectl -n {namespace} create secret generic {name} --from-env-file=secrets.env\n\n"
            );
        }
        notes
    }

    /// Istio merges a container named istio-proxy into the sidecar that it injects.
    fn sidecar_patch(&self, checked: &Checked, mounts_module: bool) -> String {
        let (mut container, mut pod) = (Vec::new(), Vec::new());
        if !checked.variables.is_empty() {
            container.push(("envFrom", json!([{"secretRef": {"name": self.name}}])));
        }
        if mounts_module {
            container.push((
                "volumeMounts",
                json!([{"name": "tokenwright", "mountPath": MOUNT, "readOnly": true}]),
            ));
            pod.push((
                "volumes",
                json!([{"name": "tokenwright", "image": {"reference": self.image}}]),
            ));
        }
        if container.is_empty() {
            return String::new();
        }
        container.extend([("name", json!("istio-proxy")), ("image", json!("auto"))]);
        pod.push(("containers", json!([Value::from_iter(container)])));
        let patch = json!({"spec": {"template": {"spec": Value::from_iter(pod)}}});
        let what = if mounts_module {
            "Mount the image in the sidecar (this takes Kubernetes' image volumes)"
        } else {
            "Give the Secret to the sidecar"
        };
        format!(
            "{what}:\n  kubectl -n {} patch deployment DEPLOYMENT -p '{patch}'\n\n",
            self.namespace
        )
    }
}

// These also go into shell commands in the notes, so they admit nothing that needs quoting.

fn name(text: &str) -> Result<String, &'static str> {
    made_of(text, "-.")
        .filter(|_| text == text.to_lowercase())
        .ok_or("use lower-case letters, digits, '-' and '.'")
}

fn image(text: &str) -> Result<String, &'static str> {
    made_of(text.strip_prefix("oci://").unwrap_or(text), "-._/:@")
        .ok_or("write it like registry.example.com/tokenwright:1")
}

fn label(text: &str) -> Result<(String, String), &'static str> {
    let pair = text
        .split_once('=')
        .and_then(|(key, value)| made_of(key, "-._/").zip(made_of(value, "-._")));
    pair.ok_or("write it like app=auth")
}

fn made_of(text: &str, punctuation: &str) -> Option<String> {
    (!text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c)))
        .then(|| text.into())
}
