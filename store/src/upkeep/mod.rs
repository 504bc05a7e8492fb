//! Keeping what is stored whole, and giving back the space of what is not.

mod background;
mod collect;
mod health;
mod inventory;

pub use health::{Health, NodeHealth};
