//! An unnumbered BGP fabric, as FRR makes it: no IPv4 address between nodes, IPv6 next hops, and
//! nexthop objects.

use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::{env, fs};

use anyhow::Context;
use lab::Member;

use super::wait_for_fast_path;
use crate::support::*;

with_and_without_offload!(an_unnumbered_fabric_is_cut_through);

/// FRR wants a group and directories that only installing it would make. `ip netns exec` keeps
/// these mounts to the one process.
const WITHOUT_INSTALLING: &str = r#"echo 'root:x:0:
frrvty:x:0:root' >"$0/group" && mount --bind "$0/group" /etc/group &&
mount --bind "$0" /var/tmp && mount -t tmpfs none /run && exec "$@""#;

fn an_unnumbered_fabric_is_cut_through(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::chain(3))?;
    let mut daemons = Vec::new();
    for (node, number) in lab.nodes().zip(1..) {
        let is_fabric = |port: &&lab::MemberPort| !port.peers[0].starts_with("host");
        let fabric: Vec<_> = node.ports().iter().filter(is_fabric).map(|port| &port.name).collect();
        node.namespace().sysctl("ipv4/nexthop_compat_mode", "0")?;
        node.namespace()
            .ip(&format!("route flush proto boot\naddress add 198.19.0.{number}/32 dev lo"))?;
        let (mut zebra, mut bgp) = (String::new(), String::new());
        for port in fabric {
            node.namespace().run(&format!("ip -4 address flush dev {port}"))?;
            zebra += &format!("interface {port}\n ipv6 nd ra-interval 1\n");
            bgp += &format!(
                " neighbor {port} interface remote-as external\n neighbor {port} timers connect 1\n"
            );
        }
        let bgp = format!(
            "router bgp 6500{number}\n bgp router-id 198.19.0.{number}\n no bgp ebgp-requires-policy\n\
             {bgp} address-family ipv4 unicast\n  redistribute connected\n"
        );
        daemons.push(Daemon::start(node, "zebra", &zebra)?);
        wait_until("zebra", || Ok(directory(node).join("zserv").exists()))?;
        daemons.push(Daemon::start(node, "bgpd", &bgp)?);
    }
    lab.start(base)?;
    for (node, prefix) in [("edge1", "198.18.4.0/24"), ("edge2", "198.18.1.0/24")] {
        wait_until(&format!("BGP to give {node} its route"), || {
            Ok(lab[node].namespace().ip(&format!("route show {prefix}"))?.contains("nhid"))
        })?;
    }

    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    lab.nodes().try_for_each(|node| wait_for_fast_path(&mut stream, node))?;
    cut_through(&mut stream, &lab["core"])?;
    TcpTransfer::open(&lab["host1"], &lab["host2"])?.send(1_000_000)?;
    let peers = lab["core"].neighbours()?.into_iter().filter_map(|peer| peer.address);
    assert!(peers.map(|peer| peer.to_string()).eq(["198.19.0.1", "198.19.0.3"]));
    for node in lab.nodes() {
        assert_eq!(node.counter("to_kernel_other_route")?, 0, "at {}", node.name());
    }
    Ok(())
}

struct Daemon(Child);

impl Daemon {
    fn start(node: &Member, name: &str, config: &str) -> Result<Self> {
        let (package, directory) = (package()?, directory(node));
        let file = |extension| directory.join(name).with_extension(extension);
        fs::create_dir_all(&directory)?;
        fs::write(file("conf"), config)?;
        let libraries = package.join(format!("usr/lib/{}-linux-gnu/frr", env::consts::ARCH));
        let mut command = node.namespace().command("sh");
        command.args(["-c", WITHOUT_INSTALLING]).arg(&directory);
        // The lab's directory is under /run, and so is reached by its second name.
        command
            .arg(package.join("usr/lib/frr").join(name))
            .args(["-u", "root", "-g", "root", "-P", "0"]);
        command.args([
            "-f",
            &format!("/var/tmp/{name}.conf"),
            "-i",
            &format!("/var/tmp/{name}.pid"),
        ]);
        command.args(["-z", "/var/tmp/zserv", "--vty_socket", "/var/tmp"]);
        command.env("LD_LIBRARY_PATH", libraries).stdin(Stdio::null()).stdout(Stdio::null());
        Ok(Self(command.spawn()?))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn directory(node: &Member) -> PathBuf {
    node.config_path().with_extension("frr")
}

/// Where `scripts/test` has unpacked Debian's package.
fn package() -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut places = env::split_paths(&path).map(|directory| directory.join("frr"));
    places
        .find(|place| place.join("usr/lib/frr/bgpd").exists())
        .context("this test needs frr; run scripts/test")
}
