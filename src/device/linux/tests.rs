//! What can be tried on the real machine without root. The QEMU scenarios try the rest.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;

use nix::mount::MsFlags;
use tempfile::tempdir;

use super::*;

fn machine() -> Box<dyn Device> {
    Box::new(Linux::new())
}

/// Written by a child, so that no other test's fork can hold it open for writing.
fn install_program(path: &Path, text: &str) {
    let script = "printf %s \"$1\" >\"$2\" && chmod 755 \"$2\"";
    let status =
        std::process::Command::new("/bin/sh").args(["-c", script, "sh", text]).arg(path).status();
    assert!(status.unwrap().success());
}

fn run(path: &Path, arguments: &[&str]) -> Result<Finished> {
    let arguments: Vec<_> = arguments.iter().map(OsStr::new).collect();
    let environment = [("GIVEN", OsStr::new("value"))];
    machine().run(&Program {
        path,
        arguments: &arguments,
        environment: &environment,
        capture: true,
    })
}

fn shell(script: &str) -> (i32, String) {
    match run(Path::new("/bin/sh"), &["-c", script]).unwrap() {
        Finished::Ran { wait_status, output, .. } => {
            (wait_status, String::from_utf8(output).unwrap())
        }
        Finished::NotRun => panic!("the real machine runs programs"),
    }
}

#[test]
fn files_are_reached_beyond_four_gibibytes() {
    let folder = tempdir().unwrap();
    let file = machine().open(&folder.path().join("sparse"), Open::CreateNew).unwrap();
    file.write_all_at(b"far", 5 << 30).unwrap();
    file.start_write_back();
    file.finish_write_back().unwrap();
    file.sync().unwrap();
    file.drop_cache();
    file.discard(5 << 30, 512, true).unwrap();
    let mut back = [0; 3];
    file.read_exact_at(&mut back, 5 << 30).unwrap();
    assert_eq!((&back, file.size().unwrap()), (b"far", (5 << 30) + 3));
}

#[test]
fn a_new_file_is_never_made_through_a_symlink() {
    let folder = tempdir().unwrap();
    let (link, target) = (folder.path().join("link"), folder.path().join("target"));
    machine().symlink(&target, &link).unwrap();
    assert!(machine().open(&link, Open::CreateNew).is_err_and(|error| error.is(Errno::EEXIST)));
    assert!(!target.exists());
}

#[test]
fn a_stream_is_read_in_order_and_needs_no_sync() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("fifo");
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let writer = machine().open(&path, Open::Update).unwrap();
    let reader = machine().open(&path, Open::Read).unwrap();
    writer.write_all_at(b"ab", 0).unwrap();
    writer.write_all_at(b"cd", 2).unwrap();
    writer.finish_write_back().unwrap();
    writer.sync().unwrap();
    assert!(writer.write_at(b"gap", 9).unwrap_err().is(Errno::ESPIPE));
    let mut back = [0; 4];
    reader.read_exact_at(&mut back, 0).unwrap();
    assert_eq!(&back, b"abcd");
    machine().sync_volume(&path).unwrap();
}

#[test]
fn proc_is_read_to_its_end_and_its_folders_can_be_synced() {
    assert!(machine().read(Path::new("/proc/self/status"), 1 << 20).unwrap().starts_with(b"Name:"));
    machine().sync_folder(Path::new("/proc/self")).unwrap();
    assert!(machine().mounts().unwrap().iter().any(|mount| mount.point == Path::new("/proc")));
}

#[test]
fn an_absent_attribute_reads_as_none_and_can_be_removed() {
    let folder = tempdir().unwrap();
    let (device, path) = (machine(), folder.path());
    assert_eq!(device.attribute(path, "user.test").unwrap(), None);
    device.set_attribute(path, "user.test", None).unwrap();
    match device.set_attribute(path, "user.test", Some(b"a\0b")) {
        Err(error) if error.is_unsupported() => {
            return crate::testing::skip("the temporary folder has no user attributes");
        }
        outcome => outcome.unwrap(),
    }
    assert_eq!(device.attribute(path, "user.test").unwrap().unwrap(), b"a\0b");
    device.set_attribute(path, "user.test", None).unwrap();
    assert_eq!(device.attribute(path, "user.test").unwrap(), None);
}

#[test]
fn an_open_file_is_seen_in_use() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(machine().files_in_use().contains(&file.path().canonicalize().unwrap()));
}

#[test]
fn any_flag_replaces_the_default_flags() {
    let parse = |options: &str| {
        let (flags, data) = mounts::parse_options(options.as_bytes());
        (flags, String::from_utf8(data).unwrap())
    };
    let defaults = MsFlags::from_bits_truncate(0xc04);
    assert_eq!(parse(""), (defaults, "".into()));
    assert_eq!(parse("commit=1,,nodelalloc"), (defaults, "commit=1,nodelalloc".into()));
    assert_eq!(parse("rw"), (MsFlags::empty(), "".into()));
    assert_eq!(
        parse("ro,commit=1,noexec"),
        (MsFlags::MS_RDONLY | MsFlags::MS_NOEXEC, "commit=1".into())
    );
}

