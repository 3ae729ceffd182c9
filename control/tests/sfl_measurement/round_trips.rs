//! Delay measurement beside a loss measurement.

use super::*;

#[test]
fn each_interval_has_its_own_round_trips_whatever_the_clocks_say() {
    let mut lan = Lan { latency: 2 * TICK, ..Lan::new(1) };
    lan.nodes[RESPONDER].link.set_epoch(1_000_000 * SECOND);
    lan.measure_with_delay(3);
    while lan.nodes[QUERIER].turns.len() < 2 {
        lan.run(TICK);
    }
    lan.latency = 3 * TICK;
    lan.run(4 * SECOND);
    lan.assert_over(Outcome::Ended);
    let [first, second, third] = &lan.round_trips()[..] else { panic!("not three intervals") };
    assert_eq!((first, third), (&vec![4 * TICK; 10], &vec![6 * TICK; 10]));
    // The change came just after the first query of the second interval.
    assert_eq!(second[1..], [6 * TICK; 9]);
}

#[test]
fn the_time_that_the_responder_holds_a_query_is_taken_off_in_ptp_or_ntp_format() {
    // Each holds it for 1/64 s, across the end of a second.
    let tampers: [fn(&mut Vec<u8>) -> bool; 2] = [
        |frame| {
            edit_delay_response(frame, |reply| {
                (reply.timestamps[3], reply.timestamps[0]) = (7 << 32 | 984_375_000, 8 << 32);
            })
        },
        |frame| {
            edit_delay_response(frame, |reply| {
                reply.responder_format = timestamp::NTP;
                (reply.timestamps[3], reply.timestamps[0]) = (0xFFFF_FFFF_FC00_0000, 0);
            })
        },
    ];
    for tamper in tampers {
        let mut lan = Lan { latency: 2 * TICK, tamper, ..Lan::new(1) };
        lan.measure_with_delay(1);
        lan.run(3 * SECOND);
        assert_eq!(lan.round_trips(), [[4 * TICK - SECOND / 64; 10]]);
    }
}

#[test]
fn a_delay_response_that_cannot_be_used_gives_no_sample() {
    let tampers: [fn(&mut Vec<u8>) -> bool; 5] = [
        |frame| edit_delay_response(frame, |reply| reply.code = loss::Code::Response(0x3)),
        |frame| edit_delay_response(frame, |reply| reply.responder_format = 1),
        |frame| edit_delay_response(frame, |reply| reply.timestamps[2] += 1),
        // Held for longer than the whole round trip, and for less than no time.
        |frame| edit_delay_response(frame, |reply| reply.timestamps[0] += 1 << 32),
        |frame| edit_delay_response(frame, |reply| reply.timestamps[3] += 1),
    ];
    for tamper in tampers {
        let mut lan = Lan { tamper, ..Lan::new(1) };
        lan.measure_with_delay(1);
        lan.run(3 * SECOND);
        lan.assert_over(Outcome::Ended);
        assert_eq!(lan.round_trips(), [[]]);
    }
}

#[test]
fn a_delay_error_or_ten_seconds_without_a_response_end_the_measurement() {
    const BLOCKED: loss::Code = loss::Code::Response(0x19);
    let mut lan = Lan::new(1);
    lan.tamper = |frame| edit_delay_response(frame, |reply| reply.code = BLOCKED);
    lan.measure_with_delay(99);
    lan.run(SECOND);
    lan.assert_over(Outcome::Failed(Failure::DelayError(BLOCKED)));

    let mut lan = Lan::new(1);
    lan.measure_with_delay(99);
    lan.run(20 * SECOND);
    lan.tamper = |frame| ach::Frame::parse(frame).unwrap().channel_type != delay::CHANNEL_TYPE;
    lan.run(9 * SECOND);
    assert!(!lan.nodes[QUERIER].marks.is_empty());
    lan.run(2 * SECOND);
    lan.assert_over(Outcome::Failed(Failure::NoDelayResponse));
}
