//! One program for every fuzz target, so that there is one build. `EDIFY_TARGET` names the target.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    static TARGET: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| {
        std::env::var("EDIFY_TARGET").expect("EDIFY_TARGET must name a target")
    });
    edify_updater::fuzzing::run(&TARGET, input);
});

/// The library has its entry points only when cargo-fuzz builds it.
#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("start the fuzzer with `make fuzz`")
}