#[test]
fn a_long_mount_table_is_read_whole_and_unescaped() {
    let table = "tmpfs /tmp tmpfs rw 0 0\n".repeat(200) + " /a\\040b\\134c\\9 ext4 rw 0 0\n";
    let mounts = mounts::parse_table(table.as_bytes());
    let last = Mount { source: "".into(), point: "/a b\\c\\9".into(), file_system: "ext4".into() };
    assert_eq!((mounts.len(), mounts.last()), (201, Some(&last)));
}

#[test]
fn mtd_lines_may_have_large_sizes_and_odd_names() {
    assert_eq!(flash::parse_line(b"dev:    size   erasesize  name"), None);
    let line = b"mtd41: 180000000 00100000 \"user \"data\": 2\"";
    assert_eq!(flash::parse_line(line), Some((41, &b"user \"data\": 2"[..])));
}

#[test]
fn a_driver_without_bad_blocks_or_ecc_counters_has_no_faults() {
    let plain = tempfile::tempfile().unwrap();
    assert_eq!(flash::or_default(system::is_bad_block(&plain, 0)), Ok(false));
    assert_eq!(flash::or_default(system::ecc_failures(&plain)), Ok(0));
    assert_eq!(flash::or_default::<bool>(Err(Errno::EIO)), Err(Errno::EIO));
}

#[test]
fn a_flash_transfer_that_finds_no_memory_is_made_in_whole_pages() {
    let attempts = |page_size, errno: Errno| {
        let mut attempts = Vec::new();
        let outcome = flash::whole_or_in_pieces(10240, page_size, |piece| {
            attempts.push((piece.start, piece.end));
            if piece.len() > 8192 { Err(errno.into()) } else { Ok(()) }
        });
        (outcome.is_ok(), attempts)
    };
    let small = vec![(0, 10240), (0, 4096), (4096, 8192), (8192, 10240)];
    assert_eq!(attempts(2048, Errno::ENOMEM), (true, small));
    assert_eq!(attempts(5120, Errno::ENOMEM), (true, vec![(0, 10240), (0, 5120), (5120, 10240)]));
    assert_eq!(attempts(2048, Errno::EIO), (false, vec![(0, 10240)]));
}

#[test]
fn folders_are_made_however_their_path_is_spelt() {
    for (path, made) in [("a/b/.", &["a", "a/b"][..]), ("a/../a/b", &["a", "a/../a/b"])] {
        let folder = tempdir().unwrap();
        let expected: Vec<_> = made.iter().map(|made| folder.path().join(made)).collect();
        assert_eq!(machine().make_folders(&folder.path().join(path)).unwrap(), expected);
        assert!(folder.path().join("a/b").is_dir());
    }
}

#[test]
fn a_failed_atomic_write_leaves_no_temporary_file() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("taken");
    fs::create_dir(&path).unwrap();
    assert!(machine().write_atomically(&path, b"new").unwrap_err().is(Errno::EISDIR));
    assert_eq!(machine().list(folder.path()).unwrap(), ["taken"]);
}

#[test]
fn an_inherited_umask_is_replaced() {
    // Not 077, which would make other tests' files private for a moment.
    nix::sys::stat::umask(nix::sys::stat::Mode::S_IWOTH);
    prepare_process();
    assert_eq!(shell("umask").1, "0022\n");
}

#[test]
fn programs_give_their_raw_wait_status() {
    assert_eq!(shell("echo $0 $GIVEN; exit 3"), (768, "/bin/sh value\n".into()));
    assert_eq!(shell("kill -9 $$").0, 9);
    // This process ignores SIGPIPE; its children must not.
    assert_eq!(shell("kill -PIPE $$").0, 13);
}

#[test]
fn there_is_no_search_of_path_and_no_shell() {
    assert!(run(Path::new("true"), &[]).unwrap_err().is_missing());
    let folder = tempdir().unwrap();
    let bare = folder.path().join("bare");
    install_program(&bare, "exit 0\n");
    assert!(run(&bare, &[]).unwrap_err().is(Errno::ENOEXEC));
}

#[test]
fn the_pipe_stays_open_for_children() {
    let (mut reader, writer) = std::io::pipe().unwrap();
    let number = writer.as_raw_fd();
    inherited_pipe(number).unwrap().write_all(b"ours ").unwrap();
    assert_eq!(shell(&format!("printf theirs >/proc/self/fd/{number}")).0, 0);
    let mut said = [0; 11];
    reader.read_exact(&mut said).unwrap();
    assert_eq!(&said, b"ours theirs");
    assert!(inherited_pipe(reader.as_raw_fd()).is_err());
    assert!(inherited_pipe(-1).is_err());
}

