//! Properties of the recovery, and property files.

use super::table::{Row, always, cyanogenmod, since};
use super::{Call, Cause, Explain, Outcome, Value};
use crate::text;

pub const ROWS: &[Row] = &[
    Row::reading(
        "getprop",
        &[always("name")],
        getprop,
        "A property of the running recovery, or false if it is unset.",
    ),
    Row::reading(
        "file_getprop",
        &[always("path, key")],
        file_getprop,
        "The first value of a key in a `key=value` file. Aborts if the file cannot be read.",
    ),
    Row::reading(
        "add_slot_suffix",
        &[since("name", 110)],
        add_slot_suffix,
        "Appends `ro.boot.slot_suffix`.",
    ),
    Row::reading(
        "get_device_compatible",
        &[cyanogenmod("name")],
        get_device_compatible,
        "`OK` if the name starts with `ro.product.device`, or differs from it only by a final `_32` or `_64`; else `ERROR`.",
    ),
];

const MAX_PROPERTY_FILE: usize = 16 << 20;

/// Unreadable is not the same as unset: a check must not pass because of it.
fn property(call: &Call<'_, '_>, name: &[u8]) -> Outcome<Vec<u8>> {
    call.device().property(name).fatal(Cause::Read)
}

fn getprop(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.text(0)?;
    property(call, &name).map(Value::Text)
}

fn file_getprop(call: &mut Call<'_, '_>) -> Outcome {
    let (path, key) = (call.path(0)?, call.text(1)?);
    let content = call.device().read(&path, MAX_PROPERTY_FILE).fatal(Cause::PropertyFile)?;
    let unreadable = |error| format!("cannot read {}: {error}", path.display());
    let content = text::plain(&content).map_err(unreadable).fatal(Cause::PropertyFile)?;
    let found = text::properties(content).find(|(name, _)| *name == key);
    Ok(Value::text(found.map_or(&[][..], |(_, value)| text::until_nul(value))))
}

fn add_slot_suffix(call: &mut Call<'_, '_>) -> Outcome {
    Ok(Value::Text([call.text(0)?, property(call, b"ro.boot.slot_suffix")?].concat()))
}

fn get_device_compatible(call: &mut Call<'_, '_>) -> Outcome {
    let (name, device) = (call.text(0)?, property(call, b"ro.product.device")?);
    let is_variant = matches!(device.strip_prefix(&name[..]), Some(b"_32" | b"_64"));
    Ok(Value::text(if !device.is_empty() && (name.starts_with(&device) || is_variant) {
        "OK"
    } else {
        "ERROR"
    }))
}
