//! Our signatures checked by openssl and jarsigner, and theirs by us.

use crate::comment::{join_signature, split_signature};
use crate::support::{Folder, lacks};

const KINDS: [&str; 3] = ["legacy", "rsa", "ecdsa"];

#[test]
fn openssl_accepts_our_keys_and_signatures() {
    if lacks(&["openssl"]) {
        return;
    }
    for kind in KINDS {
        let folder = Folder::with_signed_package(kind);
        let zip = folder.read("signed.zip");
        let (signed, block) = split_signature(&zip);
        folder.write("content", signed);
        folder.write("block", block);
        let openssl = |arguments| folder.run("openssl", arguments);
        openssl("pkey -inform DER -in key.pk8 -check -noout").says("valid");
        openssl("verify -auth_level 0 -check_ss_sig -CAfile key.x509.pem key.x509.pem").says("OK");
        openssl("cms -verify -binary -inform DER -in block -content content -noverify -out copy")
            .says("successful");
    }
}

#[test]
fn a_legacy_signature_is_the_256_bytes_that_the_oldest_recovery_reads() {
    if lacks(&["openssl"]) {
        return;
    }
    let folder = Folder::with_signed_package("legacy");
    let zip = folder.read("signed.zip");
    folder.write("content", split_signature(&zip).0);
    folder.write("signature", &zip[zip.len() - 262..][..256]);
    folder.run("openssl", "x509 -in key.x509.pem -noout -text").says("Exponent: 3 ");
    folder
        .run("openssl", "dgst -sha1 -prverify key.pk8 -keyform DER -signature signature content")
        .says("Verified OK");
}

/// Makes `theirs.pk8`, the same key as `theirs.pem`, and `theirs.x509.pem`.
fn make_openssl_key(folder: &Folder, options: &str) {
    let request = "req -x509 -nodes -subj /CN=Theirs -keyout theirs.pem -out theirs.x509.pem";
    folder.run("openssl", &format!("{request} {options}")).succeeds();
    folder
        .run("openssl", "pkcs8 -topk8 -nocrypt -in theirs.pem -outform DER -out theirs.pk8")
        .succeeds();
}

#[test]
fn we_use_openssl_keys_and_accept_its_signatures() {
    if lacks(&["openssl"]) {
        return;
    }
    let folder = Folder::with_signed_package("ecdsa");
    for (options, digest, algorithm) in [
        ("-newkey rsa:2048 -sha1", "sha1", "RSA-2048, exponent 65537, SHA-1"),
        ("-newkey rsa:2048 -pkeyopt rsa_keygen_pubexp:3", "sha256", "exponent 3, SHA-256"),
        ("-newkey rsa:4096", "sha256", "RSA-4096"),
        ("-newkey ec -pkeyopt ec_paramgen_curve:P-256", "sha256", "ECDSA"),
    ] {
        make_openssl_key(&folder, options);
        folder.ota("sign plain.zip -k theirs -o signed.zip").says(algorithm);
        let zip = folder.read("signed.zip");
        let signed = split_signature(&zip).0;
        folder.write("content", signed);
        let sign_with_openssl = |more: &str| {
            let sign = "cms -sign -binary -in content -signer theirs.x509.pem -inkey theirs.pem";
            folder
                .run("openssl", &format!("{sign} -md {digest} -outform DER -out block {more}"))
                .succeeds();
            folder.write("theirs.zip", join_signature(signed, b"", &folder.read("block")));
            folder.ota("verify theirs.zip --cert theirs.x509.pem")
        };
        sign_with_openssl("-noattr").says(algorithm);
        sign_with_openssl("-noattr -nocerts").says(algorithm);
        sign_with_openssl("").fails("signed attributes");
    }
}

#[test]
fn unusable_keys_are_named_as_such() {
    if lacks(&["openssl"]) {
        return;
    }
    let folder = Folder::with_signed_package("ecdsa");
    make_openssl_key(&folder, "-newkey rsa:3072");
    folder.ota("sign plain.zip -k theirs -o new.zip").fails("its key is RSA-3072");
}

#[test]
fn the_advice_for_a_key_with_a_password_works() {
    if lacks(&["openssl"]) {
        return;
    }
    let folder = Folder::with_signed_package("rsa");
    folder.write("locked.x509.pem", folder.read("key.x509.pem"));
    for form in ["pkcs8 -topk8 -outform DER", "pkcs8 -topk8", "rsa -traditional -aes128"] {
        let encrypt = format!("{form} -inform DER -in key.pk8 -passout pass:word -out locked.pk8");
        folder.run("openssl", &encrypt).succeeds();
        let refused = folder.ota("sign plain.zip -k locked -o new.zip");
        let advice = refused.fails("protected by a password").stderr();
        for (program, arguments) in
            advice.lines().skip(1).filter_map(|line| line.trim().split_once(' '))
        {
            let typed = if program == "openssl" { "-passin pass:word" } else { "" };
            folder.run(program, &format!("{arguments} {typed}")).succeeds();
        }
        folder.ota("sign plain.zip --key plain -o new.zip").succeeds();
        assert!(folder.read("new.zip") == folder.read("signed.zip"), "{form}");
        std::fs::remove_file(folder.path("plain.pk8")).unwrap();
    }
}

#[test]
fn jarsigner_and_unzip_accept_our_packages() {
    if lacks(&["jarsigner", "unzip"]) {
        return;
    }
    for kind in KINDS {
        let folder = Folder::with_signed_package(kind);
        // Java treats SHA-1 as no signature unless it is told otherwise.
        folder.write("allow", "jdk.jar.disabledAlgorithms=\njdk.certpath.disabledAlgorithms=\n");
        let ran = folder.run("jarsigner", "-J-Djava.security.properties=allow -verify signed.zip");
        assert!(!ran.says("jar verified").succeeds().contains("unsigned entries"));
        folder.run("unzip", "-tq signed.zip").says("No errors");
    }
}

#[test]
fn we_accept_what_jarsigner_signs_as_a_jar_only() {
    if lacks(&["jarsigner", "openssl"]) {
        return;
    }
    let folder = Folder::with_signed_package("ecdsa");
    make_openssl_key(&folder, "-newkey rsa:2048");
    let export = "pkcs12 -export -in theirs.x509.pem -inkey theirs.pem -name it -out store";
    folder.run("openssl", &format!("{export} -passout pass:secret")).succeeds();
    let sign = "-keystore store -storepass secret -digestalg SHA-256 -sigalg SHA256withRSA";
    folder.run("jarsigner", &format!("{sign} plain.zip it")).succeeds();
    folder.ota("verify plain.zip --cert theirs.x509.pem --jar").says("good JAR signature");
    folder.ota("verify plain.zip --cert key.x509.pem --jar").fails("not trusted");
    folder.ota("verify plain.zip --cert theirs.x509.pem").fails("only a JAR signature");
}

#[test]
fn we_accept_what_signapk_signs_with_our_keys() {
    if lacks(&["java", "/usr/bin/signapk"]) {
        return;
    }
    for kind in KINDS {
        let folder = Folder::with_signed_package(kind);
        // Debian installs it as a jar, which only a kernel with binfmt_misc can start.
        folder
            .run("java", "-jar /usr/bin/signapk -w key.x509.pem key.pk8 plain.zip theirs.zip")
            .succeeds();
        folder.ota("verify theirs.zip --cert key.keys").says("good whole-file signature");
    }
}
