//! Safe forms of the system calls that neither `std` nor `nix` offers.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::ioctl::ioctl_num_type as Request;
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::{NixPath, Result, libc};
use nix::{request_code_none, request_code_read, request_code_readwrite, request_code_write};

/// `struct mtd_info_user`.
#[derive(Default)]
#[repr(C)]
pub struct FlashInfo {
    kind: u8,
    flags: u32,
    pub size: u32,
    pub erase_size: u32,
    pub page_size: u32,
    spare_size: u32,
    padding: u64,
}

/// The size of `struct dm_ioctl`, which starts every device-mapper request.
pub const MAPPER_HEADER: usize = 312;
/// Where that header states the size of the whole request.
const MAPPER_SIZE_AT: usize = 12;

#[derive(Clone, Copy)]
pub enum MapperCommand {
    Create = 3,
    Remove = 4,
    Resume = 6,
    Status = 7,
    LoadTable = 9,
}

const MEMGETINFO: Request = request_code_read!(b'M', 1, size_of::<FlashInfo>());
const MEMERASE: Request = request_code_write!(b'M', 2, size_of::<[u32; 2]>());
const MEMGETBADBLOCK: Request = request_code_write!(b'M', 11, size_of::<u64>());
const MEMSETBADBLOCK: Request = request_code_write!(b'M', 12, size_of::<u64>());
const ECCGETSTATS: Request = request_code_read!(b'M', 18, size_of::<[u32; 4]>());
const MEMERASE64: Request = request_code_write!(b'M', 20, size_of::<[u64; 2]>());
const BLKDISCARD: Request = request_code_none!(0x12, 119);
const BLKSECDISCARD: Request = request_code_none!(0x12, 125);

const fn mapper_request(command: MapperCommand) -> Request {
    request_code_readwrite!(0xfd, command as u8, MAPPER_HEADER)
}

// Checked while compiling, so that every 32-bit and 64-bit build proves its own numbers.
#[cfg(any(
    target_arch = "arm",
    target_arch = "aarch64",
    target_arch = "x86",
    target_arch = "x86_64"
))]
const _: () = {
    assert!(MEMGETINFO as u32 == 0x8020_4d01);
    assert!(MEMERASE as u32 == 0x4008_4d02);
    assert!(MEMGETBADBLOCK as u32 == 0x4008_4d0b);
    assert!(MEMSETBADBLOCK as u32 == 0x4008_4d0c);
    assert!(ECCGETSTATS as u32 == 0x8010_4d12);
    assert!(MEMERASE64 as u32 == 0x4010_4d14);
    assert!(BLKDISCARD as u32 == 0x1277);
    assert!(BLKSECDISCARD as u32 == 0x127d);
    assert!(mapper_request(MapperCommand::Create) as u32 == 0xc138_fd03);
    assert!(mapper_request(MapperCommand::Remove) as u32 == 0xc138_fd04);
    assert!(mapper_request(MapperCommand::Resume) as u32 == 0xc138_fd06);
    assert!(mapper_request(MapperCommand::Status) as u32 == 0xc138_fd07);
    assert!(mapper_request(MapperCommand::LoadTable) as u32 == 0xc138_fd09);
};

/// # Safety
/// `argument` must be all the memory that `request` reads or writes, and any bytes must be valid in it.
unsafe fn control<T: ?Sized>(file: &File, request: Request, argument: &mut T) -> Result<i32> {
    let argument = std::ptr::from_mut(argument).cast::<libc::c_void>();
    loop {
        // SAFETY: the descriptor is open, and the caller vouches for the argument.
        match Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, argument) }) {
            Err(Errno::EINTR) => {}
            outcome => return outcome,
        }
    }
}

pub fn flash_info(flash: &File) -> Result<FlashInfo> {
    let mut info = FlashInfo::default();
    // SAFETY: the request fills a `struct mtd_info_user`.
    unsafe { control(flash, MEMGETINFO, &mut info) }?;
    Ok(info)
}

pub fn erase_flash(flash: &File, offset: u64, len: u32) -> Result<()> {
    // Vendor kernels are only known to have the 32-bit request.
    match u32::try_from(offset) {
        // SAFETY: the request reads two u32.
        Ok(offset) => unsafe { control(flash, MEMERASE, &mut [offset, len]) },
        // SAFETY: the request reads two u64.
        Err(_) => unsafe { control(flash, MEMERASE64, &mut [offset, len.into()]) },
    }
    .map(drop)
}

pub fn is_bad_block(flash: &File, mut offset: u64) -> Result<bool> {
    // SAFETY: the request reads one 64-bit offset.
    Ok(unsafe { control(flash, MEMGETBADBLOCK, &mut offset) }? > 0)
}

pub fn mark_bad_block(flash: &File, mut offset: u64) -> Result<()> {
    // SAFETY: the request reads one 64-bit offset.
    unsafe { control(flash, MEMSETBADBLOCK, &mut offset) }.map(drop)
}

/// How many reads ECC has failed to correct so far.
pub fn ecc_failures(flash: &File) -> Result<u32> {
    let mut counters = [0u32; 4];
    // SAFETY: the request fills four u32.
    unsafe { control(flash, ECCGETSTATS, &mut counters) }?;
    let [_corrected, failed, _bad, _reserved] = counters;
    Ok(failed)
}

pub fn discard(device: &File, offset: u64, len: u64, secure: bool) -> Result<()> {
    let request = if secure { BLKSECDISCARD } else { BLKDISCARD };
    // SAFETY: both requests read two u64.
    unsafe { control(device, request, &mut [offset, len]) }.map(drop)
}

