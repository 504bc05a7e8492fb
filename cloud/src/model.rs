//! What a store has been measured to do, and what follows: how many requests to have in flight,
//! and when one is late.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const MIB: f64 = (1 << 20) as f64;
/// The paper's figures for S3 stand in until there are measurements.
const BASE_SECONDS: f64 = 0.030;
const SECONDS_PER_BYTE: f64 = 0.020 / MIB;
const LATE_SECONDS: f64 = 0.200;
const FIRST_THROUGHPUT: f64 = 250e6;
/// Asking for this many times the throughput seen so far is what finds a faster link.
const HEADROOM: f64 = 2.0;
const THROUGHPUT_WINDOW: Duration = Duration::from_millis(200);
const MIN_REQUESTS: usize = 4;
const MAX_REQUESTS: usize = 256;
/// A shorter body says little of the time per byte.
const TIMED_BYTES: u64 = 512 << 10;
const SAMPLES: usize = 200;
const LEAST_SAMPLES: usize = 8;
/// Hedges that each request earns, and that can be saved up.
const HEDGE_SHARE: f64 = 0.09;
const MAX_SAVED_HEDGES: f64 = 20.0;
/// After a store has asked for fewer requests, none is hedged for so long.
const THROTTLE_PAUSE: Duration = Duration::from_millis(500);

/// Listings take longer than reads to begin, so they are timed apart.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Read,
    List,
}

#[derive(Debug)]
pub(crate) struct Model {
    hedges: bool,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// Seconds until the first byte, by [`Kind`].
    first_bytes: [Recent; 2],
    per_byte: Recent,
    throughput: f64,
    window: Window,
    in_flight: usize,
    /// The bytes a second that the requests in flight would bring over an endless link.
    demand: f64,
    /// Halves when the store throttles, and creeps back.
    ceiling: f64,
    throttled: Option<Instant>,
    saved_hedges: f64,
}

#[derive(Debug)]
struct Window {
    began: Instant,
    bytes: u64,
    /// Only a window in which requests always waited shows that the link is no faster.
    is_saturated: bool,
}

/// The latest samples, and two of their quantiles.
#[derive(Debug)]
struct Recent {
    samples: VecDeque<f64>,
    median: f64,
    p90: f64,
}

impl Recent {
    fn assuming(median: f64, p90: f64) -> Self {
        Self { samples: VecDeque::new(), median, p90 }
    }

    fn add(&mut self, sample: f64) {
        self.samples.truncate(SAMPLES - 1);
        self.samples.push_front(sample);
        if self.samples.len() >= LEAST_SAMPLES {
            let mut sorted = Vec::from(self.samples.clone());
            sorted.sort_by(f64::total_cmp);
            (self.median, self.p90) = (sorted[sorted.len() / 2], sorted[sorted.len() * 9 / 10 - 1]);
        }
    }
}

impl State {
    fn seconds(&self, bytes: u64) -> f64 {
        self.first_bytes[Kind::Read as usize].median + bytes as f64 * self.per_byte.median
    }
}

/// A request's place among those in flight.
pub(crate) struct Slot {
    model: Arc<Model>,
    rate: f64,
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = self.model.state.lock();
        state.in_flight -= 1;
        state.demand = if state.in_flight == 0 { 0.0 } else { state.demand - self.rate };
    }
}

impl Model {
    pub(crate) fn new(hedges: bool) -> Self {
        let state = State {
            first_bytes: [(); 2].map(|()| Recent::assuming(BASE_SECONDS, LATE_SECONDS)),
            per_byte: Recent::assuming(SECONDS_PER_BYTE, SECONDS_PER_BYTE),
            throughput: FIRST_THROUGHPUT,
            window: Window { began: Instant::now(), bytes: 0, is_saturated: false },
            in_flight: 0,
            demand: 0.0,
            ceiling: MAX_REQUESTS as f64,
            throttled: None,
            saved_hedges: MAX_SAVED_HEDGES / 4.0,
        };
        Self { hedges, state: Mutex::new(state) }
    }

    /// What a request takes when the link is not in its way.
    pub(crate) fn seconds(&self, bytes: u64) -> f64 {
        self.state.lock().seconds(bytes)
    }

    /// The paper has throughput × (base latency + size × latency per byte) / size requests in
    /// flight. For mixed sizes that is: until their rates add up to the throughput.
    pub(crate) fn has_room(&self) -> bool {
        let state = self.state.lock();
        let is_wanted =
            state.in_flight < MIN_REQUESTS || state.demand < state.throughput * HEADROOM;
        is_wanted && (state.in_flight as f64) < state.ceiling
    }

    pub(crate) fn is_link_spare(&self) -> bool {
        let state = self.state.lock();
        state.demand < state.throughput && (state.in_flight as f64) < state.ceiling
    }

