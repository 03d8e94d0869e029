//! Owners, modes, SELinux labels and capabilities.

use std::path::Path;

use super::numbers::{self, Base};
use super::table::{Row, stock};
use super::walk::{Order, walk};
use super::{Call, Cause, Explain, Failure, Outcome, Reason, Value};
use crate::device::{self, CAPABILITY_ATTRIBUTE, Kind, LABEL_ATTRIBUTE, Metadata};
use crate::text;

pub const ROWS: &[Row] = &[
    Row::writing(
        "set_perm",
        &[stock("uid, gid, mode, path...", 23, 44)],
        set_perm,
        "Sets owner and mode, following symlinks. Numbers are read as in C, so a mode needs its leading 0. Gives false.",
    ),
    Row::writing(
        "set_perm_recursive",
        &[stock("uid, gid, folder_mode, file_mode, path...", 23, 44)],
        set_perm_recursive,
        "The same for whole trees, skipping symlinks. Gives false.",
    ),
    Row::writing(
        "set_metadata",
        &[stock("path[, (key, value)...]", 44, 71)],
        set_metadata,
        "Sets `uid`, `gid`, `mode`, `dmode`, `fmode`, `selabel` and `capabilities`. A symlink gets only the label. Gives false.",
    ),
    Row::writing(
        "set_metadata_recursive",
        &[stock("path[, (key, value)...]", 44, 71)],
        set_metadata_recursive,
        "The same for a whole tree. Gives false.",
    ),
];

/// Revision 2 of the attribute, with the capabilities effective at once.
const CAPABILITY_HEADER: u32 = 0x0200_0001;

#[derive(Default)]
struct Changes {
    label: Option<Vec<u8>>,
    uid: Option<u32>,
    gid: Option<u32>,
    mode: Option<u32>,
    folder_mode: Option<u32>,
    file_mode: Option<u32>,
    capabilities: Option<u64>,
}

impl Call<'_, '_> {
    /// Gives something that was just made the label that the recovery's file contexts have for it.
    pub fn label_new(&mut self, path: &Path) -> device::Result<()> {
        let Some(label) = self.session.label_for(path).map(|label| [label, b"\0"].concat()) else {
            return Ok(());
        };
        match self.device().set_attribute(path, LABEL_ATTRIBUTE, Some(&label)) {
            // The script did not ask for it, so only a failing medium is worth stopping for.
            Err(error) if !super::failure::is_fault_of_medium(error.errno()) => {
                log::info!("{error}")
            }
            other => other?,
        }
        Ok(())
    }

    fn set_attribute(
        &mut self,
        path: &Path,
        name: &str,
        value: Option<&[u8]>,
    ) -> device::Result<()> {
        match self.device().set_attribute(path, name, value) {
            Err(error) if error.is_unsupported() => {
                if value.is_some()
                    && !std::mem::replace(&mut self.session.warned_of_attributes, true)
                {
                    self.warn(format!("{error}; going on without labels and capabilities"));
                }
                Ok(())
            }
            other => other,
        }
    }
}

impl Changes {
    /// The owner comes before the mode and the capabilities, since changing it clears them.
    fn apply(&self, call: &mut Call<'_, '_>, path: &Path, kind: Kind) -> device::Result<()> {
        let device = call.device();
        if kind == Kind::Folder {
            call.session.unsynced.add_folder(path)
        } else {
            call.session.unsynced.add(path)
        }
        if let Some(label) = &self.label {
            call.set_attribute(path, LABEL_ATTRIBUTE, Some(label))?;
        }
        let mode = match kind {
            Kind::Symlink => return Ok(()),
            Kind::Folder => self.folder_mode.or(self.mode),
            Kind::File => self.file_mode.or(self.mode),
            Kind::BlockDevice | Kind::Other => self.mode,
        };
        if self.uid.or(self.gid).is_some() {
            device.set_owner(path, self.uid, self.gid)?;
        }
        if let Some(mode) = mode {
            device.set_mode(path, mode & 0o7777)?;
        }
        match self.capabilities.filter(|_| kind == Kind::File) {
            None => Ok(()),
            Some(0) => call.set_attribute(path, CAPABILITY_ATTRIBUTE, None),
            Some(mask) => {
                let words = [CAPABILITY_HEADER, mask as u32, 0, (mask >> 32) as u32, 0]
                    .map(u32::to_le_bytes);
                call.set_attribute(path, CAPABILITY_ATTRIBUTE, Some(words.as_flattened()))
            }
        }
    }

