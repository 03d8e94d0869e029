//! The workstation command: check, try, build and sign packages.

fn main() -> std::process::ExitCode {
    edify_updater::host::main()
}
