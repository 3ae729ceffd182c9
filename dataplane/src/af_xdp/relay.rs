//! Frames that the offload program has finished, but cannot send itself.
//!
//! Some drivers cannot transmit a frame that XDP redirects to them. For such a port the program
//! hands the finished frame to a worker, which relays it without running the engine. The program
//! leaves its instructions in place of the frame's source address; `layout.h` has their format.

use std::time::Duration;

use shim_atm::Label;

use crate::ebpf::layout::{self, time_word};
use crate::{Backend, Counter, Engine, Frame, HEADROOM, PortId};

const SOURCE: std::ops::Range<usize> = 6..12;

/// Sends the frames that the offload program has finished, and leaves the others in the batch.
pub(super) fn relay(
    batch: &mut Vec<Frame>,
    engine: &mut Engine,
    backend: &mut impl Backend,
    now: Duration,
) {
    let now = (time_word(now) >> layout::RELAY_TIME_SHIFT) as u32;
    batch.retain(|frame| {
        let window = backend.window(frame);
        let source: [u8; 6] = std::array::from_fn(|at| window[HEADROOM + SOURCE.start + at]);
        let [mark, port, deadline @ ..] = source;
        if mark != layout::RELAY_MARK as u8 {
            return true;
        }
        let (frame, port) = (frame.take_over(), PortId(port));
        // The frame may have waited in the ring while this process was paused.
        let is_late = now.wrapping_sub(u32::from_le_bytes(deadline)) as i32 > 0;
        if is_late && Engine::label_of(window).is_some_and(|l| l != Label::DEFAULT_CHANNEL) {
            backend.discard(frame);
            engine.count(Counter::DropLabelExpired, 1);
            return false;
        }
        window[HEADROOM..][SOURCE].copy_from_slice(&engine.port_mac(port).0);
        let (sfl, len) = (Engine::sfl_of(window), frame.size());
        match (backend.transmit(port, frame), sfl) {
            (Err(reason), _) => engine.count(reason, 1),
            // An SFL counts as sent only once the port has taken its frame.
            (Ok(()), Some(sfl)) => engine.count_marked(port, sfl, len),
            (Ok(()), None) => {}
        }
        false
    });
}

#[cfg(test)]
mod tests {
    use ahash::RandomState;

    use super::*;
    use crate::memory::{Exit, Memory};

    #[test]
    fn only_a_labelled_frame_is_dropped_after_its_deadline() {
        let deadline = (time_word(Duration::from_secs(5)) >> layout::RELAY_TIME_SHIFT) as u32;
        for (body, now, is_sent) in [
            ([0x88, 0xB5, 0, 0, 0, 33], 4, true),
            ([0x88, 0xB5, 0, 0, 0, 33], 6, false),
            ([0x88, 0xB5, 0, 0, 0, 15], 6, true),
            ([0x08, 0x00, 0x45, 0, 0, 40], 6, true),
        ] {
            let (mut engine, mut memory) = (Engine::new(1, RandomState::new()), Memory::default());
            let marked =
                [&[2; 6][..], &[0xFF, 3], &deadline.to_le_bytes(), &body, &[0; 36]].concat();
            let mut batch = vec![memory.load(&marked), memory.load(&[2; 60])];
            relay(&mut batch, &mut engine, &mut memory, Duration::from_secs(now));
            assert_eq!(batch.len(), 1);
            let exit = memory.sent.first().map(|(exit, _)| *exit);
            assert_eq!(exit, is_sent.then_some(Exit::Port(PortId(3))));
            assert_eq!(engine.counters()[Counter::DropLabelExpired], u64::from(!is_sent));
        }
    }
}
