//! One program for every fuzz target, so that there is one build. `EDIFY_TARGET` names the target.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<String> =
    LazyLock::new(|| std::env::var("EDIFY_TARGET").expect("EDIFY_TARGET must name a target"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    edify_updater::fuzzing::run(&TARGET, input);
});