    pub(crate) fn admit(self: &Arc<Self>, bytes: u64) -> Slot {
        let mut state = self.state.lock();
        let rate = bytes as f64 / state.seconds(bytes).max(1e-6);
        if state.in_flight == 0 {
            state.window = Window { began: Instant::now(), bytes: 0, is_saturated: false };
        }
        state.in_flight += 1;
        state.demand += rate;
        Slot { model: self.clone(), rate }
    }

    pub(crate) fn first_byte(&self, kind: Kind, after: Duration) {
        self.state.lock().first_bytes[kind as usize].add(after.as_secs_f64());
    }

    pub(crate) fn received(&self, bytes: u64) {
        let state = &mut *self.state.lock();
        let is_saturated = state.demand >= state.throughput;
        state.window.bytes += bytes;
        state.window.is_saturated &= is_saturated;
        let elapsed = state.window.began.elapsed();
        if elapsed >= THROUGHPUT_WINDOW {
            let seen = state.window.bytes as f64 / elapsed.as_secs_f64();
            let weight = if state.window.is_saturated { 0.25 } else { 0.0 };
            state.throughput = seen.max(state.throughput + weight * (seen - state.throughput));
            state.window = Window { began: Instant::now(), bytes: 0, is_saturated };
        }
    }

    /// A body that shared a full link would teach the model to fill it even more.
    pub(crate) fn is_link_idle(&self) -> bool {
        let state = self.state.lock();
        state.in_flight <= 1 || state.demand <= state.throughput / HEADROOM
    }

    pub(crate) fn body_took(&self, bytes: u64, time: Duration) {
        if bytes >= TIMED_BYTES {
            self.state.lock().per_byte.add(time.as_secs_f64() / bytes as f64);
        }
    }

    /// How long a first byte may take.
    pub(crate) fn patience(&self, kind: Kind) -> Duration {
        let Recent { median, p90, .. } = self.state.lock().first_bytes[kind as usize];
        Duration::from_secs_f64(p90.max(median * 1.5) + 0.005)
    }

    /// What a byte of a body should take, with the link shared as it is now.
    pub(crate) fn seconds_per_byte(&self) -> f64 {
        let state = self.state.lock();
        state.per_byte.median.max(state.in_flight as f64 / state.throughput)
    }

    pub(crate) fn count_request(&self) {
        let mut state = self.state.lock();
        state.saved_hedges = (state.saved_hedges + HEDGE_SHARE).min(MAX_SAVED_HEDGES);
        state.ceiling = (state.ceiling + 0.25).min(MAX_REQUESTS as f64);
    }

    /// Takes one from the budget, if there is one.
    pub(crate) fn may_hedge(&self) -> bool {
        let mut state = self.state.lock();
        let is_calm = state.throttled.is_none_or(|at| at.elapsed() > THROTTLE_PAUSE);
        let may = self.hedges && is_calm && state.saved_hedges >= 1.0;
        state.saved_hedges -= f64::from(may);
        may
    }

    pub(crate) fn throttled(&self) {
        let mut state = self.state.lock();
        // The replies to one burst count once.
        if state.throttled.is_none_or(|at| at.elapsed() > THROTTLE_PAUSE) {
            state.ceiling = (state.ceiling.min(state.in_flight as f64) / 2.0).max(2.0);
            state.throttled = Some(Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(model: &Arc<Model>, bytes: u64) -> Vec<Slot> {
        std::iter::from_fn(|| model.has_room().then(|| model.admit(bytes))).collect()
    }

    #[test]
    fn requests_in_flight_follow_the_papers_formula_with_what_was_measured() {
        let model = Arc::new(Model::new(true));
        // The paper's example: 100 Gbit/s takes 200 to 250 requests.
        model.state.lock().throughput = 11e9 / HEADROOM;
        assert_eq!(fill(&model, 16 << 20).len(), 230);
        for _ in 0..LEAST_SAMPLES {
            model.first_byte(Kind::Read, Duration::from_millis(10));
            model.body_took(1 << 20, Duration::from_millis(5));
        }
        let expected = 11e9 * (0.010 + 16.0 * 0.005) / (16.0 * MIB);
        assert_eq!(fill(&model, 16 << 20).len(), expected.ceil() as usize);
        assert_eq!(fill(&model, 100).len(), MAX_REQUESTS);
    }

    #[test]
    fn throttling_halves_the_requests_and_stops_hedges() {
        let model = Arc::new(Model::new(true));
        let slots = fill(&model, 100);
        (0..10).for_each(|_| model.throttled());
        drop(slots);
        assert_eq!(fill(&model, 100).len(), MAX_REQUESTS / 2);
        assert!(!model.may_hedge());
    }

    #[test]
    fn hedges_stay_under_a_tenth_of_the_requests() {
        let model = Model::new(true);
        let hedged = (0..1000).filter(|_| {
            model.count_request();
            model.may_hedge()
        });
        assert!((90..100).contains(&hedged.count()));
    }
}
