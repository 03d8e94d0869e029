//! Our own keys and signatures, and every reason to refuse one.

use std::os::unix::fs::PermissionsExt;

use crate::comment::{join_signature, split_signature};
use crate::support::zip::{Member, Zip};
use crate::support::{Folder, METADATA, SCRIPT};

#[test]
fn each_kind_of_key_signs_reproducibly_and_verifies() {
    for (kind, algorithm, list_start) in [
        ("legacy", "RSA-2048, exponent 3, SHA-1", "{64,0x"),
        ("rsa", "RSA-2048, exponent 65537, SHA-256", "v4 {64,0x"),
        ("ecdsa", "ECDSA P-256, SHA-256", "v5 {32,{"),
    ] {
        let folder = Folder::with_signed_package(kind);
        folder.write(
            "otacerts.zip",
            Zip::of(&[("a.x509.pem", &folder.read("key.x509.pem"))]).bytes(),
        );
        for trusted in ["key.x509.pem", "key.keys", "otacerts.zip"] {
            folder.ota(&format!("verify signed.zip --cert {trusted}")).says(algorithm);
        }
        folder.ota("verify signed.zip --cert key.x509.pem --jar").says("good JAR signature");
        let list = folder.ota("keys key.x509.pem").succeeds().to_owned();
        assert!(list.starts_with(list_start));
        assert_eq!(list.as_bytes(), folder.read("key.keys"));

        let first = folder.read("signed.zip");
        folder.ota("sign signed.zip -k key.pk8 -o signed.zip").succeeds();
        assert!(first == folder.read("signed.zip"), "signing again with {kind} changed the bytes");
    }
}

#[test]
fn a_private_key_is_private_and_never_overwritten() {
    let folder = Folder::new();
    let report = folder.ota("keygen new/key.v1 --kind ecdsa --subject CN=Board --json").json();
    assert_eq!(report["res_keys"], "new/key.v1.keys");
    assert_eq!(report["signer"]["subject"], "CN=Board");
    let mode = folder.path("new/key.v1.pk8").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    let before = folder.read("new/key.v1.pk8");
    folder.ota("keygen new/key.v1").fails("key.v1.pk8 exists already");
    assert_eq!(folder.read("new/key.v1.pk8"), before);
}

#[test]
fn a_subject_may_be_written_as_openssl_prints_it() {
    let folder = Folder::new();
    for (key, given, subject) in
        [("a", "CN=Board, O=Example", "CN=Board,O=Example"), ("b", "O=A\\, B", "O=A\\, B")]
    {
        let mut keygen = std::process::Command::new(crate::support::OTA);
        keygen.args(["keygen", "--kind=ecdsa", "--json", "--subject", given]).arg(folder.path(key));
        let report: serde_json::Value =
            serde_json::from_slice(&keygen.output().unwrap().stdout).unwrap();
        assert_eq!(report["signer"]["subject"], subject);
    }
}

#[test]
fn each_refusal_has_its_reason() {
    let folder = Folder::with_signed_package("legacy");
    let good = folder.read("signed.zip");
    let (signed, block) = split_signature(&good);
    let changed = |offset: usize| {
        let mut zip = good.clone();
        zip[offset] ^= 1;
        zip
    };
    let unsigned_end = &folder.read("plain.zip");
    let unsigned_end = &unsigned_end[unsigned_end.len() - 22..];
    let mut long_footer = good.clone();
    long_footer[good.len() - 5] = 0x7f;
    for (zip, reason) in [
        (folder.read("plain.zip"), "it is not signed"),
        (Zip { zip64: true, ..Zip::of(&[("a", b"")]) }.bytes(), "it is not signed"),
        ([signed, &[0, 0]].concat(), "only a JAR signature"),
        (changed(80), "altered or damaged after it was signed"),
        (changed(good.len() - 7), "altered or damaged after it was signed"),
        ([signed, &[0, 0], &good[signed.len() + 2..]].concat(), "disagree on the comment's length"),
        (changed(good.len() - 2), "end record is not where its footer says"),
        (long_footer, "points outside the zip comment"),
        (join_signature(signed, unsigned_end, block), "a second zip end record"),
        (join_signature(signed, b"", &block[..block.len() - 1]), "not a PKCS#7 block"),
        (good[..good.len() / 2].to_vec(), "its end is missing"),
        (Vec::new(), "not a zip file"),
    ] {
        folder.write("bad.zip", zip);
        folder.ota("verify bad.zip --cert key.x509.pem").fails(reason);
    }

    folder.ota("keygen other --kind ecdsa").succeeds();
    let untrusted = folder.ota("verify signed.zip --cert other.keys --json");
    assert_eq!(untrusted.fails("not trusted").json()["good"], false);
    let second = folder.ota("verify signed.zip --cert other.keys --cert key.keys --json");
    assert_eq!(second.json()["cert"], "key.keys");
    folder.write("sha256.keys", [b"v3 ", &folder.read("key.keys")[..]].concat());
    folder.ota("verify signed.zip --cert sha256.keys").fails("trusted only with SHA-256");
}

