//! Obtaining labels, counting loss with them, and giving them back.

use super::*;

#[test]
fn loss_is_exact_and_the_labels_are_withdrawn() {
    for data_loss in [0, 10, 100] {
        let mut lan = Lan { data_loss, ..Lan::new(1) };
        lan.measure(5);
        lan.run(7 * SECOND);
        lan.assert_over(Outcome::Ended);
        let intervals = lan.nodes[QUERIER].intervals();
        assert_eq!((intervals.len(), &intervals), (5, &lan.nodes[QUERIER].turns));
        assert!(intervals.iter().all(|i| i.sent > 0 && (i.lost > 0) == (data_loss > 0)));
        assert!(lan.nodes[RESPONDER].received.is_empty());
        assert!(lan.nodes.iter().all(|node| node.link.poll_timeout().is_none()));
    }
}

#[test]
fn a_measurement_outlasts_the_lifetime_and_stopping_reads_the_last_interval() {
    let mut lan = Lan::new(1);
    lan.measure(1000);
    lan.run(Duration::from_millis(100_300));
    lan.nodes[QUERIER].link.stop_measurement(1, lan.now);
    lan.run(2 * SECOND);
    lan.assert_over(Outcome::Ended);
    assert_eq!(lan.nodes[QUERIER].intervals(), lan.nodes[QUERIER].turns);
    assert_eq!(total(&lan.nodes[QUERIER].turns).lost, 0);
}

#[test]
fn a_grant_that_comes_after_the_stop_is_withdrawn() {
    let mut lan = Lan::new(1);
    lan.measure(5);
    lan.nodes[QUERIER].link.stop_measurement(1, lan.now);
    lan.run(SECOND);
    lan.assert_over(Outcome::Ended);
    assert_eq!(lan.times(Code::WithdrawAck), [0]);
}

#[test]
fn an_unread_interval_is_included_in_the_next_reading() {
    let mut lan = Lan { data_loss: 10, ..Lan::new(1) };
    lan.measure(4);
    lan.run(SECOND);
    lan.tamper = |frame| control(frame).is_some();
    lan.run(4 * SECOND);
    lan.tamper = |_| true;
    lan.run(5 * SECOND);
    lan.assert_over(Outcome::Ended);
    let querier = &lan.nodes[QUERIER];
    assert_eq!(querier.outcomes[..2], [Outcome::Unread, Outcome::Unread]);
    assert_eq!(total(&querier.intervals()), total(&querier.turns));
}

#[test]
fn ten_unread_intervals_in_a_row_end_the_measurement() {
    let mut lan = Lan::new(1);
    lan.measure(100);
    lan.run(SECOND);
    lan.tamper = |frame| control(frame).is_some();
    lan.run(25 * SECOND);
    lan.assert_over(Outcome::Failed(Failure::NoLossResponse));
    assert_eq!(lan.nodes[QUERIER].outcomes[..9], [const { Outcome::Unread }; 9]);
    assert_eq!(lan.nodes[QUERIER].outcomes.len(), 10);
}

#[test]
fn a_label_rests_for_half_the_interval_before_it_is_read() {
    let mut lan = Lan::new(1);
    lan.measure(5);
    lan.run(SECOND * 3 / 2);
    assert_eq!(lan.nodes[QUERIER].outcomes, []);
    lan.run(SECOND * 3 / 10);
    assert_eq!(lan.nodes[QUERIER].intervals().len(), 1);
}

#[test]
fn three_unanswered_requests_fail_and_bar_another_for_the_retry_wait() {
    let mut lan = Lan { tamper: |_| false, ..Lan::new(1) };
    lan.measure(5);
    lan.run(4 * SECOND);
    lan.assert_over(Outcome::Failed(Failure::NoResponder));
    assert_eq!(lan.times(Code::Request), [0, 1, 2]);
    assert_eq!(lan.start(QUERIER, 1, "10.1.0.0/16", 1), Err(StartError::RetryWait(59)));
    assert_eq!(lan.start(QUERIER, 2, "10.2.0.0/16", 1), Ok(()));
    lan.run(59 * SECOND);
    lan.measure(1);
}

