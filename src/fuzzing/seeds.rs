//! Valid inputs for each fuzz target, from which mutation starts.

use std::io::{self, Read, Write};

use base64::Engine;
use p256::ecdsa::signature::Signer;
use rsa::pkcs8::EncodePublicKey;

use super::entries::{PATCH_SOURCE, PROPERTY_NAMES, SIGNED, TRUSTED, signing_key};
use crate::block::Record;
use crate::device::properties::samples;
use crate::hash::Sha1;
use crate::signature::asn1::{
    CONTEXT_0, INTEGER, OCTET_STRING, SEQUENCE, SET, encode, encode_identifier,
};
use crate::signature::{Digest, Key, PublicKey, trust, whole_file};
use crate::storage::dynamic::{Layout, OpList};

pub fn of(target: &str) -> Vec<Vec<u8>> {
    let by_parser = match target {
        "edify" => vec![texts(&SCRIPTS)],
        "zip" => vec![zips()],
        "block-map" => vec![texts(&[BLOCK_MAP]), texts(&FSTABS)],
        "transfer-list" => vec![transfer_lists(), vec![journal_record()]],
        "bsdiff" => vec![bsdiffs(), vec![crate::retouch::tests::sample(0x1000)]],
        "imgdiff" => vec![imgdiffs()],
        "properties" => properties(),
        "super" => vec![supers()],
        "signature" => vec![vec![signed_zip()]],
        "keys" => vec![keys()],
        "verity" => vec![crate::verity::samples::tiny_partitions().map(pack_zeros).into()],
        _ => panic!("there are no seeds for {target}"),
    };
    let with_choice = |(choice, seeds): (u8, Vec<Vec<u8>>)| {
        seeds.into_iter().map(move |seed| [vec![choice], seed].concat())
    };
    (0..).zip(by_parser).flat_map(with_choice).collect()
}

const SCRIPTS: [&str; 2] = [
    "# check\nassert(getprop(\"ro.a\") == b || !!c != \"\\x41\\n\\\"\\q\" && d/e:f.g + h);\n",
    "\u{feff}if (a; b;) then \"f\"(, x) else if c then g() endif endif;;\r\nh(\"\u{201c}\") # end",
];
const BLOCK_MAP: &str = "/dev/block/data\n20000 4096\n2\n1000 1003\n7 9\n";
const FSTABS: [&str; 2] = [
    "# version 1\n/system yaffs2 system\n/data ext4 /dev/block/a /dev/block/b length=-16384\n",
    "system /system ext4 ro,barrier=1 wait,logical,slotselect\n\
     /dev/block/a /data f2fs noatime encryptable=footer\n/devices/x auto vfat defaults wait\n",
];

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

/// Names that end in `.z` are deflated.
fn zip_of(entries: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = rawzip::ZipArchiveWriter::new(Vec::new());
    for &(name, content) in entries {
        let is_deflated = name.ends_with(".z");
        let method = rawzip::CompressionMethod::from(if is_deflated { 8 } else { 0 });
        let (mut entry, config) = zip.new_file(name).compression_method(method).start().unwrap();
        let mut stored: Box<dyn Read> = match is_deflated {
            true => Box::new(flate2::read::DeflateEncoder::new(content, Default::default())),
            false => Box::new(content),
        };
        io::copy(&mut stored, &mut entry).unwrap();
        let mut checksum = config.wrap(io::sink());
        checksum.write_all(content).unwrap();
        entry.finish(checksum.finish().unwrap().1).unwrap();
    }
    zip.finish().unwrap()
}

fn zips() -> Vec<Vec<u8>> {
    let zip = zip_of(&[("empty", b""), ("a/stored", b"1"), ("a/b.z", &[b'x'; 300])]);
    vec![with_zip64_end(&zip), zip]
}

fn with_zip64_end(zip: &[u8]) -> Vec<u8> {
    let (body, end) = zip.split_at(zip.len() - 22);
    let wide = |field: &[u8]| [field, &[0; 8][field.len()..]].concat();
    [
        body,
        b"PK\x06\x06\x2c\0\0\0\0\0\0\0\x2d\0\x2d\0\0\0\0\0\0\0\0\0",
        &[&end[8..10], &end[10..12], &end[12..16], &end[16..20]].map(wide).concat(),
        b"PK\x06\x07\0\0\0\0",
        &(body.len() as u64).to_le_bytes(),
        b"\x01\0\0\0PK\x05\x06\0\0\0\0",
        &[0xff; 12],
        &[0; 2],
    ]
    .concat()
}

