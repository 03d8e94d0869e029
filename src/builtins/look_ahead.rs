//! Runs of `apply_patch` or `apply_patch_check`, computed ahead on the spare cores.
//!
//! Workers only read and compute. Each call still makes its own writes and messages when its turn
//! comes, and falls back on the ordinary way if what was prepared is missing or out of date.

use super::numbers::{self, Base};
use super::patching::patch_data;
use super::{Blob, Call, Context};
use crate::device::Metadata;
use crate::edify::{self, Expr, Link};
use crate::hash::Sha1;
use crate::parallel::{Backlog, Buffers, Tuning, Workers};
use crate::patch::{Content, Job, Location, Prepared};

/// What generated scripts put between patches; none of it changes a file.
const HARMLESS: [&[u8]; 9] = [
    b"abort",
    b"assert",
    b"concat",
    b"getprop",
    b"read_file",
    b"set_progress",
    b"sha1_check",
    b"show_progress",
    b"ui_print",
];

enum Ready {
    Patch(Prepared),
    Hash(Metadata, Sha1),
}

pub struct LookAhead<'s> {
    /// Keyed by where each call is in the script.
    backlog: Backlog<'s, u32, Option<Ready>>,
    buffers: Buffers,
    /// The function that this run is of.
    function: &'s [u8],
    /// Calls that start before this place in the script have been looked at.
    seen: u32,
}

impl<'s> LookAhead<'s> {
    pub fn new(workers: Workers<'s>, tuning: Tuning) -> Self {
        Self {
            backlog: Backlog::new(workers),
            buffers: Buffers::new(tuning.buffer),
            function: b"",
            seen: 0,
        }
    }

    pub fn clear(&mut self) {
        self.backlog.clear();
        self.buffers.release();
        self.seen = 0;
    }
}

impl<'s> Call<'_, 's> {
    pub fn prepared_patch(&mut self) -> Option<Prepared> {
        if let Some(Ready::Patch(prepared)) = self.take_ready() { Some(prepared) } else { None }
    }

    pub fn prepared_hash(&mut self) -> Option<Sha1> {
        let Some(Ready::Hash(then, hash)) = self.take_ready() else { return None };
        let now =
            self.device().metadata(crate::text::path(self.node.arguments[0].literal()?)).ok()?;
        (now == then).then_some(hash)
    }

    fn take_ready(&mut self) -> Option<Ready> {
        let (ahead, key) = (&mut self.session.look_ahead, self.node.name_span.start);
        if ahead.function != &*self.node.name {
            ahead.clear();
            ahead.function = &self.node.name;
        }
        // These are calls in branches that were not taken.
        while let Some(&passed) = ahead.backlog.next_key().filter(|&&next| next < key) {
            ahead.backlog.take(&passed);
        }
        if self.offer(self.node) {
            self.offer_following(self.place.following);
        }
        self.session.look_ahead.backlog.take(&key).flatten()
    }

    fn offer_following(&mut self, following: &'s [Link]) {
        let unseen =
            following.partition_point(|link| link.operand.span.end <= self.session.look_ahead.seen);
        for call in following[unseen..].iter().flat_map(|link| link.operand.calls()) {
            let goes_on = match (&*call.name, call.arguments.len()) {
                (name, _) if name == &*self.node.name => self.offer(call),
                (b"package_extract_file", 1) => true,
                (name, _) => HARMLESS.contains(&name),
            };
            if !goes_on {
                break;
            }
            let ahead = &mut self.session.look_ahead;
            ahead.seen = ahead.seen.max(call.name_span.end);
        }
    }

    /// Starts work on a call if its arguments are constants. False if there is no room yet.
    fn offer(&mut self, call: &'s edify::Call) -> bool {
        let (context, key) = (self.session.context, call.name_span.start);
        let (ahead, device) = (&mut self.session.look_ahead, context.device);
        let file = call.arguments.first().and_then(|name| Location::parse(name.literal()?).ok());
        let Some(Location::File(path)) = file.filter(|_| key >= ahead.seen) else { return true };
        if !ahead.backlog.has_room() {
            return false;
        }
        if *call.name == *b"apply_patch_check" {
            let hash = move || {
                Some(Ready::Hash(
                    device.metadata(&path).ok()?,
                    Content::of_file(device, &path).ok()?.hash,
                ))
            };
            ahead.backlog.push(key, hash);
        } else if let Some(job) = in_place_job(context, &call.arguments)
            && let Ok(Metadata { len, .. }) = device.metadata(&path)
            && context.tuning.fits(job.target_size.saturating_add(len))
        {
            let (Some(result), Some(copy)) =
                (ahead.buffers.take(job.target_size), ahead.buffers.take(len))
            else {
                return false;
            };
            let known = self.session.patches.checked.get(&path).copied();
            ahead.backlog.push(key, move || {
                Prepared::make(device, &job, known, copy, result).map(Ready::Patch)
            });
        }
        ahead.seen = call.name_span.end;
        true
    }
}

fn in_place_job(context: Context<'_>, arguments: &[Expr]) -> Option<Job> {
    let [source, target, hash, size, patches @ ..] = arguments else { return None };
    let (patches, []) = patches.as_chunks() else { return None };
    let patch = |[hash, patch]: &[Expr; 2]| {
        let [name] = patch.arguments_of("package_extract_file")? else { return None };
        let entry = context.package.entry(name.literal()?).ok()?;
        Some((
            Sha1::parse(hash.literal()?)?,
            patch_data(Blob::Entry(entry), context.tuning.largest_patch()),
        ))
    };
    let location =
        Location::parse(source.literal().filter(|_| target.literal() == Some(b"-"))?).ok()?;
    Some(Job {
        source: location.clone(),
        target: location,
        target_hash: Sha1::parse(hash.literal()?)?,
        target_size: numbers::whole(size.literal()?, Base::Decimal)?,
        patches: patches.iter().map(patch).collect::<Option<_>>()?,
        bonus: Vec::new(),
    })
}