    fn apply_to_tree(
        &self,
        call: &mut Call<'_, '_>,
        top: &Path,
        order: Order,
    ) -> device::Result<()> {
        walk(call.device(), top, order, &mut |path, Metadata { kind, .. }| {
            self.apply(call, path, kind)
        })
    }

    /// Tells whether the key is known and its value well-formed.
    fn set(&mut self, key: &[u8], value: &[u8]) -> bool {
        let id = numbers::leading::<i64>(value, Base::Decimal).map(|id| id as u32);
        let mode = numbers::leading(value, Base::C);
        let label = (!value.is_empty()).then(|| [value, b"\0"].concat());
        match key {
            b"uid" => id.map(|id| self.uid = Some(id)),
            b"gid" => id.map(|id| self.gid = Some(id)),
            b"mode" => mode.map(|mode| self.mode = Some(mode)),
            b"dmode" => mode.map(|mode| self.folder_mode = Some(mode)),
            b"fmode" => mode.map(|mode| self.file_mode = Some(mode)),
            b"capabilities" => {
                numbers::leading(value, Base::C).map(|mask| self.capabilities = Some(mask))
            }
            b"selabel" => label.map(|label| self.label = Some(label)),
            _ => None,
        }
        .is_some()
    }
}

fn strict_numbers<const N: usize>(call: &mut Call<'_, '_>) -> Outcome<[Option<u32>; N]> {
    let mut parsed = [None; N];
    for (index, number) in parsed.iter_mut().enumerate() {
        let word = call.text(index)?;
        let wrong = || Failure::arguments(format!("\"{}\" is not a number", text::excerpt(&word)));
        // -1 leaves an id as it is, as in C.
        let value = numbers::whole::<i64>(&word, Base::C)
            .filter(|value| (-1..=u32::MAX.into()).contains(value));
        *number = Some(value.ok_or_else(wrong)? as u32);
    }
    Ok(parsed)
}

/// Old scripts often name files that are not there, so one failure does not stop the rest.
fn for_each_path(
    call: &mut Call<'_, '_>,
    first: usize,
    change: impl Fn(&mut Call<'_, '_>, &Path) -> device::Result<()>,
) -> Outcome {
    for path in call.paths(first)? {
        let changed = change(call, &path);
        call.tolerate(changed.soft())?;
    }
    Ok(Value::truth(false))
}

fn set_perm(call: &mut Call<'_, '_>) -> Outcome {
    let [uid, gid, mode] = strict_numbers(call)?;
    let changes = Changes { uid, gid, mode, ..Changes::default() };
    for_each_path(call, 3, |call, path| {
        changes.apply(call, path, call.device().metadata(path)?.kind)
    })
}

fn set_perm_recursive(call: &mut Call<'_, '_>) -> Outcome {
    let [uid, gid, folder_mode, mode] = strict_numbers(call)?;
    let changes = Changes { uid, gid, folder_mode, mode, ..Changes::default() };
    for_each_path(call, 4, |call, path| changes.apply_to_tree(call, path, Order::FolderFirst))
}

fn set_metadata(call: &mut Call<'_, '_>) -> Outcome {
    with_keys(call, |changes, call, path| {
        changes.apply(call, path, call.device().link_metadata(path)?.kind)
    })
}

fn set_metadata_recursive(call: &mut Call<'_, '_>) -> Outcome {
    with_keys(call, |changes, call, path| changes.apply_to_tree(call, path, Order::FolderLast))
}

fn with_keys(
    call: &mut Call<'_, '_>,
    change: fn(&Changes, &mut Call<'_, '_>, &Path) -> device::Result<()>,
) -> Outcome {
    let (path, mut changes) = (call.path(0)?, Changes::default());
    for [key, value] in call.texts(1)?.as_chunks().0 {
        if !changes.set(key, value) {
            call.warn(format!(
                "ignoring \"{}\" = \"{}\" for {}",
                text::excerpt(key),
                text::excerpt(value),
                path.display()
            ));
        }
    }
    match change(&changes, call, &path) {
        Err(error) if error.is_missing() => {
            Err(Reason::from(error).because(Cause::Metadata)).soft()
        }
        other => other.fatal(Cause::Metadata).map(|()| Value::truth(false)),
    }
}
