//! Sizes, durations and counts, as people type and read them.

use std::time::Duration;

use indicatif::{DecimalBytes, HumanCount};

/// Reads `512MB`, `1.5GiB`, `2g` or a number of bytes. A bare letter is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = text[number.len()..].to_ascii_lowercase();
    let scale = ["k", "m", "g", "t"].into_iter().zip(1..).find_map(|(letter, power)| {
        match unit.strip_prefix(letter)? {
            "" | "i" | "ib" => Some(1024_f64.powi(power)),
            "b" => Some(1000_f64.powi(power)),
            _ => None,
        }
    });
    let scale = scale.or(matches!(unit.as_str(), "" | "b").then_some(1.0));
    let bytes = number.trim().parse::<f64>().ok().zip(scale).map(|(number, scale)| number * scale);
    let bytes = bytes.filter(|&bytes| bytes == 0.0 || bytes >= 1.0).map(|bytes| bytes as u64);
    bytes.ok_or_else(|| "write a size such as 512MB or 2GiB".to_owned())
}

/// Reads `0s`, `90m`, `7d` or `1d 12h`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|_| "write a duration such as 0s, 12h or 7d".to_owned())
}

/// `1 row`, `1,200 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

/// `1.50 MB`.
pub fn size(bytes: u64) -> String {
    DecimalBytes(bytes).to_string()
}
