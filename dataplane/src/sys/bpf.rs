//! Asks which BPF programs of others are attached to the network stack.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::{null, null_mut};

use libbpf_sys as libbpf;

use super::check_libbpf as check;

/// The two places on an interface where tcx runs programs.
#[derive(Clone, Copy, Debug)]
pub enum Tcx {
    Ingress = libbpf::BPF_TCX_INGRESS as isize,
    Egress = libbpf::BPF_TCX_EGRESS as isize,
}

/// Where a netfilter link runs its program.
#[derive(Clone, Copy, Debug)]
pub struct NetfilterLink {
    pub family: u32,
    pub hook: u32,
    pub priority: i32,
}

impl Tcx {
    /// The number of programs that are attached there. Before Linux 6.6 the error is `EINVAL`.
    pub fn count(self, ifindex: u32) -> io::Result<u32> {
        let mut count = 0;
        // SAFETY: without a list for the programs' ids, libbpf writes only to `count`.
        check(unsafe {
            libbpf::bpf_prog_query(
                ifindex as i32,
                self as u32,
                0,
                null_mut(),
                null_mut(),
                &mut count,
            )
        })?;
        Ok(count)
    }
}

impl NetfilterLink {
    /// The links of every network namespace. Listing them needs `CAP_SYS_ADMIN`.
    pub fn all() -> io::Result<Vec<Self>> {
        let (mut links, mut id) = (Vec::new(), 0);
        loop {
            // SAFETY: libbpf writes only to `id`.
            match check(unsafe { libbpf::bpf_link_get_next_id(id, &mut id) }) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(links),
                result => result?,
            };
            // The link may have been closed since it was listed.
            links.extend(Self::with_id(id).ok().flatten());
        }
    }

    /// A link does not say which namespace it is in. But a namespace refuses a second link at the
    /// same hook and priority, so this tries to add one, whose program accepts every packet.
    pub fn is_in_this_namespace(&self) -> io::Result<bool> {
        let program = load_program_that_accepts_all()?;
        let mut options = libbpf::bpf_link_create_opts::default();
        options.sz = size_of_val(&options) as _;
        options.__bindgen_anon_1.netfilter.pf = self.family;
        options.__bindgen_anon_1.netfilter.hooknum = self.hook;
        options.__bindgen_anon_1.netfilter.priority = self.priority;
        // SAFETY: the options hold no pointer, and the result is a new descriptor.
        let link = unsafe {
            own(libbpf::bpf_link_create(program.as_raw_fd(), 0, libbpf::BPF_NETFILTER, &options))
        };
        match link {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(true),
            result => result.map(|_| false),
        }
    }

    /// Returns `None` for a link of another type.
    fn with_id(id: u32) -> io::Result<Option<Self>> {
        // SAFETY: the result is a new descriptor.
        let link = unsafe { own(libbpf::bpf_link_get_fd_by_id(id)) }?;
        let info = link_info(link.as_fd())?;
        Ok((info.type_ == libbpf::BPF_LINK_TYPE_NETFILTER).then(|| {
            // SAFETY: the link's type says that this member of the union is in use.
            let place = unsafe { info.__bindgen_anon_1.netfilter };
            Self { family: place.pf, hook: place.hooknum, priority: place.priority }
        }))
    }
}

pub(crate) fn link_info(link: BorrowedFd<'_>) -> io::Result<libbpf::bpf_link_info> {
    let mut info = libbpf::bpf_link_info::default();
    let mut len = size_of_val(&info) as u32;
    // SAFETY: the kernel writes at most `len` bytes, and the pointers within `info` are null.
    check(unsafe { libbpf::bpf_link_get_info_by_fd(link.as_raw_fd(), &mut info, &mut len) })?;
    Ok(info)
}

/// Loads the netfilter program `r0 = NF_ACCEPT; exit`.
fn load_program_that_accepts_all() -> io::Result<OwnedFd> {
    let instruction = |code: u32, imm| libbpf::bpf_insn { code: code as u8, imm, ..<_>::default() };
    let code = [
        instruction(libbpf::BPF_ALU64 | libbpf::BPF_MOV | libbpf::BPF_K, libc::NF_ACCEPT),
        instruction(libbpf::BPF_JMP | libbpf::BPF_EXIT, 0),
    ];
    let mut options = libbpf::bpf_prog_load_opts {
        sz: size_of::<libbpf::bpf_prog_load_opts>() as _,
        expected_attach_type: libbpf::BPF_NETFILTER,
        ..Default::default()
    };
    let (kind, licence, len) = (libbpf::BPF_PROG_TYPE_NETFILTER, c"".as_ptr(), code.len() as _);
    // SAFETY: the pointers are valid during the call, and the result is a new descriptor.
    unsafe { own(libbpf::bpf_prog_load(kind, null(), licence, code.as_ptr(), len, &mut options)) }
}

/// # Safety
///
/// `result` must be a libbpf error, or a descriptor that nothing else owns.
unsafe fn own(result: i32) -> io::Result<OwnedFd> {
    // SAFETY: as the caller promises.
    check(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}
