//! When to stop waiting for a slow node.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::link::Link;
use crate::peer::Peer;

const MIN_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(10);
/// A request costs one unit, and one more for each this many bytes.
const UNIT_BYTES: f64 = 512.0 * 1024.0;
/// A rebuild reads k times the bytes. Unbounded, they would turn a full link into a jammed one.
const MAX_SPECULATIVE_REBUILDS: usize = 2;

#[derive(Debug)]
pub(crate) struct Hedging {
    pub(crate) reads: Latency,
    pub(crate) tasks: Latency,
    speculating: Semaphore,
}

impl Default for Hedging {
    fn default() -> Self {
        Self {
            reads: Latency::starting_at(0.02),
            tasks: Latency::starting_at(0.2),
            speculating: Semaphore::new(MAX_SPECULATIVE_REBUILDS),
        }
    }
}

/// Smoothed seconds per unit and their deviation, kept as TCP does for its retransmit timer.
#[derive(Debug)]
pub(crate) struct Latency(Mutex<(f64, f64)>);

impl Latency {
    fn starting_at(seconds: f64) -> Self {
        Self(Mutex::new((seconds, seconds / 2.0)))
    }

    pub(crate) fn record(&self, since: Instant, bytes: u64) {
        let sample = since.elapsed().as_secs_f64() / units(bytes);
        let (mean, deviation) = &mut *self.0.lock();
        *deviation += ((sample - *mean).abs() - *deviation) / 16.0;
        *mean += (sample - *mean) / 16.0;
    }

    /// How long a request for `bytes` may take before it counts as late.
    pub(crate) fn delay(&self, bytes: u64) -> Duration {
        let (mean, deviation) = *self.0.lock();
        let seconds = (2.0 * mean + 4.0 * deviation) * units(bytes);
        Duration::from_secs_f64(seconds.min(MAX_DELAY.as_secs_f64())).max(MIN_DELAY)
    }
}

fn units(bytes: u64) -> f64 {
    1.0 + bytes as f64 / UNIT_BYTES
}

impl Hedging {
    /// Asks `peer`, and turns to `detour` if that fails or is late. The first success wins; if
    /// both fail, the error is the detour's.
    pub(crate) async fn race<T, E>(
        &self,
        peer: Option<&Peer>,
        (bytes, link): (u64, &Link),
        direct: impl Future<Output = Option<T>>,
        detour: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        tokio::pin!(direct, detour);
        let late = async {
            if peer.is_some_and(Peer::is_slow) {
                return None;
            }
            sleep(self.reads.delay(bytes)).await;
            // On a full link every read is late, and a rebuild would only join the queue.
            sleep(link.queue()).await;
            self.speculating.acquire().await.ok()
        };
        let _permit = tokio::select! {
            biased;
            answer = &mut direct => return match answer {
                Some(answer) => Ok(answer),
                None => detour.await,
            },
            permit = late => permit,
        };
        tokio::select! {
            biased;
            answer = &mut direct => {
                peer.inspect(|peer| peer.set_slow(false));
                match answer {
                    Some(answer) => Ok(answer),
                    None => detour.await,
                }
            }
            outcome = &mut detour => match outcome {
                Ok(answer) => {
                    // Not renewed while it lasts, so that the node gets another chance.
                    peer.filter(|peer| !peer.is_slow()).inspect(|peer| peer.set_slow(true));
                    Ok(answer)
                }
                Err(error) => direct.await.ok_or(error),
            },
        }
    }
}
