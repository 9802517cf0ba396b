//! Counting wrong secrets and passwords for each name and address, across all workers.
//!
//! Shared data can never be deleted, so the counts live in a fixed number of pages. A random salt
//! keeps a caller from aiming at a page, and a password that was typed as a name from being found.

use std::{cell::OnceCell, net::IpAddr};

use crate::{
    Platform,
    digest::digest_of,
    error::{Code, Error},
    platform::Incident,
    time::Timestamp,
};

const PREFIX: &str = "tokenwright/guesses1/";
const PAGES: u16 = 1024;
const PAGE_SLOTS: usize = 64;

/// Each failed attempt means that another worker succeeded, so this is never reached in practice.
const ATTEMPTS: usize = 1000;

/// How long a password waits for the checks before it, in milliseconds.
const PATIENCE: u64 = 5000;

pub(crate) struct Guessing {
    max_failures: u64,
    window: u64,
    salt: OnceCell<Vec<u8>>,
}

/// One caller's tries at one name.
pub(crate) struct Guess<'a> {
    limit: &'a Guessing,
    platform: &'a dyn Platform,
    page: String,
    tag: u64,
    /// It is among the entry's `under_way`, until it is dropped.
    is_under_way: bool,
}

#[derive(Clone, Copy)]
struct Entry {
    tag: u64,
    until: u64,
    failures: u64,
    under_way: u64,
}

impl Guessing {
    pub fn new(max_failures: u32, window: u64) -> Self {
        Self { max_failures: max_failures.into(), window, salt: OnceCell::new() }
    }

    /// Fails with 429 if the caller has used up its guesses at `name`, which is of this `kind`.
    pub fn admit<'a>(
        &'a self,
        kind: &str,
        name: &str,
        platform: &'a dyn Platform,
    ) -> Result<Guess<'a>, Error> {
        let address = match platform.peer().map(|peer| peer.to_canonical()) {
            Some(IpAddr::V4(address)) => address.octets().to_vec(),
            // One subscriber has a whole /64.
            Some(IpAddr::V6(address)) => address.octets()[..8].to_vec(),
            None => Vec::new(),
        };
        let [a, b, tag @ ..] =
            digest_of(&[self.salt(platform)?, &address, kind.as_bytes(), name.as_bytes()]);
        let guess = Guess {
            limit: self,
            platform,
            page: format!("{PREFIX}{}", u16::from_be_bytes([a, b]) % PAGES),
            tag: tag.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes)),
            is_under_way: false,
        };
        guess.require_room(guess.change(&|_| false)?)?;
        Ok(guess)
    }

    fn salt(&self, platform: &dyn Platform) -> Result<&[u8], Error> {
        if let Some(salt) = self.salt.get() {
            return Ok(salt);
        }
        let key = format!("{PREFIX}salt");
        if platform.shared(&key).0.is_empty() {
            platform.swap_shared(&key, &platform.random::<16>()?, None);
        }
        Ok(self.salt.get_or_init(|| platform.shared(&key).0))
    }
}

impl Guess<'_> {
    /// For a check that takes time. No more run at once than could fail within the limit.
    pub async fn take_turn(&mut self) -> Result<(), Error> {
        let (start, max) = (self.platform.now(), self.limit.max_failures);
        let has_room = |entry: &Entry| entry.failures + entry.under_way < max;
        loop {
            let before = self.change(&|entry| {
                let is_admitted = has_room(entry);
                entry.under_way += 1;
                is_admitted
            })?;
            self.is_under_way = has_room(&before);
            self.require_room(before)?;
            if self.is_under_way {
                return Ok(());
            }
            if self.platform.now().0.abs_diff(start.0) >= PATIENCE {
                return Err(too_many("1"));
            }
            self.platform.nap().await;
        }
    }

    /// Counts a wrong guess. If other workers have reached the limit meanwhile, it gets their answer.
    pub fn failed(mut self, refusal: Error) -> Error {
        self.end(1).and_then(|before| self.require_room(before)).err().unwrap_or(refusal)
    }

    /// It was right, or was not checked.
    pub fn excuse(mut self) {
        // If this fails, the entry still goes at the end of its window.
        let _ = self.end(0);
    }

    fn end(&mut self, failures: u64) -> Result<Entry, Error> {
        let own = u64::from(std::mem::take(&mut self.is_under_way));
        let until = self.platform.now().plus(self.limit.window).0;
        self.change(&|entry| {
            if entry.failures == 0 {
                entry.until = until;
            }
            entry.failures += failures;
            entry.under_way = entry.under_way.saturating_sub(own);
            true
        })
    }

    fn require_room(&self, entry: Entry) -> Result<(), Error> {
        if entry.failures < self.limit.max_failures {
            return Ok(());
        }
        self.platform.report(Incident::TooManyGuesses);
        let left = Timestamp(entry.until).since(self.platform.now()) / 1000;
        let steps = [(900, "900"), (240, "240"), (60, "60"), (10, "10")];
        Err(too_many(
            steps.into_iter().find(|(seconds, _)| left >= *seconds).map_or("1", |(_, text)| text),
        ))
    }

    /// Atomically applies `edit` to its entry, if that returns true. It gives the entry as it was.
    fn change(&self, edit: &dyn Fn(&mut Entry) -> bool) -> Result<Entry, Error> {
        let now = self.platform.now();
        let latest = now.plus(self.limit.window).0;
        for _ in 0..ATTEMPTS {
            let (page, revision) = self.platform.shared(&self.page);
            let words = page
                .as_chunks::<8>()
                .0
                .as_chunks::<4>()
                .0
                .iter()
                .map(|it| it.map(u64::from_be_bytes));
            let all = words.map(|[tag, until, failures, under_way]| Entry {
                tag,
                until,
                failures,
                under_way,
            });
            // Another worker's clock reading may be a little later than this one.
            let mut entries = Vec::from_iter(
                all.filter(|it| now.0 < it.until && it.until <= latest.saturating_add(1000)),
            );
            let own =
                entries.iter().position(|it| it.tag == self.tag).map(|at| entries.swap_remove(at));
            let before =
                own.unwrap_or(Entry { tag: self.tag, until: latest, failures: 0, under_way: 0 });
            let mut after = before;
            if !edit(&mut after) {
                return Ok(before);
            }
            // A flood of other names pushes out those who are furthest from the limit.
            let least = (0..entries.len())
                .min_by_key(|at| entries.get(*at).map(|it| (it.failures + it.under_way, it.until)));
            if let Some(at) = least.filter(|_| entries.len() >= PAGE_SLOTS) {
                entries.swap_remove(at);
            }
            entries.extend(Some(after).filter(|it| it.failures + it.under_way > 0));
            let words = entries.iter().flat_map(|it| [it.tag, it.until, it.failures, it.under_way]);
            if self.platform.swap_shared(
                &self.page,
                &Vec::from_iter(words.flat_map(u64::to_be_bytes)),
                revision,
            ) {
                return Ok(before);
            }
        }
        Err(too_many("1"))
    }
}

/// A caller who hangs up counts as wrong: where refusals are slow, silence is an answer too.
impl Drop for Guess<'_> {
    fn drop(&mut self) {
        if self.is_under_way {
            let _ = self.end(1);
        }
    }
}

fn too_many(retry_after: &'static str) -> Error {
    let error = Code::TemporarilyUnavailable.because("too many failed attempts; try again later");
    Error { header: Some(("retry-after", retry_after)), ..error.status(429) }
}
