//! What the downstream and upstream roles borrow from their port for one call.

use dataplane::PortId;

use super::link::Link;
use crate::Time;
use crate::outbox::Outbox;

pub(crate) struct Context<'a> {
    pub(crate) port: PortId,
    pub(crate) link: &'a mut Link,
    pub(crate) out: &'a mut Outbox,
    pub(crate) now: Time,
    /// When the message in hand reached this host; otherwise `now`.
    pub(crate) arrived: Time,
}
