//! The copies of optimized tables, after INSTalytics: the same rows once more for each dimension.
//!
//! A copy of a super-extent has an extent for each partition of its dimension. An extent is a
//! Parquet object with a bucket for each partition of the next dimension, and a bucket is whole row
//! groups, sorted by the extent's own dimension.

mod boundaries;
mod choice;
mod design;
mod optimize;
mod rebuild;
mod writer;

pub(crate) use choice::{cheapest, cost, on_copy};
pub use design::Wanted;
pub(crate) use optimize::optimize;
pub use optimize::{Aim, Optimize, Optimized};
pub(crate) use rebuild::rebuild;
