//! The responder's side of SFL control (section 3.2): it grants labels, and lets them expire.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use shim_atm::Mac;

use super::lease::margin;
use super::message::{Code, Entry, Message};
use super::output::Output;
use super::pool::Pool;
use super::tlv::Tlv;
use super::{Action, Counter, Problem, Refusal};
use crate::Time;

/// In seconds.
const MAX_LIFETIME: u32 = 3600;
const MAX_PEERS: usize = 64;
const MAX_LABELS: usize = 1 << 16;

pub(super) struct Responder {
    address: Ipv4Addr,
    quota: u32,
    pool: Pool,
    /// A batch exists while it has a label.
    batches: BTreeMap<Key, Batch>,
    leases: BTreeMap<u32, Lease>,
    expiries: BTreeSet<(Time, u32)>,
    held_by_peer: BTreeMap<Mac, u32>,
    /// Responses that wait until the dataplane accepts their labels, by token.
    waiting: BTreeMap<u64, (Mac, Message)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    peer: Mac,
    session: u32,
    batch: u8,
}

struct Batch {
    prefix: Ipv4Net,
    /// By position, which is constant for the life of the batch.
    labels: Vec<Option<u32>>,
}

struct Lease {
    key: Key,
    index: usize,
    /// The end of the lifetime, plus the margin.
    expires: Time,
}

/// To whom, and for what, a label is granted.
pub(super) struct Holder {
    pub(super) peer: Mac,
    pub(super) batch: u8,
    pub(super) prefix: Ipv4Net,
}

impl Responder {
    pub(super) fn new(address: Ipv4Addr, quota: u32, random: fastrand::Rng) -> Self {
        Self {
            address,
            quota,
            pool: Pool::new(random),
            batches: BTreeMap::new(),
            leases: BTreeMap::new(),
            expiries: BTreeSet::new(),
            held_by_peer: BTreeMap::new(),
            waiting: BTreeMap::new(),
        }
    }

    /// Turns the query into its response: what the draft does not change goes back as it came.
    pub(super) fn handle_query(
        &mut self,
        peer: Mac,
        mut message: Message,
        now: Time,
        out: &mut Output,
    ) {
        let key = Key { peer, session: message.session, batch: message.batch };
        let result = self.check(key, &message).map(|()| match message.code {
            Code::Request => (Code::Grant, self.request(key, &mut message, now, out)),
            Code::Refresh => (Code::RefreshAck, self.refresh(key, &mut message, now)),
            _ => {
                self.withdraw(key, &message, now, out);
                (Code::WithdrawAck, Ok(()))
            }
        });
        let (code, refusal) = match result {
            Ok((code, Ok(()))) => (code, None),
            Ok((_, Err(refusal))) => (Code::Unable, Some(refusal)),
            Err(refusal) => (Code::UnspecifiedError, Some(refusal)),
        };
        if let Some(refusal) = refusal {
            out.report_refusal(peer, refusal, now);
        }
        let granted = self.labels_of(key, &message, |entry| entry.allocated).pop();
        message.code = code;
        message.tlvs.retain(Tlv::is_copied);
        match granted {
            // Actions are applied in order, so the answer to a read shows that the labels work.
            Some(sfl) => {
                let token = out.read(|token| Action::ReadReceived { sfl, token });
                self.waiting.insert(token, (peer, message));
            }
            None => out.send_control(peer, &message),
        }
    }

