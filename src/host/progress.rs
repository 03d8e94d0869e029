//! Progress bars on standard error. They are hidden when that is not a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar over an amount of data.
pub fn bytes(label: &str, total: u64) -> ProgressBar {
    bar(label, total, "{binary_bytes}/{binary_total_bytes}")
}

/// A bar whose units mean nothing to the user.
pub fn percent(label: &str, total: u64) -> ProgressBar {
    bar(label, total, "{percent:>3}%")
}

/// Dropping the bar clears it, so that an error message starts on a clean line.
fn bar(label: &str, total: u64, figures: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{prefix}} [{{wide_bar}}] {figures}"))
        .expect("the template is valid")
        .progress_chars("=> ");
    ProgressBar::new(total)
        .with_style(style)
        .with_prefix(label.to_owned())
        .with_finish(ProgressFinish::AndClear)
}
