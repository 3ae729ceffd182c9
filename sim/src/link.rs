//! The faults of a simulated link: loss, duplication and delay.

use std::time::Duration;

use fastrand::Rng;

const LATENCY: Duration = Duration::from_millis(1);

/// What a link does to the frames that one port sends. The default does nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    /// The share of frames that are lost.
    pub loss: f32,
    /// The share of frames that arrive twice.
    pub duplication: f32,
    /// The share of frames that are held back, so that others overtake them.
    pub lateness: f32,
    /// The longest that one is held back.
    pub max_delay: Duration,
}

impl Faults {
    /// How long each copy of a frame takes to arrive: there may be none, one or two.
    pub(crate) fn delays(&self, rng: &mut Rng) -> impl Iterator<Item = Duration> + use<> {
        let arrives = [rng.f32() >= self.loss, rng.f32() < self.duplication];
        let mut delay = || match rng.f32() < self.lateness {
            true => self.max_delay.mul_f64(rng.f64()).max(LATENCY),
            false => LATENCY,
        };
        arrives.map(|arrives| arrives.then(&mut delay)).into_iter().flatten()
    }
}
