//! File updates between random folders.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use fastrand::Rng;

use crate::samples::{edited, noise, seeds};
use crate::support::samples::sha1;
use crate::support::{BINARY, Folder, SCRIPT};

const PARTITION: &str = "[partitions.system]\nsize = \"16M\"";
/// Few, so that a name changes its kind between builds, and links find folders.
const NAMES: [&str; 7] = ["a", "b", "a.p", "lib1.so", "lib2.so", "q \"x\\", "größe"];

#[derive(Clone)]
enum Node {
    Folder(u32),
    File(u32, Vec<u8>),
    Link(&'static str),
}

#[derive(Clone, Default)]
struct Tree(BTreeMap<String, Node>);

impl Tree {
    fn change(&mut self, random: &mut Rng) {
        let name = |random: &mut Rng| NAMES[random.usize(..NAMES.len())];
        let folders = self.0.iter().filter(|(_, node)| matches!(node, Node::Folder(_)));
        let places: Vec<_> =
            folders.map(|(path, _)| format!("{path}/")).chain([String::new()]).collect();
        let path = places[random.usize(..places.len())].clone() + name(random);
        let some = random.choice(self.0.clone()).filter(|(_, node)| matches!(node, Node::File(..)));
        let (mode, size) =
            ([0o644, 0o644, 0o755, 0o4750][random.usize(..4)], random.usize(..3) * 2000);
        let node = match (random.u8(..8), some) {
            (0, _) => Node::Link(name(random)),
            (1 | 2, _) => Node::Folder([0o755, 0o750][random.usize(..2)]),
            (3, Some((from, file))) => self.0.remove(&from).unwrap_or(file),
            (4 | 5, Some((path, Node::File(_, content)))) => {
                self.0.insert(path, Node::File(mode, edited(random, &content)));
                return;
            }
            _ => Node::File(mode, noise(random, size)),
        };
        self.0.retain(|other, _| !other.starts_with(&format!("{path}/")));
        self.0.insert(path, node);
    }

