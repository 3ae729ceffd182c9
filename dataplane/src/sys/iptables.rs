//! Reads the rules of iptables-legacy, which are only available by `getsockopt`.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::check;

const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
const NAME_LEN: usize = 32;
const HOOKS: usize = 5;
/// `struct ipt_getinfo`: the name, valid hooks, two offsets for each hook, a count and a size.
const INFO_LEN: usize = NAME_LEN + 4 * (1 + 2 * HOOKS + 2);
/// `struct ipt_get_entries`: the name and a size, padded to the entries' alignment.
const ENTRIES_START: usize = (NAME_LEN + 4).next_multiple_of(align_of::<u64>());

/// A copy of one IPv4 table of iptables-legacy.
#[derive(Debug)]
pub struct LegacyTable {
    /// For each netfilter hook that the table uses, the offsets in `entries` of its chain's first
    /// rule and of its policy, which follows the last rule.
    pub chains: [Option<(usize, usize)>; HOOKS],
    /// The rules, as consecutive `struct ipt_entry` of varying length.
    pub entries: Vec<u8>,
}

impl LegacyTable {
    /// Asking for a table creates it, so ask only for those in `/proc/net/ip_tables_names`.
    /// Fails with `WouldBlock` if the table is replaced meanwhile.
    pub fn read(name: &str) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC;
        let socket = net::socket_with(AddressFamily::INET, SocketType::DGRAM, flags, None)?;

        let mut info = request(name, INFO_LEN);
        ask(&socket, GET_INFO, &mut info)?;
        let word = |index: usize| u32::from_ne_bytes(info[NAME_LEN..].as_chunks().0[index]);
        let chains = std::array::from_fn(|hook| {
            let offsets = (word(1 + hook) as usize, word(1 + HOOKS + hook) as usize);
            (word(0) & 1 << hook != 0).then_some(offsets)
        });

        let size = word(2 + 2 * HOOKS);
        let mut entries = request(name, ENTRIES_START + size as usize);
        entries[NAME_LEN..][..4].copy_from_slice(&size.to_ne_bytes());
        ask(&socket, GET_ENTRIES, &mut entries)?;
        entries.drain(..ENTRIES_START);
        Ok(Self { chains, entries })
    }
}

fn request(name: &str, len: usize) -> Vec<u8> {
    let mut request: Vec<u8> = name.bytes().take(NAME_LEN - 1).collect();
    request.resize(len, 0);
    request
}

/// The kernel reads the question from `buffer`, and writes the answer over it.
fn ask(socket: &OwnedFd, option: i32, buffer: &mut [u8]) -> io::Result<()> {
    let (fd, mut len) = (socket.as_raw_fd(), buffer.len() as libc::socklen_t);
    let buffer = buffer.as_mut_ptr().cast();
    // SAFETY: `buffer` is valid for `len` bytes, and the kernel refuses both options unless `len`
    // is exactly the length of its answer.
    check(unsafe { libc::getsockopt(fd, libc::IPPROTO_IP, option, buffer, &mut len) }).map(drop)
}
