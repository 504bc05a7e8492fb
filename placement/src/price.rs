//! The one cost behind reading and placing: an overhead for each node, and a time for each byte.
//!
//! A request pays the overhead of every node that it touches, so a small one wants few. Nodes work
//! side by side, so it also pays for the bytes on the busiest, and a large one wants many.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Price {
    pub overhead_seconds: f64,
    pub seconds_per_byte: f64,
}

impl Price {
    /// A round trip, and a core that decodes 250 MB a second. The two meet at 250 kB. Blocks are
    /// placed by these and not by the last second's measurements, so that a placement can last.
    pub const USUAL: Self = Self { overhead_seconds: 1e-3, seconds_per_byte: 4e-9 };

    pub fn times(self, slowness: f64) -> Self {
        Self {
            overhead_seconds: self.overhead_seconds * slowness,
            seconds_per_byte: self.seconds_per_byte * slowness,
        }
    }

    /// For one visit to the node.
    pub fn seconds(self, bytes: u64) -> f64 {
        self.overhead_seconds + self.byte_seconds(bytes)
    }

    pub(crate) fn byte_seconds(self, bytes: u64) -> f64 {
        bytes as f64 * self.seconds_per_byte
    }
}