fn transfer_lists() -> Vec<Vec<u8>> {
    let (a, b) = (Sha1([0xaa; 20]), Sha1([0xbb; 20]));
    texts(&[
        "1\n9\nerase 2,0,20\nmove 2,0,2 2,1,3\nbsdiff 0 9 4,8,9,4,6 2,5,7\nnew 2,9,12\nzero 2,0,1\n",
        "2\n9\n1\n2\nstash 0 2,0,2\nmove 2,0,2 2 2,2,4\n\
         imgdiff 0 9 2,2,7 5 2,9,12 4,0,1,3,5 0:2,1,3\nfree 0\n",
        &format!(
            "4\n9\n1\n2\nstash {a} 2,0,2\nnew 2,0,4\nmove {a} 2,4,6 2 - {a}:2,0,2\nfree {a}\n\
             bsdiff 0 9 {b} {a} 2,6,8 2 2,7,9\ncompute_hash_tree 2,9,10 2,0,8 sha1 00aa {b}\n"
        ),
    ])
}

/// It holds two runs of saved blocks.
fn journal_record() -> Vec<u8> {
    let mut record = Record::start(Sha1([1; 20])).encode();
    record.truncate(record.len() - 4);
    record[16] = 2;
    record.extend([7, 100, 2, 9, 0, 7, 102, 1, 2, 0].map(u32::to_le_bytes).as_flattened());
    record
}

/// A patch that makes 20 bytes. The last three bytes of `magic` name the compression.
fn bsdiff(magic: &[u8; 8]) -> Vec<u8> {
    let control = [10, 2, 1 << 63 | 4, 5, 3, 0u64].map(u64::to_le_bytes).concat();
    let mut streams = [control, b"\0\0\x01\0\0\0\0\xff\0\0\0\0\0\0\0".to_vec(), b"extra".to_vec()];
    for (stream, codec) in streams.iter_mut().zip(&magic[5..]) {
        let (plain, mut packed) = (&stream[..], Vec::new());
        match codec {
            0 => continue,
            2 => brotli::CompressorReader::new(plain, 64, 5, 10).read_to_end(&mut packed),
            _ => bzip2::read::BzEncoder::new(plain, bzip2::Compression::fast())
                .read_to_end(&mut packed),
        }
        .unwrap();
        *stream = packed;
    }
    let sizes = [streams[0].len(), streams[1].len(), 20].map(|size| (size as u64).to_le_bytes());
    [magic, sizes.as_flattened(), &streams.concat()].concat()
}

fn bsdiffs() -> Vec<Vec<u8>> {
    [b"BSDF2\0\0\0", b"BSDF2\0\x02\x01", b"BSDIFF40"].map(bsdiff).into()
}

fn imgdiffs() -> Vec<Vec<u8>> {
    let longs = |values: &[u64]| values.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>();
    let patch_at = 12 + 28 + 64 + 11;
    let table = [
        &b"IMGDIFF2\x03\0\0\0\0\0\0\0"[..],
        &longs(&[21, PATCH_SOURCE.len() as u64 - 21, patch_at]),
        b"\x02\0\0\0",
        &longs(&[0, 21, patch_at, 16 + b"bonus".len() as u64, 20]),
        &[6, 8, -15, 8, 0].map(i32::to_le_bytes).concat(),
        b"\x03\0\0\0\x03\0\0\0raw",
    ]
    .concat();
    bsdiffs().iter().map(|patch| [&table[..], patch].concat()).collect()
}

