//! Readers that keep a JSON parser from holding a large part of a file in memory.

use std::io::{self, BufRead, ErrorKind, Read};

/// The JSON parser buffers a whole string, and one byte for each level of nesting that it skips.
const MAX_TOKEN_SIZE: usize = 1 << 20;

/// Passes JSON through, and fails at a string, or a stretch between two strings, of over a mebibyte.
pub struct ShortTokens<R> {
    inner: R,
    since_quote: usize,
    is_escaped: bool,
}

impl<R> ShortTokens<R> {
    pub fn new(inner: R) -> Self {
        Self { inner, since_quote: 0, is_escaped: false }
    }
}

impl<R: Read> Read for ShortTokens<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        for &byte in buffer.iter().take(count) {
            self.since_quote =
                if byte == b'"' && !self.is_escaped { 0 } else { self.since_quote + 1 };
            self.is_escaped = byte == b'\\' && !self.is_escaped;
            if self.since_quote > MAX_TOKEN_SIZE {
                return Err(ErrorKind::InvalidData.into());
            }
        }
        Ok(count)
    }
}

/// The text of one base64 string, up to its closing quote.
pub struct Base64Text<R>(R);

/// Skips to the value of a DSSE envelope's `payload`, which is one string as large as the whole document.
pub fn payload_of<R: BufRead>(mut envelope: R) -> io::Result<Base64Text<R>> {
    const NAME: &[u8] = b"payload\"";
    let mut next = Vec::new();
    while next != NAME {
        if !next.ends_with(b"\"") {
            envelope.skip_until(b'"')?;
        }
        next.clear();
        if envelope.by_ref().take(NAME.len() as u64).read_until(b'"', &mut next)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    envelope.skip_until(b'"')?;
    Ok(Base64Text(envelope))
}

impl<R: BufRead> Read for Base64Text<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // Some JSON writers escape a slash, and base64 has no other character that needs it.
        while self.0.fill_buf()?.starts_with(b"\\") {
            self.0.consume(1);
        }
        let available = self.0.fill_buf()?;
        let end = memchr::memchr2(b'"', b'\\', available).unwrap_or(available.len());
        let count = available.take(end as u64).read(buffer)?;
        self.0.consume(count);
        Ok(count)
    }
}
