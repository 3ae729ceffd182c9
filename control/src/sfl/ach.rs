//! The Generic Associated Channel (RFC 5586) on Ethernet.

use shim_atm::{Mac, ethernet};

use super::wire::{take, word};

/// The G-ACh Label.
pub const GAL: u32 = 13;

const BOTTOM_OF_STACK: u32 = 0x100;
/// The nibble 0001, then version 0.
const ACH_START: u8 = 0x10;
/// The GAL's TTL: every message is for the next node.
const TTL: u32 = 1;
/// The TTL of an SFL above the GAL, which is the same as on marked data.
const SFL_TTL: u32 = 255;

/// An Ethernet frame that carries one message of the associated channel.
///
/// ```text
/// | Ethernet, type 8847 |
/// | SFL 20 | TC 3 | 0 | TTL 8 |     only in a loss query (RFC 9571, section 9)
/// | GAL 20 | TC 3 | 1 | TTL 8 |
/// | 0001 | Version 4 | Reserved 8 | Channel Type 16 | message ...
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub destination: Mac,
    pub source: Mac,
    pub sfl: Option<u32>,
    pub channel_type: u16,
    /// May end in Ethernet padding.
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// `None` unless the stack ends in the GAL, under one label at most, and an ACH follows.
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let mut rest = frame;
        let destination = Mac(take(&mut rest).ok()?);
        let source = Mac(take(&mut rest).ok()?);
        if take(&mut rest).ok()? != ethernet::MPLS.to_be_bytes() {
            return None;
        }
        let mut entry = word(&mut rest).ok()?;
        let mut sfl = None;
        if entry >> 12 != GAL && entry & BOTTOM_OF_STACK == 0 {
            sfl = Some(entry >> 12);
            entry = word(&mut rest).ok()?;
        }
        let [start, _reserved, channel_type @ ..] = take::<4>(&mut rest).ok()?;
        let valid = entry >> 12 == GAL && entry & BOTTOM_OF_STACK != 0 && start == ACH_START;
        let channel_type = u16::from_be_bytes(channel_type);
        valid.then_some(Self { destination, source, sfl, channel_type, payload: rest })
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = ethernet::header(self.destination, self.source, ethernet::MPLS).to_vec();
        if let Some(sfl) = self.sfl {
            out.extend((sfl << 12 | SFL_TTL).to_be_bytes());
        }
        out.extend((GAL << 12 | BOTTOM_OF_STACK | TTL).to_be_bytes());
        out.extend([ACH_START, 0]);
        out.extend(self.channel_type.to_be_bytes());
        out.extend(self.payload);
        out
    }
}
