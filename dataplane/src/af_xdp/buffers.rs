//! Chooses the UMEMs' layout and mode, and binds ports to them.

use std::io;
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit};

use super::pool::{Holder, Pool, max_frame};
use super::queue::{Queue, Shared};
use super::quota::{self, Budget, Demand, Quota};
use super::umem::{Layout, Socket, Umem};
use crate::PortId;
use crate::error::Error;
use crate::frame::FRAME_OVERHEAD;
use crate::port::Attachment;
use crate::sys::Tap;

/// The most frames that wait in one ring. Rings are smaller if locked memory is short.
pub const RING_SIZE: u32 = 2048;
/// A node is small if it has only veths and allows no more flows than this, as the nodes of a lab
/// do. Its UMEM is most of its memory, so it keeps less room for ports that are added later.
const SMALL_NODE_FLOWS: usize = 16_384;
const MIN_RING_SIZE: u32 = 64;
/// igb, igc and ixgbe's 82599 round a chunk's room after the headroom down to whole KiB, so a chunk
/// of 2,048 bytes would hold only 1,024. This size holds 3,072, the longest frame that those
/// drivers allow with XDP.
const ZERO_COPY_CHUNK: u32 = 4096;
/// The kernel frees a queue some time after its last socket has closed.
const REBIND_TIMEOUT: Duration = Duration::from_secs(2);
/// Likewise the kernel counts a closed UMEM against the limit on locked memory for a while.
const UNLOCK_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(5);
/// The kernel binds in zero-copy only with room for a second tag and the frame check sequence too.
const ZERO_COPY_OVERHEAD: usize = FRAME_OVERHEAD + 8;
/// Above about this MTU, ice splits a frame over two chunks even if it would fit one.
const SURELY_ONE_CHUNK: usize = 3400;
pub(crate) const CHOOSE_AGAIN: &str = "restart cutthru, so that it can choose the mode again";

/// One UMEM for each worker.
#[derive(Debug)]
pub(crate) struct Buffers {
    pub(crate) layout: Layout,
    /// Whether the rings had to be made smaller to fit the limit on locked memory.
    pub(crate) is_short_of_locked_memory: bool,
    umems: Vec<Umem>,
    /// A socket can join a UMEM only while the interface of the UMEM's first socket exists. So in
    /// copy mode the first socket is bound to a TAP of our own, and any port may be deleted and
    /// come back.
    anchors: Vec<(Socket, Tap)>,
    budget: Budget,
    last_holder: Holder,
}

/// The buffers, a pool for each worker, and for each port its queues in order of their numbers.
type Opened = (Buffers, Vec<Pool>, Vec<Vec<Queue>>);

impl Buffers {
    /// Makes the UMEMs and binds the first ports. It tries zero-copy first, if that is allowed.
    /// `required` names a port that insists on it.
    pub(crate) fn open(
        ports: &[Attachment],
        workers: usize,
        max_flows: usize,
        try_zero_copy: bool,
        required: Option<&str>,
    ) -> Result<Opened, Error> {
        let mtu = ports.iter().map(|port| port.mtu).max().unwrap_or(0) as usize;
        let is_small =
            max_flows <= SMALL_NODE_FLOWS && ports.iter().all(|port| port.driver == "veth");
        let spare_rings = if is_small { quota::ONE_PORT_RINGS } else { quota::SPARE_RINGS };
        let layout = |zero_copy, multi_buffer, chunk_size| Layout {
            chunk_size,
            chunks: quota::umem_chunks(&demands(ports, workers, zero_copy), RING_SIZE, spare_rings),
            ring_size: RING_SIZE,
            zero_copy,
            multi_buffer,
        };
        let fits = |layout: &Layout| mtu <= max_mtu(layout);

        if try_zero_copy && !ports.is_empty() {
            let one_chunk = layout(true, false, ZERO_COPY_CHUNK);
            let first = Layout { multi_buffer: mtu > SURELY_ONE_CHUNK, ..one_chunk };
            let opened = match Self::open_fitting(first, ports, workers) {
                Err(_) if first.multi_buffer && fits(&one_chunk) => {
                    Self::open_fitting(one_chunk, ports, workers)
                }
                opened => opened,
            };
            match (opened, required) {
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
                let chunk_size = if fits(&layout(false, false, 2048)) { 2048 } else { 4096 };
                Self::open_fitting(layout(false, false, chunk_size), ports, workers)
            }
            result => result,
        }
    }

    pub(crate) fn check_mtu(&self, port: &str, mtu: u32) -> Result<(), Error> {
        let max = max_mtu(&self.layout);
        if mtu as usize <= max {
            Ok(())
        } else {
            Err(Error::Mtu { port: port.to_owned(), mtu, max })
        }
    }

    /// Binds a port that is attached after the start. Each queue is passed to `adopt`, with its
    /// number, as soon as it is bound. That matters in zero-copy, where a bound queue receives
    /// nothing, not even for Linux, until its worker has given it chunks.
    pub(crate) fn bind(
        &mut self,
        port: &Attachment,
        adopt: impl FnMut(u32, Queue) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let quota = self.budget.claim(demand(port, self.umems.len(), self.layout.zero_copy));
        self.bind_queues(port, quota, adopt)
    }

    /// Frees the port's share of the chunks for others.
    pub(crate) fn release(&mut self, port: PortId) {
        self.budget.release(port);
    }

