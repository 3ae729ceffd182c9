//! Waiting, and being interrupted.
//!
//! Once a lab has been built, Ctrl-C no longer ends the process. It makes every wait fail, so that
//! the stack unwinds and the lab is removed on the way.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Once};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Far longer than anything takes, even on a busy machine.
pub(crate) const WAIT_TIMEOUT: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Polls until `condition` holds. `what` completes "timed out waiting for".
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(condition()?.then_some(())))
}

/// Polls until `probe` finds something.
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    wait_within(WAIT_TIMEOUT, what, probe)
}

/// [`wait_for`], with a time limit of the caller's.
pub fn wait_within<T>(
    timeout: Duration,
    what: &str,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(5);
    loop {
        check_interrupt()?;
        if let Some(found) = probe()? {
            return Ok(found);
        }
        ensure!(start.elapsed() < timeout, "timed out waiting for {what}");
        thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Fails after SIGINT, SIGTERM or SIGHUP. Call it in any long loop that holds a lab.
pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub(crate) fn catch_interrupts() {
    static CAUGHT: Once = Once::new();
    CAUGHT.call_once(|| {
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, Arc::clone(&INTERRUPTED))
                .expect("these signals can be caught");
        }
    });
}
