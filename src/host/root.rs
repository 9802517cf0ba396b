//! The plugin's root context. It loads the configuration, creates the HTTP contexts, and passes
//! timer ticks, queue wakeups and HTTP call responses to the runtime.

use std::{ffi::OsString, rc::Rc, time::Duration};

use log::{Level, error, log};
use proxy_wasm::{
    traits::{Context, HttpContext, RootContext},
    types::ContextType,
};

use super::{counters::RunningGauge, properties, proxy::Proxy, stream::Stream, worker::Worker};
use crate::{
    Config, Platform, config,
    digest::digest,
    endpoint::{MATCHED, Part, REQUEST_ONLY, Unmatched},
    keys::Key,
};

/// The root context of one configuration in one VM.
#[derive(Default)]
pub struct Root {
    /// `None` until a configuration has loaded.
    worker: Option<Rc<Worker>>,
    /// The name of the [`RunningGauge`], which is not raised until the first tick. Envoy also tests
    /// each configuration in a VM that it then drops without notice. That VM would never lower the
    /// gauge, but it never gets a tick either.
    gauge_name: Option<String>,
    running: Option<RunningGauge>,
    /// Whether the VM's configuration says that Envoy makes no response callbacks.
    is_request_only: bool,
}

impl Context for Root {
    fn on_http_call_response(
        &mut self,
        token: u32,
        header_count: usize,
        body_size: usize,
        _: usize,
    ) {
        if let Some(worker) = &self.worker {
            worker.runtime.on_call_response(token, header_count, body_size);
        }
    }
}

impl RootContext for Root {
    fn on_vm_start(&mut self, _size: usize) -> bool {
        self.is_request_only =
            self.get_vm_configuration().is_some_and(|it| it == REQUEST_ONLY.as_bytes());
        true
    }

    fn on_configure(&mut self, _size: usize) -> bool {
        let parsed = config::parse(&self.get_plugin_configuration().unwrap_or_default());
        let gauge_name = parsed.as_ref().ok().map(config::gauge_name);
        let (config, report) = Config::load_parsed(parsed, &|name| {
            std::env::var_os(name).map(OsString::into_encoded_bytes)
        });
        for problem in &report.errors {
            error!("tokenwright: configuration refused: {problem}");
        }
        let Some(config) = config else { return false };
        if let Some(path) = unreachable_path(&config) {
            error!(
                "tokenwright: configuration refused: the matcher before the filter would keep {path} from it; render the configuration again"
            );
            return false;
        }
        if self.is_request_only && config.routes.endpoints().any(|it| it.guard.is_none()) {
            error!(
                "tokenwright: configuration refused: this plugin is set up for guards alone, and sees no responses; render the configuration again"
            );
            return false;
        }
        let warnings = report.warnings.iter().map(|problem| (Level::Warn, problem.to_string()));
        let notes: Vec<_> =
            warnings.chain(config.keys.iter().filter_map(|key| offload(key))).collect();
        if should_log(&notes) {
            for (level, note) in &notes {
                log!(*level, "tokenwright: {note}");
            }
        }
        let (worker, is_request_only) = (Some(Worker::start(config)), self.is_request_only);
        *self = Self { worker, gauge_name, running: None, is_request_only };
        true
    }

    fn on_tick(&mut self) {
        if let Some(name) = self.gauge_name.take() {
            self.running = Some(RunningGauge::raise(&name));
        }
        if let Some(worker) = &self.worker {
            worker.on_tick();
        }
    }

    fn on_queue_ready(&mut self, queue: u32) {
        if let Some(worker) = &self.worker {
            worker.runtime.on_wakeup(queue);
        }
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }

    fn create_http_context(&self, id: u32) -> Option<Box<dyn HttpContext>> {
        Some(Box::new(Stream::new(id, self.worker.clone())))
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        if let Some(worker) = &self.worker {
            worker.shut_down();
        }
    }
}

/// Names traffic that the filter must see, but that the Envoy matcher in front of it would not send
/// there: an endpoint's path, or unmatched requests if they are to be refused.
///
/// This happens when the configuration is edited by hand after the matcher was rendered. The
/// plugin's `root_id` lists the strings that the matcher looks for in a path.
fn unreachable_path(config: &Config) -> Option<&str> {
    let root_id = String::from_utf8(properties::property(&["plugin_root_id"])?).ok()?;
    let words = root_id.strip_prefix(MATCHED)?.split_whitespace();
    if config.routes.unmatched() == Unmatched::Refuse {
        return Some("unmatched requests");
    }
    let is_reached = |literal: &&str| words.clone().any(|word| literal.contains(word));
    let mut served =
        config.routes.literals().filter(|(it, _)| it.guard.is_none() || config.part != Part::Rest);
    served.find(|(_, literals)| !literals.iter().any(is_reached)).map(|(it, _)| it.path.as_str())
}

/// Moves a key's signing and verifying to Envoy where Envoy can do them, and returns a log line
/// that says where each runs. `None` for an algorithm that Envoy does not offer.
fn offload(key: &Key) -> Option<(Level, String)> {
    let placement = key.offload(&Proxy)?;
    let place = |in_proxy| if in_proxy { "Envoy" } else { "Wasm" };
    let (signs, verifies) = (place(placement.proxy_signs), place(placement.proxy_verifies));
    let note = format!(
        "key {:?} ({}) signs in {signs} and verifies in {verifies}",
        key.id,
        key.algorithm.name()
    );
    if key.algorithm.is_rsa() && !placement.proxy_signs {
        let fix = "use Envoy 1.37 or later, or an EdDSA or ES256 key";
        return Some((
            Level::Warn,
            format!("{note}, so each token blocks a worker for over 10 ms; {fix}"),
        ));
    }
    Some((Level::Info, note))
}

/// Whether this worker should log the configuration's warnings and notes.
///
/// Every worker loads the configuration, but logging the notes once is enough. So the first worker
/// records their digest in shared data, which silences the same notes for a minute. Only 256 keys
/// are used, because shared data can never be deleted.
fn should_log(notes: &[(Level, String)]) -> bool {
    const QUIET: Duration = Duration::from_mins(1);
    let digest = digest(format!("{notes:?}").as_bytes());
    let key = format!("tokenwright/warned/{}", digest[0]);
    let now = Proxy.now();
    let (told, revision) = Proxy.shared(&key);
    let quiet_until =
        told.strip_prefix(&digest).and_then(|until| until.try_into().ok()).map(u64::from_be_bytes);
    quiet_until.is_none_or(|until| now.0 >= until)
        && Proxy.swap_shared(
            &key,
            &[&digest[..], &(now + QUIET).0.to_be_bytes()].concat(),
            revision,
        )
}
