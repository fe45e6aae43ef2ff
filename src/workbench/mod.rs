//! What the fuzzer and the microbenchmarks call. It is no part of strata's interface.

pub mod kernels;
pub mod parsers;
