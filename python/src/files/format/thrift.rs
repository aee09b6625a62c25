//! Thrift's compact protocol, one struct at a time. Fields that are not asked for pass unread.

use bytes::Bytes;

type Parsed<T> = Result<T, &'static str>;

pub const I32: u8 = 5;
pub const I64: u8 = 6;
pub const DOUBLE: u8 = 7;
pub const BINARY: u8 = 8;
pub const LIST: u8 = 9;
pub const STRUCT: u8 = 12;

const DAMAGED: &str = "its footer or a page's header is damaged";
/// Parquet's own structs go half as deep.
const MOST_DEPTH: usize = 16;

/// The number, the type and the encoded value of each field.
#[derive(Clone, Default)]
pub struct Struct(Vec<(i64, u8, Bytes)>);

impl Struct {
    pub fn parse(bytes: &Bytes) -> Parsed<Self> {
        Ok(Self::parse_prefix(bytes)?.0)
    }

    /// The struct that `bytes` start with, and its length.
    pub fn parse_prefix(bytes: &Bytes) -> Parsed<(Self, usize)> {
        let (mut rest, mut fields, mut number) = (&bytes[..], Vec::new(), 0);
        while let Some(kind) = field(&mut rest, &mut number)? {
            fields.push((number, kind, bytes.slice_ref(value(&mut rest, kind, 0)?)));
        }
        Ok((Self(fields), bytes.len() - rest.len()))
    }

    pub fn get(&self, number: i64) -> Option<&Bytes> {
        self.0.iter().find(|field| field.0 == number).map(|field| &field.2)
    }

    pub fn integer(&self, number: i64) -> Option<i64> {
        signed(&mut &self.get(number)?[..]).ok()
    }

    /// An integer that must be there, and not negative.
    pub fn count(&self, number: i64) -> Parsed<usize> {
        self.integer(number).and_then(|count| count.try_into().ok()).ok_or(DAMAGED)
    }

    pub fn binary(&self, number: i64) -> Option<&[u8]> {
        let mut rest = &self.get(number)?[..];
        varint(&mut rest).ok().map(|_| rest)
    }

    pub fn child(&self, number: i64) -> Parsed<Self> {
        Self::parse(self.get(number).ok_or(DAMAGED)?)
    }

    /// The encoded items of a list, of which an absent one has none.
    pub fn list(&self, number: i64) -> Parsed<Vec<Bytes>> {
        let Some(bytes) = self.get(number) else { return Ok(Vec::new()) };
        let mut rest = &bytes[..];
        let (kind, items) = list_header(&mut rest)?;
        (0..items).map(|_| Ok(bytes.slice_ref(value(&mut rest, kind, 0)?))).collect()
    }

    pub fn with(mut self, number: i64, kind: u8, value: impl Into<Bytes>) -> Self {
        self.0.retain(|field| field.0 != number);
        let place = self.0.partition_point(|field| field.0 < number);
        self.0.insert(place, (number, kind, value.into()));
        self
    }

    /// With only the fields that have one of these numbers, and its type.
    pub fn only(mut self, wanted: &[(i64, u8)]) -> Self {
        self.0.retain(|field| wanted.contains(&(field.0, field.1)));
        self
    }

    pub fn encode(&self) -> Bytes {
        let (mut bytes, mut last) = (Vec::new(), 0);
        for (number, kind, value) in &self.0 {
            match number - std::mem::replace(&mut last, *number) {
                step @ 1..=15 => bytes.push((step as u8) << 4 | kind),
                _ => bytes.extend([*kind].into_iter().chain(integer(*number))),
            }
            bytes.extend_from_slice(value);
        }
        bytes.push(0);
        bytes.into()
    }
}

pub fn integer(value: i64) -> Vec<u8> {
    unsigned((value << 1 ^ value >> 63) as u64)
}

pub fn unsigned(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
    bytes
}

pub fn binary(value: &[u8]) -> Vec<u8> {
    [&unsigned(value.len() as u64), value].concat()
}

pub fn list(kind: u8, items: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = vec![(items.len().min(15) as u8) << 4 | kind];
    if items.len() >= 15 {
        bytes.extend(unsigned(items.len() as u64));
    }
    items.iter().for_each(|item| bytes.extend_from_slice(item.as_ref()));
    bytes
}

pub fn take<'a>(rest: &mut &'a [u8], length: usize) -> Parsed<&'a [u8]> {
    rest.split_off(..length).ok_or(DAMAGED)
}

pub fn varint(rest: &mut &[u8]) -> Parsed<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = take(rest, 1)?[0];
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(DAMAGED)
}

fn signed(rest: &mut &[u8]) -> Parsed<i64> {
    varint(rest).map(|value| (value >> 1) as i64 ^ -((value & 1) as i64))
}

/// Moves `number` on to the next field, and returns its type.
fn field(rest: &mut &[u8], number: &mut i64) -> Parsed<Option<u8>> {
    let header = take(rest, 1)?[0];
    match header >> 4 {
        _ if header == 0 => return Ok(None),
        0 => *number = i64::from(signed(rest)? as i16),
        step => *number += i64::from(step),
    }
    Ok(Some(header & 15))
}

fn list_header(rest: &mut &[u8]) -> Parsed<(u8, u64)> {
    let header = take(rest, 1)?[0];
    let items = if header >> 4 == 15 { varint(rest)? } else { u64::from(header >> 4) };
    Ok((item_kind(header), items))
}

/// A boolean takes a byte in a list, and none as a field.
fn item_kind(kind: u8) -> u8 {
    (kind & 15).max(3)
}

fn value<'a>(rest: &mut &'a [u8], kind: u8, depth: usize) -> Parsed<&'a [u8]> {
    let start = *rest;
    let inner = |rest: &mut &'a [u8], kind| value(rest, kind, depth + 1).map(drop);
    match kind {
        _ if depth > MOST_DEPTH => return Err(DAMAGED),
        1 | 2 => {}
        3 => _ = take(rest, 1)?,
        4..=6 => _ = varint(rest)?,
        DOUBLE => _ = take(rest, 8)?,
        BINARY => _ = varint(rest).and_then(|length| take(rest, length as usize))?,
        LIST | 10 => {
            let (kind, items) = list_header(rest)?;
            (0..items).try_for_each(|_| inner(rest, kind))?;
        }
        STRUCT => {
            while let Some(kind) = field(rest, &mut 0)? {
                inner(rest, kind)?;
            }
        }
        _ => return Err(DAMAGED),
    }
    Ok(&start[..start.len() - rest.len()])
}
