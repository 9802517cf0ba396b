//! The `memory` store, in Envoy's shared data, which all workers of one Envoy process can see.
//!
//! A key in shared data can never be deleted, so the records are held in a fixed number of pages,
//! each under one key. A family's id contains the number of its page, so a refresh needs only one
//! lookup however full the store is.

mod logins;

use std::{cell::Cell, time::Duration};

use super::{
    FamilyId, Owner, Record, Session,
    record::{VERSION, unknown_format},
    unavailable,
};
use crate::{
    Error,
    digest::{Digest, digest},
    time::Timestamp,
};

const PAGE_SLOTS: u32 = 64;
/// The size in bytes of an entry's family id.
const ID: usize = 16;
/// The size in bytes of an entry's owner tag, which is the start of a digest of the [`Owner`].
const OWNER: usize = 8;
const ENTRY: usize = ID + OWNER + Record::SIZE;

/// A client gets no more slots in a page once it holds this many for each free slot. That limits it
/// to about four fifths of the room that other clients are not using.
const SLOTS_PER_FREE: usize = 4;

/// How many pages are tried for a new family shortly after a search of all pages found no room.
const QUICK_SEARCH: u32 = 16;

/// The limit on compare-and-swap attempts at a page. Each failed attempt means that another worker
/// succeeded, so the limit is never reached in practice.
const ATTEMPTS: usize = 1000;

/// One worker's handle to the memory store.
pub struct Memory {
    prefix: String,
    capacity: u32,
    /// Whether several clients can start families, in which case no client may take all the room.
    has_several_owners: bool,
    /// The page that this worker tries first for the next new family.
    next_page: Cell<u32>,
    no_full_search_until: Cell<Timestamp>,
}

/// One slot of a page: a family id, an owner tag and a record.
type Entry = [u8; ENTRY];

impl Memory {
    pub fn new(prefix: String, capacity: u32, has_several_owners: bool) -> Self {
        Self {
            prefix,
            capacity,
            has_several_owners,
            next_page: Cell::new(0),
            no_full_search_until: Cell::default(),
        }
    }

    /// Stores a new family in the first page that has room. The pages are tried round robin, which
    /// fills them evenly and comes back to each when its oldest records are likely to have expired.
    pub(super) fn create(
        &self,
        session: Session,
        owner: Owner,
        record: Record,
    ) -> Result<FamilyId, Error> {
        let tag = &tag_of(owner)[..OWNER];
        let mut id: [u8; ID] = session.platform.random()?;
        let pages = self.capacity.div_ceil(PAGE_SLOTS);
        let searches_all = session.now >= self.no_full_search_until.get();
        for _ in 0..if searches_all { pages } else { pages.min(QUICK_SEARCH) } {
            let page = self.next_page.replace((self.next_page.get() + 1) % pages);
            [id[0], id[1], id[2], id[3]] = page.to_be_bytes();
            let slots = (self.capacity - page * PAGE_SLOTS).min(PAGE_SLOTS) as usize;
            let created = self.change(session, FamilyId(id), |entries| {
                drop_expired(entries, session.now);
                let admitted = self.admits(entries, slots, tag);
                if admitted {
                    entries.extend(Entry::try_from([&id[..], tag, &record.to_bytes()].concat()));
                }
                admitted
            })?;
            if created {
                return Ok(FamilyId(id));
            }
        }
        if searches_all {
            // Full searches that find no room get at most a twentieth of the worker's time.
            let now = session.platform.now();
            self.no_full_search_until
                .set(now + 20 * now.duration_since(session.now).max(Duration::from_millis(5)));
        }
        Err(unavailable("the store is full, or a client has used its share; raise store.capacity"))
    }

    /// Marks `id` as used, and returns false if it was used already.
    pub(super) fn use_once(
        &self,
        session: Session,
        owner: Owner,
        id: [u8; ID],
        record: Record,
    ) -> Result<bool, Error> {
        let (pages, FamilyId(id)) = self.apart("used", id);
        let (tag, is_used) = (&tag_of(owner)[..OWNER], Cell::new(false));
        let is_marked = pages.change(session, FamilyId(id), |entries| {
            drop_expired(entries, session.now);
            is_used.set(entries.iter().any(|entry| entry.starts_with(&id)));
            let admitted = !is_used.get() && pages.admits(entries, PAGE_SLOTS as usize, tag);
            entries.extend(Entry::try_from([&id[..], tag, &record.to_bytes()].concat()));
            admitted
        })?;
        if !is_marked && !is_used.get() {
            return Err(unavailable(
                "there is no room for more used assertions; give them shorter lives, or use etcd",
            ));
        }
        Ok(is_marked)
    }

    /// The record that `revoke_all` has left for a name.
    pub(super) fn read_name(
        &self,
        session: Session,
        id: [u8; ID],
    ) -> Result<Option<Record>, Error> {
        let (pages, id) = self.apart("revoked", id);
        pages.read(session, id)
    }