#[test]
fn old_kernels_do_not_count_the_ramdisk_as_free_memory() {
    let old = "MemFree: 100 kB\nCached: 9000 kB\nActive(file): 20 kB\nInactive(file): 3 kB\n";
    assert_eq!(memory::reclaimable(old.as_bytes()), Some(123 << 10));
    assert_eq!(memory::reclaimable(format!("{old}MemAvailable: 7 kB\n").as_bytes()), Some(7 << 10));
    assert_eq!(memory::reclaimable(b""), None);
}

#[test]
fn the_tightest_control_group_counts() {
    let root = tempdir().unwrap();
    for (path, limit) in [
        ("a/b/memory.max", "max\n"),
        ("a/memory.max", "500\n"),
        ("memory/c/memory.limit_in_bytes", "70\n"),
    ] {
        let path = root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, limit).unwrap();
    }
    assert_eq!(memory::group_limit(root.path(), b"0::/a/b\n"), Some(500));
    assert_eq!(memory::group_limit(root.path(), b"2:cpu:/a\n1:memory:/c\n"), Some(70));
    assert_eq!(memory::group_limit(root.path(), b"0::/\n"), None);
}

#[test]
fn a_quiet_boot_stays_quiet_except_into_the_bootloader() {
    assert_eq!(reboot::power_request(b"", false), b"reboot,");
    assert_eq!(reboot::power_request(b"recovery", true), b"reboot,recovery,quiescent");
    assert_eq!(reboot::power_request(b"bootloader", true), b"reboot,bootloader");
}

#[test]
fn mapper_targets_lie_end_to_end() {
    let linear = Extent::Linear { device: "super".into(), first_sector: 2048, sectors: 1 << 33 };
    let table =
        mapper::table(&[linear, Extent::Zero { sectors: 8 }], |_| Ok("179:3".into())).unwrap();
    let target = |start: u64, sectors: u64, next: u32, rest: &[u8]| {
        [&start.to_ne_bytes()[..], &sectors.to_ne_bytes(), &[0; 4], &next.to_ne_bytes(), rest]
            .concat()
    };
    let first = target(0, 1 << 33, 56, b"linear\0\0\0\0\0\0\0\0\0\x00179:3 2048\0\0\0\0\0\0");
    let second = target(1 << 33, 8, 48, &[&b"zero"[..], &[0; 20]].concat());
    assert_eq!(table, [first, second].concat());
    for name in ["", "a\0b", &"n".repeat(128)] {
        assert_eq!(mapper::header(name, 0), Err(Errno::EINVAL));
    }
}

/// Formats with stand-ins for the recovery's programs, and gives the calls that they saw.
fn format_with(file_system: &str, programs: &[(&str, &str)]) -> (Result<()>, String) {
    let folder = tempdir().unwrap();
    let calls = folder.path().join("calls");
    for (name, body) in programs {
        let text = format!("#!/bin/sh\necho {name} \"$@\" >>'{}'\n{body}\n", calls.display());
        install_program(&folder.path().join(name), &text);
    }
    let request = Format {
        file_system,
        block_device: Path::new("node"),
        bytes: 8 << 30,
        point: Some(Path::new("/data")),
        root_label: None,
        lost_and_found_label: None,
    };
    let formatter =
        format::Formatter { device: &Linux::new(), request: &request, folders: &[folder.path()] };
    let outcome = if file_system == "f2fs" { formatter.make_f2fs() } else { formatter.make_ext() };
    (outcome, fs::read_to_string(calls).unwrap_or_default())
}

#[test]
fn each_generation_of_f2fs_tools_gets_its_own_options() {
    assert_eq!(format_with("f2fs", &[("mkfs.f2fs", "")]).1, "mkfs.f2fs -t 0 -d1 node 16777216\n");
    assert_eq!(
        format_with("f2fs", &[("make_f2fs", ""), ("sload_f2fs", "")]).1,
        "make_f2fs -t 0 -g android -w 512 node 16777216\nsload_f2fs -t /data node\n"
    );
    let wants_force = "[ $1 = -f ] || { echo 'Use the -f option to force overwrite.'; exit 1; }";
    format_with("f2fs", &[("mkfs.f2fs", wants_force)]).0.unwrap();
}

#[test]
fn an_old_mke2fs_is_run_without_the_option_that_it_lacks() {
    let old = "case \"$*\" in *-K*) echo 'invalid option -- K' >&2; exit 1; esac";
    let (outcome, calls) = format_with("ext3", &[("mke2fs", old)]);
    outcome.unwrap();
    assert_eq!(calls.lines().last(), Some("mke2fs -q -F -b 4096 -j node 2097152"));
}

#[test]
fn a_failed_or_missing_formatter_is_named() {
    let (outcome, calls) = format_with("ext2", &[("mke2fs", "echo 'too small' >&2; exit 2")]);
    assert!(outcome.unwrap_err().to_string().ends_with("mke2fs ended with exit code 2; too small"));
    assert_eq!(calls.lines().count(), 1);
    let missing = format_with("f2fs", &[]).0.unwrap_err().to_string();
    assert_eq!(
        missing,
        "cannot format node: f2fs needs make_f2fs or mkfs.f2fs, which this recovery lacks"
    );
}