#[test]
fn a_partial_grant_is_not_hoarded() {
    let mut lan = Lan::with(1, |port| port.sfl_quota = 1);
    lan.measure(5);
    lan.run(SECOND);
    lan.assert_over(Outcome::Failed(Failure::Unable));
    assert_eq!(lan.times(Code::WithdrawAck), [0]);
    assert!(lan.nodes[RESPONDER].received.is_empty());
    assert_eq!(lan.start(QUERIER, 1, "10.1.0.0/16", 1), Err(StartError::RetryWait(60)));
}

#[test]
fn a_withdraw_is_sent_three_times_at_most_and_never_after_expiry() {
    for (wait, times) in [(5, &[1, 6, 11][..]), (60, &[1])] {
        let mut lan = Lan::with(1, |port| port.sfl_retry_wait = wait);
        lan.tamper = |frame| !is(frame, Code::Withdraw);
        lan.measure(1);
        lan.run(70 * SECOND);
        assert_eq!(lan.times(Code::Withdraw), times);
        assert_eq!(lan.nodes[QUERIER].link.poll_timeout(), None);
    }
}

#[test]
fn marking_stops_before_a_short_lifetime_ends() {
    let mut lan = Lan::new(1);
    lan.tamper = |frame| {
        if is(frame, Code::Grant) {
            frame[32] = 2; // The low byte of the lifetime.
        }
        !is(frame, Code::Refresh)
    };
    lan.measure(9);
    lan.run(Duration::from_millis(1600));
    lan.assert_over(Outcome::Failed(Failure::Silent));
    assert_eq!(lan.times(Code::Refresh), [1, 1]);
}

#[test]
fn a_measurement_outlasts_a_link_that_loses_many_messages() {
    for seed in 0..20 {
        let mut lan = Lan::new(seed);
        lan.measure(60);
        lan.run(SECOND / 2);
        (lan.data_loss, lan.message_faults) = (20, 20);
        lan.run(200 * SECOND);
        assert_eq!(lan.nodes[QUERIER].outcomes.last(), Some(&Outcome::Ended), "{seed}");
        lan.nodes[QUERIER].assert_exact(seed);
    }
}

#[test]
fn a_killed_queriers_labels_expire() {
    let mut lan = Lan::new(1);
    lan.measure(9);
    lan.run(3 * SECOND);
    lan.restart(QUERIER, 7);
    lan.run(30 * SECOND);
    assert_eq!(lan.nodes[RESPONDER].received.len(), 2);
    lan.run(8 * SECOND);
    assert!(lan.nodes[RESPONDER].received.is_empty());
}

#[test]
fn a_failed_refresh_stops_the_marking_and_starts_the_retry_wait() {
    for (failure, seconds) in [(Failure::Forgotten, 2), (Failure::Silent, 5)] {
        let mut lan = Lan::new(1);
        let neighbour = Neighbour { mac: mac(RESPONDER), address: None };
        let link = &mut lan.nodes[QUERIER].link;
        link.start_measurement(1, prefix("0.0.0.0/0"), 600 * SECOND, None, neighbour, lan.now)
            .unwrap();
        lan.run(3 * SECOND);
        lan.port.sfl = failure == Failure::Forgotten;
        lan.restart(RESPONDER, 7);
        lan.run(seconds * SECOND);
        lan.assert_over(Outcome::Failed(failure));
        let again = lan.start(QUERIER, 1, "0.0.0.0/0", 1);
        assert!(matches!(again, Err(StartError::RetryWait(59..=60))), "{again:?}");
        lan.run(60 * SECOND);
        assert_eq!(lan.start(QUERIER, 1, "0.0.0.0/0", 1), Ok(()));
    }
}

