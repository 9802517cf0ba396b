//! Getting an answer from whichever member has one.
//!
//! The proxy picks a member for each call, and without health checks it picks dead ones too. So a
//! call that fails is made again, and one that stays silent gets a rival while it goes on waiting.
//! Every request must therefore be safe to apply twice, and late.

use std::{cell::Cell, future::poll_fn, task::Poll};

use super::gateway::Failure;
use crate::{platform::Later, store::Session};

/// With one member of three dead, all of them go to it twice in a million times.
const ATTEMPTS: u32 = 12;

const LEAST_PATIENCE: u64 = 50;

/// The usual time of one kind of call, in milliseconds. A slow etcd thus gets no flood of rivals.
pub struct Pace(Cell<u64>);

impl Pace {
    pub fn new(expected: u64) -> Self {
        Self(Cell::new(expected))
    }

    /// The first result that is not [`Failure::Member`], or else the last.
    pub async fn race<'a, T>(
        &self,
        session: Session<'a>,
        attempt: &dyn Fn() -> Later<'a, Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let platform = session.platform;
        // A stall must not leave the pace so slow that a silent member gets no rival in time.
        let most_patience = session.timeout().unwrap_or(0) / 16;
        let mut running = Vec::new();
        let (mut made, mut alarm) = (0_u32, None::<Later<()>>);
        let mut is_time = true;
        poll_fn(|context| {
            loop {
                if is_time {
                    running.push((platform.now(), attempt()));
                    made += 1;
                    // The later ones spread out, to outlast an election.
                    let patience = (3 * self.0.get()).min(most_patience).max(LEAST_PATIENCE)
                        * u64::from(made.saturating_sub(4).max(1));
                    alarm = (made < ATTEMPTS).then(|| platform.sleep(patience));
                }
                let mut at = 0;
                while let Some((start, call)) = running.get_mut(at) {
                    match call.as_mut().poll(context) {
                        Poll::Pending => at += 1,
                        Poll::Ready(Err(Failure::Member(error))) => {
                            drop(running.remove(at));
                            let is_spent = made == ATTEMPTS && running.is_empty();
                            if is_spent || session.time_left().is_err() {
                                return Poll::Ready(Err(Failure::Member(error)));
                            }
                            // The first few follow at once.
                            alarm = (made < ATTEMPTS).then(|| platform.sleep((1 << made) / 8));
                        }
                        Poll::Ready(result) => {
                            self.0.set((3 * self.0.get() + platform.now().since(*start)) / 4);
                            return Poll::Ready(result);
                        }
                    }
                }
                is_time = alarm.as_mut().is_some_and(|it| it.as_mut().poll(context).is_ready());
                if !is_time {
                    return Poll::Pending;
                }
            }
        })
        .await
    }
}