    /// Stores a name's record, unless the one that is there has a later time.
    pub(super) fn write_name(
        &self,
        session: Session,
        id: [u8; ID],
        record: Record,
    ) -> Result<(), Error> {
        let (pages, id) = self.apart("revoked", id);
        let has_room = pages.change(session, id, |entries| {
            let old = entries
                .iter()
                .position(|it| it.starts_with(&id.0))
                .map(|at| entries.swap_remove(at));
            let latest =
                old.as_ref().and_then(record_of).filter(|it| it.rotated_at > record.rotated_at);
            let bytes = latest.unwrap_or(record).to_bytes();
            entries.extend(Entry::try_from([&id.0[..], &[0; OWNER], &bytes].concat()));
            entries.len() <= PAGE_SLOTS as usize
        })?;
        has_room
            .then_some(())
            .ok_or_else(|| unavailable("there is no room for more revoked names; use etcd"))
    }

    /// The 4,096 pages for records of another `kind` than families, and the place of `id` in them.
    /// Their number is fixed, so that no change of a setting moves an id to another page.
    fn apart(&self, kind: &str, mut id: [u8; ID]) -> (Self, FamilyId) {
        [id[0], id[1], id[2]] = [0, 0, id[2] & 0x0f];
        (Self::new(format!("{}{kind}/", self.prefix), 0, true), FamilyId(id))
    }

    pub(super) fn read(&self, session: Session, id: FamilyId) -> Result<Option<Record>, Error> {
        let (page, _) = session.platform.shared(&self.key(id));
        Ok(entries(&page)?.iter().find(|entry| entry.starts_with(&id.0)).and_then(record_of))
    }

    pub(super) fn compare_and_swap(
        &self,
        session: Session,
        id: FamilyId,
        old: Record,
        new: Record,
    ) -> Result<bool, Error> {
        self.change(session, id, |entries| {
            let found = entries
                .iter_mut()
                .find(|entry| entry.starts_with(&id.0) && record_of(entry) == Some(old));
            found.map(|entry| entry[ID + OWNER..].copy_from_slice(&new.to_bytes())).is_some()
        })
    }

    pub(super) fn delete(&self, session: Session, id: FamilyId) -> Result<(), Error> {
        let remove = |entries: &mut Vec<Entry>| {
            entries
                .iter()
                .position(|entry| entry.starts_with(&id.0))
                .map(|at| entries.swap_remove(at))
                .is_some()
        };
        self.change(session, id, remove).map(drop)
    }

    /// Whether a page with these entries has a free slot that is within the owner's share.
    fn admits(&self, entries: &[Entry], slots: usize, owner: &[u8]) -> bool {
        let Some(free_after) = slots.checked_sub(entries.len() + 1) else { return false };
        let own = entries.iter().filter(|entry| entry[ID..].starts_with(owner)).count();
        !self.has_several_owners || own == 0 || own < SLOTS_PER_FREE * free_after
    }

    /// Atomically applies `edit` to a family's page. The page is written only if `edit` returns
    /// true, and the result says whether it was written.
    fn change(
        &self,
        session: Session,
        id: FamilyId,
        edit: impl Fn(&mut Vec<Entry>) -> bool,
    ) -> Result<bool, Error> {
        let key = self.key(id);
        for _ in 0..ATTEMPTS {
            let (page, revision) = session.platform.shared(&key);
            let mut entries = entries(&page)?.to_vec();
            if !edit(&mut entries) {
                return Ok(false);
            }
            if session.platform.swap_shared(
                &key,
                &[&[VERSION], entries.as_flattened()].concat(),
                revision,
            ) {
                return Ok(true);
            }
        }
        Err(unavailable("the workers kept changing the same page of the store"))
    }

    fn key(&self, FamilyId([a, b, c, d, ..]): FamilyId) -> String {
        format!("{}page/{}", self.prefix, u32::from_be_bytes([a, b, c, d]))
    }
}

fn entries(page: &[u8]) -> Result<&[Entry], Error> {
    match page.split_first().map(|(version, entries)| (*version, entries.as_chunks())) {
        None => Ok(&[]),
        Some((VERSION, (entries, []))) => Ok(entries),
        Some(_) => Err(unknown_format()),
    }
}

fn tag_of(owner: Owner) -> Digest {
    digest(format!("{}\0{}", owner.policy.unwrap_or_default(), owner.client).as_bytes())
}

fn drop_expired(entries: &mut Vec<Entry>, now: Timestamp) {
    entries.retain(|entry| record_of(entry).is_some_and(|record| now < record.expires_at));
}

fn record_of(entry: &Entry) -> Option<Record> {
    Record::from_bytes(&entry[ID + OWNER..])
}