#[test]
fn labels_granted_again_after_a_restart_give_their_old_holder_no_count() {
    for (seed, next_holder) in (0..60).zip([QUERIER, THIRD].into_iter().cycle()) {
        let mut lan = Lan::new(seed);
        lan.measure(9);
        lan.run(2 * SECOND + TICK * 3 * seed as u32);
        // The same seed makes it hand out the same labels.
        lan.restart(RESPONDER, RESPONDER as u64);
        lan.start(next_holder, 2, "10.2.0.0/16", 9).unwrap();
        lan.run(3 * SECOND);
        assert_eq!(lan.nodes[QUERIER].outcomes.last(), Some(&Outcome::Failed(Failure::Forgotten)));
        assert_eq!(total(&lan.nodes[QUERIER].intervals()).lost, 0);
    }
}

#[test]
fn loss_is_not_believed_from_a_responder_that_has_forgotten_the_batch() {
    let mut lan = Lan::new(1);
    lan.measure(9);
    lan.run(SECOND / 2);
    lan.restart(RESPONDER, 7);
    lan.tamper = |frame| edit_loss_response(frame, |reply| reply.code = loss::Code::SUCCESS);
    lan.run(3 * SECOND);
    assert_eq!(lan.nodes[QUERIER].outcomes, [Outcome::Failed(Failure::Forgotten)]);
}

#[test]
fn the_responders_counter_may_start_anywhere_and_wrap_at_32_bits() {
    let mut lan = Lan { data_loss: 10, ..Lan::new(1) };
    lan.tamper = |frame| {
        edit_loss_response(frame, |reply| {
            reply.extended = false;
            reply.counters[3] = (reply.counters[3] as u32).wrapping_sub(150).into();
        })
    };
    lan.measure(6);
    lan.run(8 * SECOND);
    assert_eq!(lan.nodes[QUERIER].intervals(), lan.nodes[QUERIER].turns);
}

#[test]
fn an_impossible_count_or_an_error_ends_the_measurement() {
    let outcome = |tamper| {
        let mut lan = Lan::new(1);
        lan.measure(9);
        lan.run(3 * SECOND);
        lan.tamper = tamper;
        lan.run(SECOND);
        assert_eq!(lan.nodes[QUERIER].intervals().len(), 2);
        lan.nodes[QUERIER].outcomes.pop().unwrap()
    };
    let surplus = outcome(|frame| edit_loss_response(frame, |reply| reply.counters[3] += 1));
    assert!(matches!(surplus, Outcome::Failed(Failure::Surplus { .. })));
    let reset = outcome(|frame| edit_loss_response(frame, |reply| reply.counters[3] = 3));
    assert_eq!(reset, Outcome::Failed(Failure::CountReset));
    const BLOCKED: loss::Code = loss::Code::Response(0x19);
    let error = outcome(|frame| edit_loss_response(frame, |reply| reply.code = BLOCKED));
    assert_eq!(error, Outcome::Failed(Failure::LossError(BLOCKED)));
    let without_timestamp = outcome(|frame| {
        edit_loss_response(frame, |reply| (reply.code, reply.timestamp) = (BLOCKED, 0))
    });
    assert_eq!(without_timestamp, error);
}

#[test]
fn an_invalid_response_ends_the_measurement() {
    let tampers: [fn(&mut Vec<u8>) -> bool; 4] = [
        |frame| edit_loss_response(frame, |reply| reply.counters[2] += 1),
        |frame| edit_loss_response(frame, |reply| reply.octets = true),
        |frame| cut_response(frame, loss::CHANNEL_TYPE),
        |frame| cut_response(frame, delay::CHANNEL_TYPE),
    ];
    for tamper in tampers {
        let mut lan = Lan { tamper, ..Lan::new(1) };
        lan.measure_with_delay(9);
        lan.run(SECOND);
        lan.assert_over(Outcome::Failed(Failure::InvalidResponse));
    }
}

