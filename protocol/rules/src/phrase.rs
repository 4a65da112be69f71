//! Recovery phrases: 24 BIP-39 words that spell a secret and its checksum.

use bip39::Mnemonic;
use zeroize::Zeroizing;

use crate::{cipher::Secret, text};

const WORDS: usize = 24;

/// The messages give positions, never words, because they may end up in a log.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPhrase {
    #[error("a recovery phrase has {WORDS} words, and this has {0}")]
    Length(usize),
    #[error("word {0} of the recovery phrase is not in the word list; check its spelling")]
    Word(usize),
    #[error("the recovery phrase fails its checksum: a word is wrong or out of order")]
    Checksum,
}

pub fn spell(secret: &Secret) -> Zeroizing<String> {
    let words = Mnemonic::from_entropy(secret.expose()).expect("256 bits is a BIP-39 size");
    Zeroizing::new(words.to_string())
}

/// Reads a phrase as people type it: any case, any spacing, with commas or numbering.
pub fn parse(typed: &str) -> Result<Secret, BadPhrase> {
    let lower = Zeroizing::new(typed.to_lowercase());
    let words: Vec<_> = lower
        .split(|c: char| !c.is_alphabetic())
        .filter(|word| !word.is_empty())
        .collect();
    if words.len() != WORDS {
        return Err(BadPhrase::Length(words.len()));
    }
    let joined = Zeroizing::new(words.join(" "));
    let mnemonic =
        Mnemonic::parse_in_normalized(bip39::Language::English, &joined).map_err(|error| {
            match error {
                bip39::Error::UnknownWord(index) => BadPhrase::Word(index + 1),
                _ => BadPhrase::Checksum,
            }
        })?;
    let entropy = Zeroizing::new(mnemonic.to_entropy());
    entropy[..]
        .try_into()
        .map(Secret::new)
        .map_err(|_| BadPhrase::Checksum)
}

/// Decodes a saved key file or phrase. All that counts in it is ASCII, so any encoding will do.
pub fn decode(saved: &[u8]) -> Zeroizing<String> {
    Zeroizing::new(text::decode(saved).unwrap_or_else(|| {
        let narrow = saved.iter().filter(|byte| **byte != 0);
        let ascii = narrow.map(|byte| match byte {
            b'\r' => '\n',
            0x80.. => ' ',
            _ => char::from(*byte),
        });
        ascii.collect()
    }))
}

/// Reads a phrase as [`parse`] does, or a key file with its comments, or a note that has the phrase
/// on a line of its own.
pub fn parse_saved(saved: &str) -> Result<Secret, BadPhrase> {
    // Words may be numbered `#1`.
    if let Ok(secret) = parse(saved) {
        return Ok(secret);
    }
    let lines: Vec<_> = saved.lines().map(without_comment).collect();
    parse(&Zeroizing::new(lines.join(" "))).or_else(|why| {
        let mut phrases = lines.iter().map(|line| parse(line));
        let is_phrase = |found: &Result<_, _>| !matches!(found, Err(BadPhrase::Length(_)));
        match (phrases.find(is_phrase), phrases.find(is_phrase)) {
            (Some(only), None) => only,
            _ => Err(why),
        }
    })
}

fn without_comment(line: &str) -> &str {
    let (before, comment) = line.split_once('#').unwrap_or((line, ""));
    // A key file that was pasted somewhere may have lost its line break.
    match comment.split_once("Keep it secret.") {
        Some((_, after)) if !before.contains(char::is_alphabetic) => after,
        _ => before,
    }
}

/// Whose key a key file says that it holds: `user`, `operator`, `root`, `TTP` or `approval`.
pub fn kind_of_key(saved: &str) -> Option<&'static str> {
    let kinds = ["user", "operator", "root", "TTP", "approval"];
    kinds
        .into_iter()
        .find(|kind| saved.contains(&format!("# Shardkeep {kind} key, format")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn phrase_reads_back_however_it_is_typed() {
        let secret = Secret::new([7; 32]);
        let phrase = spell(&secret);
        let numbered: String = phrase
            .split(' ')
            .enumerate()
            .map(|(n, word)| format!("{n}. {word},\r\n"))
            .collect();
        for typed in [
            phrase.to_uppercase(),
            format!("\u{feff} {}\n", phrase.replace(' ', " \t ")),
            numbered,
        ] {
            assert_eq!(parse(&typed).unwrap().expose(), secret.expose());
        }
    }

    #[test]
    fn key_file_reads_back_however_it_was_saved() {
        let (secret, other) = (Secret::new([7; 32]), spell(&Secret::new([8; 32])));
        let (header, phrase) = (
            "# Shardkeep user key, format 1. Keep it secret.",
            spell(&secret),
        );
        let phrase = &*phrase;
        let file = format!("{header}\r\n# was: {}\r\n{phrase} # café\r\n", *other);
        let marked = format!("\u{feff}{file}");
        for saved in [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            file.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked
                .chars()
                .flat_map(|c| u32::from(c).to_le_bytes())
                .collect(),
            file.chars().map(|c| c as u8).collect(),
            format!("{header} {phrase}").into_bytes(),
            format!("Your recovery phrase is\n\n  {phrase}\n\nWrite it down.").into_bytes(),
        ] {
            assert_eq!(
                parse_saved(&decode(&saved)).unwrap().expose(),
                secret.expose()
            );
        }
        let both = format!("{phrase}\n{}", *other);
        assert_eq!(parse_saved(&both).err(), Some(BadPhrase::Length(48)));
        assert_eq!(parse_saved(header).err(), Some(BadPhrase::Length(0)));
    }

    #[test]
    fn mistyped_phrase_is_refused_with_the_cause() {
        let phrase = spell(&Secret::new(std::array::from_fn(|n| n as u8)));
        let mut words: Vec<_> = phrase.split(' ').collect();
        assert_eq!(
            parse(&words[1..].join(" ")).err(),
            Some(BadPhrase::Length(23))
        );
        words.swap(3, 4);
        assert_eq!(parse(&words.join(" ")).err(), Some(BadPhrase::Checksum));
        words[6] = "zzz";
        assert_eq!(parse(&words.join(" ")).err(), Some(BadPhrase::Word(7)));
    }
}
