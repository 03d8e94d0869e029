//! Asking init to set a property.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use super::area::{FLAT_NAME_FIELD, VALUE_FIELD};
use crate::device::{At, Device, Result};
use crate::text;

const SOCKET: &str = "/dev/socket/property_service";

/// Success means only that init took the request: before Android 8 it gives no answer.
pub fn set(device: &dyn Device, name: &[u8], value: &[u8]) -> Result<()> {
    // Every init understands the first protocol, so an unreadable version is no obstacle.
    let version = device.property(b"ro.property_service.version").unwrap_or_default();
    let send = match text::decimal::<u32>(&version) {
        Some(2..) => send_counted,
        _ => send_padded,
    };
    let sent = UnixStream::connect(SOCKET).and_then(|socket| send(&socket, name, value));
    sent.at("set a property through", Path::new(SOCKET))
}

fn send_padded(mut socket: &UnixStream, name: &[u8], value: &[u8]) -> io::Result<()> {
    let mut message = 1u32.to_le_bytes().to_vec();
    for (text, field) in [(name, FLAT_NAME_FIELD), (value, VALUE_FIELD)] {
        if text.len() >= field {
            let (text, limit) = (text::excerpt(text), field - 1);
            return Err(io::Error::other(format!("\"{text}\" is longer than {limit} bytes")));
        }
        message.extend(text);
        message.resize(message.len() + field - text.len(), 0);
    }
    socket.write_all(&message)?;
    socket.set_read_timeout(Some(Duration::from_millis(250)))?;
    // Init closes the socket when it is done; if it is slow, the request still stands.
    socket.read_exact(&mut [0]).ok();
    Ok(())
}

fn send_counted(mut socket: &UnixStream, name: &[u8], value: &[u8]) -> io::Result<()> {
    let mut message = 0x0002_0001u32.to_le_bytes().to_vec();
    for text in [name, value] {
        message.extend((text.len() as u32).to_le_bytes());
        message.extend(text);
    }
    socket.set_write_timeout(Some(Duration::from_secs(5)))?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    socket.write_all(&message)?;
    let mut reply = [0; 4];
    socket.read_exact(&mut reply)?;
    match i32::from_le_bytes(reply) {
        0 => Ok(()),
        code => Err(io::Error::other(format!("init refused it with code {code:#x}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn received(client: UnixStream, mut init: UnixStream) -> Vec<u8> {
        drop(client);
        let mut message = Vec::new();
        init.read_to_end(&mut message).unwrap();
        message
    }

    #[test]
    fn the_first_protocol_pads_its_fields_and_needs_no_answer() {
        let (client, init) = UnixStream::pair().unwrap();
        let error = send_padded(&client, b"sys.powerctl", &[b'x'; 92]).unwrap_err();
        assert!(error.to_string().ends_with("is longer than 91 bytes"));
        send_padded(&client, b"sys.powerctl", b"reboot,").unwrap();
        let expected = [&b"\x01\0\0\0sys.powerctl"[..], &[0; 20], b"reboot,", &[0; 85]].concat();
        assert_eq!(received(client, init), expected);
    }

    #[test]
    fn the_second_protocol_counts_its_fields_and_reports_a_refusal() {
        let (client, mut init) = UnixStream::pair().unwrap();
        init.write_all(b"\0\0\0\0\x18\0\0\0").unwrap();
        send_counted(&client, b"a.b", b"c").unwrap();
        let error = send_counted(&client, b"a.b", b"c").unwrap_err();
        assert_eq!(error.to_string(), "init refused it with code 0x18");
        assert_eq!(received(client, init), b"\x01\0\x02\0\x03\0\0\0a.b\x01\0\0\0c".repeat(2));
    }
}
