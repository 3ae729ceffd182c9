//! What the records of pcap and pcapng have in common.

use std::io;

/// No link carries a longer packet, even with segmentation offload.
const MAX_PACKET_LEN: usize = 1 << 20;

/// Why a format has no packet to give.
pub(crate) enum Stop {
    End,
    Damaged(String),
    LinkType(u16),
    Io(io::Error),
}

#[derive(Clone, Copy, Default)]
pub(crate) enum ByteOrder {
    #[default]
    Little,
    Big,
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Refuses a length that only damage can explain, before anything waits for that many bytes.
#[inline]
pub(crate) fn checked_packet_len(len: u32) -> Result<usize, Stop> {
    match len as usize {
        len @ ..=MAX_PACKET_LEN => Ok(len),
        _ => Err(Stop::Damaged(format!("a packet claims to have {len} bytes"))),
    }
}

/// Callers check first that `bytes` is long enough.
impl ByteOrder {
    #[inline]
    pub(crate) fn u16(self, bytes: &[u8], at: usize) -> u16 {
        u16::from_le_bytes(self.little_endian(bytes, at))
    }

    #[inline]
    pub(crate) fn u32(self, bytes: &[u8], at: usize) -> u32 {
        u32::from_le_bytes(self.little_endian(bytes, at))
    }

    pub(crate) fn i64(self, bytes: &[u8], at: usize) -> i64 {
        i64::from_le_bytes(self.little_endian(bytes, at))
    }

    #[inline]
    fn little_endian<const N: usize>(self, bytes: &[u8], at: usize) -> [u8; N] {
        let mut field = [0; N];
        field.copy_from_slice(&bytes[at..at + N]);
        if let Self::Big = self {
            field.reverse();
        }
        field
    }
}
