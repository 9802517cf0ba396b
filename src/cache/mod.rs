//! What one worker remembers between requests. All of it goes with the configuration.

mod allowance;
mod belief;

use std::{cell::RefCell, collections::HashMap, mem};

pub(crate) use allowance::Allowance;
pub(crate) use belief::Belief;

use crate::{digest::Digest, time::Timestamp};

/// What an entry costs beyond the bytes that it is said to hold.
const OVERHEAD: usize = 256;

/// Values by a digest, within a number of bytes.
///
/// New and recently used entries are young. When those take half of the room, the old ones go and
/// the young become the old, so no request ever scans the cache.
pub(crate) struct Cache<V> {
    room: usize,
    ages: RefCell<Ages<V>>,
}

struct Ages<V> {
    young: HashMap<Digest, Entry<V>>,
    young_bytes: usize,
    old: HashMap<Digest, Entry<V>>,
}

struct Entry<V> {
    value: V,
    bytes: usize,
    until: Timestamp,
}

impl<V: Clone> Cache<V> {
    pub fn new(room: usize) -> Self {
        let ages = Ages { young: HashMap::new(), young_bytes: 0, old: HashMap::new() };
        Self { room, ages: RefCell::new(ages) }
    }

    pub fn get(&self, key: &Digest, now: Timestamp) -> Option<V> {
        if let Some(entry) = self.ages.borrow().young.get(key) {
            return (now < entry.until).then(|| entry.value.clone());
        }
        let Entry { value, bytes, until } =
            self.ages.borrow_mut().old.remove(key).filter(|entry| now < entry.until)?;
        self.insert(*key, value.clone(), bytes, until);
        Some(value)
    }

    pub fn insert(&self, key: Digest, value: V, bytes: usize, until: Timestamp) {
        let ages = &mut *self.ages.borrow_mut();
        ages.old.remove(&key);
        let replaced = ages.young.remove(&key).map_or(0, |entry| entry.bytes + OVERHEAD);
        ages.young_bytes -= replaced;
        if ages.young_bytes + bytes + OVERHEAD > self.room / 2 {
            (ages.old, ages.young_bytes) = (mem::take(&mut ages.young), 0);
        }
        ages.young_bytes += bytes + OVERHEAD;
        ages.young.insert(key, Entry { value, bytes, until });
    }
}
