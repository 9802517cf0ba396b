//! WasmPlugin, and TrafficExtension which succeeds it.

use serde_json::{Value, json};

use super::placement::Placement;
use crate::{check::Checked, render::kubernetes};

type Members = Vec<(&'static str, Value)>;

pub fn wasm_plugin(place: &Placement, shared: &kubernetes::Options, checked: &Checked) -> Value {
    resource("WasmPlugin", place, shared, wasm(shared, checked))
}

pub fn traffic_extension(
    place: &Placement,
    shared: &kubernetes::Options,
    checked: &Checked,
) -> Value {
    resource(
        "TrafficExtension",
        place,
        shared,
        vec![("wasm", Value::from_iter(wasm(shared, checked)))],
    )
}

fn resource(
    kind: &str,
    place: &Placement,
    shared: &kubernetes::Options,
    mut spec: Members,
) -> Value {
    // Without `match`, Istio applies it to a sidecar's outbound traffic too.
    spec.extend([
        place.attachment("selector", "matchLabels"),
        ("match", json!([{"mode": place.mode()}])),
    ]);
    shared.resource("extensions.istio.io/v1alpha1", kind, Value::from_iter(spec))
}

fn wasm(shared: &kubernetes::Options, checked: &Checked) -> Members {
    let from_host = |name| json!({"name": name, "valueFrom": "HOST"});
    let mut wasm = vec![
        ("url", json!(format!("oci://{}", shared.image))),
        ("failStrategy", json!("FAIL_CLOSE")),
        ("vmConfig", json!({"env": Vec::from_iter(checked.variables.iter().map(from_host))})),
        ("pluginConfig", checked.document.clone()),
    ];
    wasm.extend(shared.pull_secret.as_ref().map(|name| ("imagePullSecret", json!(name))));
    wasm
}
