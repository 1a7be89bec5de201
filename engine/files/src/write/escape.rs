//! Escapes users' text against terminal control sequences and spreadsheet formula injection.

use std::borrow::Cow;

/// Whether a terminal would act on the character, or reorder the text around it.
pub(super) fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The text with its control characters spelled out, as in `\n` and `\u{1b}`.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_active) {
        return text.into();
    }
    let mut spelled = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_active(c) { spelled.extend(c.escape_default()) } else { spelled.push(c) }
    }
    spelled.into()
}

/// Whether CSV must put an apostrophe before the text. Text that looks escaped already gets one
/// more, which is what makes the escape reversible.
pub(super) fn needs_formula_escape(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

/// The text of a field that was escaped against being a formula.
pub(crate) fn unescape_formula(field: &str) -> Option<&str> {
    field.strip_prefix('\'').filter(|text| needs_formula_escape(text))
}
