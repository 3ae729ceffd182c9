use std::cell::Cell;

use linux::conntrack::State;
use shim_atm::{FlowType, Mac};

use super::*;

const PORT: PortId = PortId(0);
const ADMISSION: Admission =
    Admission { from: Mac([2; 6]), to: PortId(1), next_hop: Mac([4; 6]), generation: 1 };

/// Linux's entry for the one connection that a test has.
#[derive(Default)]
struct OneEntry(Cell<Option<Entry>>);

impl Tracker for OneEntry {
    fn get(&self, _: &Tuple) -> io::Result<Option<Entry>> {
        Ok(self.0.get())
    }

    fn keep(&self, _: &Tuple, timeout: Option<Duration>) -> io::Result<()> {
        let entry = self.0.get().ok_or(io::ErrorKind::NotFound)?;
        self.0.set(Some(Entry {
            timeout: timeout.unwrap_or(entry.timeout),
            is_liberal: true,
            ..entry
        }));
        Ok(())
    }
}

struct Rig {
    admissions: Admissions,
    linux: OneEntry,
    now: Time,
}

impl Rig {
    fn new(state: State) -> Self {
        let tcp_timeout = Duration::from_secs(432_000);
        let settings = Settings { max_flows: 2, mark: 0x10, tcp_timeout, ..Settings::default() };
        let mut admissions = Admissions::new(settings);
        admissions.set_generation(1);
        let entry = Entry { state, timeout: Duration::from_secs(29), is_liberal: false };
        Self { admissions, linux: OneEntry(Cell::new(Some(entry))), now: Time::ZERO }
    }

    /// Linux has just forwarded a packet. Returns whether that admits its flow.
    fn forward(&mut self, flow: FlowId) -> bool {
        self.now += Duration::from_millis(5);
        self.report(flow, self.now)
    }

    fn report(&mut self, flow: FlowId, arrived_at: Time) -> bool {
        let packet =
            Forwarded { port: PORT, flow, admission: ADMISSION, arrived_at, is_on_our_path: true };
        self.admissions.handle_forwarded(packet, &self.linux, self.now);
        self.actions().contains(&Action::Send(Command::Admit {
            port: PORT,
            flow,
            admission: ADMISSION,
        }))
    }

    fn admit(&mut self, flow: FlowId) {
        assert_eq!([self.forward(flow), self.forward(flow)], [false, true]);
    }

    fn wait(&mut self, time: Duration) -> Vec<Action> {
        self.now += time;
        self.admissions.handle_timeout(usize::MAX, &self.linux, self.now);
        self.actions()
    }

    fn actions(&mut self) -> Vec<Action> {
        std::iter::from_fn(|| self.admissions.poll_action()).collect()
    }

    fn edit(&self, edit: impl FnOnce(&mut Entry)) {
        let mut entry = self.linux.0.get().unwrap();
        edit(&mut entry);
        self.linux.0.set(Some(entry));
    }
}

fn flow(protocol: u8, tos: u8) -> FlowId {
    let fields = [0x45, tos, 64, protocol, 192, 0, 2, 1, 198, 51, 100, 1, 0, 7, 0, 9];
    FlowId::from_fields(FlowType::Type1, fields)
}

fn revocation(flow: FlowId) -> Action {
    Action::Send(Command::Revoke { port: PORT, flow })
}

#[test]
fn packets_that_passed_before_their_entry_was_read_admit_nothing() {
    let (mut rig, flow) = (Rig::new(State::default()), flow(ipv4::UDP, 0));
    // The entry was deleted while both reports waited, so the connection looks untracked.
    rig.linux.0.set(None);
    rig.now = Time::from_secs(1);
    assert!(!rig.report(flow, Time::from_millis(1)) && !rig.report(flow, Time::from_millis(9)));
    assert!(rig.forward(flow));
}

#[test]
fn beside_rules_that_use_conntrack_a_packet_without_an_entry_admits_nothing() {
    let (mut rig, flow) = (Rig::new(State::default()), flow(ipv4::UDP, 0));
    rig.admissions.settings.uses_conntrack = true;
    rig.linux.0.set(None);
    assert!((0..5).all(|_| !rig.forward(flow)));
}

