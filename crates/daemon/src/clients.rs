//! The control socket, and its connections.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::net::Ipv4Addr;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use api::{Line, Socket};
use control::LABEL_REST;
use dataplane::PortId;
use diagnostics::UsageError;
use mio::net::{UnixListener, UnixStream};
use rustix::fs::Mode;
use serde::Serialize;
use tracing::warn;

use crate::connection::Connection;
use crate::job::Job;
use crate::monitor::EventQueue;
use crate::wake_on;

const MAX_CLIENTS: usize = 64;
/// For a request to arrive.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// A job makes no more rows while this much waits for its client.
const BACKLOG: usize = 256 << 10;
/// Between two warnings that the control socket is full.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) type ClientId = u64;

pub(crate) struct Clients {
    listener: UnixListener,
    path: PathBuf,
    /// The socket's file outlives a node that did not stop in good order, and so tells the next.
    found_stale: bool,
    keep_file: bool,
    pub(crate) all: BTreeMap<ClientId, Client>,
    last_id: ClientId,
    pub(crate) events: EventQueue,
    /// Each port's IFMP peer, so that the monitors can be told whose adjacency has ended.
    pub(crate) peers: BTreeMap<PortId, Ipv4Addr>,
    /// Connections that were closed, or refused, because all places were taken.
    pub(crate) turned_away: u64,
    warned_at: Option<Instant>,
}

pub(crate) struct Client {
    pub(crate) connection: Connection<UnixStream>,
    pub(crate) job: Job,
    since: Instant,
}

impl Clients {
    pub(crate) fn listen(socket: &Socket, registry: &mio::Registry) -> Result<Self> {
        let path = socket.path()?;
        let found_stale = match std::os::unix::net::UnixStream::connect(&path) {
            Ok(_) => bail!(
                "cutthru is already running here ({} answers); stop it, or give it the ports with `cutthru reload`",
                path.display()
            ),
            Err(error) => {
                error.kind() == ErrorKind::ConnectionRefused
                    && fs::symlink_metadata(&path).is_ok_and(|file| file.file_type().is_socket())
                    && fs::remove_file(&path).is_ok()
            }
        };
        if let Some(directory) = path.parent().filter(|_| socket.given.is_none()) {
            // If this fails, so does `bind`, and says why.
            let _ = DirBuilder::new().mode(0o700).create(directory);
        }
        let mask = rustix::process::umask(Mode::from_raw_mode(0o177));
        let listener = UnixListener::bind(&path);
        rustix::process::umask(mask);
        let listener = listener.map_err(|error| {
            anyhow!(
                "cannot create the control socket {} ({error}); choose a place with --socket",
                path.display()
            )
        })?;
        wake_on(registry, &listener, mio::Interest::READABLE)?;
        Ok(Self {
            listener,
            path,
            found_stale,
            keep_file: found_stale,
            all: BTreeMap::new(),
            last_id: 0,
            events: EventQueue::default(),
            peers: BTreeMap::new(),
            turned_away: 0,
            warned_at: None,
        })
    }

    /// From here on the node may hand out labels. Returns whether frames with its predecessor's
    /// labels may still arrive.
    pub(crate) fn take_over(&mut self) -> bool {
        self.keep_file = true;
        let stopped = fs::metadata(self.resting_path()).and_then(|file| file.modified());
        let _ = fs::remove_file(self.resting_path());
        self.found_stale || stopped.is_ok_and(|at| at.elapsed().is_ok_and(|ago| ago < LABEL_REST))
    }

    /// For a node that has stopped in good order. If it has just taken labels back, an empty file
    /// tells a quick successor to let them rest.
    pub(crate) fn close(mut self, labels_are_resting: bool) {
        self.keep_file = false;
        if labels_are_resting {
            let _ = fs::File::create_new(self.resting_path());
        }
    }

    fn resting_path(&self) -> PathBuf {
        self.path.with_added_extension("resting")
    }

    /// Returns whether more may be waiting.
    pub(crate) fn accept(&mut self, registry: &mio::Registry) -> bool {
        self.all.retain(|_, client| {
            !matches!(client.job, Job::Request) || client.since.elapsed() < REQUEST_TIMEOUT
        });
        (0..MAX_CLIENTS / 4).all(|_| {
            let Ok((stream, _)) = self.listener.accept() else { return false };
            if self.make_room()
                && let Ok(connection) = Connection::new(stream, registry)
            {
                self.last_id += 1;
                self.all.insert(
                    self.last_id,
                    Client { connection, job: Job::Request, since: Instant::now() },
                );
            }
            true
        })
    }

    pub(crate) fn monitor_positions(&self) -> impl Iterator<Item = u64> {
        self.all.values().filter_map(|client| match client.job {
            Job::Monitor { position } => Some(position),
            _ => None,
        })
    }

    /// If every place is taken, disconnects the client that has kept the node waiting for longest,
    /// so that stalled clients cannot lock the operator out. Returns whether there is room.
    fn make_room(&mut self) -> bool {
        if self.all.values().filter(|client| !client.connection.broken).count() < MAX_CLIENTS {
            return true;
        }
        let waiting = self.all.iter().filter_map(|(&id, client)| Some((client.idle_since()?, id)));
        let longest = waiting.min().and_then(|(_, id)| self.all.get_mut(&id));
        let has_room = longest.is_some();
        if let Some(client) = longest {
            // `serve_clients` ends its job and removes it, later in this turn.
            client.connection.broken = true;
            client.connection.input.clear();
        }
        self.turned_away += 1;
        if self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            self.warned_at = Some(Instant::now());
            let outcome = match has_room {
                true => "each new one displaces the one that has been stalled for longest",
                false => "none is stalled, so new ones are refused",
            };
            warn!("the control socket has {MAX_CLIENTS} clients; {outcome}");
        }
        has_room
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        if !self.keep_file {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl Client {
    /// Since when the node has waited for this client to ask, or to read its answer. A monitor may
    /// be as slow as it likes.
    fn idle_since(&self) -> Option<Instant> {
        match self.job {
            _ if self.connection.broken => None,
            Job::Request => Some(self.since),
            Job::Monitor { .. } => None,
            _ => self.connection.stalled_since,
        }
    }

    pub(crate) fn has_room(&self) -> bool {
        self.connection.output.len() < BACKLOG
    }

    pub(crate) fn row(&mut self, row: impl Serialize) {
        self.line(&Line::Row(row));
    }

    pub(crate) fn finish(&mut self, result: Result<()>) {
        self.line::<()>(&match result {
            Ok(()) => Line::Done,
            Err(error) => {
                Line::Failed { message: format!("{error:#}"), usage: error.is::<UsageError>() }
            }
        });
        self.job = Job::Finished;
    }

    fn line<T: Serialize>(&mut self, line: &Line<T>) {
        self.connection.broken |= serde_json::to_writer(&mut self.connection.output, line).is_err();
        self.connection.output.push_back(b'\n');
    }
}
