//! Room for the deepest nesting that the grammar allows.

use std::thread;

/// Unoptimised code has far larger frames.
const STACK: usize = if cfg!(debug_assertions) { 64 << 20 } else { 8 << 20 };

/// Runs `work` on a stack of known size, since the caller's may be anything.
pub fn with_deep_stack<T: Send>(work: impl Fn() -> T + Sync) -> T {
    thread::scope(|scope| {
        match thread::Builder::new().stack_size(STACK).spawn_scoped(scope, &work) {
            Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            // The stack that we have serves every script but a contrived one.
            Err(_) => work(),
        }
    })
}
