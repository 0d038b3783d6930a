//! A statement's text with `$1` and so on in the place of its constants, as `pg_stat_statements` shows it.
//!
//! Every string is replaced, also one that is no constant of this query, such as that of a DECLARE's or an EXPLAIN's text. PostgreSQL's
//! own scanner is not used, since it would send its notices again.

use super::table::MOST_TEXT;
use crate::pg::planning::query::Query;
use crate::pg::running::execution::Execution;
use crate::pg::{sys, text, xact};

fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

fn count_while(text: &[u8], goes_on: impl Fn(u8) -> bool) -> usize {
    text.iter().take_while(|&&byte| goes_on(byte)).count()
}

/// The length of a text in quotes, within which a doubled quote stands for one.
fn quoted(text: &[u8], has_escapes: bool) -> usize {
    let (quote, mut at) = (text[0], 1);
    while let Some(&byte) = text.get(at) {
        let is_pair = (byte == b'\\' && has_escapes) || (byte == quote && text.get(at + 1) == Some(&quote));
        at += if is_pair { 2 } else { 1 };
        if byte == quote && !is_pair {
            // A string goes on in the next line.
            let gap = count_while(&text[at..], |byte| byte.is_ascii_whitespace());
            if quote != b'\'' || !text[at..at + gap].contains(&b'\n') || text.get(at + gap) != Some(&quote) {
                break;
            }
            at += gap + 1;
        }
    }
    at.min(text.len())
}

fn dollar_quoted(text: &[u8]) -> Option<usize> {
    let tag = text
        .get(..2 + count_while(&text[1..], is_in_word))
        .filter(|tag| tag.ends_with(b"$") && !tag[1].is_ascii_digit())?;
    Some(text[tag.len()..].windows(tag.len()).position(|own| own == tag).map_or(text.len(), |at| at + 2 * tag.len()))
}

fn comment(text: &[u8]) -> usize {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 && at < text.len() {
        let change = i32::from(text[at..].starts_with(b"/*")) - i32::from(text[at..].starts_with(b"*/"));
        (depth, at) = (depth + change, at + if change == 0 { 1 } else { 2 });
    }
    at
}

fn number(text: &[u8]) -> usize {
    let goes_on = |at: usize| {
        is_in_word(text[at]) || text[at] == b'.' || (b"+-".contains(&text[at]) && b"eE".contains(&text[at - 1]))
    };
    (1..text.len()).find(|&at| !goes_on(at)).unwrap_or(text.len())
}

/// The length of the token that a text begins with, and whether it is a string.
fn token(text: &[u8], has_escapes: bool) -> (usize, bool) {
    match *text {
        [b'\'', ..] => (quoted(text, has_escapes), true),
        [b'e' | b'E', b'\'', ..] => (1 + quoted(&text[1..], true), true),
        [b'b' | b'B' | b'n' | b'N' | b'x' | b'X', b'\'', ..] => (1 + quoted(&text[1..], has_escapes), true),
        [b'u' | b'U', b'&', b'\'', ..] => (2 + quoted(&text[2..], false), true),
        [b'"', ..] => (quoted(text, false), false),
        [b'$', ..] => {
            dollar_quoted(text).map_or((1 + count_while(&text[1..], is_in_word), false), |length| (length, true))
        }
        [b'-', b'-', ..] => (count_while(text, |byte| byte != b'\n' && byte != b'\r'), false),
        [b'/', b'*', ..] => (comment(text), false),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (number(text), false),
        _ => (count_while(text, |byte| is_in_word(byte) || byte == b'$').max(1), false),
    }
}

pub fn normalized(execution: Execution, query: Query) -> Vec<u8> {
    let (offset, source) = execution.text();
    let nodes = query.node().descendants();
    let places =
        nodes.iter().filter_map(|node| usize::try_from(node.cast::<sys::Const>()?.location).ok()?.checked_sub(offset));
    let constants: rustc_hash::FxHashSet<usize> = places.collect();
    let parameters = nodes
        .iter()
        .filter_map(|node| node.cast::<sys::Param>())
        .filter(|own| own.paramkind == sys::ParamKind::PARAM_EXTERN);
    let mut number = parameters.map(|own| own.paramid).max().unwrap_or(0);
    let has_escapes = xact::setting(c"standard_conforming_strings") == "off";
    let (mut normal, mut at) = (Vec::new(), 0);
    while at < source.len() && normal.len() <= MOST_TEXT {
        let is_constant = constants.contains(&at);
        // A negative number begins at its sign.
        let sign =
            if is_constant { count_while(&source[at..source.len() - 1], |byte| b"-( \t\n".contains(&byte)) } else { 0 };
        let (length, is_string) = token(&source[at + sign..], has_escapes);
        if is_string || is_constant {
            number += 1;
            normal.extend(format!("${number}").bytes());
        } else {
            normal.extend(&source[at..at + length]);
        }
        at += sign + length;
    }
    normal.truncate(text::clipped(&normal, MOST_TEXT));
    normal
}
