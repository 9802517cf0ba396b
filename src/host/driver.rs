//! Connects one request's [`StateMachine`] to the proxy. The driver feeds the machine Envoy's
//! callbacks and timer ticks as events, and executes the commands that come back.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::{Rc, Weak},
    task::Poll,
    time::Duration,
};

use futures_lite::future;

use super::{
    admission::{Slot, WaitsFor},
    machine::{Chunk, Command, Direction, Event, FilterStatus, StateMachine},
    properties,
    proxy::{self, Proxy},
    runtime::{self, Task},
    worker::Worker,
};
use crate::{Error, Platform, context::Context, platform::BoxFuture, response::Reply};

/// How long a request may wait for a body without an admission [`Slot`]. The grace period lets a
/// full worker still serve callers whose body is only a packet behind their headers.
const BODY_GRACE_PERIOD: Duration = Duration::from_millis(50);

/// The state machine of one HTTP stream, with the tasks and the admission slot that it uses.
///
/// Executing a command may cause another event at once, so no `RefCell` may stay borrowed while a
/// command runs.
pub struct Driver {
    /// The stream's proxy-wasm context id.
    stream: u32,
    worker: Rc<Worker>,
    machine: RefCell<StateMachine>,
    /// The size of the headers and bodies so far.
    bytes: Cell<usize>,
    /// The request's share of the worker's admission limit, held while the request waits.
    slot: RefCell<Option<Slot>>,
    /// The task that runs the endpoint's service, if the service did not finish at its first poll.
    service: RefCell<Option<Task>>,
    /// The task that sends [`Event::Tick`] while the state machine waits for a body.
    ticker: RefCell<Option<Task>>,
}

impl Driver {
    pub fn new(stream: u32, worker: Rc<Worker>, machine: StateMachine, bytes: usize) -> Rc<Self> {
        Rc::new(Self {
            stream,
            worker,
            machine: RefCell::new(machine),
            bytes: Cell::new(bytes),
            slot: RefCell::default(),
            service: RefCell::default(),
            ticker: RefCell::default(),
        })
    }

    /// Gives `event` to the state machine and executes the resulting commands. Then starts or stops
    /// the tasks, and frees the slot, as the new state requires.
    pub fn handle(self: &Rc<Self>, event: Event) -> FilterStatus {
        let Worker { config, holding, runtime, .. } = &*self.worker;
        let (was_waiting, mut has_lost_slot) = (self.awaited_body().is_some(), false);
        if let Event::Chunk(direction, Chunk::Data { size, .. }) = event {
            has_lost_slot = !self.grow(direction, size);
        }
        let (commands, filter_status) =
            self.machine.borrow_mut().step(event, config, holding, &Proxy);
        for command in commands.0 {
            self.execute(command);
        }
        let is_serving = self.machine.borrow().is_serving();
        if !is_serving && self.service.take().is_some() {
            runtime.run_soon();
        }
        match self.awaited_body() {
            Some(direction) if !was_waiting || has_lost_slot => self.start_ticker(direction),
            Some(_) => {}
            None => {
                self.ticker.take();
                self.slot.borrow_mut().take_if(|_| !is_serving);
            }
        }
        filter_status
    }

    fn execute(self: &Rc<Self>, command: Command) {
        match command {
            Command::SetHeader(direction, name, value) => {
                direction.set_header(name, value.as_deref())
            }
            Command::ReplaceResponseHeaders(headers) => proxy::replace_response_headers(&headers),
            Command::Write { direction, replaced_len, data } => {
                direction.write(replaced_len, &data)
            }
            Command::ClearTrailers(direction) => direction.clear_trailers(),
            Command::Resume(direction) => direction.resume(),
            Command::Reset => proxy::reset(),
            Command::Reply(reply) => proxy::send(&reply),
            Command::SetAuditRecord(record) => {
                properties::set_filter_state(properties::AUDIT, &record)
            }
            Command::Count(endpoint, event) => self.worker.count(endpoint, event),
            Command::CountWould(endpoint, outcome) => self.worker.count_would(endpoint, outcome),
            Command::Log(message) => self.worker.error_log.log(message),
            Command::SaveRedirect(redirect) => self.worker.redirects.save(*redirect),
            Command::Serve(service, endpoint, request) => {
                let config = Rc::clone(&self.worker.config);
                self.serve(Box::pin(async move {
                    let (config, endpoint, request) = (&*config, &*endpoint, &*request);
                    service.answer(Context { config, endpoint, request, platform: &Proxy }).await
                }));
            }
        }
    }

