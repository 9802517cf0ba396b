//! A bootstrap for a standalone Envoy.

use std::{
    env,
    net::{IpAddr, SocketAddr},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokenwright::endpoint::Mode;

use super::{Manifest, http_filter, variable_list};
use crate::check::Checked;

/// The path is logged without its query, where `allow_query` puts credentials.
const LOG_FORMAT: &str = "[%START_TIME%] %DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT% %REQ(:METHOD)% %PATH(NQ)% \
                          %RESPONSE_CODE% %FILTER_STATE(wasm.tokenwright.audit:PLAIN)%\n";

#[derive(clap::Args)]
#[group(id = "envoy")]
#[command(next_help_heading = "For envoy")]
pub struct Options {
    /// The module [default: the one installed with this command]
    #[arg(long, value_name = "FILE")]
    wasm: Option<PathBuf>,
    /// The address to serve on
    #[arg(long, default_value = "127.0.0.1:10000", value_name = "IP:PORT")]
    listen: SocketAddr,
    /// Where rewrite endpoints and all other traffic go: HOST:PORT, or an http or https URL
    #[arg(long, value_name = "SERVER", value_parser = Server::parse)]
    upstream: Option<Server>,
    /// Where etcd is, if that is the store
    #[arg(long, default_value = "127.0.0.1:2379", value_name = "SERVER", value_parser = Server::parse)]
    etcd: Server,
    /// Serve Envoy's admin interface, with the counters
    #[arg(long, value_name = "IP:PORT")]
    admin: Option<SocketAddr>,
    /// The authorities that an https server is checked against
    #[arg(long, default_value = "/etc/ssl/certs/ca-certificates.crt", value_name = "FILE")]
    ca_file: String,
}

#[derive(Clone)]
struct Server {
    host: String,
    port: u16,
    is_tls: bool,
}

impl Options {
    pub(super) fn bootstrap(&self, checked: &Checked) -> Result<Manifest> {
        let rewrites = checked
            .config
            .routes
            .endpoints()
            .any(|endpoint| matches!(endpoint.mode, Mode::Rewrite(_)));
        ensure!(
            !rewrites || self.upstream.is_some(),
            "a rewrite endpoint needs a server behind it; give --upstream HOST:PORT"
        );
        let etcd = checked.document.pointer("/store/cluster").and_then(Value::as_str);
        ensure!(
            etcd != Some("upstream"),
            "the cluster name \"upstream\" is taken; give store.cluster another"
        );
        let servers = self
            .upstream
            .iter()
            .map(|server| ("upstream", server))
            .chain(etcd.map(|name| (name, &self.etcd)));
        let route = self.upstream.as_ref().map(|server| {
            // A server behind TLS is usually one of many at its address.
            json!({"match": {"prefix": "/"}, "route": {"cluster": "upstream", "auto_host_rewrite": server.is_tls}})
        });
        let manager = json!({
            "@type": "type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
            "stat_prefix": "tokenwright",
            "use_remote_address": true,
            "access_log": [{"name": "envoy.access_loggers.stdout", "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog",
                "log_format": {"text_format_source": {"inline_string": LOG_FORMAT}},
            }}],
            "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": Vec::from_iter(route)}]},
            "http_filters": [http_filter(checked, &self.module()?), {"name": "envoy.filters.http.router", "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.filters.http.router.v3.Router",
            }}],
        });
        let resources = json!({
            "listeners": [{
                "name": "tokenwright",
                "address": address(self.listen.ip(), self.listen.port()),
                "filter_chains": [{"filters": [{"name": "envoy.filters.network.http_connection_manager", "typed_config": manager}]}],
            }],
            "clusters": Vec::from_iter(servers.map(|(name, server)| server.cluster(name, &self.ca_file))),
        });
        let admin = self
            .admin
            .map(|admin| ("admin", json!({"address": address(admin.ip(), admin.port())})));
        let mut notes = String::from("Run this with `envoy -c FILE`, on Envoy 1.35 or later.\n");
        if !checked.variables.is_empty() {
            notes += &format!("Envoy's environment needs: {}\n", variable_list(checked));
        }
        Ok(Manifest {
            notes,
            documents: vec![admin.into_iter().chain([("static_resources", resources)]).collect()],
        })
    }

    /// A given path need not exist here, since Envoy may run elsewhere.
    fn module(&self) -> Result<String> {
        let installed = || {
            let folder = env::current_exe().ok()?.parent().map(Path::to_owned)?;
            ["tokenwright.wasm", "../lib/tokenwright/tokenwright.wasm"]
                .iter()
                .find_map(|it| folder.join(it).canonicalize().ok())
        };
        let module = self
            .wasm
            .clone()
            .or_else(installed)
            .context("tokenwright.wasm is not beside this command; give --wasm")?;
        Ok(path::absolute(module)?.to_str().context("the module's path is not UTF-8")?.to_owned())
    }
}

impl Server {
    fn parse(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "write HOST:PORT, or an http or https URL without a path";
        let (scheme, authority) =
            text.trim_end_matches('/').split_once("://").unwrap_or(("", text));
        let (host, port) =
            match (authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')), scheme) {
                (Some((host, port)), "" | "http" | "https") => {
                    (host, port.parse().map_err(|_| FORM)?)
                }
                (None, "http") => (authority, 80),
                (None, "https") => (authority, 443),
                _ => return Err(FORM),
            };
        let host = host.trim_matches(['[', ']']);
        let is_name = !host.is_empty()
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        (is_name || host.parse::<IpAddr>().is_ok())
            .then(|| Self { host: host.into(), port, is_tls: scheme == "https" })
            .ok_or(FORM)
    }

    fn cluster(&self, name: &str, ca_file: &str) -> Value {
        let is_address = self.host.parse::<IpAddr>().is_ok();
        let endpoint = json!({"endpoint": {"address": address(&self.host, self.port)}});
        let mut cluster = vec![
            ("name", json!(name)),
            ("type", json!(if is_address { "STATIC" } else { "STRICT_DNS" })),
            ("dns_lookup_family", json!("V4_PREFERRED")),
            (
                "load_assignment",
                json!({"cluster_name": name, "endpoints": [{"lb_endpoints": [endpoint]}]}),
            ),
        ];
        let identity = json!({"san_type": if is_address { "IP_ADDRESS" } else { "DNS" }, "matcher": {"exact": self.host}});
        let tls = json!({"name": "envoy.transport_sockets.tls", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
            "sni": if is_address { "" } else { &self.host },
            "common_tls_context": {
                "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
                "validation_context": {"trusted_ca": {"filename": ca_file}, "match_typed_subject_alt_names": [identity]},
            },
        }});
        cluster.extend(self.is_tls.then_some(("transport_socket", tls)));
        cluster.into_iter().collect()
    }
}

fn address(host: impl ToString, port: u16) -> Value {
    json!({"socket_address": {"address": host.to_string(), "port_value": port}})
}
