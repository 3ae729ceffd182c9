//! Builds netlink requests and reads the answers, for the four netlink families that we use.
//!
//! Typed crates cover only the routing family. They also hide attributes that they do not know,
//! and the search for kernel policy must see those, since an unknown attribute may select traffic.

use std::net::IpAddr;
use std::{io, iter};

use netlink_sys::Socket;

const NLM_F_REQUEST: u16 = libc::NLM_F_REQUEST as u16;
pub(crate) const NLM_F_DUMP: u16 = libc::NLM_F_DUMP as u16;
const NLM_F_DUMP_INTR: u16 = libc::NLM_F_DUMP_INTR as u16;
const HEADER_LEN: usize = 16;
const ATTRIBUTE_HEADER_LEN: usize = 4;
/// The kernel sends a dump in parts of up to 32 KiB. The receive buffer holds twice that.
pub(crate) const BUFFER_LEN: usize = 64 << 10;
/// A dump is started again if its table changed while it was read. After this many attempts, the
/// last result is used even if it was disturbed too.
const ATTEMPTS: usize = 4;

/// One message to the kernel: a family's fixed header, and then attributes.
pub(crate) struct Request {
    protocol: isize,
    kind: u16,
    body: Vec<u8>,
}

impl Request {
    pub(crate) fn new(protocol: isize, kind: u16, header: &[u8]) -> Self {
        Self { protocol, kind, body: header.to_vec() }
    }

    pub(crate) fn with_text(self, kind: u16, text: &str) -> Self {
        self.with(kind, Bytes(text.as_bytes()))
    }

    /// Adds a string attribute, which need not be UTF-8.
    pub(crate) fn with(self, kind: u16, text: Bytes) -> Self {
        self.with_value(kind, &[text.until_nul(), &[0]].concat())
    }

    pub(crate) fn with_value(mut self, kind: u16, value: &[u8]) -> Self {
        self.body.extend(attribute(kind, value));
        self
    }

    /// Asks for a change, and waits until the kernel has acknowledged or refused it.
    pub(crate) fn execute(&self, flags: i32) -> io::Result<()> {
        self.ask((libc::NLM_F_ACK | flags) as u16, usize::MAX, |_| None::<()>).map(drop)
    }

    pub(crate) fn send(&self, socket: &Socket, flags: u16) -> io::Result<()> {
        let len = ((HEADER_LEN + self.body.len()) as u32).to_ne_bytes();
        let (kind, flags) = (self.kind.to_ne_bytes(), (NLM_F_REQUEST | flags).to_ne_bytes());
        socket.send(&[&len[..], &kind, &flags, &[0; 8], &self.body].concat(), 0).map(drop)
    }

    /// Like [`Self::execute`], on a socket that the caller keeps open between requests.
    pub(crate) fn execute_on(&self, socket: &Socket) -> io::Result<()> {
        self.ask_on(socket, libc::NLM_F_ACK as u16, usize::MAX, |_| None::<()>).map(drop)
    }

    /// Like [`Self::get`], on a socket that the caller keeps open between requests.
    pub(crate) fn get_on<T>(
        &self,
        socket: &Socket,
        pick: impl FnMut(Bytes) -> Option<T>,
    ) -> io::Result<Option<T>> {
        Ok(self.ask_on(socket, 0, 1, pick)?.0.pop())
    }

    /// Asks for one object.
    pub(crate) fn get<T>(&self, pick: impl FnMut(Bytes) -> Option<T>) -> io::Result<Option<T>> {
        Ok(self.ask(0, 1, pick)?.0.pop())
    }

    /// Lists all objects of a kind. `pick` parses each one, or returns `None` to skip it.
    pub(crate) fn dump<T>(&self, pick: impl FnMut(Bytes) -> Option<T>) -> io::Result<Vec<T>> {
        self.dump_up_to(usize::MAX, pick)
    }

    /// Whether any object passes `test`. The dump is abandoned at the first that does.
    pub(crate) fn any(&self, test: impl Fn(Bytes) -> bool) -> io::Result<bool> {
        Ok(!self.dump_up_to(1, |object| test(object).then_some(()))?.is_empty())
    }

    fn dump_up_to<T>(
        &self,
        limit: usize,
        mut pick: impl FnMut(Bytes) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        for _ in 1..ATTEMPTS {
            if let (picked, false) = self.ask(NLM_F_DUMP, limit, &mut pick)? {
                return Ok(picked);
            }
        }
        Ok(self.ask(NLM_F_DUMP, limit, pick)?.0)
    }

    /// Opens a socket for this request alone, since closing its socket is the only way to abandon
    /// a dump that has reached `limit`.
    fn ask<T>(
        &self,
        flags: u16,
        limit: usize,
        pick: impl FnMut(Bytes) -> Option<T>,
    ) -> io::Result<(Vec<T>, bool)> {
        self.ask_on(&Socket::new(self.protocol)?, flags, limit, pick)
    }

