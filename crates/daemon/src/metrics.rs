//! Prometheus metrics at `/metrics`.

use std::collections::VecDeque;
use std::fmt::Write;
use std::iter::once;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use api::{PortRow, Status};
use mio::net::{TcpListener, TcpStream};

use crate::connection::Connection;
use crate::{Daemon, wake_on};

/// A further connection displaces the oldest that has not asked yet, so those cannot lock a scraper out.
const MAX_SCRAPES: usize = 32;
/// For a whole exchange.
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Metrics {
    listener: TcpListener,
    scrapes: VecDeque<Scrape>,
}

struct Scrape {
    connection: Connection<TcpStream>,
    since: Instant,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Request,
    /// Waiting for the snapshot with this number.
    Snapshot(u64),
    Response,
}

impl Metrics {
    pub(crate) fn listen(address: SocketAddr, registry: &mio::Registry) -> Result<Self> {
        let listener = TcpListener::bind(address).map_err(|error| {
            anyhow!(
                "cannot serve metrics on {address} ({error}); change `metrics`, or bring `lo` up"
            )
        })?;
        wake_on(registry, &listener, mio::Interest::READABLE)?;
        Ok(Self { listener, scrapes: VecDeque::new() })
    }

    /// Returns whether more may be waiting.
    fn accept(&mut self, registry: &mio::Registry) -> bool {
        (0..MAX_SCRAPES / 4).all(|_| {
            let Ok((stream, _)) = self.listener.accept() else { return false };
            if self.scrapes.len() == MAX_SCRAPES {
                let idle = self.scrapes.iter().rposition(|scrape| scrape.stage == Stage::Request);
                self.scrapes.remove(idle.unwrap_or(MAX_SCRAPES - 1));
            }
            if let Ok(connection) = Connection::new(stream, registry) {
                self.scrapes.push_front(Scrape {
                    connection,
                    since: Instant::now(),
                    stage: Stage::Request,
                });
            }
            true
        })
    }
}

impl Daemon {
    /// Returns whether work is left over.
    pub(crate) fn serve_metrics(&mut self) -> bool {
        let Some(mut metrics) = self.metrics.take() else { return false };
        let busy = metrics.accept(self.poll.registry());
        metrics.scrapes.retain_mut(|scrape| {
            self.advance_scrape(scrape);
            scrape.connection.send();
            let done = scrape.stage == Stage::Response && scrape.connection.output.is_empty();
            !done && !scrape.connection.broken && scrape.since.elapsed() < SCRAPE_TIMEOUT
        });
        self.metrics = Some(metrics);
        busy
    }

    fn advance_scrape(&mut self, scrape: &mut Scrape) {
        let (status, body) = match scrape.stage {
            Stage::Request => {
                scrape.connection.receive();
                match parse_request(&scrape.connection) {
                    None => return,
                    Some(Ok(())) => return scrape.stage = Stage::Snapshot(self.request_snapshot()),
                    Some(Err(status)) => (status, format!("{status}; try GET /metrics\n")),
                }
            }
            Stage::Snapshot(number) if number <= self.snapshots.answered => {
                ("200 OK", render(&self.status(), &self.listed_neighbours()))
            }
            Stage::Snapshot(_) | Stage::Response => return,
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             Content-Length: {}\r\nConnection: close\r\n\r\n",
            body.len()
        );
        scrape.connection.output.extend(head.bytes().chain(body.bytes()));
        scrape.stage = Stage::Response;
    }
}

/// `None` until the request is whole; then the status of the refusal, if it is refused.
fn parse_request(connection: &Connection<TcpStream>) -> Option<Result<(), &'static str>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    Some(match request.parse(&connection.input).map(|status| status.is_complete()) {
        Ok(false) if connection.is_oversized() => Err("431 Request Header Fields Too Large"),
        Ok(false) if !connection.ended => return None,
        Ok(false) | Err(_) => Err("400 Bad Request"),
        Ok(true) if request.method != Some("GET") => Err("405 Method Not Allowed"),
        Ok(true) if request.path?.split('?').next() != Some("/metrics") => Err("404 Not Found"),
        Ok(true) => Ok(()),
    })
}

/// Prometheus's text format.
fn render(status: &Status, neighbours: &[api::ListedNeighbour]) -> String {
    let mut text = String::new();
    let mut family = |name: &str,
                      gauge: bool,
                      help: &str,
                      samples: &mut dyn Iterator<Item = (String, String)>| {
        let (suffix, kind) = if gauge { ("", "gauge") } else { ("_total", "counter") };
        let _ = writeln!(
            text,
            "# HELP cutthru_{name}{suffix} {help}\n# TYPE cutthru_{name}{suffix} {kind}"
        );
        for (labels, value) in samples {
            let _ = writeln!(text, "cutthru_{name}{suffix}{labels} {value}");
        }
    };
    let version = (label("version", env!("CARGO_PKG_VERSION")), "1".to_owned());
    family("build_info", true, "the version of cutthru, as a label", &mut once(version));
    let uptime = (String::new(), format!("{:.3}", status.uptime));
    family("uptime_seconds", true, "time since the node started", &mut once(uptime));
    for row in &status.counters {
        family(
            &row.name,
            row.gauge,
            &row.description,
            &mut once((String::new(), row.value.to_string())),
        );
    }
    type Column = (&'static str, bool, &'static str, fn(&PortRow) -> u64);
    const PORT_COLUMNS: [Column; 6] = [
        ("port_up", true, "whether the port is attached and has a carrier", |port| port.up.into()),
        ("port_rx_packets", false, "frames that the workers or offload took", |port| {
            port.rx_packets
        }),
        ("port_rx_bytes", false, "bytes in the frames taken", |port| port.rx_bytes),
        ("port_tx_packets", false, "frames that the workers or offload sent", |port| {
            port.tx_packets
        }),
        ("port_tx_bytes", false, "bytes in the frames sent", |port| port.tx_bytes),
        ("port_kernel_drops", false, "frames that its AF_XDP sockets lost", PortRow::kernel_drops),
    ];
    for (name, gauge, help, value) in PORT_COLUMNS {
        let sample = |port: &PortRow| (label("port", &port.name), value(port).to_string());
        family(name, gauge, help, &mut status.ports.iter().map(sample));
    }
    let mut adjacencies = status
        .neighbors
        .iter()
        .filter(|row| row.protocol == "ifmp")
        .map(|row| (label("port", &row.port), u8::from(row.state == "ESTAB").to_string()));
    family("ifmp_established", true, "whether the port's adjacency is up", &mut adjacencies);
    for (name, help, samples) in crate::link_framing::gauges(neighbours) {
        family(name, true, help, &mut samples.into_iter());
    }
    let mut busy = (0..).zip(&status.workers).map(|(index, worker): (u32, _)| {
        (label("worker", &index.to_string()), worker.busy.to_string())
    });
    family("worker_busy_seconds", false, "time spent on frames and commands", &mut busy);
    let mut packets = (0..).zip(&status.workers).map(|(index, worker): (u32, _)| {
        (label("worker", &index.to_string()), worker.packets.to_string())
    });
    family("worker_packets", false, "frames that the worker took", &mut packets);
    text
}

fn label(name: &str, value: &str) -> String {
    labels(&[(name, value)])
}

pub(crate) fn labels(pairs: &[(&str, &str)]) -> String {
    let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    let pairs: Vec<_> =
        pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value))).collect();
    format!("{{{}}}", pairs.join(","))
}