#[test]
fn an_entry_that_a_reset_has_cut_short_is_not_renewed() {
    let (mut rig, flow) = (Rig::new(State::default()), flow(ipv4::TCP, 0));
    rig.admit(flow);
    rig.edit(|entry| entry.timeout = Duration::from_secs(9));
    assert!(rig.wait(MIN_USAGE_PERIOD).contains(&Action::ReadUsage(PORT, flow)));
    rig.admissions.handle_usage((PORT, flow), 7, &rig.linux, rig.now);
    assert_eq!(rig.actions(), [revocation(flow)]);
    assert_eq!(rig.linux.0.get().unwrap().timeout, Duration::from_secs(9));
}

#[test]
fn a_verdict_of_an_earlier_generation_admits_nothing() {
    let (mut rig, flow) = (Rig::new(State::default()), flow(ipv4::UDP, 0));
    rig.admit(flow);
    rig.admissions.set_generation(2);
    assert!(!rig.forward(flow));
    assert_eq!(rig.admissions.admitted_flows(), 0);
}

#[test]
fn what_linux_must_see_is_never_admitted_and_its_entry_is_left_alone() {
    let plain = State::default();
    for (state, reason) in [
        (State { is_translated: true, ..plain }, Reason::Translated),
        (State { has_helper: true, ..plain }, Reason::Helper),
        (State { mark: 0x11, ..plain }, Reason::Marked),
        (State { is_in_flowtable: true, ..plain }, Reason::Flowtable),
        (State { is_opening_or_closing: true, ..plain }, Reason::OpeningOrClosing),
    ] {
        let (mut rig, flow) = (Rig::new(state), flow(ipv4::TCP, 0));
        assert!((0..3).all(|_| !rig.forward(flow)));
        assert_eq!(rig.admissions.reason(PORT, &flow, &rig.linux), Some(reason));
        assert!(!rig.linux.0.get().unwrap().is_liberal);
    }
}

#[test]
fn an_entry_that_sends_no_events_is_polled() {
    let (mut rig, flow) = (Rig::new(State::default()), flow(ipv4::UDP, 0));
    rig.admit(flow);
    assert_eq!(rig.wait(POLL_PERIOD), []);
    rig.edit(|entry| entry.state.mark = 1);
    assert_eq!(rig.wait(POLL_PERIOD), [revocation(flow)]);
}

#[test]
fn an_answered_udp_connection_returns_to_linux_until_it_is_assured() {
    let answered = State { has_seen_reply: true, ..State::default() };
    let (mut rig, flow) = (Rig::new(answered), flow(ipv4::UDP, 0));
    rig.admit(flow);
    assert_eq!(rig.wait(POLL_PERIOD), [revocation(flow)]);
    rig.edit(|entry| entry.state.is_assured = true);
    rig.admit(flow);
    assert_eq!(rig.wait(POLL_PERIOD), []);
}

#[test]
fn use_restores_the_full_timeout_and_an_idle_connection_is_forgotten() {
    for (protocol, full) in [(ipv4::UDP, 30), (ipv4::TCP, 432_000)] {
        let (mut rig, flow) = (Rig::new(State::default()), flow(protocol, 0));
        rig.admit(flow);
        for timeout in [full, 20] {
            assert_eq!(rig.wait(MAX_USAGE_PERIOD), [Action::ReadUsage(PORT, flow)]);
            rig.edit(|entry| entry.timeout = Duration::from_secs(20));
            rig.admissions.handle_usage((PORT, flow), 100, &rig.linux, rig.now);
            assert_eq!(rig.linux.0.get().unwrap().timeout.as_secs(), timeout);
        }
        assert_eq!(rig.actions(), [revocation(flow)]);
        assert_eq!((rig.admissions.poll_timeout(), rig.admissions.flow_count), (None, 0));
    }
}

#[test]
fn max_flows_bounds_the_table_and_flows_that_stay_with_linux_leave_it() {
    let mut rig = Rig::new(State { has_helper: true, ..State::default() });
    assert!((0..5).all(|tos| !rig.forward(flow(ipv4::UDP, tos))));
    assert_eq!(rig.admissions.flow_count, 2);
    assert_eq!(rig.wait(MAX_USAGE_PERIOD), []);
    assert!(rig.admissions.connections.is_empty() && rig.admissions.timers.is_empty());
}
