//! Reads and writes EBML (RFC 8794), the binary format of WebM files.

use super::{Result, Unsupported, require};

/// Keeps sums of integers exact in the browser's numbers.
const MAX_UINT: u64 = 1 << 48;

/// A variable-length integer, whose first byte's leading zeros give its length.
pub struct Vint {
    pub length: usize,
    pub value: u64,
}

pub struct Header {
    pub id: u32,
    pub length: usize,
    /// `None` if the writer left the size open.
    pub size: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Element<'a> {
    pub id: u32,
    /// The header and the body.
    pub bytes: &'a [u8],
    pub body: &'a [u8],
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| (value << 8) | u64::from(byte))
}

fn value_mask(length: usize) -> u64 {
    (1 << (7 * length)) - 1
}

impl Vint {
    /// Returns `None` if `bytes` ends first.
    pub fn read(bytes: &[u8]) -> Result<Option<Self>> {
        let Some(first) = bytes.first() else { return Ok(None) };
        let length = first.leading_zeros() as usize + 1;
        require(length <= 8)?;
        Ok(bytes
            .get(..length)
            .map(|it| Self { length, value: big_endian(it) & value_mask(length) }))
    }
}

impl Header {
    /// Returns `None` if `bytes` ends first.
    pub fn read(bytes: &[u8]) -> Result<Option<Self>> {
        let Some(id) = Vint::read(bytes)? else { return Ok(None) };
        require(id.length <= 4)?;
        let (id, rest) = bytes.split_at(id.length);
        Ok(Vint::read(rest)?.map(|size| Self {
            id: big_endian(id) as u32,
            length: id.len() + size.length,
            size: Some(size.value).filter(|&value| value != value_mask(size.length)),
        }))
    }

    /// Returns the element that starts `bytes` with this header, or `None` if `bytes` ends first.
    pub fn element<'a>(&self, bytes: &'a [u8], size: u64) -> Option<Element<'a>> {
        let bytes = bytes.get(..self.length.checked_add(size.try_into().ok()?)?)?;
        Some(Element { id: self.id, bytes, body: bytes.get(self.length..)? })
    }
}

impl<'a> Element<'a> {
    pub fn uint(self) -> Result<u64> {
        let value = big_endian(self.body);
        require(self.body.len() <= 8 && value < MAX_UINT)?;
        Ok(value)
    }

    /// Checks that the body consists of whole elements, and returns them.
    pub fn children(self) -> Result<Children<'a>> {
        let mut unchecked = Children(self.body);
        unchecked.by_ref().for_each(drop);
        require(unchecked.0.is_empty())?;
        Ok(Children(self.body))
    }
}

#[derive(Clone)]
pub struct Children<'a>(&'a [u8]);

impl<'a> Children<'a> {
    pub fn required(&self, id: u32) -> Result<Element<'a>> {
        self.clone().find(|child| child.id == id).ok_or(Unsupported)
    }
}

impl<'a> Iterator for Children<'a> {
    type Item = Element<'a>;

    fn next(&mut self) -> Option<Element<'a>> {
        let header = Header::read(self.0).ok()??;
        let child = header.element(self.0, header.size?)?;
        self.0 = self.0.get(child.bytes.len()..)?;
        Some(child)
    }
}

pub fn write_id(id: u32) -> Vec<u8> {
    id.to_be_bytes().into_iter().skip_while(|&byte| byte == 0).collect()
}

/// Sizes and integers always take eight bytes, so an element's length does not depend on its values.
pub fn write_header(id: u32, size: u64) -> Vec<u8> {
    [&write_id(id)[..], &((1 << 56) | size).to_be_bytes()].concat()
}

pub fn write_element(id: u32, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [write_header(id, body.len() as u64), body].concat()
}

pub fn write_uint(id: u32, value: u64) -> Vec<u8> {
    write_element(id, &[&value.to_be_bytes()])
}
