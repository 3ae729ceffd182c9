//! Answers the control socket's requests, a little in each turn.

use anyhow::{Context, Result, bail};
use api::{Filter, Request};
use dataplane::xdp::TraceFilter;
use shim_atm::Label;

use crate::Daemon;
use crate::clients::{Client, ClientId};
use crate::job::{FlowListing, Job, RouteListing, Trace};

impl Daemon {
    /// Returns whether work is left over.
    pub(crate) fn serve_clients(&mut self) -> bool {
        self.serve_measurements();
        let mut busy = self.clients.accept(self.poll.registry());
        busy |= self.feed_monitors();
        for id in self.clients.all.keys().copied().collect::<Vec<_>>() {
            let Some(mut client) = self.clients.all.remove(&id) else { continue };
            client.connection.receive();
            client.connection.send();
            match self.advance(id, &mut client) {
                Ok(more) => busy |= more,
                Err(error) => client.finish(Err(error)),
            }
            client.connection.send();
            // What waited for room may go on, with no event to say so.
            busy |= client.has_room()
                && match &client.job {
                    Job::Flows(listing) => listing.is_ready(),
                    Job::Trace(trace) => trace.has_more,
                    Job::Monitor { position } => self.clients.events.has_more_after(*position),
                    job => matches!(job, Job::Routes(_)),
                };
            match client.job {
                Job::Finished if client.connection.output.is_empty() => {}
                _ if !client.connection.broken => drop(self.clients.all.insert(id, client)),
                Job::Measure { port, .. } => self.node.stop_measurement(id, port, self.now()),
                Job::Trace(_) => self.dataplane.trace(None),
                _ => {}
            }
        }
        busy
    }

    /// Returns whether a job has just begun.
    fn advance(&mut self, id: ClientId, client: &mut Client) -> Result<bool> {
        let (has_room, ended) = (client.has_room(), client.connection.ended);
        let mut job = std::mem::replace(&mut client.job, Job::Finished);
        let done = match &mut job {
            Job::Request if self.catching_up_until.is_some_and(|until| self.now() < until) => false,
            Job::Request => {
                let Some(request) = parse(client)? else {
                    client.job = job;
                    return Ok(false);
                };
                client.job = self.begin(id, request, client)?;
                return Ok(true);
            }
            Job::Snapshot(number, request) if *number <= self.snapshots.answered => {
                match request {
                    Request::Ports => self.port_rows().into_iter().for_each(|row| client.row(row)),
                    Request::Counters => {
                        self.counter_rows().into_iter().for_each(|row| client.row(row))
                    }
                    _ => client.row(self.status()),
                }
                true
            }
            Job::Flows(listing) => has_room && self.list_flows(id, listing),
            Job::Routes(listing) => has_room && self.list_routes(listing, client),
            Job::Trace(trace) => self.follow_trace(trace, client),
            Job::Monitor { position } => {
                self.clients.events.write(position, client, self.now());
                ended
            }
            Job::Reclaim => !self.node.is_reclaiming(),
            Job::Reload => self.ports.are_settled() && self.interface_poller.is_valid(),
            Job::Measure { port, stopping } if ended && !*stopping => {
                *stopping = true;
                self.node.stop_measurement(id, *port, self.now());
                false
            }
            Job::Snapshot(..) | Job::Measure { .. } | Job::Finished => false,
        };
        match done {
            true => client.finish(Ok(())),
            false => client.job = job,
        }
        Ok(false)
    }

    fn begin(&mut self, id: ClientId, request: Request, client: &mut Client) -> Result<Job> {
        let now = self.now();
        Ok(match request {
            Request::Ports | Request::Counters | Request::Status => {
                Job::Snapshot(self.request_snapshot(), request)
            }
            Request::Neighbors => {
                self.listed_neighbours().into_iter().for_each(|row| client.row(row));
                client.finish(Ok(()));
                Job::Finished
            }
            Request::Flows(filter) => Job::Flows(FlowListing::new(self.resolve(&filter)?)),
            Request::Routes => Job::Routes(RouteListing::new(self.node.routing())),
            Request::Reclaim { port, label } => {
                let port = port.map(|name| self.ports.named(&name)).transpose()?;
                let label = label.map(Label::from_bits);
                let count = self.node.reclaim(port, label, now);
                if let (Some(label), 0) = (label, count) {
                    bail!(
                        "label {label} is not handed out; see the IN column of `cutthru show flows`"
                    );
                }
                client.row(count);
                Job::Reclaim
            }
            Request::Reload => {
                let warnings = self.reload().context("not reloaded")?;
                warnings.into_iter().for_each(|warning| client.row(warning));
                Job::Reload
            }
            Request::Measure { port, prefix, interval, count } => {
                let port = self.start_measurement(id, &port, prefix, (interval, count))?;
                Job::Measure { port, stopping: false }
            }
            Request::MeasureDelay { port, prefix, interval, count } => {
                let port = self.start_measurement(id, &port, prefix, (interval, count))?;
                self.node.measure_delay(id, port);
                Job::Measure { port, stopping: false }
            }
            Request::Monitor => self.start_monitor(client)?,
            Request::Trace { filter, count } => {
                if self.clients.all.values().any(|other| matches!(other.job, Job::Trace(_))) {
                    bail!("another trace is running; end it first");
                }
                self.dataplane.trace(Some((self.resolve(&filter)?, count)));
                Job::Trace(Trace::new(
                    count,
                    self.dataplane.workers(),
                    self.request_snapshot(),
                    now,
                ))
            }
        })
    }

    fn resolve(&self, filter: &Filter) -> Result<TraceFilter> {
        Ok(TraceFilter {
            port: filter.port.as_ref().map(|name| self.ports.named(name)).transpose()?,
            address: filter.address,
            protocol: filter.protocol,
            service: filter.service,
            label: filter.label.map(Label::from_bits),
        })
    }
}

/// `None` until the whole line is there.
fn parse(client: &Client) -> Result<Option<Request>> {
    let connection = &client.connection;
    match connection.input.iter().position(|&byte| byte == b'\n') {
        Some(end) => match serde_json::from_slice(&connection.input[..end]) {
            Ok(request) => Ok(Some(request)),
            Err(_) => {
                bail!("the node does not understand the request; use the cutthru that started it")
            }
        },
        None if connection.is_oversized() || connection.ended => {
            bail!("the request is too long, or was cut short")
        }
        None => Ok(None),
    }
}
