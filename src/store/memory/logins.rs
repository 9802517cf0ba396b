//! `token.max_logins` in the memory store. A family's record does not say whose it is, so 4,096 more
//! pages list each holder's families, oldest first.

use super::{ATTEMPTS, ID, Memory};
use crate::{
    Error,
    store::{FamilyId, LoginLimit, Session, record::unknown_format, unavailable},
};

/// The format version, which is the first byte of a page.
const VERSION: u8 = 1;

/// How many of a page's entries each login checks, to drop those of families that have ended.
/// Checking more than one drops them faster than logins add them.
const CHECKS: usize = 2;

/// The start of the holder's digest, and a family's id.
type Entry = [[u8; ID]; 2];

impl Memory {
    /// Lists the new family as its holder's latest, and ends those that are then past the limit.
    pub(in crate::store) fn end_oldest(
        &self,
        session: Session,
        new: FamilyId,
        limit: LoginLimit,
    ) -> Result<(), Error> {
        let holder: [u8; ID] = limit.holder.first_chunk().copied().unwrap_or_default();
        let key = format!(
            "{}logins/page/{}",
            self.prefix,
            u16::from_be_bytes([holder[0] & 0x0f, holder[1]])
        );
        let has_ended = |[_, id]: &Entry| {
            self.read(session, FamilyId(*id))
                .is_ok_and(|record| record.is_none_or(|it| it.expires_at <= session.now))
        };
        let own = |entries: &[Entry]| entries.iter().filter(|[it, _]| *it == holder).count();
        for _ in 0..ATTEMPTS {
            let (page, revision) = session.platform.shared(&key);
            let mut entries = entries(&page)?;
            for _ in 0..CHECKS.min(entries.len()) {
                let at = u32::from_be_bytes(session.platform.random()?) as usize % entries.len();
                if entries.get(at).is_some_and(has_ended) {
                    entries.remove(at);
                }
            }
            if own(&entries) >= limit.max {
                entries.retain(|entry| entry[0] != holder || !has_ended(entry));
            }
            entries.push([holder, new.0]);
            // The families end before the page is written, so that no worker finds one gone from
            // the list while it still works.
            let excess = own(&entries).saturating_sub(limit.max);
            for [_, id] in entries.extract_if(.., |[it, _]| *it == holder).take(excess) {
                self.delete(session, FamilyId(id))?;
            }
            let page = [&[VERSION], entries.as_flattened().as_flattened()].concat();
            if session.platform.swap_shared(&key, &page, revision) {
                return Ok(());
            }
        }
        Err(unavailable("the workers kept changing the same list of logins"))
    }
}

fn entries(page: &[u8]) -> Result<Vec<Entry>, Error> {
    match page.split_first() {
        None => Ok(Vec::new()),
        Some((&VERSION, rest)) => Ok(rest.as_chunks().0.as_chunks().0.to_vec()),
        Some(_) => Err(unknown_format()),
    }
}
