//! The counters of a member's own IP and TCP.

use std::fs::File;
use std::io::{self, Seek};

use anyhow::{Context, Result};

use crate::Member;

pub(super) struct Snmp(File);

impl Snmp {
    /// The file goes on showing the namespace in which it was opened.
    pub(super) fn open(member: &Member) -> Result<Self> {
        member.namespace().enter(|| File::open("/proc/thread-self/net/snmp")).map(Self)
    }

    /// Each protocol has a line of names, and then a line of counts.
    pub(super) fn read(&mut self, protocol: &str, name: &str) -> Result<u64> {
        self.0.rewind()?;
        let text = io::read_to_string(&self.0)?;
        let mut lines = text.lines().filter(|line| line.split(':').next() == Some(protocol));
        let count = lines.next().zip(lines.next()).and_then(|(names, counts)| {
            names
                .split(' ')
                .zip(counts.split(' '))
                .find(|(found, _)| *found == name)?
                .1
                .parse()
                .ok()
        });
        count.with_context(|| format!("Linux has no counter {protocol} {name}"))
    }
}
