//! One simulated node.

use std::collections::VecDeque;
use std::time::Duration;

use ahash::RandomState;
use control::config::Config;
use control::framing::Datagram;
use control::sfl::ach::GAL;
use control::{Node, Options, Time};
use dataplane::memory::{Exit, Memory};
use dataplane::{Command, Engine, Frame, PortId};
use shim_atm::{ethernet, ipv4};

/// A control plane and one engine, wired as the daemon wires them but without threads.
pub struct Switch {
    pub node: Node,
    pub engine: Engine,
    pub memory: Memory,
    /// Whole frames, from the engine and from the protocols, in the order in which they left.
    pub output: VecDeque<(Exit, Vec<u8>)>,
    /// How long a command waits in the queue to the engine.
    pub lag: Duration,
    commands: VecDeque<(Time, Command)>,
    batch: Vec<Frame>,
}

impl Switch {
    pub fn new(config: &Config, options: Options) -> Self {
        let hasher = RandomState::with_seeds(options.seed, 1, 2, 3);
        Self {
            node: Node::new(config, options),
            engine: Engine::new(config.max_flows, hasher),
            memory: Memory::default(),
            output: VecDeque::new(),
            lag: Duration::ZERO,
            commands: VecDeque::new(),
            batch: Vec::new(),
        }
    }

    /// Gives a frame to the protocols or to the engine, as the XDP program would.
    pub fn receive(&mut self, port: PortId, frame: &[u8], now: Time) {
        if is_for_control(frame) {
            self.node.handle_frame(port, frame, now);
        } else {
            self.batch.push(self.memory.load(frame));
            self.engine.process(port, &mut self.batch, &mut self.memory, now);
            assert_eq!(self.memory.unaccounted(), 0, "the engine lost a frame");
            let sent = self.memory.sent.iter();
            self.output
                .extend(sent.map(|(exit, frame)| (*exit, self.memory.bytes(frame).to_vec())));
            self.memory.clear();
        }
        self.settle(now);
    }

    /// Runs the timers that are due, and lets the node and the engine talk until both are done.
    pub fn settle(&mut self, now: Time) {
        loop {
            for report in self.memory.reports.drain(..) {
                self.node.handle_report(report, now);
            }
            while let Some(command) = self.next_command(now) {
                if let Command::Drain { port, ticket } = command {
                    self.node.handle_drained(port, ticket, now);
                } else if let Some(reading) = self.engine.apply(command) {
                    self.node.handle_reading(reading, now);
                }
            }
            if self.node.poll_timeout().is_none_or(|deadline| deadline > now) {
                break;
            }
            self.node.handle_timeout(now);
        }
        let frames = std::iter::from_fn(|| self.node.poll_transmit());
        self.output.extend(frames.map(|(port, frame)| (Exit::Port(port), frame)));
    }

    /// When [`Self::settle`] next has something to do.
    pub fn poll_timeout(&self) -> Option<Time> {
        let command = self.commands.front().map(|&(due, _)| due);
        self.node.poll_timeout().into_iter().chain(command).min()
    }

    fn next_command(&mut self, now: Time) -> Option<Command> {
        while let Some(command) = self.node.poll_command() {
            self.commands.push_back((now + self.lag, command));
        }
        self.commands.pop_front_if(|(due, _)| *due <= now).map(|(_, command)| command)
    }
}

/// Whether XDP would pass this frame to the control thread: IFMP, FANP, or MPLS that is not marked
/// data.
pub(crate) fn is_for_control(frame: &[u8]) -> bool {
    const BOTTOM_OF_STACK: u32 = 0x100;
    match frame.get(ethernet::field::ETHER_TYPE.start..).and_then(<[u8]>::first_chunk::<6>) {
        Some(&[high, low, entry @ ..]) if u16::from_be_bytes([high, low]) == ethernet::MPLS => {
            let entry = u32::from_be_bytes(entry);
            entry >> 12 == GAL || entry & BOTTOM_OF_STACK == 0
        }
        _ => Datagram::parse(frame).is_some_and(|d| matches!(d.protocol, ipv4::IFMP | ipv4::FANP)),
    }
}
