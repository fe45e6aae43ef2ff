//! Hands libFuzzer's inputs to the parser that `$PARSER` names. `tests/fuzz/run` builds it.
#![no_main]

use std::sync::LazyLock;

use strata::workbench::parsers;

static PARSER: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let wanted = std::env::var("PARSER").unwrap_or_default();
    let parser = parsers::ALL.into_iter().find(|(name, _)| *name == wanted);
    parser
        .expect("$PARSER names a folder in tests/fuzz/inputs")
        .1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| PARSER(input));
