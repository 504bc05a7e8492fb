//! The integration tests, in one binary because each one that links DataFusion is slow to build.

mod durability;
mod fuzz_seeds;
mod lost_data;
mod lost_extents;
mod model;
mod moves;
mod random_queries;
mod read_choices;
mod s3_conformance;
mod sql_files;
mod statistics;
mod support;