fn properties() -> Vec<Vec<Vec<u8>>> {
    let long = "x".repeat(100);
    let short = PROPERTY_NAMES.map(|name| (name, "value"));
    let contexts = "/system/bin/sh\n/.* a\n/system(/.*)? b\n/system/bin/s[a-h]{1,2} -- c\n\
        /(vendor|system)/x\\.so <<none>>\n";
    let compiled = [(1, "8.2"), (4, "8.38"), (5, "10.22")].map(|(version, pcre)| {
        let rules = [("/.*", "a"), ("/system(/.*)?", "b")];
        [b"/system/a\n".into(), crate::labels::samples::compiled(version, pcre, &rules)].concat()
    });
    vec![
        vec![samples::flat(&short), samples::trie(&[&short[..], &[("ro.long", &long)]].concat())],
        [vec![samples::binary_index()], texts(&["# c\nro. a\nro.build b\n* c\n"])].concat(),
        [texts(&[contexts]), compiled.into()].concat(),
    ]
}

fn supers() -> Vec<Vec<u8>> {
    let full = "remove_all_groups\nadd_group g 9000000\nadd a g\nadd b g\nresize a 1048576\n\
        resize b 4096\nresize a 3000000\n";
    let incremental = "# c\nresize a 8192\nremove b\nadd_group h 0\nmove a h\nresize_group g 1\n\
        remove_group g\nadd c default\nresize c 0x200000\n";
    let mut layout = Layout::empty(16 << 20);
    layout.geometry.metadata_size = 1024;
    let mut layout =
        OpList::parse(full.as_bytes(), str::to_owned).unwrap().apply_to(&layout).unwrap();
    let seeds = [(0, full), (2, incremental)].map(|(minor_version, op_list)| {
        layout.minor_version = minor_version;
        let mut metadata = layout.encode().unwrap();
        metadata.resize(1024, 0);
        [layout.geometry.encode(), metadata, op_list.into()].concat()
    });
    seeds.into()
}

fn pack_zeros(image: Vec<u8>) -> Vec<u8> {
    let runs = image.chunk_by(|a, b| a | b == 0).flat_map(|run| run.chunks(256));
    runs.flat_map(|run| if run[0] == 0 { vec![0, (run.len() - 1) as u8] } else { run.to_vec() })
        .collect()
}

fn sequence(parts: &[&[u8]]) -> Vec<u8> {
    encode(SEQUENCE, parts)
}

fn certificate(key: &Key) -> Vec<u8> {
    let key = match &key.public {
        PublicKey::Rsa(key) => key.to_public_key_der(),
        PublicKey::Ecdsa(key) => key.to_public_key_der(),
    };
    let name = sequence(&[&encode(SET, &[&sequence(&[b"\x06\x03\x55\x04\x03\x0c\x04seed"])])]);
    let (serial, empty) = (encode(INTEGER, &[&[1]]), sequence(&[]));
    let signed = sequence(&[&serial, &empty, &name, &empty, &name, key.unwrap().as_bytes()]);
    sequence(&[&signed, &empty, b"\x03\x01\0"])
}

fn signed_zip() -> Vec<u8> {
    let signature: p256::ecdsa::Signature = signing_key().sign(SIGNED);
    let (one, empty) = (encode(INTEGER, &[&[1]]), sequence(&[]));
    let digest = sequence(&[&encode_identifier(Digest::Sha256.identifier())]);
    let signature = encode(OCTET_STRING, &[signature.to_der().as_bytes()]);
    let signer = sequence(&[&one, &sequence(&[&empty, &one]), &digest, &empty, &signature]);
    let certificates = encode(CONTEXT_0, &[&certificate(&TRUSTED[0])]);
    let data = sequence(&[&one, &empty, &certificates, &encode(SET, &[&signer])]);
    let comment = whole_file::comment(&SIGNED, &sequence(&[&empty, &encode(CONTEXT_0, &[&data])]));
    let comment = comment.unwrap();
    [SIGNED, &(comment.len() as u16).to_le_bytes(), &comment].concat()
}

fn keys() -> Vec<Vec<u8>> {
    let list = TRUSTED.each_ref().map(|key| trust::list_entry(key).unwrap()).join(",\n");
    let encoded = base64::engine::general_purpose::STANDARD.encode(certificate(&TRUSTED[0]));
    let pem = format!("-----BEGIN CERTIFICATE-----\n{encoded}\n-----END CERTIFICATE-----\n");
    let archive = zip_of(&[("a.x509.pem", pem.as_bytes())]);
    vec![list.into(), pem.into(), archive, certificate(&TRUSTED[0]), certificate(&TRUSTED[1])]
}