    /// Polls the service's future once. A pending future becomes a task if the worker has room for
    /// another waiting request, and otherwise the request is refused as overloaded.
    fn serve(self: &Rc<Self>, mut answer: BoxFuture<'static, Result<Reply, Error>>) {
        let runtime = &self.worker.runtime;
        if self.on_service_polled(runtime.poll_once(&mut answer)).is_ready() {
            return;
        }
        if self.admit(WaitsFor::Server) {
            let driver = Rc::downgrade(self);
            let task = poll_fn(move |context| match driver.upgrade() {
                Some(driver) => driver.on_service_polled(answer.as_mut().poll(context)),
                None => Poll::Ready(()),
            });
            self.service.replace(Some(runtime.spawn(self.stream, Box::pin(task))));
        } else {
            self.handle(Event::Served(Err(Error::overloaded())));
        }
        runtime.run_soon();
    }

    /// Gives the state machine the audit events from one poll of the service, and then the
    /// service's result if it is ready.
    fn on_service_polled(self: &Rc<Self>, polled: Poll<Result<Reply, Error>>) -> Poll<()> {
        for event in proxy::take_audit_events() {
            self.handle(Event::Audit(event));
        }
        polled.map(|result| _ = self.handle(Event::Served(result)))
    }

    /// Arranges ticks for the wait for a body. Most bodies follow their headers at once, so the
    /// task is spawned only if the body is still missing at the root context's next callback.
    fn start_ticker(self: &Rc<Self>, direction: Direction) {
        let (Worker { runtime, holding, .. }, weak) = (&*self.worker, Rc::downgrade(self));
        self.ticker.take();
        let start = move || {
            if let Some(driver) = weak.upgrade().filter(|it| it.awaited_body() == Some(direction)) {
                let task =
                    driver.worker.runtime.spawn(driver.stream, Box::pin(ticker(weak, direction)));
                driver.ticker.replace(Some(task));
            }
        };
        runtime.defer(
            self.next_tick().unwrap_or(BODY_GRACE_PERIOD).min(2 * BODY_GRACE_PERIOD),
            Box::new(start),
        );
        // On a host that does not hold headers, the body has most likely arrived with the headers,
        // and Envoy will not deliver it until the headers are forwarded.
        if direction == Direction::Request && holding.is_known_not_to_hold() {
            runtime.run_soon();
        }
    }

    /// Accounts for `size` more bytes of body. Returns false if the bytes did not fit and the
    /// request has lost its slot as a result.
    fn grow(&self, direction: Direction, size: usize) -> bool {
        self.bytes.set(self.bytes.get().saturating_add(size));
        self.slot.borrow_mut().take_if(|slot| !slot.grow(sender_of(direction), size)).is_none()
    }

    /// Tries to get a slot if the request has none. Returns whether the request holds a slot.
    fn admit(&self, waits_for: WaitsFor) -> bool {
        let mut slot = self.slot.borrow_mut();
        if slot.is_none() {
            *slot = self.worker.admission.admit(waits_for, self.bytes.get());
        }
        slot.is_some()
    }

    fn awaited_body(&self) -> Option<Direction> {
        self.machine.borrow().awaited_body()
    }

    fn next_tick(&self) -> Option<Duration> {
        self.machine.borrow().next_tick(self.worker.admission.waiting())
    }
}

/// Sends ticks to the state machine until the body has arrived or timed out. Sends
/// [`Event::Overloaded`] instead if the request gets no slot within the grace period, or is
/// evicted.
async fn ticker(weak: Weak<Driver>, direction: Direction) {
    let (mut since, mut eviction) = (None, None);
    while let Some(driver) = weak.upgrade() {
        let now = Proxy.now();
        driver.handle(Event::Tick(now));
        let Some(mut pause) = driver.next_tick() else { return };
        let waited = now.duration_since(*since.get_or_insert(now));
        if !driver.admit(sender_of(direction)) {
            if waited >= BODY_GRACE_PERIOD {
                driver.handle(Event::Overloaded);
                return;
            }
            pause = pause.min(BODY_GRACE_PERIOD - waited);
        } else if direction == Direction::Request {
            eviction.get_or_insert_with(|| driver.worker.admission.eviction());
        }
        drop(driver);
        let evicted = async {
            match &mut eviction {
                Some(listener) => listener.await,
                None => future::pending().await,
            }
            true
        };
        let slept = async {
            runtime::sleep(pause).await;
            false
        };
        if future::or(evicted, slept).await {
            weak.upgrade().map(|driver| driver.handle(Event::Overloaded));
            return;
        }
    }
}

/// The party that sends the body in this direction.
fn sender_of(direction: Direction) -> WaitsFor {
    match direction {
        Direction::Request => WaitsFor::Client,
        Direction::Response => WaitsFor::Server,
    }
}
