//! Runs an update package's script. Started as `applypatch`, it is that command.

fn main() -> std::process::ExitCode {
    edify_updater::update_binary(&[])
}