    /// Gives the listing that a device must have with it.
    fn write(&self, folder: &Folder, top: &str) -> BTreeMap<String, String> {
        fs::create_dir(folder.path(top)).unwrap();
        let mut listing = BTreeMap::from([(".".to_owned(), "0755 0:0".to_owned())]);
        for (name, node) in &self.0 {
            let path = folder.path(top).join(name);
            let with_mode =
                |mode: &u32| fs::set_permissions(&path, fs::Permissions::from_mode(*mode));
            let (made, line) = match node {
                Node::Link(target) => (symlink(target, &path), format!("0777 0:0 {target}")),
                Node::Folder(mode) => {
                    (fs::create_dir(&path).and(with_mode(mode)), format!("{mode:04o} 0:0"))
                }
                Node::File(mode, content) => (
                    fs::write(&path, content).and(with_mode(mode)),
                    format!("{mode:04o} 0:0 {}", sha1(content)),
                ),
            };
            made.unwrap();
            listing.insert(name.clone(), line);
        }
        listing
    }
}

#[test]
fn random_trees_install_and_install_again() {
    let mut scripts = String::new();
    for seed in seeds(24) {
        let (random, folder) = (&mut Rng::with_seed(seed), Folder::with_partitions(PARTITION));
        let mut tree = Tree::default();
        for (top, changes, inputs) in [("old", 40, "old"), ("new", 14, "-i old new")] {
            (0..changes).for_each(|_| tree.change(random));
            let wanted = tree.write(&folder, top);
            folder.pack_plain(inputs).succeeds();
            assert!(folder.package().members.iter().all(|member| member.name.is_ascii()));
            scripts += &folder.entry(SCRIPT);
            for _again in 0..2 {
                folder.install().succeeds();
                assert_eq!(folder.listing("system"), wanted);
            }
        }
    }
    for part in [
        "apply_patch(",
        "||\n    apply_patch_check(",
        "delete_recursive(",
        "-renamed/",
        ".new-folder",
    ] {
        assert!(scripts.contains(part), "no script has {part}");
    }
}

#[test]
fn a_second_run_deletes_nothing_through_a_new_link() {
    let folder = Folder::with_partitions(PARTITION);
    for name in ["old/lib/x", "old/usr/x", "new/usr/x"] {
        folder.write(name, "content");
    }
    symlink("usr", folder.path("new/lib")).unwrap();
    folder.pack_plain("old").succeeds();
    folder.install().succeeds();
    folder.pack_plain("-i old new").succeeds();
    folder.install().succeeds();
    folder.install().succeeds();
    assert_eq!(Vec::from_iter(folder.listing("system").into_keys()), [".", "lib", "usr", "usr/x"]);
}

#[test]
fn a_changed_file_is_refused_before_anything_is_deleted() {
    let (random, folder) = (&mut Rng::with_seed(1), Folder::with_partitions(PARTITION));
    let library = noise(random, 5000);
    for (top, content) in [("new", edited(random, &library)), ("old", library), ("other", vec![1])]
    {
        folder.write(&format!("{top}/library"), content);
    }
    folder.write("old/gone", "x");
    folder.write("other/gone", "x");
    folder.pack_plain("other").succeeds();
    folder.install().succeeds();
    let before = folder.listing("system");
    folder.pack_plain("-i old new").succeeds();
    folder.install().fails("/system/library");
    assert_eq!(folder.listing("system"), before);
}

#[test]
fn options_give_owners_the_mount_point_and_the_product() {
    let folder = Folder::with_partitions(PARTITION);
    folder.write("tree/bin/ping", "");
    folder.write("owners", "\u{feff}# the only one\r\n/mnt/bin/ping 0 3003 2755\r\n");
    folder.pack_plain("--fs-config owners tree").fails("all below /system");
    folder.pack_plain("--product other tree").succeeds();
    folder.install().fails("is for other devices; this one is mock");
    folder.pack_plain("--product mock --mount-point /mnt/ --fs-config owners tree").succeeds();
    folder.install().succeeds();
    assert_eq!(folder.listing("system")["bin/ping"], format!("2755 0:3003 {}", sha1(b"")));
}

#[test]
fn a_folder_with_a_script_is_zipped_as_it_is() {
    let folder = Folder::with_partitions("");
    folder.write(&format!("unzipped/{SCRIPT}"), "ui_print(\"by hand\");");
    folder.write("unzipped/META-INF/CERT.SF", "stale");
    folder.write("unzipped/x.patch.dat", [0; 1000]);
    folder.ota("pack -b updater unzipped out.zip").succeeds();
    let package = folder.package();
    let entries: Vec<_> = package.members.iter().map(|member| &member.name[..]).collect();
    assert_eq!(entries, [BINARY, SCRIPT, "x.patch.dat"].map(str::as_bytes));
    assert_eq!(package.member("x.patch.dat").unwrap().method, 0);
    folder.install().says("by hand");
}

#[test]
fn a_folder_with_a_shell_installer_gets_no_script() {
    let folder = Folder::new();
    folder.write(&format!("unzipped/{BINARY}"), "#!/sbin/sh\n");
    folder.ota("pack unzipped out.zip").succeeds();
    assert_eq!(folder.package().members.len(), 1);
}

#[test]
fn patches_do_not_land_on_a_partition_named_patch() {
    let (random, folder) = (&mut Rng::with_seed(1), Folder::with_partitions(PARTITION));
    let library = noise(random, 5000);
    folder.write("new/library", edited(random, &library));
    folder.write("old/library", library);
    folder.write("new/added", "");
    for inputs in ["old", "-i old new"] {
        folder.pack_plain(&format!("--mount-point /patch {inputs}")).succeeds();
        folder.install().succeeds();
    }
    assert_eq!(Vec::from_iter(folder.listing("system").into_keys()), [".", "added", "library"]);
}
