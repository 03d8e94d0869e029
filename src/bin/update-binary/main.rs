//! Runs an update package's script. Started as `applypatch`, it is that command.

mod allocator;

/// Here and not in the library, whose users may have an allocator of their own.
#[global_allocator]
static ALLOCATOR: allocator::Recycling = allocator::Recycling::new();

fn main() -> std::process::ExitCode {
    edify_updater::update_binary(&[])
}
