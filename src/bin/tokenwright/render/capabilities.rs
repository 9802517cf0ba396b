//! Sparing a configuration of guards the response callbacks, which a guard does not need.
//!
//! Envoy skips a callback that a plugin's `capability_restriction_config` leaves out. That setting
//! is an allow list, so it has to name everything else that the module imports or exports.

use serde_json::{Value, json};

const WASI: &str = "environ_get environ_sizes_get fd_write proc_exit random_get";

/// These and [`CALLBACKS`] are written without their prefixes.
const HOST_CALLS: &str = "add_header_map_value call_foreign_function close_stream continue_stream \
    define_metric dequeue_shared_queue done enqueue_shared_queue get_buffer_bytes \
    get_current_time_nanoseconds get_header_map_pairs get_header_map_value get_property \
    get_shared_data get_status grpc_call grpc_cancel grpc_close grpc_send grpc_stream http_call \
    increment_metric log register_shared_queue remove_header_map_value replace_header_map_value \
    resolve_shared_queue send_local_response set_buffer_bytes set_effective_context \
    set_header_map_pairs set_property set_shared_data set_tick_period_milliseconds";

const CALLBACKS: &str = "configure context_create delete http_call_response memory_allocate \
    queue_ready request_body request_headers request_trailers tick vm_start";

/// The value of `capability_restriction_config`.
pub fn without_response_callbacks() -> Value {
    let groups = [("", WASI), ("proxy_", HOST_CALLS), ("proxy_on_", CALLBACKS)];
    let allowed = groups.into_iter().flat_map(|(prefix, names)| {
        names.split(' ').map(move |name| (format!("{prefix}{name}"), json!({})))
    });
    json!({"allowed_capabilities": Value::from_iter(allowed)})
}
