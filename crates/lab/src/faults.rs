//! A link's faults, which the ports of its bridge inflict.
//!
//! Frames that AF_XDP or XDP send pass no qdisc and no netfilter hook on the node. At the bridge
//! they are ordinary packets. Each is lost as it enters, or held back as it leaves.

use std::fmt::{self, Write};
use std::process::Command;

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use shim_atm::{Framing, Label, ethernet, ipv4};

use crate::{Namespace, namespace, tool};

/// A tool, and the options that make it read a script from standard input.
type Interpreter = (tool::Tool, [&'static str; 2]);

const NFT: Interpreter = (tool::NFT, ["-f", "/dev/stdin"]);
const TC: Interpreter = (tool::TC, ["-batch", "-"]);
/// Loss is drawn in millionths.
const DRAWS: f64 = 1e6;
/// The Op Code of a Redirect, which is the second byte of an IFMP message (RFC 1953, section 4.1).
const REDIRECT: u8 = 4;
/// Frames in flight on a delayed link. netem's own limit, 1,000, would add loss.
const NETEM_LIMIT: u32 = 100_000;

/// What is wrong with a link, in each direction. Zero means that the fault is absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Faults {
    /// No member has a carrier.
    pub down: bool,
    /// The percentage of frames that are lost, at random.
    pub loss: f64,
    /// Only IFMP Redirects are lost.
    pub only_redirects: bool,
    /// In milliseconds.
    pub delay: f64,
    /// In megabits a second.
    pub rate: f64,
}

impl Faults {
    /// Tries the faults in a namespace that lasts for one command, so that what the machine lacks
    /// is found before a link is touched.
    pub(crate) fn check_support(&self) -> Result<()> {
        let lo = ["lo".to_owned()];
        let probe = |(tool, script_option): Interpreter, script: String, need: &str| {
            let mut command = Command::new(tool::UNSHARE.find()?);
            command.arg("--net").arg(tool.find()?).args(script_option);
            namespace::output(&mut command, &script).map_err(|error| {
                anyhow!("{need}; install the kernel's modules, or use another kernel ({error})")
            })
        };
        if self.loss > 0.0 {
            probe(NFT, self.ruleset(&lo), "loss needs the modules nf_tables and nft_numgen")?;
        }
        if self.delay > 0.0 {
            let netem = Self { rate: 0.0, ..*self }.qdiscs(&lo, 0);
            probe(TC, netem, "a delay needs the module sch_netem")?;
        }
        if self.rate > 0.0 {
            let tbf = Self { delay: 0.0, ..*self }.qdiscs(&lo, 0);
            probe(TC, tbf, "a rate needs the module sch_tbf")?;
        }
        Ok(())
    }

    /// Changes a bridge that has the faults `old`. What stays the same is not disturbed.
    pub(crate) fn apply(
        &self,
        old: &Self,
        bridge: &Namespace,
        ports: usize,
        mtu: u16,
    ) -> Result<()> {
        let ports: Vec<_> = (1..=ports).map(|n| format!("port{n}")).collect();
        let run = |(tool, script_option): Interpreter, script: &str| {
            namespace::output(bridge.command(tool.find()?).args(script_option), script)
        };
        let each_port =
            |line: &dyn Fn(&str) -> String| ports.iter().map(|port| line(port)).collect();
        if (self.loss, self.only_redirects) != (old.loss, old.only_redirects) {
            run(NFT, &self.ruleset(&ports))?;
        }
        if (self.delay, self.rate) != (old.delay, old.rate) {
            // Deleting fails where there is no qdisc, so make sure of one.
            let clear: String = each_port(&|port| {
                format!(
                    "qdisc replace dev {port} root handle 9: pfifo\nqdisc delete dev {port} root\n"
                )
            });
            run(TC, &(clear + &self.qdiscs(&ports, mtu)))?;
        }
        let state = if self.down { "down" } else { "up" };
        let batch: String = each_port(&|port| format!("link set {port} {state}\n"));
        bridge.ip(&batch).map(drop)
    }

    /// For `nft`. It replaces the earlier rules in one step.
    fn ruleset(&self, ports: &[String]) -> String {
        let mut script = String::from("add table netdev lab\ndelete table netdev lab\n");
        if self.loss == 0.0 {
            return script;
        }
        let last_lost = (self.loss / 100.0 * DRAWS).round().max(1.0) - 1.0;
        let victims = match self.only_redirects {
            true => redirect_matches().to_vec(),
            false => vec![String::new()],
        };
        script += "add table netdev lab\n";
        for port in ports {
            let hook = format!("type filter hook ingress device {port} priority 0;");
            let _ = writeln!(script, "add chain netdev lab {port} {{ {hook} }}");
            for victim in &victims {
                let draw = format!("numgen random mod {DRAWS} <= {last_lost}");
                let _ = writeln!(script, "add rule netdev lab {port} {victim} {draw} counter drop");
            }
        }
        script
    }

    /// For `tc`, on ports that have no qdisc.
    fn qdiscs(&self, ports: &[String], mtu: u16) -> String {
        let mut script = String::new();
        for port in ports {
            let mut place = "root";
            if self.delay > 0.0 {
                let netem = format!("netem delay {:.0}us limit {NETEM_LIMIT}", self.delay * 1e3);
                let _ = writeln!(script, "qdisc add dev {port} root handle 1: {netem}");
                place = "parent 1:1";
            }
            if self.rate > 0.0 {
                // The bucket holds 4 ms of traffic, and two whole frames besides.
                let burst = self.rate * 500.0 + 2.0 * f64::from(mtu.max(1500)) + 100.0;
                let tbf =
                    format!("tbf rate {:.0}bit burst {burst:.0} latency 100ms", self.rate * 1e6);
                let _ = writeln!(script, "qdisc add dev {port} {place} handle 2: {tbf}");
            }
        }
        script
    }
}

/// Everything but `down`, as in `5% loss, 20 ms delay`.
impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let loss = if self.only_redirects { "% loss of Redirects" } else { "% loss" };
        let faults = [(self.loss, loss), (self.delay, " ms delay"), (self.rate, " Mbit/s")];
        let present = faults.iter().filter(|(amount, _)| *amount > 0.0);
        let words: Vec<_> = present.map(|(amount, unit)| format!("{amount}{unit}")).collect();
        f.pad(&words.join(", "))
    }
}

/// A Redirect on each of the two default channels, in nft's terms of bits from the frame's start.
fn redirect_matches() -> [String; 2] {
    let in_datagram = |start: usize| {
        let (protocol, op_code) = (8 * (start + 9), 8 * (start + ipv4::HEADER_LEN + 1));
        format!("@ll,{protocol},8 {} @ll,{op_code},8 {REDIRECT}", ipv4::IFMP)
    };
    let framing = Framing::EtherType;
    let labelled = ethernet::HEADER_LEN + framing.default_channel_len();
    let label_start = 8 * (ethernet::HEADER_LEN + framing.label_offset());
    let label = format!("@ll,{label_start},32 {}", Label::DEFAULT_CHANNEL.bits());
    [
        format!("meta protocol {} {}", ethernet::IPV4, in_datagram(ethernet::HEADER_LEN)),
        format!("meta protocol {} {label} {}", framing.ether_type(), in_datagram(labelled)),
    ]
}
