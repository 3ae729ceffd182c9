//! Counts marked frames on the wire, to check the results of loss measurements.

use control::Time;
use control::sfl::Interval;
use shim_atm::ethernet;

use crate::Attachment;

#[derive(Debug, Default)]
pub(crate) struct SflCounts(Vec<LabelCount>);

/// The frames with one SFL that no interval has accounted for yet.
#[derive(Debug)]
struct LabelCount {
    from: Attachment,
    sfl: u32,
    sent: u64,
    received: u64,
    last_sent: Time,
}

impl SflCounts {
    pub(crate) fn note_sent(&mut self, from: Attachment, frame: &[u8], now: Time) {
        if let Some(count) = self.count(from, frame) {
            (count.sent, count.last_sent) = (count.sent + 1, now);
        }
    }

    pub(crate) fn note_received(&mut self, from: Attachment, frame: &[u8]) {
        if let Some(count) = self.count(from, frame) {
            count.received += 1;
        }
    }

    /// Checks an interval against the wire. It does not name its label, so it must equal one
    /// label's counts. If two are equal, the one that was used less recently is taken.
    pub(crate) fn account(&mut self, from: Attachment, interval: Interval) -> Result<(), String> {
        let Interval { sent, received, lost } = interval;
        let open = || self.0.iter().enumerate().filter(|(_, count)| count.from == from);
        let same = open()
            .filter(|(_, t)| (t.sent, t.received, t.sent) == (sent, received, received + lost));
        match same.min_by_key(|(_, count)| count.last_sent) {
            Some((index, _)) => drop(self.0.swap_remove(index)),
            None if (sent, received, lost) == (0, 0, 0) && open().count() < 2 => {}
            None => return Err(format!("{interval:?}, but the wire had {:?}", self.0)),
        }
        Ok(())
    }

    /// None for a data frame without an SFL.
    fn count(&mut self, from: Attachment, frame: &[u8]) -> Option<&mut LabelCount> {
        let entry = frame
            .get(ethernet::field::ETHER_TYPE.start..)?
            .strip_prefix(&ethernet::MPLS.to_be_bytes())?
            .first_chunk()?;
        let sfl = u32::from_be_bytes(*entry) >> 12;
        let found = self.0.iter().position(|count| (count.from, count.sfl) == (from, sfl));
        Some(match found {
            Some(index) => &mut self.0[index],
            None => self.0.push_mut(LabelCount {
                from,
                sfl,
                sent: 0,
                received: 0,
                last_sent: Time::ZERO,
            }),
        })
    }
}