    /// Returns up to `limit` objects, and whether their table changed while they were read.
    fn ask_on<T>(
        &self,
        socket: &Socket,
        flags: u16,
        limit: usize,
        mut pick: impl FnMut(Bytes) -> Option<T>,
    ) -> io::Result<(Vec<T>, bool)> {
        self.send(socket, flags)?;

        let (mut picked, mut disturbed) = (Vec::new(), false);
        let mut buffer = Vec::with_capacity(BUFFER_LEN);
        loop {
            buffer.clear();
            socket.recv(&mut buffer, 0)?;
            let mut rest = Bytes(&buffer);
            while !rest.0.is_empty() {
                let (kind, message_flags, body) =
                    rest.take_message().ok_or(io::ErrorKind::InvalidData)?;
                disturbed |= message_flags & NLM_F_DUMP_INTR != 0;
                if matches!(i32::from(kind), libc::NLMSG_DONE | libc::NLMSG_ERROR) {
                    return match body.u32_at(0).unwrap_or(0).cast_signed() {
                        0.. => Ok((picked, disturbed)),
                        code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    };
                }
                picked.extend(pick(body));
                if flags == 0 || picked.len() == limit {
                    return Ok((picked, disturbed));
                }
            }
        }
    }
}

/// Encodes one attribute, padded to four bytes. Its value may consist of nested attributes.
pub(crate) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = (ATTRIBUTE_HEADER_LEN + value.len()) as u16;
    let mut bytes = [&len.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// Opens a non-blocking socket that receives the notifications of these multicast groups.
pub(crate) fn subscribe(protocol: isize, groups: &[u32]) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    socket.set_non_blocking(true)?;
    groups.iter().try_for_each(|&group| socket.add_membership(group))?;
    Ok(socket)
}

/// Turns the errors in `codes` into an empty answer. A kernel that was built without a feature
/// answers questions about it with such an error.
pub(crate) fn none_if<T: Default>(codes: &[i32], result: io::Result<T>) -> io::Result<T> {
    match result {
        Err(error) if error.raw_os_error().is_some_and(|code| codes.contains(&code)) => {
            Ok(T::default())
        }
        result => result,
    }
}

/// Part of an answer from the kernel. Reading past its end gives nothing, never a panic.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bytes<'a>(pub(crate) &'a [u8]);

impl<'a> Bytes<'a> {
    pub(crate) fn after(self, offset: usize) -> Self {
        Self(self.0.get(offset..).unwrap_or_default())
    }

    pub(crate) fn array_at<const N: usize>(self, offset: usize) -> Option<[u8; N]> {
        self.after(offset).0.first_chunk().copied()
    }

    pub(crate) fn u16_at(self, offset: usize) -> Option<u16> {
        self.array_at(offset).map(u16::from_ne_bytes)
    }

    pub(crate) fn u32_at(self, offset: usize) -> Option<u32> {
        self.array_at(offset).map(u32::from_ne_bytes)
    }

    /// An address of either family, told apart by its length.
    pub(crate) fn ip_address(self) -> Option<IpAddr> {
        let ipv6 = self.array_at::<16>(0).map(IpAddr::from);
        ipv6.or_else(|| self.array_at::<4>(0).map(IpAddr::from))
    }

    pub(crate) fn until_nul(self) -> &'a [u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    pub(crate) fn text(self) -> String {
        String::from_utf8_lossy(self.until_nul()).into_owned()
    }

    pub(crate) fn attributes(mut self) -> impl Iterator<Item = (u16, Self)> {
        iter::from_fn(move || {
            let len = usize::from(self.u16_at(0)?);
            let kind = self.u16_at(2)? & libc::NLA_TYPE_MASK as u16;
            Some((kind, self.take(ATTRIBUTE_HEADER_LEN, len)?))
        })
    }

    pub(crate) fn attribute(self, wanted: u16) -> Option<Self> {
        self.attributes().find(|&(kind, _)| kind == wanted).map(|(_, value)| value)
    }

    pub(crate) fn u32_attribute(self, wanted: u16) -> Option<u32> {
        self.attribute(wanted)?.u32_at(0)
    }

    /// For netfilter, which unlike the rest of netlink writes its numbers big-endian.
    pub(crate) fn big_endian_attribute(self, wanted: u16) -> Option<u32> {
        self.u32_attribute(wanted).map(u32::from_be)
    }

    /// Consumes the next message, and returns its type, flags and body.
    pub(crate) fn take_message(&mut self) -> Option<(u16, u16, Self)> {
        let len = self.u32_at(0)? as usize;
        Some((self.u16_at(4)?, self.u16_at(6)?, self.take(HEADER_LEN, len)?))
    }

    /// Consumes a message or attribute of `len` bytes, with its padding, and returns the part of it
    /// that follows its header.
    pub(crate) fn take(&mut self, header_len: usize, len: usize) -> Option<Self> {
        let body = self.0.get(header_len..len)?;
        *self = self.after(len.next_multiple_of(4));
        Some(Self(body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn raw(len: u16, kind: u16, value: &[u8]) -> Vec<u8> {
        [&len.to_ne_bytes(), &kind.to_ne_bytes(), value].concat()
    }

    #[test]
    fn attributes_skip_padding_and_the_nested_flag() {
        let bytes = [raw(7, 1, b"lo\0\xFF"), raw(8, 0x8002, b"eth1")].concat();
        let found = Bytes(&bytes).attributes().map(|(kind, value)| (kind, value.text()));
        assert!(found.eq([(1, "lo".to_owned()), (2, "eth1".to_owned())]));
    }

    #[test]
    fn an_impossible_length_ends_the_attributes() {
        for len in [0, 3, 9, u16::MAX] {
            assert_eq!(Bytes(&raw(len, 1, b"eth1")).attributes().count(), 0, "{len}");
        }
    }
}
