//! Arrow's encoded schemas, whose metadata may be any bytes, though the crate takes only text.
//!
//! In a decoded schema, one of Unicode's last private characters stands in for each stray byte.

use std::borrow::Cow;

use arrow::datatypes::Schema;
use arrow::ipc;
use base64::prelude::{BASE64_STANDARD, Engine};
use flatbuffers::{
    ErrorTraceDetail, Follow, InvalidFlatbuffer, Verifiable, VerifierOptions, root_with_opts,
};
use parquet::arrow::encode_arrow_schema;

use super::{MOST_LEAVES, MOST_LEVELS, too_deep, too_wide};
use crate::errors::Attempt;

const DAMAGED: &str = "a message in it is damaged";
const STAND_INS: u32 = 0x10_ff00;
/// What comes before a message: this marker, and its length.
pub const MARKER: [u8; 4] = [0xff; 4];

pub fn text_of(bytes: &[u8]) -> String {
    let stand_in = |&byte: &u8| char::from_u32(STAND_INS + u32::from(byte));
    let chunks = bytes.utf8_chunks();
    chunks
        .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().filter_map(stand_in)))
        .collect()
}

pub fn bytes_of(text: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for character in text.chars() {
        match u32::from(character).checked_sub(STAND_INS) {
            Some(byte @ 0x80..) => bytes.push(byte as u8),
            _ => bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

fn options() -> VerifierOptions {
    // Each field has a few tables of its own, and a few lie above the first.
    VerifierOptions { max_depth: MOST_LEVELS + 4, max_tables: 16 * MOST_LEAVES, ..<_>::default() }
}

/// The root of a flatbuffer. Keys and values that are not text are first replaced by some that are.
fn root<'a, T>(bytes: &'a mut Vec<u8>, verify: Verify) -> Attempt<T::Inner>
where
    T: Follow<'a> + Verifiable + 'a,
{
    loop {
        let (range, trace) = match verify(bytes) {
            Ok(()) => return Ok(root_with_opts::<T>(&options(), bytes).map_err(|_| DAMAGED)?),
            Err(InvalidFlatbuffer::Utf8Error { range, error_trace, .. }) => (range, error_trace),
            Err(InvalidFlatbuffer::DepthLimitReached) => return Err(too_deep().into()),
            Err(InvalidFlatbuffer::TooManyTables) => return Err(too_wide().into()),
            Err(_) => return Err(DAMAGED.into()),
        };
        let pointer = match trace.as_ref().first() {
            Some(ErrorTraceDetail::TableField {
                field_name: Cow::Borrowed("key" | "value"),
                position,
            }) => *position,
            _ => return Err("a name in its schema is not UTF-8".into()),
        };
        let (text, start) = (text_of(&bytes[range]), bytes.len().next_multiple_of(4));
        bytes.resize(start, 0);
        bytes.extend([&(text.len() as u32).to_le_bytes(), text.as_bytes(), &[0]].concat());
        bytes[pointer..][..4].copy_from_slice(&((start - pointer) as u32).to_le_bytes());
    }
}

type Verify = fn(&[u8]) -> Result<(), InvalidFlatbuffer>;

pub fn message(bytes: &mut Vec<u8>) -> Attempt<ipc::Message<'_>> {
    root::<ipc::Message>(bytes, |bytes| ipc::root_as_message_with_opts(&options(), bytes).map(drop))
}

pub fn footer(bytes: &mut Vec<u8>) -> Attempt<ipc::Footer<'_>> {
    root::<ipc::Footer>(bytes, |bytes| ipc::root_as_footer_with_opts(&options(), bytes).map(drop))
}

pub fn schema(encoded: Option<ipc::Schema<'_>>) -> Attempt<Schema> {
    let encoded = encoded.ok_or("it has no schema")?;
    if !encoded.endianness().equals_to_target_endianness() {
        return Err("its bytes are in another machine's order".into());
    }
    Ok(ipc::convert::fb_to_schema(encoded))
}

/// From the value of `ARROW:schema` in a Parquet file.
pub fn decode_schema(value: &[u8]) -> Attempt<Schema> {
    let mut bytes = BASE64_STANDARD.decode(value)?;
    bytes.drain(..bytes.len().min(if bytes.starts_with(&MARKER) { 8 } else { 4 }));
    schema(message(&mut bytes)?.header_as_schema())
}

pub fn encode_schema(schema: &Schema) -> Attempt<Vec<u8>> {
    let mut bytes = BASE64_STANDARD.decode(encode_arrow_schema(schema))?;
    let encoded = ipc::root_as_message_with_opts(&options(), &bytes[8..])
        .map_err(|_| DAMAGED)?
        .header_as_schema();
    let mut fields: Vec<_> =
        encoded.and_then(|schema| schema.fields()).into_iter().flatten().collect();
    let mut entries: Vec<_> =
        encoded.and_then(|schema| schema.custom_metadata()).into_iter().flatten().collect();
    while let Some(field) = fields.pop() {
        fields.extend(field.children().into_iter().flatten());
        entries.extend(field.custom_metadata().into_iter().flatten());
    }
    let texts = entries.iter().flat_map(|entry| entry.key().into_iter().chain(entry.value()));
    let originals: Vec<_> =
        texts.map(|text| (text.as_ptr().addr() - bytes.as_ptr().addr(), bytes_of(text))).collect();
    // The original is never the longer, so it fits in its stand-in's place.
    for (start, original) in originals {
        let whole = [&(original.len() as u32).to_le_bytes(), &original[..], &[0]].concat();
        bytes[start - 4..][..whole.len()].copy_from_slice(&whole);
    }
    Ok(BASE64_STANDARD.encode(bytes).into_bytes())
}
