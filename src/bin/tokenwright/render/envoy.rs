//! A bootstrap for a standalone Envoy.

use std::{
    env,
    net::SocketAddr,
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokenwright::endpoint::Mode;

use super::{
    Manifest,
    cluster::{Server, address},
    etcd::Etcd,
    filter, matcher,
    parts::FilterInstance,
    routes::Upstream,
    variable_list,
};

const FILTER_NAME: &str = "tokenwright";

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
    /// Serve Envoy's admin interface, with the counters
    #[arg(long, value_name = "IP:PORT")]
    admin: Option<SocketAddr>,
}

impl Options {
    pub(super) fn bootstrap(
        &self,
        copy: &FilterInstance,
        etcd: Option<&Etcd>,
        others: &[Value],
        ca_file: &str,
    ) -> Result<Manifest> {
        let checked = copy.checked;
        let needs_server =
            checked.config.routes.endpoints().any(|endpoint| {
                matches!(endpoint.mode, Mode::Rewrite(_)) || endpoint.guard.is_some()
            });
        ensure!(
            !needs_server || self.upstream.is_some(),
            "a guard or a rewrite endpoint needs a server behind it; give --upstream HOST:PORT"
        );
        ensure!(
            etcd.is_none_or(|etcd| etcd.name != "upstream"),
            "the cluster name \"upstream\" is taken; give store.cluster another"
        );
        let has_streams = checked.config.routes.endpoints().any(|it| it.guard.is_some());
        let upstream = self.upstream.as_ref().map(|server| Upstream { server, has_streams });
        // A trusted issuer may use the upstream's cluster, which must not be defined twice.
        let others = others
            .iter()
            .filter(|it| self.upstream.is_none() || it.get("name") != Some(&json!("upstream")));
        let own = upstream.iter().flat_map(|it| it.clusters(ca_file));
        let clusters =
            Vec::from_iter(own.chain(etcd.map(Etcd::cluster_or_local)).chain(others.cloned()));
        let filter = filter::typed_config(copy, filter::local_file(&self.module()?));
        let mut routes = Vec::from_iter(upstream.iter().flat_map(Upstream::routes));
        if let Some(words) = matcher::words(copy) {
            let bypassing =
                routes.iter().map(|it| matcher::bypassing_route(it, &words, FILTER_NAME));
            routes = [bypassing.collect(), routes].concat();
        }
        let manager = json!({
            "@type": "type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
            "stat_prefix": "tokenwright",
            "use_remote_address": true,
            "access_log": [{"name": "envoy.access_loggers.stdout", "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog",
                "log_format": {"text_format_source": {"inline_string": LOG_FORMAT}},
            }}],
            "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
            "http_filters": [{"name": FILTER_NAME, "typed_config": filter}, {"name": "envoy.filters.http.router", "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.filters.http.router.v3.Router",
            }}],
        });
        let resources = json!({
            "listeners": [{
                "name": "tokenwright",
                "address": address(self.listen.ip(), self.listen.port()),
                "filter_chains": [{"filters": [{"name": "envoy.filters.network.http_connection_manager", "typed_config": manager}]}],
            }],
            "clusters": clusters,
        });
        let admin = self
            .admin
            .map(|admin| ("admin", json!({"address": address(admin.ip(), admin.port())})));
        let mut notes = String::from("Run this with `envoy -c FILE`, on Envoy 1.35 or later.\n");
        if !checked.variables.is_empty() {
            notes += &format!("Envoy's environment needs: {}\n", variable_list(checked));
        }
        let admin_flag =
            self.admin.map(|admin| format!(" --admin http://{admin}")).unwrap_or_default();
        notes += &format!(
            "Then check it: tokenwright verify CONFIG --url http://{}{admin_flag} --wait\n",
            self.listen
        );
        Ok(Manifest {
            notes,
            documents: vec![admin.into_iter().chain([("static_resources", resources)]).collect()],
        })
    }

    /// The module's absolute path. A path from `--wasm` need not exist on this machine, because
    /// Envoy may run elsewhere.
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
