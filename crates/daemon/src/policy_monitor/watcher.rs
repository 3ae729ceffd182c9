//! The threads that search for kernel policy. A search may be slow, and waits for the RTNL lock.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, ErrorKind};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use control::config::KernelPolicy;
use dataplane::verdict::{Links, Programs};
use linux::conntrack;
use linux::kernel_policy::{self, ChangeMonitor, Finding, RulesetTraits, Survey};

use super::lease;

/// With `refuse`, the time between searches, and between the firewall's own checks.
const REFUSE_PERIOD: Duration = Duration::from_millis(300);
const BYPASS_PERIOD: Duration = Duration::from_secs(2);

pub(super) enum News {
    Search(Search),
    Failure(anyhow::Error),
    /// With `refuse`: a second thread has found firewall rules. That thread needs no RTNL lock, so
    /// whoever holds the lock for seconds cannot delay this.
    Firewall(Vec<Finding>),
}

/// The result of one search.
pub(super) struct Search {
    /// Every change before this time is in this search, or in an earlier one.
    pub(super) began: Instant,
    pub(super) survey: Survey,
    /// The remaining fields are filled in only with `follow`.
    pub(super) traits: RulesetTraits,
    /// The kernel has announced a change since the last search that succeeded.
    pub(super) has_changed: bool,
    pub(super) tcp_timeout: Option<Duration>,
}

/// The control thread's end. The threads end when this is dropped.
pub(super) struct WatcherHandle {
    ports: Arc<Mutex<Vec<String>>>,
    news: Receiver<News>,
}

pub(super) struct Watcher {
    policy: KernelPolicy,
    ports: Weak<Mutex<Vec<String>>>,
    news: Sender<News>,
    following: Option<Following>,
}

/// What the thread holds with `follow`. It keeps the tcx programs on the ports, since attaching and
/// detaching them waits for the RTNL lock too.
struct Following {
    programs: Programs,
    links: HashMap<u32, Links>,
    changes: ChangeMonitor,
    has_changed: bool,
    /// `None` while nftables' rules have yet to be read, or read again.
    traits: Option<RulesetTraits>,
}

impl WatcherHandle {
    pub(super) fn set_ports(&self, names: Vec<String>) {
        *self.ports.lock().unwrap_or_else(PoisonError::into_inner) = names;
    }

    pub(super) fn poll(&self) -> Option<News> {
        self.news.try_recv().ok()
    }
}

impl Watcher {
    pub(super) fn new(policy: KernelPolicy, ports: Vec<String>) -> (Self, WatcherHandle) {
        let (ports, (sender, news)) = (Arc::new(Mutex::new(ports)), mpsc::channel());
        let watcher = Self { policy, ports: Arc::downgrade(&ports), news: sender, following: None };
        (watcher, WatcherHandle { ports, news })
    }

    /// Attaches the programs to these interfaces at once, so that a failure keeps the node from starting.
    pub(super) fn follow(&mut self, programs: Programs, ifindexes: &[u32]) -> Result<()> {
        let changes = ChangeMonitor::open().context("cannot listen to netlink")?;
        let following =
            Following { programs, links: HashMap::new(), changes, has_changed: true, traits: None };
        self.following.insert(following).attach(ifindexes)
    }

    pub(super) fn start(self, wake: impl Fn() + Clone + Send + 'static) -> io::Result<()> {
        let period = match self.policy {
            KernelPolicy::Refuse => REFUSE_PERIOD,
            KernelPolicy::Follow => lease::SEARCH_PERIOD,
            KernelPolicy::Bypass => BYPASS_PERIOD,
        };
        if self.policy == KernelPolicy::Refuse {
            let second = Self {
                ports: self.ports.clone(),
                news: self.news.clone(),
                following: None,
                ..self
            };
            // A failure is left to the full search, which will meet it too.
            second.repeat("firewall watch", period, wake.clone(), |_, ports| {
                let findings = kernel_policy::find_firewall(ports).ok()?;
                (!findings.is_empty()).then_some(News::Firewall(findings))
            })?;
        }
        self.repeat("policy watch", period, wake, |watcher, ports| {
            Some(watcher.search(ports).map_or_else(News::Failure, News::Search))
        })
    }

    fn repeat(
        mut self,
        name: &str,
        period: Duration,
        wake: impl Fn() + Send + 'static,
        look: fn(&mut Self, &[String]) -> Option<News>,
    ) -> io::Result<()> {
        let run = move || {
            while let Some(ports) = self.port_names() {
                if let Some(news) = look(&mut self, &ports) {
                    let _ = self.news.send(news);
                    wake();
                }
                std::thread::sleep(period);
            }
        };
        std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
    }

    fn port_names(&self) -> Option<Vec<String>> {
        Some(self.ports.upgrade()?.lock().unwrap_or_else(PoisonError::into_inner).clone())
    }

    fn search(&mut self, ports: &[String]) -> Result<Search> {
        let began = Instant::now();
        let Some(following) = &mut self.following else {
            let (survey, traits) = (kernel_policy::survey(ports, 0)?, RulesetTraits::default());
            return Ok(Search { began, survey, traits, has_changed: false, tcp_timeout: None });
        };
        let changes = following.changes.poll();
        following.has_changed |= changes.nftables || changes.routing;
        following.traits.take_if(|_| changes.nftables);

        let mut survey = kernel_policy::survey(ports, 1)?;
        let traits = following.traits.map_or_else(RulesetTraits::read, Ok)?;
        following.traits = Some(traits);
        // On a port that lacks our programs, the survey may have taken another's for one of them.
        following
            .links
            .retain(|index, links| survey.ifindexes.contains(index) && links.are_attached());
        let ifindexes = survey.ifindexes.clone();
        survey.ifindexes.retain(|index| following.links.contains_key(index));
        following.attach(&ifindexes)?;

        let has_changed = std::mem::take(&mut following.has_changed);
        Ok(Search { began, survey, traits, has_changed, tcp_timeout: conntrack::tcp_timeout() })
    }
}

impl Following {
    fn attach(&mut self, ifindexes: &[u32]) -> Result<()> {
        for &ifindex in ifindexes {
            let Entry::Vacant(place) = self.links.entry(ifindex) else { continue };
            match self.programs.attach(ifindex) {
                Ok(links) => drop(place.insert(links)),
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {}
                Err(error) if error.kind() == ErrorKind::InvalidInput => bail!(
                    "following kernel policy needs tcx, which this kernel lacks; use Linux 6.6 or later"
                ),
                Err(error) => bail!("cannot attach a tcx program to a port: {error}"),
            }
        }
        Ok(())
    }
}