    pub(super) fn handle_count(&mut self, token: u64, out: &mut Output) {
        if let Some((peer, response)) = self.waiting.remove(&token) {
            out.send_control(peer, &response);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Time, out: &mut Output) {
        while let Some(&(_, sfl)) = self.expiries.first().filter(|(expires, _)| *expires <= now) {
            if let Some(peer) = self.release(sfl, now, out) {
                out.report(Problem::Expired { peer, sfl }, now);
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.expiries.first().map(|&(expires, _)| expires)
    }

    pub(super) fn shut_down(&mut self, now: Time, out: &mut Output) {
        self.waiting.clear();
        while let Some(&(_, sfl)) = self.expiries.first() {
            self.release(sfl, now, out);
        }
    }

    pub(super) fn holder(&self, sfl: u32) -> Option<Holder> {
        let key = self.leases.get(&sfl)?.key;
        Some(Holder { peer: key.peer, batch: key.batch, prefix: self.batches.get(&key)?.prefix })
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Finds what makes a query an error, as opposed to one that we are unable to satisfy.
    fn check(&self, key: Key, query: &Message) -> Result<(), Refusal> {
        let changed = self.batches.get(&key).is_some_and(|batch| {
            query.fec.prefix() != Some(batch.prefix) || query.entries.len() != batch.labels.len()
        });
        match query.code {
            Code::UnknownQuery(code) => Err(Refusal::Code(code)),
            _ if query.tlvs.iter().any(Tlv::is_unsupported_mandatory) => Err(Refusal::Tlv),
            _ if query.tlvs.iter().any(|tlv| tlv.excludes(self.address)) => {
                Err(Refusal::Destination)
            }
            Code::Withdraw => Ok(()),
            _ if query.lifetime == 0 => Err(Refusal::Lifetime),
            _ if changed => Err(Refusal::Changed),
            _ => Ok(()),
        }
    }

    /// Section 3.2.1. What can be granted is, even if the rest cannot.
    fn request(
        &mut self,
        key: Key,
        message: &mut Message,
        now: Time,
        out: &mut Output,
    ) -> Result<(), Refusal> {
        message.entries.iter_mut().for_each(|entry| entry.allocated &= !entry.request);
        let prefix = message.fec.prefix().ok_or(Refusal::Fec)?;
        let expires = agree_lifetime(message, now);
        let size = message.entries.len();
        let mut batch =
            self.batches.remove(&key).unwrap_or(Batch { prefix, labels: vec![None; size] });
        let mut result = Ok(());
        for (index, (entry, held)) in message.entries.iter_mut().zip(&mut batch.labels).enumerate()
        {
            let wanted = entry.valid.then_some(entry.sfl);
            let granted = match *held {
                _ if !entry.request => continue,
                // A repeated request gets the same label, and its counts run on.
                Some(sfl) if wanted.is_none_or(|wanted| wanted == sfl) => Ok(sfl),
                Some(_) => Err(Refusal::Unavailable(entry.sfl)),
                None => self.allocate(Lease { key, index, expires }, wanted, now, out),
            };
            match granted {
                Ok(sfl) => {
                    self.extend(sfl, expires);
                    (*held, entry.sfl, entry.allocated) = (Some(sfl), sfl, true);
                }
                Err(refusal) => result = Err(refusal),
            }
        }
        if batch.labels.iter().any(Option::is_some) {
            self.batches.insert(key, batch);
        }
        result
    }

    /// Section 3.2.2. The draft has no way to refuse, but to acknowledge labels that we do not
    /// hold would lose the querier's traffic.
    fn refresh(&mut self, key: Key, message: &mut Message, now: Time) -> Result<(), Refusal> {
        let held = self.labels_of(key, message, |entry| entry.valid);
        let asked = message.entries.iter().filter(|entry| entry.valid).count();
        if held.len() < asked || !self.batches.contains_key(&key) {
            message.lifetime = 0;
            return Err(Refusal::NotHeld);
        }
        let expires = agree_lifetime(message, now);
        held.into_iter().for_each(|sfl| self.extend(sfl, expires));
        Ok(())
    }

    /// Section 3.2.3. It cannot fail, since the first Withdraw-Ack may have been lost.
    fn withdraw(&mut self, key: Key, message: &Message, now: Time, out: &mut Output) {
        for sfl in self.labels_of(key, message, |entry| entry.valid && entry.withdraw) {
            self.release(sfl, now, out);
            out.count(Counter::Withdrawn);
        }
    }

    /// The labels of the chosen entries, where the batch holds them at that position.
    fn labels_of(&self, key: Key, message: &Message, chosen: fn(&Entry) -> bool) -> Vec<u32> {
        let held = self.batches.get(&key).into_iter().flat_map(|batch| &batch.labels);
        held.zip(&message.entries)
            .filter_map(|(held, entry)| held.filter(|&sfl| chosen(entry) && sfl == entry.sfl))
            .collect()
    }

    fn allocate(
        &mut self,
        lease: Lease,
        wanted: Option<u32>,
        now: Time,
        out: &mut Output,
    ) -> Result<u32, Refusal> {
        let held = self.held_by_peer.get(&lease.key.peer).copied().unwrap_or(0);
        if held >= self.quota {
            return Err(Refusal::Quota(self.quota));
        }
        if self.leases.len() >= MAX_LABELS || held == 0 && self.held_by_peer.len() >= MAX_PEERS {
            return Err(Refusal::Full);
        }
        let sfl = match wanted {
            Some(sfl) if self.pool.take(sfl, now) => sfl,
            Some(sfl) => return Err(Refusal::Unavailable(sfl)),
            None => self.pool.take_any(now),
        };
        self.held_by_peer.insert(lease.key.peer, held + 1);
        self.expiries.insert((lease.expires, sfl));
        self.leases.insert(sfl, lease);
        out.push_action(Action::Accept { sfl });
        out.count(Counter::Granted);
        Ok(sfl)
    }

    /// Never shortens a lease: the querier may not get the response that says so.
    fn extend(&mut self, sfl: u32, expires: Time) {
        if let Some(lease) = self.leases.get_mut(&sfl).filter(|lease| lease.expires < expires) {
            self.expiries.remove(&(lease.expires, sfl));
            self.expiries.insert((expires, sfl));
            lease.expires = expires;
        }
    }

    /// Gives the peer that held the label.
    fn release(&mut self, sfl: u32, now: Time, out: &mut Output) -> Option<Mac> {
        let Lease { key, index, expires } = self.leases.remove(&sfl)?;
        self.expiries.remove(&(expires, sfl));
        self.pool.free(sfl, now);
        out.push_action(Action::Refuse { sfl });
        let batch = self.batches.get_mut(&key)?;
        batch.labels[index] = None;
        if batch.labels.iter().all(Option::is_none) {
            self.batches.remove(&key);
        }
        let held = self.held_by_peer.remove(&key.peer)?;
        if held > 1 {
            self.held_by_peer.insert(key.peer, held - 1);
        }
        Some(key.peer)
    }
}

/// Caps the message's lifetime, and gives the time when its labels stop working.
fn agree_lifetime(message: &mut Message, now: Time) -> Time {
    message.lifetime = message.lifetime.min(MAX_LIFETIME);
    let lifetime = Duration::from_secs(message.lifetime.into());
    now + lifetime + margin(lifetime)
}
