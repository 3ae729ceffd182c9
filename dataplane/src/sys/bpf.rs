//! Asks which BPF programs of others are attached to the network stack.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use super::check;

// Of `enum bpf_cmd`.
const PROG_LOAD: i32 = 5;
const OBJ_GET_INFO_BY_FD: i32 = 15;
const PROG_QUERY: i32 = 16;
const LINK_CREATE: i32 = 28;
const LINK_GET_FD_BY_ID: i32 = 30;
const LINK_GET_NEXT_ID: i32 = 31;

const PROG_TYPE_NETFILTER: u32 = 32;
const ATTACH_NETFILTER: u32 = 45;
const LINK_TYPE_NETFILTER: u32 = 10;

/// `union bpf_attr`, in words.
type Attributes = [u32; 32];

/// The two places on an interface where tcx runs programs.
#[derive(Clone, Copy, Debug)]
pub enum Tcx {
    Ingress = 46,
    Egress = 47,
}

/// Where a netfilter link runs its program.
#[derive(Clone, Copy, Debug)]
pub struct NetfilterLink {
    pub family: u32,
    pub hook: u32,
    pub priority: i32,
}

impl Tcx {
    /// The number of programs there. Before Linux 6.6 the error is `EINVAL`.
    pub fn count(self, ifindex: u32) -> io::Result<u32> {
        const COUNT: usize = 6;
        let mut query = attributes(&[ifindex, self as u32]);
        // SAFETY: the query holds no pointer.
        unsafe { bpf(PROG_QUERY, &mut query) }.map(|_| query[COUNT])
    }
}

impl NetfilterLink {
    /// Those of every network namespace. Needs `CAP_SYS_ADMIN`.
    pub fn all() -> io::Result<Vec<Self>> {
        let (mut links, mut id) = (Vec::new(), 0);
        loop {
            let mut next = attributes(&[id]);
            // SAFETY: the request holds no pointer.
            match unsafe { bpf(LINK_GET_NEXT_ID, &mut next) } {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(links),
                result => id = result.map(|_| next[1])?,
            }
            // A link may go while we look.
            links.extend(Self::with_id(id).ok().flatten());
        }
    }

    /// A link does not say which namespace it is in. But a namespace refuses a second link at the
    /// same priority, so this tries to add one, whose program accepts every packet.
    pub fn is_in_this_namespace(&self) -> io::Result<bool> {
        const EXPECTED_ATTACH_TYPE: usize = 17;
        // `r0 = NF_ACCEPT; exit`
        let [a, b, c, d] = libc::NF_ACCEPT.to_ne_bytes();
        let (code, licence) = ([[0xB7, 0, 0, 0, a, b, c, d], [0x95, 0, 0, 0, 0, 0, 0, 0]], c"");
        let mut load = attributes(&[PROG_TYPE_NETFILTER, code.len() as u32]);
        load[2..4].copy_from_slice(&pointer(code.as_ptr()));
        load[4..6].copy_from_slice(&pointer(licence.as_ptr()));
        load[EXPECTED_ATTACH_TYPE] = ATTACH_NETFILTER;
        // SAFETY: both pointers are valid during the call, which gives a new descriptor.
        let program = unsafe { OwnedFd::from_raw_fd(bpf(PROG_LOAD, &mut load)?) };

        let (program, priority) = (program.as_raw_fd() as u32, self.priority as u32);
        let place = [program, 0, ATTACH_NETFILTER, 0, self.family, self.hook, priority];
        // SAFETY: the request holds no pointer, and gives a new descriptor.
        match unsafe {
            bpf(LINK_CREATE, &mut attributes(&place)).map(|fd| OwnedFd::from_raw_fd(fd))
        } {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(true),
            result => result.map(|_| false),
        }
    }

    fn with_id(id: u32) -> io::Result<Option<Self>> {
        // SAFETY: the request holds no pointer, and gives a new descriptor.
        let link = unsafe { OwnedFd::from_raw_fd(bpf(LINK_GET_FD_BY_ID, &mut attributes(&[id]))?) };
        // `struct bpf_link_info`, as far as its netfilter member.
        let mut info = [0u32; 8];
        let mut request = attributes(&[link.as_raw_fd() as u32, size_of_val(&info) as u32]);
        request[2..4].copy_from_slice(&pointer(info.as_mut_ptr()));
        // SAFETY: the kernel writes no more than the size of `info`, whose own pointers are null.
        unsafe { bpf(OBJ_GET_INFO_BY_FD, &mut request)? };
        let [kind, _, _, _, family, hook, priority, _] = info;
        Ok((kind == LINK_TYPE_NETFILTER).then_some(Self {
            family,
            hook,
            priority: priority as i32,
        }))
    }
}

fn attributes(first: &[u32]) -> Attributes {
    std::array::from_fn(|index| first.get(index).copied().unwrap_or(0))
}

fn pointer<T>(pointer: *const T) -> [u32; 2] {
    let bytes = (pointer.expose_provenance() as u64).to_ne_bytes();
    [0, 1].map(|half| u32::from_ne_bytes(bytes.as_chunks().0[half]))
}

/// # Safety
///
/// Each pointer in `attributes` must be valid for what `command` does with it.
unsafe fn bpf(command: i32, attributes: &mut Attributes) -> io::Result<i32> {
    let (start, size) = (attributes.as_mut_ptr(), size_of::<Attributes>());
    // SAFETY: `attributes` is valid for its size, and the caller answers for the rest.
    check(unsafe { libc::syscall(libc::SYS_bpf, command, start, size) } as i32)
}
