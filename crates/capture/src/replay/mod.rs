//! A capture goes through a chain of simulated nodes, in the capture's time.
//!
//! ```text
//! capture ── labels ── datagram ── clock ─┬─ chain ──────────────────── report, output
//!                                         └─ a chain for each threshold ── plot
//! ```

mod bursts;
mod chain;
mod clock;
mod datagram;
mod figures;
mod files;
mod labels;
mod largest;
mod network;
mod playback;
mod plot;
mod report;
mod sweep;
mod warning;

use std::io::Read;
use std::path::PathBuf;

use control::config::Config;

use crate::{Opaque, Packet, Reader, Record, subframes};
use chain::{Chain, Delivery};
use clock::Clock;
use datagram::{Admission, Skip};
use files::{Files, Output};
use labels::Labels;
use largest::Largest;
use sweep::Sweep;
use warning::{Intake, Unread};

pub use playback::Datagrams;
pub use report::Report;

const PACKETS_PER_PROGRESS_STEP: u64 = 4096;

/// The length of the chain, and the files of a replay.
#[derive(Debug)]
pub struct Options {
    /// The capture's path, or `-` for standard input. It is never written over.
    pub file: PathBuf,
    /// The number of nodes in the chain.
    pub hops: u8,
    /// The configuration's path. It is never written over.
    pub config: Option<PathBuf>,
    /// Where to write what leaves the last node.
    pub output: Option<PathBuf>,
    /// Where to draw the switched share for a range of thresholds.
    pub plot: Option<PathBuf>,
    /// Whether to correct a wrong header checksum, and not skip the datagram.
    pub ignore_checksums: bool,
}

/// Returns the report, and any error that ended the reading early. `progress` is told now and then
/// how many bytes have been read.
pub fn run(
    options: &Options,
    config: &Config,
    reader: &mut Reader<impl Read>,
    progress: impl Fn(u64),
) -> anyhow::Result<(Report, Option<crate::Error>)> {
    let Files { output, plot } = Files::open(options)?;
    let mut replay = Replay::new(options, config, output)?;
    let damage = replay.read(reader, progress)?;
    let report = replay.finish()?;
    if let Some(file) = plot {
        let name = options.file.file_name().filter(|&name| name != "-");
        let name = name.map_or("Standard input".into(), |name| name.to_string_lossy());
        file.replace_with(&plot::draw(&report, &name)?)?;
    }
    Ok((report, damage))
}

struct Replay {
    labels: Labels,
    admission: Admission,
    clock: Clock,
    chain: Chain<Results>,
    sweep: Option<Sweep>,
    intake: Intake,
    config: Config,
    hops: u8,
}

/// What becomes of the datagrams that leave the chain.
struct Results {
    largest: Largest,
    output: Option<Output>,
}

impl Replay {
    fn new(options: &Options, config: &Config, output: Option<Output>) -> anyhow::Result<Self> {
        let hops = options.hops;
        Ok(Self {
            labels: Labels::default(),
            admission: Admission::new(config, hops, options.ignore_checksums),
            clock: Clock::new(&config.policy),
            chain: Chain::new(config, hops, Results { largest: Largest::default(), output })?,
            sweep: options.plot.is_some().then(|| Sweep::new(config)).transpose()?,
            intake: Intake::default(),
            config: config.clone(),
            hops,
        })
    }

    /// Returns what kept it from reading to the end: the part before is still worth a report.
    fn read(
        &mut self,
        reader: &mut Reader<impl Read>,
        progress: impl Fn(u64),
    ) -> anyhow::Result<Option<crate::Error>> {
        loop {
            match reader.next_record() {
                Ok(Some(Record { ref packet, opaque: None, comment })) => {
                    self.handle_packet(packet, comment)?;
                }
                Ok(Some(Record { ref packet, opaque: Some(opaque), .. })) => {
                    self.handle_opaque(packet, opaque)?;
                }
                end => return Ok(end.err()),
            }
            if self.intake.packets.is_multiple_of(PACKETS_PER_PROGRESS_STEP) {
                progress(reader.bytes_consumed());
            }
        }
    }

    fn handle_packet(&mut self, packet: &Packet<'_>, comment: &[u8]) -> anyhow::Result<()> {
        self.intake.packets += 1;
        let now = self.clock.advance(packet.time);
        let restored;
        let packet = if Labels::is_plain(packet) {
            packet
        } else if let Some(datagram) = self.labels.remove(packet, comment) {
            restored = datagram;
            &restored
        } else {
            self.intake.skip(Skip::NotIpv4, Some(Unread::Label));
            return Ok(());
        };
        match self.admission.admit(packet) {
            Ok(datagram) => {
                self.intake.ports_not_captured += u64::from(self.admission.misses_ports(&datagram));
                self.chain.send(&datagram, now)?;
                if let Some(sweep) = &mut self.sweep {
                    sweep.send(&datagram, now)?;
                }
            }
            Err(reason) => self.intake.skip(reason, packet.ether_type.map(Unread::of)),
        }
        Ok(())
    }

    fn handle_opaque(&mut self, packet: &Packet<'_>, opaque: Opaque) -> anyhow::Result<()> {
        match opaque {
            Opaque::Aggregate if subframes(packet).next().is_some() => {
                return subframes(packet).try_for_each(|(packet, opaque)| match opaque {
                    Some(opaque) => self.handle_opaque(&packet, opaque),
                    None => self.handle_packet(&packet, &[]),
                });
            }
            Opaque::LinkType(code) => self.intake.unsupported_link = code,
            _ => {}
        }
        self.clock.advance(packet.time);
        self.intake.packets += 1;
        self.intake.skip(Skip::of(packet, opaque), None);
        Ok(())
    }

    fn finish(self) -> anyhow::Result<Report> {
        let (totals, results) = self.chain.finish()?;
        results.output.map(Output::finish).transpose()?;
        let seconds = self.clock.elapsed().as_secs_f64();
        Ok(Report {
            warnings: self.intake.warnings(&totals),
            packets: self.intake.packets,
            skipped: self.intake.skipped().collect(),
            unread: self.intake.unread(),
            set_ups_per_second: totals.flows_set_up as f64 / seconds.max(1.0),
            seconds,
            hops: self.hops,
            largest_flows: results.largest.into_top(),
            sweep: self.sweep.map(|sweep| sweep.finish(totals)).transpose()?.unwrap_or_default(),
            totals,
            policy: self.config.policy,
        })
    }
}

impl chain::Receiver for Results {
    fn needs_payloads(&self) -> bool {
        self.output.is_some()
    }

    fn receive(&mut self, delivery: Delivery<'_>) -> anyhow::Result<()> {
        self.largest.count(delivery.summary, delivery.switched);
        self.output.as_mut().map_or(Ok(()), |output| output.write(&delivery))
    }
}
