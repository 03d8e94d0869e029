use std::fs;

use super::*;

fn content(path: &Path, name: &[u8]) -> Vec<u8> {
    Package::open_local(path).unwrap().entry(name).unwrap().read(1 << 20).unwrap()
}

#[test]
fn every_way_of_adding_reads_back() {
    let folder = tempfile::tempdir().unwrap();
    let (first, second) = (folder.path().join("first.zip"), folder.path().join("second.zip"));
    let text = b"edify ".repeat(50_000);
    let mut zip = ZipWriter::create(&first).unwrap();
    zip.add(b"stored", Method::Store, text.size(), &text[..]).unwrap();
    zip.add(b"deflated", Method::Deflate, text.size(), &text[..]).unwrap();
    zip.add(b"empty", Method::Deflate, 0, io::empty()).unwrap();
    zip.add_bytes(b"short", b"x").unwrap();
    zip.finish().unwrap();

    let package = Package::open_local(&first).unwrap();
    let mut zip = ZipWriter::create(&second).unwrap();
    zip.copy_to(&package.entry(b"short").unwrap(), 69).unwrap();
    zip.copy_as(b"renamed", &package.entry(b"deflated").unwrap()).unwrap();
    zip.finish().unwrap();

    assert_eq!(content(&first, b"stored"), text);
    assert_eq!(content(&first, b"empty"), b"");
    assert_eq!(content(&second, b"renamed"), text);
    assert_eq!(content(&second, b"short"), b"x");
    assert_eq!(fs::read(&second).unwrap()[69], b'x');
    assert!(second.metadata().unwrap().len() < 2000);
}

#[test]
fn a_failure_leaves_the_old_file_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("update.zip");
    fs::write(&path, "old").unwrap();
    let mut zip = ZipWriter::create(&path).unwrap();
    zip.add_bytes(b"a", b"1").unwrap();
    let twice = zip.add_bytes(b"a", b"2").unwrap_err();
    assert!(format!("{twice:#}").ends_with("that name is already there"));
    let short = zip.add(b"b", Method::Store, 5, &b"1234"[..]).unwrap_err();
    assert!(format!("{short:#}").contains("size changed from 5 bytes"));
    drop(zip);
    assert_eq!(fs::read(&path).unwrap(), b"old");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn an_entry_beyond_four_gibibytes_is_found_through_zip64() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("sparse.zip");
    let mut zip = ZipWriter::create(&path).unwrap();
    let huge = 5 << 30;
    zip.append(Record::new(b"hole", Method::Store, huge, huge, 0), |_, _| Ok(())).unwrap();
    zip.add_bytes(b"far", b"away").unwrap();
    zip.finish().unwrap();
    assert_eq!(content(&path, b"far"), b"away");
    assert_eq!(Package::open_local(&path).unwrap().entry(b"hole").unwrap().size(), huge);
}

#[test]
fn zip64_counts_entries_only_when_sixteen_bits_cannot() {
    let has_zip64 = |count| {
        let records: Vec<_> =
            (0..count).map(|_| Record::new(b"a", Method::Store, 0, 0, 0)).collect();
        let directory = record::directory(&records, 0);
        directory[directory.len() - 42..].starts_with(b"PK\x06\x07")
    };
    assert!(!has_zip64(0xfffe));
    assert!(has_zip64(0x10000));
}
