//! From bytes to lines of text, whatever the encoding and the line ends.

use std::io::{BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::row::check_row_size;
use crate::error::quoted;
use crate::input::Stream;
use crate::{Error, Result};

/// How much non-ASCII text the detector is shown.
const DETECTION_BYTES: usize = 256 << 10;
/// With fewer accented letters than this, one Latin code page cannot be told from another.
const ENOUGH_ACCENTS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Charset {
    Utf8,
    /// UTF-8 into which some Windows-1252 was pasted.
    MostlyUtf8,
    Other(&'static Encoding),
}

impl Charset {
    /// The encoding given by a byte-order mark, by the user's `label`, or by the zero bytes of
    /// UTF-16. Otherwise UTF-8 is assumed until an invalid byte is met.
    pub fn declared(head: &[u8], label: Option<&str>) -> Result<Self> {
        let labelled = label.map(|label| {
            let label = match label.to_ascii_lowercase().as_str() {
                "cp932" => "shift_jis",
                "cp936" => "gbk",
                "cp949" => "euc-kr",
                "cp950" => "big5",
                "latin-1" => "latin1",
                _ => label,
            };
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Error::invalid(format!("{} is not an encoding", quoted(label)))
                    .with_hint("use a name such as windows-1252, shift_jis or gbk")
            })
        });
        let pairs = &head[..head.len().min(1024)].as_chunks::<2>().0;
        let mostly_zero = |at: usize| 2 * pairs.iter().filter(|p| p[at] == 0).count() > pairs.len();
        let wide = match (mostly_zero(0), mostly_zero(1)) {
            (true, false) => Some(UTF_16BE),
            (false, true) => Some(UTF_16LE),
            _ => None,
        };
        let marked = Encoding::for_bom(head).map(|(encoding, _)| encoding);
        let encoding = marked.or(labelled.transpose()?).or(wide);
        Ok(encoding.filter(|&encoding| encoding != UTF_8).map_or(Self::Utf8, Self::Other))
    }

    /// Guesses the encoding of text that is not UTF-8.
    pub fn detect(stream: Stream) -> Result<Self> {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        let mut stream = BufReader::new(stream);
        let (mut line, mut shown) = (Vec::new(), 0);
        let (mut sound, mut stray, mut adjacent) = (0, 0, 0);
        while (shown < DETECTION_BYTES || stray == 0)
            && stream.by_ref().take(1 << 20).read_until(b'\n', &mut line)? > 0
        {
            for words in line.split(|b| b",;\t\"".contains(b)).filter(|words| !words.is_ascii()) {
                for chunk in words.utf8_chunks() {
                    sound += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
                    stray += chunk.invalid().len();
                }
                adjacent += words.windows(2).filter(|pair| pair[0] & pair[1] >= 0x80).count();
                if shown < DETECTION_BYTES {
                    detector.feed(words, false);
                    detector.feed(b"\n", false);
                    shown += words.len();
                }
            }
            line.clear();
        }
        // Non-Latin scripts have runs of high bytes, while Latin text has single ones among ASCII.
        let sparse = 2 * adjacent < stray && (stray <= 2 || 3 * stray <= shown);
        let in_doubt = stray < ENOUGH_ACCENTS && sparse;
        Ok(match detector.guess(None, Utf8Detection::Deny) {
            _ if sound >= 2 * stray || (sound, stray) == (1, 1) => Self::MostlyUtf8,
            _ if in_doubt => Self::Other(WINDOWS_1252),
            guess => Self::Other(guess),
        })
    }

    /// What to tell the user when this was a guess.
    pub fn warning(self) -> String {
        let name = match self {
            Self::Other(encoding) => encoding.name(),
            Self::Utf8 | Self::MostlyUtf8 => "UTF-8 with stray bytes of windows-1252",
        };
        format!("the text is not UTF-8, and was read as {name}")
    }

    /// The stream without a byte-order mark, and in UTF-8 but for any stray bytes.
    pub fn to_utf8(self, stream: Stream) -> Lines {
        let encoding = if let Self::Other(encoding) = self { Some(encoding) } else { None };
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(encoding).utf8_passthru(true).strip_bom(true);
        Lines::new(Box::new(decoder.build(stream)))
    }

    /// The start of a file as text.
    pub fn sample(self, head: &[u8]) -> Result<String> {
        let encoding = if let Self::Other(encoding) = self { encoding } else { UTF_8 };
        let text = encoding.decode(head).0;
        let is_noise = |c: &char| c.is_control() && !c.is_whitespace();
        let (noise, all) = (text.chars().take(1024).filter(is_noise), text.chars().take(1024));
        if noise.count() > 4 + all.count() / 16 {
            return Err(Error::invalid("the file is neither text nor in a known binary format")
                .with_hint("name its format with --input-format"));
        }
        Ok(text.into_owned())
    }
}

/// Text in pieces that the caller delimits. Bytes that are not UTF-8 are read as Windows-1252.
pub(super) struct Lines {
    pub stream: BufReader<Stream>,
    /// How many line ends have gone by.
    pub ended: u64,
    pub met_stray_bytes: bool,
    bytes: Vec<u8>,
}

impl Lines {
    pub fn new(stream: Stream) -> Self {
        let stream = BufReader::with_capacity(256 << 10, stream);
        Self { stream, ended: 0, met_stray_bytes: false, bytes: Vec::new() }
    }

    /// Appends the next line, with its LF, CR or CRLF, to `text`. Returns false at the end.
    pub fn append_line(&mut self, text: &mut String) -> Result<bool> {
        let after_end = |bytes: &[u8]| memchr::memchr2(b'\n', b'\r', bytes).map(|at| at + 1);
        let before = text.len();
        self.append_until(text, after_end)?;
        if text[before..].ends_with('\r') && self.stream.fill_buf()?.first() == Some(&b'\n') {
            self.stream.consume(1);
            text.push('\n');
        }
        self.ended += u64::from(text.len() > before);
        Ok(text.len() > before)
    }

    /// Appends to `text` up to the offset that `end` returns, or to the end of the stream. `end` is
    /// called once with each buffer of bytes. Returns whether it found an offset.
    pub fn append_until(
        &mut self,
        text: &mut String,
        mut end: impl FnMut(&[u8]) -> Option<usize>,
    ) -> Result<bool> {
        self.bytes.clear();
        let found = loop {
            let available = self.stream.fill_buf()?;
            let found = end(available);
            let len = found.unwrap_or(available.len());
            self.bytes.extend_from_slice(&available[..len]);
            self.stream.consume(len);
            check_row_size(text.len() + self.bytes.len())?;
            if found.is_some() || len == 0 {
                break found.is_some();
            }
        };
        if let Ok(sound) = str::from_utf8(&self.bytes) {
            text.push_str(sound);
            return Ok(found);
        }
        self.met_stray_bytes = true;
        for chunk in self.bytes.utf8_chunks() {
            text.push_str(chunk.valid());
            text.push_str(&WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
        }
        Ok(found)
    }
}
