//! The log says once why traffic goes through Linux.

use crate::support::*;

with_and_without_offload!(each_lasting_reason_is_logged_once, ip_options_are_counted_and_logged);

fn each_lasting_reason_is_logged_once(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), base)?;
    let (host, core) = (lab["host1"].namespace(), &lab["core"]);
    assert!(!core.log().contains("slow way"));
    core.namespace().ip("link add side up type veth peer name far
         link set far up
         route add 198.19.1.0/24 dev side
         route add 198.19.2.0/24 dev side
         route add 198.19.3.0/24 tos 0x10 via 198.18.2.2
         link set eth2 mtu 1000")?;
    lab["host2"].namespace().ip("link set eth1 mtu 1000")?;
    let reasons = ["on side, which is not a port", "depends on the TOS", "next link's MTU"];
    for _ in 0..2 {
        let (before, heartbeat) =
            (core.counter("to_kernel_too_big")?, std::time::Duration::from_secs(1));
        host.run("ping -c 30 -i 0.002 -w 30 -M dont -s 1200 198.18.2.2")?;
        assert!(core.counter("to_kernel_too_big")? > before);
        wait_until("each reason", || Ok(reasons.iter().all(|words| core.log().contains(words))))?;
        std::thread::sleep(heartbeat);
    }
    assert_eq!(core.log().matches("slow way").count(), reasons.len());
    Ok(())
}

fn ip_options_are_counted_and_logged(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), base)?;
    lab["host1"].namespace().run("ping -R -c 30 -i 0.002 198.18.2.2")?;
    wait_until("the log line", || Ok(lab["core"].log().contains("it has IP options")))?;
    assert_eq!(lab["core"].counter("to_kernel_options")?, 60);
    Ok(())
}
