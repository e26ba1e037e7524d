//! Opens a file as UTF-8 text, however it was compressed and encoded.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const SAMPLE_BYTES: u64 = 64 * 1024;

pub(super) type Stream = Box<dyn Read + Send>;

/// `-` is standard input.
pub(super) fn open(path: &Path) -> io::Result<Stream> {
    let raw: Stream = if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let (mut sample, mut stream) = peek(raw)?;
    if sample.starts_with(&[0x1f, 0x8b]) {
        (sample, stream) = peek(Box::new(MultiGzDecoder::new(stream)))?;
    }
    let mut decoder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(decoder.encoding(Some(encoding(&sample))).bom_override(true).strip_bom(true).build(stream)))
}

/// The whole of a small file, such as one of settings.
pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    const MAX_BYTES: u64 = 16 << 20;
    let mut text = String::new();
    if open(path)?.take(MAX_BYTES + 1).read_to_string(&mut text)? as u64 > MAX_BYTES {
        return Err(io::Error::other("the file is over 16 MiB"));
    }
    Ok(text)
}

/// The start of `stream`, and the whole of it still to be read.
pub(super) fn peek(mut stream: Stream) -> io::Result<(Vec<u8>, Stream)> {
    let mut sample = Vec::new();
    stream.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample)?;
    Ok((sample.clone(), Box::new(Cursor::new(sample).chain(stream))))
}

fn encoding(sample: &[u8]) -> &'static Encoding {
    match (sample, str::from_utf8(sample)) {
        ([1..=127, 0, 1..=127, 0, ..], _) => UTF_16LE,
        ([0, 1..=127, 0, 1..=127, ..], _) => UTF_16BE,
        (_, Err(error)) if error.error_len().is_some() => {
            let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
            detector.feed(sample, false);
            detector.guess(None, Utf8Detection::Deny)
        }
        _ => UTF_8,
    }
}
