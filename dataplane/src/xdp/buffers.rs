//! Chooses the UMEMs' layout and mode, and binds ports to them.

use std::io;
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit};
use shim_atm::ethernet;

use super::error::Error;
use super::pool::max_frame;
use super::port::Attachment;
use super::umem::{Area, Layout, Socket, Umem};
use crate::sys::Tap;

/// Unless memory is short.
pub const RING_SIZE: u32 = 2048;
const MIN_RING_SIZE: u32 = 64;
/// Room in each UMEM for the queues of ports that are added later.
const SPARE_QUEUES: u32 = 4;
/// The kernel frees a queue some time after its last socket has closed.
const REBIND_TIMEOUT: Duration = Duration::from_secs(2);
/// Likewise it counts a closed UMEM against the limit on locked memory for a while.
const UNLOCK_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(5);
/// What a frame may have beyond its MTU: the Ethernet header, and room for one tag.
pub(super) const FRAME_OVERHEAD: usize = ethernet::HEADER_LEN + 4;

/// One UMEM for each worker.
#[derive(Debug)]
pub(super) struct Buffers {
    pub(super) layout: Layout,
    umems: Vec<Umem>,
    /// Sockets can join a UMEM only while its first socket's interface lasts. In copy mode that is
    /// a TAP of our own, so that any port may go and come back.
    anchors: Vec<(Socket, Tap)>,
}

/// Each worker's memory, and each port's sockets in queue order.
type Opened = (Buffers, Vec<Area>, Vec<Vec<Socket>>);

impl Buffers {
    /// Tries zero-copy first, if it is allowed. `required` names a port that insists on it.
    pub(super) fn open(
        ports: &[Attachment],
        workers: usize,
        try_zero_copy: bool,
        required: Option<&str>,
    ) -> Result<Opened, Error> {
        let mtu = ports.iter().map(|port| port.mtu).max().unwrap_or(0) as usize;
        let queues: u32 = ports.iter().map(|port| port.queues.div_ceil(workers as u32)).sum();
        let layout = |zero_copy, multi_buffer, chunk_size| Layout {
            chunk_size,
            chunks: 2 * RING_SIZE * (queues + SPARE_QUEUES),
            ring_size: RING_SIZE,
            zero_copy,
            multi_buffer,
        };
        let fits = |layout: &Layout| mtu + FRAME_OVERHEAD <= max_frame(layout);
        let single = |zero_copy| {
            [2048, 4096].map(|size| layout(zero_copy, false, size)).into_iter().find(fits)
        };

        if try_zero_copy && !ports.is_empty() {
            let layout = single(true).unwrap_or(layout(true, true, 4096));
            match (Self::open_fitting(layout, ports, workers), required) {
                (Err(Error::Bind { port, cause, .. }), Some(_)) => {
                    let reason = format!("its driver refused ({cause})");
                    return Err(Error::NoZeroCopy { port, reason });
                }
                (Err(_), None) => {}
                (result, _) => return result,
            }
        }
        match Self::open_fitting(layout(false, true, 2048), ports, workers) {
            // Before Linux 6.6 a frame must fit one chunk.
            Err(Error::System { cause, .. }) if cause.kind() == io::ErrorKind::InvalidInput => {
                Self::open_fitting(
                    single(false).unwrap_or(layout(false, false, 4096)),
                    ports,
                    workers,
                )
            }
            result => result,
        }
    }

    pub(super) fn check_mtu(&self, port: &str, mtu: u32) -> Result<(), Error> {
        let max = max_frame(&self.layout) - FRAME_OVERHEAD;
        if mtu as usize <= max {
            Ok(())
        } else {
            Err(Error::Mtu { port: port.to_owned(), mtu, max })
        }
    }

    /// Whether each UMEM can give this many queues their two rings' worth of chunks.
    pub(super) fn has_room(&self, queues_per_worker: u32) -> bool {
        2 * self.layout.ring_size * queues_per_worker <= self.layout.chunks
    }

    /// Queue `n` goes to worker `n % workers`.
    pub(super) fn bind(&self, port: &Attachment) -> Result<Vec<Socket>, Error> {
        self.check_mtu(&port.name, port.mtu)?;
        let deadline = Instant::now() + REBIND_TIMEOUT;
        let bind = |queue: u32| loop {
            let (name, umem) = (port.name.clone(), &self.umems[queue as usize % self.umems.len()]);
            match umem.bind(&name, queue) {
                Err(cause) if cause.kind() != io::ErrorKind::ResourceBusy => {
                    let remedy = match self.anchors.is_empty() {
                        true => "restart cutthru, so that it can choose the mode again",
                        false => "see `dmesg` for the driver's reason",
                    };
                    return Err(Error::Bind { port: name, queue, cause, remedy });
                }
                Err(_) if Instant::now() > deadline => {
                    return Err(Error::QueueBusy { port: name, queue });
                }
                Err(_) => std::thread::sleep(RETRY),
                Ok(socket) => return Ok(socket),
            }
        };
        (0..port.queues).map(bind).collect()
    }

    /// Halves the rings until the UMEMs fit 32-bit offsets and the limit on locked memory.
    fn open_fitting(
        mut layout: Layout,
        ports: &[Attachment],
        workers: usize,
    ) -> Result<Opened, Error> {
        let allowed = getrlimit(Resource::Memlock).current.unwrap_or(u64::MAX);
        let deadline = Instant::now() + UNLOCK_TIMEOUT;
        let (umems, areas): (Vec<_>, Vec<_>) = loop {
            let bytes = u64::from(layout.chunks) * u64::from(layout.chunk_size);
            let needed = bytes * workers as u64;
            let made = (bytes <= u32::MAX.into())
                .then(|| (0..workers).map(|_| Umem::register(layout)).collect());
            match made {
                Some(Ok(made)) => break made,
                Some(Err(cause)) if cause.raw_os_error() != Some(libc::ENOBUFS) => {
                    let remedy = "it needs AF_XDP in the kernel, CAP_NET_RAW and free memory";
                    return Err(Error::system("register packet buffers", remedy)(cause));
                }
                Some(Err(_)) if needed <= allowed && Instant::now() < deadline => {
                    std::thread::sleep(10 * RETRY);
                }
                _ if layout.ring_size > MIN_RING_SIZE => {
                    (layout.ring_size, layout.chunks) = (layout.ring_size / 2, layout.chunks / 2);
                }
                _ => {
                    return Err(Error::LockedMemory {
                        needed: needed / 1024,
                        allowed: allowed / 1024,
                    });
                }
            }
        };
        let anchor = |umem: &Umem| {
            let tap = Tap::create("cutthru-umem%d").map_err(Error::tap)?;
            let remedy = "it needs AF_XDP in the kernel";
            Ok((
                umem.bind(tap.name(), 0).map_err(Error::system("bind an AF_XDP socket", remedy))?,
                tap,
            ))
        };
        let anchors =
            umems.iter().filter(|_| !layout.zero_copy).map(anchor).collect::<Result<_, _>>()?;
        let buffers = Self { layout, umems, anchors };
        let sockets = ports.iter().map(|port| buffers.bind(port)).collect::<Result<_, _>>()?;
        Ok((buffers, areas, sockets))
    }
}
