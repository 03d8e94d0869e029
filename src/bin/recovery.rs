//! The headless recovery.

fn main() -> std::process::ExitCode {
    edify_updater::recovery::main()
}
