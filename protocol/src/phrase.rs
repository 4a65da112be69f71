//! Recovery phrases: 24 BIP-39 words that spell a secret and its checksum.

use bip39::Mnemonic;
use zeroize::Zeroizing;

use crate::cipher::Secret;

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
