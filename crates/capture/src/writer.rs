//! Writers of Ethernet captures, with timestamps in nanoseconds.

use std::io::{self, Write};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{self, PcapHeader, PcapPacket, PcapTsResolution};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

use crate::Direction;

/// The most that tcpdump and Wireshark accept in an Ethernet capture.
const SNAP_LEN: usize = 262_144;

/// Writes pcap. Give it a buffered writer, and call [`Self::flush`] at the end.
pub struct PcapWriter<W: Write>(pcap::PcapWriter<W>);

/// Writes pcapng, and declares each interface when it is first named.
pub struct PcapngWriter<W: Write> {
    writer: PcapNgWriter<W>,
    interfaces: Vec<String>,
}

impl<W: Write> PcapWriter<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let header = PcapHeader {
            snaplen: SNAP_LEN as u32,
            datalink: DataLink::ETHERNET,
            ts_resolution: PcapTsResolution::NanoSecond,
            ..PcapHeader::default()
        };
        pcap::PcapWriter::with_header(out, header).map(Self).map_err(io_error)
    }

    /// `frame` may be only the start of the `original_len` bytes that were on the wire.
    pub fn write(&mut self, time: Duration, frame: &[u8], original_len: usize) -> io::Result<()> {
        let (data, original_len) = snap(frame, original_len);
        let time = time.min(Duration::new(u32::MAX.into(), 999_999_999));
        let packet = PcapPacket::new(time, original_len, data).map_err(io_error)?;
        self.0.write_packet(&packet).map(drop).map_err(io_error)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush().map_err(io_error)
    }
}

impl<W: Write> PcapngWriter<W> {
    pub fn new(out: W) -> io::Result<Self> {
        Ok(Self { writer: PcapNgWriter::new(out).map_err(io_error)?, interfaces: Vec::new() })
    }

    /// As [`PcapWriter::write`]. An empty comment is left out.
    pub fn write(
        &mut self,
        interface: &str,
        direction: Direction,
        time: Duration,
        frame: &[u8],
        original_len: usize,
        comment: &str,
    ) -> io::Result<()> {
        let mut options = vec![EnhancedPacketOption::Flags(match direction {
            Direction::In => 1,
            Direction::Out => 2,
        })];
        if !comment.is_empty() {
            let comment = &comment[..comment.floor_char_boundary(u16::MAX.into())];
            options.push(EnhancedPacketOption::Common(CommonOption::Comment(comment.into())));
        }
        let (data, original_len) = snap(frame, original_len);
        let block = EnhancedPacketBlock {
            interface_id: self.interface_id(interface)?,
            timestamp: time,
            original_len,
            data: data.into(),
            options,
        };
        self.writer.write_pcapng_block(block).map(drop).map_err(io_error)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.writer.get_mut().flush()
    }

    fn interface_id(&mut self, name: &str) -> io::Result<u32> {
        if let Some(index) = self.interfaces.iter().position(|known| known == name) {
            return Ok(index as u32);
        }
        let nanoseconds = InterfaceTsResolution::from_u8(9).map_err(io_error)?;
        let mut block = InterfaceDescriptionBlock::new(DataLink::ETHERNET, SNAP_LEN as u32);
        block.options.push(InterfaceDescriptionOption::IfName(name.into()));
        block.options.push(InterfaceDescriptionOption::IfTsResol(nanoseconds));
        self.writer.write_pcapng_block(block).map_err(io_error)?;
        self.interfaces.push(name.to_owned());
        Ok(self.interfaces.len() as u32 - 1)
    }
}

fn snap(frame: &[u8], original_len: usize) -> (&[u8], u32) {
    let original_len = original_len.max(frame.len()).try_into().unwrap_or(u32::MAX);
    (&frame[..frame.len().min(SNAP_LEN)], original_len)
}

/// Digs out the I/O error, so that callers can recognise a closed pipe.
fn io_error(error: impl Into<anyhow::Error>) -> io::Error {
    let error = error.into();
    match error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()) {
        Some(cause) => io::Error::new(cause.kind(), cause.to_string()),
        None => io::Error::other(error),
    }
}