    /// Replaces the UMEMs, since no socket can join a UMEM whose last socket has closed.
    pub(crate) fn renew(&mut self) -> Result<Vec<Pool>, Error> {
        let remedy = "raise `ulimit -l`, or restart cutthru";
        let (umems, pools) = register(self.layout, self.umems.len())
            .map_err(Error::system("register packet buffers", remedy))?;
        self.umems = umems;
        Ok(pools)
    }

    /// Queue `n` goes to worker `n % workers`.
    fn bind_queues(
        &mut self,
        port: &Attachment,
        quota: Option<Quota>,
        mut adopt: impl FnMut(u32, Queue) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.check_mtu(&port.name, port.mtu)?;
        let mut quota = quota.ok_or_else(|| Error::NoRoom { port: port.name.clone() })?;
        // The RX ring must never be full: igb and ixgbe would free a chunk that they still use.
        quota.rx = quota.rx.min(self.layout.ring_entries());
        let zero_copy = self.layout.zero_copy;
        let shared = Shared {
            tap: port.tap.clone(),
            health: port.health.clone(),
            partial_checksums: port.sees_partial_checksums(),
            zero_copy,
            nic_ring: demand(port, self.umems.len(), zero_copy).nic_ring,
        };
        (0..port.queues).try_for_each(|number| {
            let socket = self.bind_socket(&port.name, number)?;
            self.last_holder = self.last_holder.checked_add(1).unwrap_or(1);
            adopt(number, Queue::new(port.id, socket, self.last_holder, quota, shared.clone()))
        })
    }

    fn bind_socket(&self, port: &str, queue: u32) -> Result<Socket, Error> {
        let deadline = Instant::now() + REBIND_TIMEOUT;
        loop {
            match self.umems[queue as usize % self.umems.len()].bind(port, queue) {
                Err(cause) if cause.kind() != io::ErrorKind::ResourceBusy => {
                    let remedy = match self.anchors.is_empty() {
                        true => CHOOSE_AGAIN,
                        false => "see `dmesg` for the driver's reason",
                    };
                    return Err(Error::Bind { port: port.to_owned(), queue, cause, remedy });
                }
                Err(_) if Instant::now() > deadline => {
                    return Err(Error::QueueBusy { port: port.to_owned(), queue });
                }
                Err(_) => std::thread::sleep(RETRY),
                Ok(socket) => return Ok(socket),
            }
        }
    }

    /// Halves the rings until the UMEMs fit 32-bit offsets and the limit on locked memory.
    fn open_fitting(
        mut layout: Layout,
        ports: &[Attachment],
        workers: usize,
    ) -> Result<Opened, Error> {
        let demands = demands(ports, workers, layout.zero_copy);
        let wanted_ring_size = layout.ring_size;
        let allowed = getrlimit(Resource::Memlock).current.unwrap_or(u64::MAX);
        let deadline = Instant::now() + UNLOCK_TIMEOUT;
        let (umems, mut pools) = loop {
            let bytes = u64::from(layout.chunks) * u64::from(layout.chunk_size);
            let needed = bytes * workers as u64;
            match (bytes <= u32::MAX.into()).then(|| register(layout, workers)) {
                Some(Ok(made)) => break made,
                Some(Err(cause)) if cause.raw_os_error() != Some(libc::ENOBUFS) => {
                    let remedy = "it needs AF_XDP in the kernel, CAP_NET_RAW and free memory";
                    return Err(Error::system("register packet buffers", remedy)(cause));
                }
                Some(Err(_)) if needed <= allowed && Instant::now() < deadline => {
                    std::thread::sleep(10 * RETRY);
                }
                _ if layout.ring_size > MIN_RING_SIZE
                    && layout.chunks / 2 >= quota::fewest_chunks(&demands) =>
                {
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
        let budget = Budget::new(layout.chunks, layout.ring_size, &demands);
        let is_short_of_locked_memory = layout.ring_size < wanted_ring_size;
        let mut buffers =
            Self { layout, is_short_of_locked_memory, umems, anchors, budget, last_holder: 0 };
        let mut bind = |(port, demand)| {
            let (quota, mut queues) = (buffers.budget.claim_share(demand), Vec::new());
            buffers.bind_queues(port, quota, |number, mut queue| {
                // The workers have not started, and a zero-copy queue needs chunks now.
                queue.refill(&mut pools[number as usize % workers]);
                queues.push(queue);
                Ok(())
            })?;
            Ok(queues)
        };
        let queues = ports.iter().zip(demands).map(&mut bind).collect::<Result<_, _>>()?;
        Ok((buffers, pools, queues))
    }
}

fn max_mtu(layout: &Layout) -> usize {
    max_frame(layout) - if layout.zero_copy { ZERO_COPY_OVERHEAD } else { FRAME_OVERHEAD }
}

fn register(layout: Layout, workers: usize) -> io::Result<(Vec<Umem>, Vec<Pool>)> {
    let one = |_| Umem::register(layout).map(|(umem, area)| (umem, Pool::new(area, &layout)));
    (0..workers).map(one).collect()
}

fn demands(ports: &[Attachment], workers: usize, zero_copy: bool) -> Vec<Demand> {
    ports.iter().map(|port| demand(port, workers, zero_copy)).collect()
}

fn demand(port: &Attachment, workers: usize, zero_copy: bool) -> Demand {
    let nic_ring = if zero_copy { port.settings.rx_ring } else { 0 };
    Demand { port: port.id, queues: port.queues.div_ceil(workers as u32), nic_ring }
}
