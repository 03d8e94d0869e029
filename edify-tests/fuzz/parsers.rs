//! One program for every fuzz target, so that there is one build. `EDIFY_TARGET` names the target.
//!
//! Build it with `run`: the library has its entry points only under cargo-fuzz.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    static TARGET: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| {
        std::env::var("EDIFY_TARGET").expect("EDIFY_TARGET must name a target")
    });
    edify_updater::fuzzing::run(&TARGET, input);
});
