//! Runs one exchange: gives it the proxy's events, and carries out its orders.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    task::Poll,
};

use super::{
    exchange::{Event, Exchange, Flow, Order, Side},
    proxy::{self, Proxy},
    task::{Answer, Task},
    worker::{Waiter, Worker},
};
use crate::{Error, context::Context, response::Reply, time::Timestamp};

/// An order may lead straight to another event, so nothing stays borrowed during one.
pub struct Driver {
    worker: Rc<Worker>,
    exchange: RefCell<Exchange>,
    task: RefCell<Option<Task<Result<Reply, Error>>>>,
    last_look: Cell<Timestamp>,
}

impl Driver {
    pub fn new(worker: Rc<Worker>, exchange: Exchange) -> Self {
        Self {
            worker,
            exchange: RefCell::new(exchange),
            task: RefCell::default(),
            last_look: Cell::default(),
        }
    }

    pub fn handle(&self, event: Event) -> Flow {
        let Worker { config, holding, .. } = &*self.worker;
        let is_first = matches!(event, Event::Headers { side: Side::Request, .. });
        let (orders, flow) = self.exchange.borrow_mut().step(event, config, holding, &Proxy);
        for order in orders.0 {
            self.carry_out(order);
        }
        if !self.exchange.borrow().is_serving() {
            self.task.take();
        }
        self.worker.tick_within(self.next_look());
        if is_first && holding.keeps_bodies_back() && self.exchange.borrow().next_look().is_some() {
            // The body has most likely come with the headers.
            self.worker.bell.ring();
        }
        flow
    }

    fn run(&self, mut task: Task<Result<Reply, Error>>, answer: Option<Answer>) {
        let result = task.resume(answer);
        self.worker.follow_up(&mut task);
        for incident in task.take_incidents() {
            self.handle(Event::Incident(incident));
        }
        match result {
            Poll::Ready(result) => _ = self.handle(Event::Served(result)),
            Poll::Pending => {
                self.task.replace(Some(task));
                self.worker.tick_within(self.next_look());
            }
        }
    }

    fn carry_out(&self, order: Order) {
        match order {
            Order::SetHeader(side, name, value) => side.set_header(name, value.as_deref()),
            Order::ReplaceResponseHeaders(headers) => proxy::replace_response_headers(&headers),
            Order::Write { side, over, data } => side.write(over, &data),
            Order::ClearTrailers(side) => side.clear_trailers(),
            Order::Resume(side) => side.resume(),
            Order::Reset => proxy::reset(),
            Order::Reply(reply) => proxy::send(&reply),
            Order::Audit(record) => proxy::set_filter_state(proxy::AUDIT, &record),
            Order::Count(endpoint, event) => self.worker.count(endpoint, event),
            Order::Log(message) => self.worker.faults.log(message),
            Order::Bequeath(redirect) => self.worker.redirects.bequeath(*redirect),
            Order::Serve(service, endpoint, request) => {
                let worker = Rc::clone(&self.worker);
                let task = Task::new(async move {
                    let (config, platform) = (&worker.config, &Proxy);
                    service
                        .answer(Context {
                            config,
                            endpoint: &endpoint,
                            request: &request,
                            platform,
                        })
                        .await
                });
                self.run(task, None);
            }
        }
    }
}

impl Waiter for Driver {
    fn next_look(&self) -> Option<u64> {
        match &*self.task.borrow() {
            Some(task) => task.next_look(),
            None => self.exchange.borrow().next_look(),
        }
    }

    fn is_due(&self, now: Timestamp) -> bool {
        // The timer's own slack must not cost a whole period.
        let waited = now.0.abs_diff(self.last_look.get().0) + 1;
        match &*self.task.borrow() {
            Some(task) => task.is_due(now),
            None => self.next_look().is_some_and(|pause| waited >= pause),
        }
    }

    fn on_tick(&self, now: Timestamp) {
        self.last_look.set(now);
        match self.task.take() {
            Some(task) => self.run(task, None),
            None => _ = self.handle(Event::Tick(now)),
        }
    }

    fn awaits(&self, token: u32) -> bool {
        self.task.borrow().as_ref().is_some_and(|task| task.awaits(token))
    }

    fn on_answer(&self, answer: Answer) {
        let task = self.task.borrow_mut().take_if(|task| task.awaits(answer.0));
        if let Some(task) = task {
            self.run(task, Some(answer));
        }
    }
}