#[test]
fn a_loss_query_has_the_time_of_day_in_ptp_format() {
    let mut lan = Lan::new(1);
    lan.nodes[QUERIER].link.set_epoch(Duration::new(0x6000_0000, 5));
    lan.tamper = |frame| {
        edit_loss_response(frame, |reply| {
            assert_eq!((reply.timestamp_format, reply.timestamp % (1 << 32) % 10), (3, 5));
            assert!((0x6000_0000..0x6000_0003).contains(&(reply.timestamp >> 32)));
        })
    };
    lan.measure(1);
    lan.run(3 * SECOND);
    lan.assert_over(Outcome::Ended);
}

#[test]
fn queries_carry_an_address_only_on_a_multi_access_port() {
    let address = Tlv::ReturnAddress([10, 0, 0, 0].into());
    for (fanp, tlvs) in [(config::Fanp::Off, vec![]), (config::Fanp::MultiAccess, vec![address])] {
        let mut lan = Lan::with(1, |port| port.fanp = fanp);
        lan.measure(1);
        lan.run(3 * SECOND);
        lan.assert_over(Outcome::Ended);
        assert_eq!(lan.control_log[0].1.tlvs, tlvs);
    }
}

#[test]
fn overlapping_prefixes_and_too_many_measurements_are_refused() {
    let mut lan = Lan::new(1);
    lan.measure(1);
    for net in ["10.0.0.0/8", "10.1.0.0/16", "10.1.2.3/32"] {
        assert_eq!(lan.start(QUERIER, 2, net, 1), Err(StartError::Overlap(prefix("10.1.0.0/16"))));
    }
    for id in 2..=17 {
        let expected = if id <= 16 { Ok(()) } else { Err(StartError::TooMany(16)) };
        assert_eq!(lan.start(QUERIER, id, &format!("10.{id}.0.0/16"), 1), expected);
    }
}

#[test]
fn shutting_down_clears_the_dataplane_and_withdraws() {
    for node in [QUERIER, RESPONDER] {
        let mut lan = Lan::new(1);
        lan.measure(9);
        lan.run(3 * SECOND);
        lan.nodes[node].link.shut_down(lan.now);
        lan.run(2 * SECOND);
        let failure = if node == QUERIER { Failure::ShutDown } else { Failure::Forgotten };
        lan.assert_over(Outcome::Failed(failure));
        assert!(lan.nodes[RESPONDER].received.is_empty());
    }
}

#[test]
fn message_faults_and_restarts_never_give_a_wrong_count() {
    let (mut read, mut ended) = (0, 0);
    for seed in 0..400 {
        let mut lan = Lan { data_loss: 5, message_faults: (seed % 30) as u8, ..Lan::new(seed) };
        lan.measure(12);
        lan.start(THIRD, 1, "10.1.0.0/16", 12).unwrap();
        let before_restart = TICK * lan.random.u32(..1200);
        lan.run(before_restart);
        match seed % 4 {
            0 => lan.restart(RESPONDER, seed + 10),
            1 => {
                lan.restart(QUERIER, seed + 10);
                lan.measure(12);
            }
            _ => {}
        }
        lan.run(100 * SECOND);
        for node in [QUERIER, THIRD].map(|index| &lan.nodes[index]) {
            node.assert_exact(seed);
            assert!(matches!(node.outcomes.last(), Some(Outcome::Ended | Outcome::Failed(_))));
            assert!(node.marks.is_empty() && node.sent.is_empty(), "{seed}");
            read += node.intervals().len();
            ended += usize::from(node.outcomes.last() == Some(&Outcome::Ended));
        }
        assert!(lan.nodes[RESPONDER].received.is_empty(), "{seed}");
    }
    assert!(read > 4000 && ended > 300, "too little was measured: {read} and {ended}");
}
