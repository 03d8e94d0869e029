//! How deeply a script nests, and a stack that has room for it.

use std::sync::{Mutex, PoisonError};
use std::thread;

use super::tokens;

/// Each bracket, call and `if` is one level.
pub const MAX_NESTING: u32 = 1024;
/// Any thread's stack holds this many levels, and real scripts have fewer.
const SHALLOW: u32 = 24;
/// Unoptimised code has far larger frames.
const DEEP_STACK: usize = if cfg!(debug_assertions) { 64 << 20 } else { 8 << 20 };

/// The deepest level, found without building anything. `Err` is the rest of the script from where the limit is passed.
pub fn measure(script: &[u8], line_end: u8) -> Result<u32, &[u8]> {
    let (mut depth, mut deepest) = (0u32, 0);
    let mut rest = script;
    while let [first, ..] = rest {
        let len = match first {
            b'#' => memchr::memchr(line_end, rest).unwrap_or(rest.len()),
            // A string that never ends holds all the rest.
            b'"' => tokens::any(rest).map_or(rest.len(), |(_, string)| string.len()),
            _ => rest.iter().take_while(|&&byte| tokens::is_word_byte(byte)).count().max(1),
        };
        let (token, after) = rest.split_at(len);
        match token {
            b"(" | b"if" if depth == MAX_NESTING => return Err(rest),
            b"(" | b"if" => depth += 1,
            b")" | b"endif" => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
        rest = after;
    }
    Ok(deepest)
}

/// Runs `work`, which recurses through `levels` of a script, on a stack that is large enough.
pub fn with_stack_for<T: Send>(levels: u32, work: impl FnOnce() -> T + Send) -> T {
    let work = Mutex::new(Some(work));
    let run = || work.lock().unwrap_or_else(PoisonError::into_inner).take().map(|work| work());
    let on_own_thread = || {
        thread::scope(|scope| {
            let thread =
                thread::Builder::new().stack_size(DEEP_STACK).spawn_scoped(scope, run).ok()?;
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    };
    let result = if levels > SHALLOW { on_own_thread() } else { None };
    result.or_else(run).expect("the work runs on one thread or the other")
}
