//! The frames on the core's links, byte for byte, for each of the five encapsulations.

use api::FlowRow;
use lab::MemberPort;

use crate::support::frames::hex;
use crate::support::*;

with_and_without_offload!(
    type_0_is_the_label_and_the_whole_datagram,
    type_1_keeps_four_fields_and_drops_the_ports,
    type_2_keeps_twelve_bytes_of_the_header,
);

/// The example datagram's header as host1 sends it, and after each of the three nodes.
const HEADERS: [&str; 4] = [
    "45 00 0073 0000 4000 40 11 b861 c0a80001 c0a800c7",
    "45 00 0073 0000 4000 3f 11 b961 c0a80001 c0a800c7",
    "45 00 0073 0000 4000 3e 11 ba61 c0a80001 c0a800c7",
    "45 00 0073 0000 4000 3d 11 bb61 c0a80001 c0a800c7",
];
/// Ports 4000 and 5000, the length, and no checksum.
const UDP_HEADER: &str = "0fa0 1388 005f 0000";
const PAYLOAD: [u8; 87] = [0x5A; 87];

#[test]
fn the_ethernet_default_channel_is_plain_ipv4() -> Result<()> {
    let example = Example::new("")?;
    example.assert_frames(|hop| format!("0800 {} {UDP_HEADER}", HEADERS[hop]))
}

#[test]
fn the_atm_default_channel_is_label_15_and_llc_snap() -> Result<()> {
    let example = Example::new("default-channel = 'atm'")?;
    example.assert_frames(|hop| {
        format!("88b5 0000000f aaaa03 000000 0800 {} {UDP_HEADER}", HEADERS[hop])
    })
}

fn type_0_is_the_label_and_the_whole_datagram(base: &str) -> Result<()> {
    let example = Example::with_policy(base, "never-ports = [5000]", "type0 = true")?;
    let labels = example.send_until_labelled(0)?;
    example.assert_frames(|hop| format!("88b5 {} {} {UDP_HEADER}", labels[hop - 1], HEADERS[hop]))
}

fn type_1_keeps_four_fields_and_drops_the_ports(base: &str) -> Result<()> {
    let example = Example::with_policy(base, "flow-type = 1", "")?;
    let labels = example.send_until_labelled(1)?;
    example.assert_frames(|hop| format!("88b5 {} 0073 0000 4000 f861 005f 0000", labels[hop - 1]))
}

fn type_2_keeps_twelve_bytes_of_the_header(base: &str) -> Result<()> {
    let example = Example::with_policy(base, "flow-type = 2", "")?;
    let labels = example.send_until_labelled(2)?;
    example.assert_frames(|hop| {
        format!("88b5 {} 00 00 0073 0000 4000 00 11 f861 {UDP_HEADER}", labels[hop - 1])
    })
}

/// The example datagram on its way, and taps on both of the core's links.
struct Example {
    lab: TestLab,
    host1: Wire,
    host2: Wire,
    taps: [Wire; 2],
}

impl Example {
    const PATH: [&str; 5] = ["host1", "edge1", "core", "edge2", "host2"];

    /// With no flow ever labelled. `port` is the settings of the ports between nodes.
    fn new(port: &str) -> Result<Self> {
        Self::with_policy("", "never-ports = [5000]", port)
    }

    fn with_policy(base: &str, policy: &str, port: &str) -> Result<Self> {
        let lab = TestLab::new(tapped(Topology::chain(3)))?;
        for hop in Self::PATH[1..].windows(2) {
            // With no need for ARP, even the first datagram is forwarded by cutthru, not by Linux.
            let MemberPort { address, mac, .. } = lab[hop[1]].port_to(hop[0]);
            let node = lab[hop[0]].namespace();
            node.ip(&format!("neigh add {address} lladdr {mac} dev eth2"))?;
            node.ip(&format!("route add 192.168.0.199 via {address}"))?;
        }
        let port = |name, label: &str| {
            format!("[[port]]\nname = '{name}'\nlabels = ['{label}', '4095/65535']\n{port}\n")
        };
        // Labels that differ, so that a swap shows, and that use the VPI's bits.
        let (near, far) = ("1/100", "2748/57072");
        let common = format!("{base}[policy]\n{policy}\n");
        lab["edge1"].start(&format!("{common}{}", port("eth2", near)))?;
        lab["core"].start(&format!("{common}{}{}", port("eth1", near), port("eth2", far)))?;
        lab["edge2"].start(&format!("{common}{}", port("eth1", far)))?;
        lab.wait_for_adjacencies()?;
        let taps = [lab.wiretap("edge1", "core")?, lab.wiretap("core", "edge2")?];
        let (host1, host2) = (lab.wire("host1", "edge1")?, lab.wire("host2", "edge2")?);
        Ok(Self { lab, host1, host2, taps })
    }

    /// Returns the labels on the core's two links, in hex: 4 zero bits, VPI 12, VCI 16.
    fn send_until_labelled(&self, flow_type: u8) -> Result<[String; 2]> {
        let label = |node: &str| {
            let mut flows = self.lab[node].flows()?.into_iter();
            let onward =
                |flow: &FlowRow| flow.kind == flow_type && flow.out_port.as_deref() == Some("eth2");
            anyhow::Ok(flows.find(onward).and_then(|flow| flow.out_label))
        };
        let labels = wait_for("labels on both links", || {
            self.send()?;
            Ok(label("edge1")?.zip(label("core")?))
        })?;
        let digits = |number: &str| format!("{:04x}", number.parse::<u16>().expect("a number"));
        Ok([labels.0, labels.1].map(|label| label.split('/').map(digits).collect()))
    }

    /// `expected` gives what comes between the MAC addresses and the payload, after `hop` nodes.
    fn assert_frames(&self, expected: impl Fn(usize) -> String) -> Result<()> {
        let [first, second] = self.send()?;
        assert_eq!(first, self.frame(1, &expected(1)), "from edge1 to the core");
        assert_eq!(second, self.frame(2, &expected(2)), "from the core to edge2");
        Ok(())
    }

    /// Sends one datagram, checks it on arrival, and returns it as it was on the core's links.
    fn send(&self) -> Result<[Vec<u8>; 2]> {
        let plain = |hop: usize| self.frame(hop, &format!("0800 {} {UDP_HEADER}", HEADERS[hop]));
        let next = |wire: &Wire| wire.expect("the datagram", |frame| frame.ends_with(&PAYLOAD));
        self.host1.send(&plain(0))?;
        assert_eq!(next(&self.host2)?, plain(3), "at host2");
        Ok([next(&self.taps[0])?, next(&self.taps[1])?])
    }

    fn frame(&self, hop: usize, headers: &str) -> Vec<u8> {
        let (from, to) = (Self::PATH[hop], Self::PATH[hop + 1]);
        frames::between(
            self.lab[from].port_to(to),
            self.lab[to].port_to(from),
            &[&hex(headers), &PAYLOAD],
        )
    }
}