/// Sends a request that starts with a header, whose size field is filled in here.
pub fn ask_mapper(node: &File, command: MapperCommand, request: &mut [u8]) -> Result<()> {
    let size = u32::try_from(request.len()).map_err(|_| Errno::E2BIG)?;
    let header = request.get_mut(..MAPPER_HEADER).ok_or(Errno::EINVAL)?;
    header[MAPPER_SIZE_AT..][..4].copy_from_slice(&size.to_ne_bytes());
    // SAFETY: the kernel touches only as many bytes as the size field states.
    unsafe { control(node, mapper_request(command), request) }.map(drop)
}

pub fn attribute(path: &Path, name: &str) -> Result<Vec<u8>> {
    with_names(path, name, |path, name| {
        let read = |value: &mut [u8]| {
            let buffer = value.as_mut_ptr().cast();
            // SAFETY: both names end in NUL, and the length is the buffer's.
            Errno::result(unsafe {
                libc::lgetxattr(path.as_ptr(), name.as_ptr(), buffer, value.len())
            })
        };
        // An empty buffer asks for the size.
        let mut value = vec![0; read(&mut [])? as usize];
        let len = read(&mut value)?;
        value.truncate(len as usize);
        Ok(value)
    })
}

pub fn set_attribute(path: &Path, name: &str, value: &[u8]) -> Result<()> {
    with_names(path, name, |path, name| {
        let bytes = value.as_ptr().cast();
        // SAFETY: both names end in NUL, and the length is the value's.
        Errno::result(unsafe {
            libc::lsetxattr(path.as_ptr(), name.as_ptr(), bytes, value.len(), 0)
        })
    })
    .map(drop)
}

pub fn remove_attribute(path: &Path, name: &str) -> Result<()> {
    with_names(path, name, |path, name| {
        // SAFETY: both names end in NUL.
        Errno::result(unsafe { libc::lremovexattr(path.as_ptr(), name.as_ptr()) })
    })
    .map(drop)
}

fn with_names<T>(
    path: &Path,
    name: &str,
    call: impl FnOnce(&CStr, &CStr) -> Result<T>,
) -> Result<T> {
    path.with_nix_path(|path| name.with_nix_path(|name| call(path, name)))??
}

/// `syncfs`, which came with Linux 2.6.39 and is missing from older C libraries.
pub fn sync_file_system(member: &File) -> Result<()> {
    // SAFETY: the call takes one descriptor and touches no memory.
    Errno::result(unsafe { libc::syscall(libc::SYS_syncfs, member.as_raw_fd()) }).map(drop)
}

/// Starts writing a file's dirty data out. Without `wait`, a write error is left for a later call to report.
#[cfg(target_os = "linux")]
pub fn write_back(file: &File, wait: bool) -> Result<()> {
    let waits = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let flags = libc::SYNC_FILE_RANGE_WRITE | if wait { waits } else { 0 };
    // SAFETY: the call takes only numbers.
    Errno::result(unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) }).map(drop)
}

/// Older versions of bionic lack the call.
#[cfg(not(target_os = "linux"))]
pub fn write_back(_file: &File, _wait: bool) -> Result<()> {
    Err(Errno::ENOSYS)
}

/// Returns only if the kernel refuses.
pub fn restart(target: &[u8]) -> Errno {
    let command = match target {
        [] => libc::LINUX_REBOOT_CMD_RESTART,
        _ => libc::LINUX_REBOOT_CMD_RESTART2,
    };
    reboot(command, target)
}

/// Returns only if the kernel refuses.
#[cfg(feature = "recovery")]
pub fn power_off() -> Errno {
    reboot(libc::LINUX_REBOOT_CMD_POWER_OFF, b"")
}

fn reboot(command: libc::c_int, target: &[u8]) -> Errno {
    let (first, second) = (libc::LINUX_REBOOT_MAGIC1, libc::LINUX_REBOOT_MAGIC2);
    let refusal = target.with_nix_path(|target| {
        // SAFETY: the only pointer is to a text that ends in NUL.
        unsafe { libc::syscall(libc::SYS_reboot, first, second, command, target.as_ptr()) };
        Errno::last()
    });
    refusal.unwrap_or_else(|errno| errno)
}

/// Makes a closed pipe an error instead of a death, and lets us see how children end.
pub fn settle_signals() {
    for (number, handler) in
        [(Signal::SIGPIPE, SigHandler::SigIgn), (Signal::SIGCHLD, SigHandler::SigDfl)]
    {
        // SAFETY: no function is installed, and the previous handler is not called.
        let _ = unsafe { signal(number, handler) };
    }
}

/// A copy of a descriptor that the parent left open. The number itself stays open.
pub fn inherited(number: i32) -> io::Result<File> {
    // SAFETY: the command takes an integer, and refuses a number that is not open.
    let copy = Errno::result(unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 3) })?;
    // SAFETY: the copy is new, so nothing else owns it.
    Ok(unsafe { File::from_raw_fd(copy) })
}

/// Like [`inherited`], for writing. Programs that a script runs inherit the number and print through it.
pub fn inherited_pipe(number: i32) -> io::Result<File> {
    let pipe = inherited(number)?;
    if fcntl(&pipe, FcntlArg::F_GETFL)? & libc::O_ACCMODE == libc::O_RDONLY {
        return Err(Errno::EBADF.into());
    }
    // SAFETY: the command takes an integer.
    Errno::result(unsafe { libc::fcntl(number, libc::F_SETFD, 0) })?;
    Ok(pipe)
}
