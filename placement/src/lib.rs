//! Which node gets a block, which blocks serve a read, and by which route a chunk is read.
//!
//! Pure functions over a description of the nodes: this crate does no I/O and takes its randomness
//! as a seed. Only the solver's time limits depend on a clock.

mod copies;
mod price;
mod reading;
mod rebalance;
mod route;
mod solver;
mod stripes;

pub use copies::copy_nodes;
pub use price::Price;
pub use reading::{Demand, ReadProblem, Source, Way};
pub use rebalance::{Block, Cluster, Effort, Figures, Move, Node, Proposal, Request, Stripe};
pub use route::{Routes, Terms};
pub use stripes::{Candidate, TooFewNodes, manifest_order, place_stripe, spare_nodes, zone_limit};
