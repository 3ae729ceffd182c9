//! With as many flows as slots, some bindings overflow into the hash map.

use crate::support::*;

const FLOWS: usize = 32;

#[test]
fn every_flow_of_a_full_table_is_pushed_counted_and_unbound() -> Result<()> {
    let lab =
        TestLab::running(Topology::chain(2), &format!("offload = true\nmax-flows = {FLOWS}"))?;
    let edge = &lab["edge1"];
    let open = |_| UdpStream::open(&lab["host1"], &lab["host2"]);
    let mut streams = (0..FLOWS).map(open).collect::<Result<Vec<_>>>()?;
    for stream in &mut streams {
        let before = wait_for("a label", || {
            stream.send(12)?;
            stream.flow_at(edge)
        })?;
        assert_eq!(stream.send(20)?.lost, 0);
        assert_eq!(stream.flow_at(edge)?.map(|flow| flow.packets), Some(before.packets + 20));
    }
    lab["edge2"].stop()?;
    let pushed = edge.counter("pushed")?;
    for stream in &mut streams {
        assert_eq!(stream.send(1)?.lost, 0);
    }
    assert_eq!(edge.counter("pushed")?, pushed);
    Ok(())
}
