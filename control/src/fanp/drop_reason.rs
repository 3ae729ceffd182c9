//! Why FANP drops a message, and the counter of each reason.

use super::message::ParseError;

/// Why a message was dropped. Each reason has a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DropReason {
    Malformed,
    BadVersion,
    BadChecksum,
    UnknownOpCode,
    NotForUs,
    BadSource,
    NotPeer,
    TableFull,
    UnneededHello,
    Stale,
    RateLimited,
}

impl DropReason {
    pub const ALL: [Self; 11] = [
        Self::Malformed,
        Self::BadVersion,
        Self::BadChecksum,
        Self::UnknownOpCode,
        Self::NotForUs,
        Self::BadSource,
        Self::NotPeer,
        Self::TableFull,
        Self::UnneededHello,
        Self::Stale,
        Self::RateLimited,
    ];

    /// The counter's name.
    pub fn name(self) -> &'static str {
        self.text().0
    }

    pub fn description(self) -> &'static str {
        self.text().1
    }

    fn text(self) -> (&'static str, &'static str) {
        match self {
            Self::Malformed => ("fanp_malformed", "cut short, or lacking a required field"),
            Self::BadVersion => ("fanp_bad_version", "not FANP version 2"),
            Self::BadChecksum => ("fanp_bad_checksum", "wrong FANP checksum"),
            Self::UnknownOpCode => ("fanp_unknown_op_code", "not a Neighbor Discovery message"),
            Self::NotForUs => ("fanp_other_station", "addressed to another node or group"),
            Self::BadSource => ("fanp_bad_source", "not from another host on the port's subnets"),
            Self::NotPeer => ("fanp_not_peer", "not from the port's one neighbour"),
            Self::TableFull => ("fanp_table_full", "no room for another neighbour"),
            Self::UnneededHello => {
                ("fanp_unneeded_hello", "HELLO when there is no one to discover")
            }
            Self::Stale => ("fanp_stale", "left over from before this node's last INIT"),
            Self::RateLimited => ("fanp_rate_limited", "reply withheld: too many in one second"),
        }
    }
}

impl From<ParseError> for DropReason {
    fn from(error: ParseError) -> Self {
        match error {
            ParseError::Version(_) => Self::BadVersion,
            ParseError::Checksum => Self::BadChecksum,
            ParseError::OpCode(_) => Self::UnknownOpCode,
            ParseError::Truncated
            | ParseError::ObjectLength
            | ParseError::NoCapability
            | ParseError::ZeroSenderId => Self::Malformed,
        }
    }
}
