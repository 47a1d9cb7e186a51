//! Just enough HTTP to read a server's probes, metrics and status page.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use crate::PATIENCE;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// The status line and headers, in lower case.
    pub head: String,
    pub body: String,
}

/// Fetches `path`. Each of `headers` is a whole `Name: value` line.
pub fn http_get(addr: &str, path: &str, headers: &[&str]) -> io::Result<Response> {
    let mut stream = TcpStream::connect(addr)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut lines = vec![format!("GET {path} HTTP/1.0")];
    if !headers.iter().any(|header| header.starts_with("Host:")) {
        lines.push(format!("Host: {addr}"));
    }
    lines.extend(headers.iter().map(ToString::to_string));
    stream.write_all(format!("{}\r\n\r\n", lines.join("\r\n")).as_bytes())?;

    let mut text = String::new();
    stream.read_to_string(&mut text)?;
    let parse = || {
        let (head, body) = text.split_once("\r\n\r\n")?;
        Some(Response {
            status: head.split(' ').nth(1)?.parse().ok()?,
            head: head.to_lowercase(),
            body: body.into(),
        })
    };
    parse().ok_or_else(|| io::Error::other(format!("not an HTTP response: {text:?}")))
}