#[test]
fn the_jar_signature_covers_every_entry() {
    let folder = Folder::with_signed_package("ecdsa");
    let good = Zip::parse(&folder.read("signed.zip"));
    let with = |name: &str, content: Option<&[u8]>| {
        let mut zip = good.clone();
        zip.members.retain(|member| member.name != name.as_bytes());
        zip.members.extend(content.map(|content| Member::stored(name, content)));
        zip
    };
    for (zip, reason) in [
        (with(SCRIPT, Some(b"abort();")), "updater-script\" was altered"),
        (with(SCRIPT, None), "updater-script\" was removed"),
        (with("extra", Some(b"")), "\"extra\" was added"),
        (with("META-INF/MANIFEST.MF", Some(b"")), "manifest was altered"),
        (with("META-INF/CERT.SF", Some(b"")), "altered or damaged"),
    ] {
        folder.write("bad.zip", zip.bytes());
        folder.ota("verify bad.zip --jar --cert key.x509.pem").fails(reason);
    }
    folder.ota("sign signed.zip -k key -o bare.zip --no-jar").succeeds();
    folder.ota("verify bare.zip --cert key.keys").succeeds();
    folder.ota("verify bare.zip --cert key.keys --jar").fails("no JAR signature");
}

#[test]
fn files_of_keys_are_read_as_editors_save_them_and_refused_by_cause() {
    let folder = Folder::with_signed_package("ecdsa");
    let pem = String::from_utf8(folder.read("key.x509.pem")).unwrap();
    let list = String::from_utf8(folder.read("key.keys")).unwrap();
    for text in [format!("\u{feff}Notes\n{pem}\n"), format!("\u{feff}{list},{list}")] {
        folder.write("trusted", text.replace('\n', "\r\n"));
        folder.ota("verify signed.zip --cert trusted").succeeds();
    }
    let one_bad = Zip::of(&[("a.x509.pem", pem.as_bytes()), ("b.x509.pem", b"?")]);
    for (file, reason) in [
        (Vec::new(), "holds no key"),
        (pem.encode_utf16().flat_map(u16::to_le_bytes).collect(), "UTF-16"),
        (pem[..200].into(), "not an X.509 certificate"),
        (folder.read("key.pk8"), "not an X.509 certificate"),
        (format!("{list}{list}").into(), "key 1: expected the end, or a comma"),
        (format!("{list},{}", list.replace("v5", "v6")).into(), "key 2: its version, \"v6\""),
        (list[..50].into(), "key 1: it is cut short"),
        (one_bad.bytes(), "b.x509.pem: it is not an X.509 certificate"),
    ] {
        folder.write("trusted", file);
        folder.ota("verify signed.zip --cert trusted").fails(reason);
    }
}

#[test]
fn a_failure_leaves_the_package_alone() {
    let folder = Folder::with_signed_package("ecdsa");
    let damaged = Zip::new([Member { crc: 1, ..Member::stored("a", b"text") }]).bytes();
    folder.write("damaged.zip", &damaged);
    folder.ota("sign damaged.zip -k key -o damaged.zip").fails("\"a\" is damaged");
    assert_eq!(folder.read("damaged.zip"), damaged);

    for (arguments, reason) in [
        ("plain.zip -o .", "not a regular file"),
        ("plain.zip -o new/", "not a regular file"),
        ("plain.zip -o absent/new.zip", "cannot write in absent"),
        ("plain.zip -o key.pk8", "key.pk8 exists and is not a zip"),
        (". -o new.zip", "is a folder"),
    ] {
        folder.ota(&format!("sign -k key {arguments}")).fails(reason);
    }
    folder.ota("keygen other --kind ecdsa").succeeds();
    folder.write("other.pk8", folder.read("key.pk8"));
    folder.ota("sign plain.zip -k other -o new.zip").fails("is not the key of other.x509.pem");
    assert!(!folder.path("new.zip").exists());
}

#[test]
fn metadata_stays_where_it_says_that_it_is() {
    let folder = Folder::with_signed_package("ecdsa");
    let metadata = b"ota-property-files=metadata:69:40      \n";
    let zip = Zip::of(&[("A", b"first by name"), (METADATA, metadata)]);
    folder.write("plain.zip", zip.bytes());
    folder.ota("sign plain.zip -k key -o signed.zip").succeeds();
    assert_eq!(&folder.read("signed.zip")[69..][..40], metadata);
}
