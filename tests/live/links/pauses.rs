//! A node that goes on forwarding while its control thread does not run.

use std::thread::sleep;
use std::time::{Duration, Instant};

use control::framing::Datagram;
use control::ifmp::message::Message;
use rustix::process::Signal;

use crate::overload::inspect::SyscallDelay;
use crate::overload::load::{Sink, Source};
use crate::overload::pause;
use crate::support::*;

with_and_without_offload!(no_label_outlives_its_lifetime_while_the_control_thread_stalls);

fn no_label_outlives_its_lifetime_while_the_control_thread_stalls(base: &str) -> Result<()> {
    let lab = TestLab::running(tapped(Topology::chain(2)), &format!("{base}policy.lifetime = 2"))?;
    let (near, far) = (&lab["edge1"], &lab["edge2"]);
    let (sink, source) = (Sink::open(&lab, &lab["host2"])?, Source::new(&lab, "host1", "edge1")?);
    let burst = vec![source.small(&lab["host2"]); 20];
    wait_until("a label", || {
        source.deliver(&burst, &sink)?;
        Ok(far.counter("popped")? > 0)
    })?;

    let _stall = SyscallDelay::apply(format!("/proc/{}", near.pid()?).as_ref(), "all", "100s")?;
    sleep(Duration::from_millis(2200));
    let tap = lab.wiretap("edge1", "edge2")?;
    source.deliver(&burst, &sink)?;
    let plain = tap.drain()?.into_iter().filter(|frame| {
        frames::ip_header(frame).is_some_and(|ip| ip.destination() == lab["host2"].address())
    });
    assert_eq!(plain.count(), burst.len());
    Ok(())
}

/// X earns a label during the first pause, and falls idle. During the second the peer gives that
/// label to Y, and X sends again. Neither has a UDP checksum, so nothing else would tell them apart.
#[test]
fn a_paused_process_never_sends_one_flow_with_anothers_label() -> Result<()> {
    const PAUSE: Duration = Duration::from_millis(2700);
    let lab = TestLab::running(tapped(Topology::chain(2)), "offload = true\npolicy.lifetime = 3")?;
    let (near, far, host) = (&lab["edge1"], &lab["edge2"], &lab["host2"]);
    let (sink, source) = (Sink::open(&lab, host)?, Source::new(&lab, "host1", "edge1")?);
    let [x, y] = [1, 2].map(|flow| vec![source.udp(host.address(), flow, 64, 46); 20]);
    let tap = lab.wiretap("edge1", "edge2")?;
    // Just after an ACK, the adjacency outlasts a pause.
    let pause_after_an_ack = || {
        tap.drain()?;
        tap.expect("an ACK", |frame| {
            Datagram::parse(frame).is_some_and(|ip| {
                matches!(
                    Message::parse(ip.source, ip.destination, ip.payload),
                    Ok(Message::Adjacency(_))
                )
            })
        })?;
        pause(near)
    };

    pause_after_an_ack()?;
    let start = Instant::now();
    let sleep_until = |time: Duration| sleep(time.saturating_sub(start.elapsed()));
    source.deliver(&x, &sink)?;
    sleep_until(PAUSE);
    near.signal(Signal::CONT)?;

    // A lifetime that began at the end of the first pause would not be over by the second.
    sleep_until(Duration::from_millis(4200));
    pause_after_an_ack()?;
    // The peer accepts the label for 2 s past its lifetime, and then rests it for 2 s.
    sleep_until(Duration::from_millis(7200));
    source.deliver(&y, &sink)?;
    wait_until("Y to earn a label", || Ok(far.counter("flows_set_up")? >= 2))?;
    x.iter().try_for_each(|frame| source.wire.send(frame))?;
    assert_eq!(sink.source_ports(x.len())?, vec![0x8001; x.len()]);
    assert_eq!(far.counter("popped")?, 0);
    near.signal(Signal::CONT)
}
