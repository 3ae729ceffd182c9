//! Keeps a node on the paths that Linux chooses on multipath routes.

use std::sync::Once;

use tracing::warn;

use crate::Daemon;

impl Daemon {
    /// A host pair on a multipath route goes through Linux until Linux has said which path it takes.
    pub(crate) fn choose_paths(&mut self) {
        let (now, ports) = (self.now(), &self.ports);
        let (port_of, ifindex_of) =
            (|index| ports.with_ifindex(index), |id| ports.get(id)?.ifindex());
        self.mirror.choose_paths(self.node.routing_mut(), port_of, ifindex_of, now);
    }

    /// Linux is asked once for each host pair, so we cannot follow a hash of more than that.
    pub(crate) fn warn_of_own_hash(&self) {
        static WARNING: Once = Once::new();
        if !WARNING.is_completed() && self.node.routing().splits_by_own_hash() {
            WARNING.call_once(|| {
                warn!(
                    "fib_multipath_hash_policy takes ports or the protocol, so a connection may take another path than in Linux, and move when the node starts or stops; if that matters, as with anycast servers, set it to 0"
                );
            });
        }
    }
}
