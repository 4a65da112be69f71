//! The lists that an operator types or saves: PCR values, and the digests of allowed files.
//!
//! A line that cannot be read is an error that gives its number. None is ever passed over, apart
//! from blank ones and comments.

use std::collections::BTreeMap;

use super::{Bank, Measurements, PcrValue, bank::PCR_COUNT};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ListError {
    #[error("line {0}: {1}")]
    Line(usize, String),
    #[error("it lists no {0}")]
    Empty(&'static str),
}

fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    // Files that were joined end to end have a byte-order mark at each seam.
    let is_blank = |c: char| c.is_whitespace() || c == '\u{feff}';
    (1..)
        .zip(text.lines().map(move |line| line.trim_matches(is_blank)))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// Reads lines of `BANK INDEX HEX`. The banks come in the order in which they are preferred.
pub fn parse_pcrs(text: &str) -> Result<Vec<Measurements>, ListError> {
    let mut banks = BTreeMap::new();
    for (number, line) in lines(text) {
        let (bank, pcr, value) = parse_pcr(line).map_err(|why| ListError::Line(number, why))?;
        let measurements = banks.entry(bank).or_insert_with(|| Measurements::new(bank));
        if measurements.pcrs.insert(pcr, value).is_some() {
            let why = format!("{bank} PCR {pcr} is listed twice");
            return Err(ListError::Line(number, why));
        }
    }
    if banks.is_empty() {
        return Err(ListError::Empty("PCRs"));
    }
    Ok(Bank::ALL.iter().filter_map(|b| banks.remove(b)).collect())
}

fn parse_pcr(line: &str) -> Result<(Bank, u8, PcrValue), String> {
    let [bank, pcr, value] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return Err("expected BANK INDEX HEX, such as: sha256 7 ab12...".into());
    };
    let bank: Bank = bank.parse()?;
    let pcr = pcr.parse().ok().filter(|pcr| *pcr < PCR_COUNT);
    let pcr = pcr.ok_or("the index is not a PCR's number, from 0 to 23")?;
    // The TPM tools print values with this prefix.
    let value = hex::decode(value.strip_prefix("0x").unwrap_or(value)).ok();
    let value = value.filter(|value| value.len() == bank.size());
    let value = value
        .ok_or_else(|| format!("a {bank} value has {} hexadecimal digits", 2 * bank.size()))?;
    Ok((bank, pcr, PcrValue(value)))
}

/// Reads lines that open with a file's digest, as `sha256sum` and its kin print them. The digest's
/// length gives its hash, and the rest of the line is for people.
pub fn parse_digests(text: &str) -> Result<Vec<(Bank, Vec<u8>)>, ListError> {
    let read = |(number, line)| parse_digest(line).map_err(|why| ListError::Line(number, why));
    let digests = lines(text).map(read).collect::<Result<Vec<_>, _>>()?;
    if digests.is_empty() {
        return Err(ListError::Empty("files"));
    }
    Ok(digests)
}

fn parse_digest(line: &str) -> Result<(Bank, Vec<u8>), String> {
    // `sha256sum` puts a backslash before a line whose name it has escaped.
    let line = line.strip_prefix('\\').unwrap_or(line);
    let word = line.split_whitespace().next().unwrap_or_default();
    let (named, digits) = match word.split_once(':') {
        Some((hash, digits)) => (Some(hash), digits),
        None => (None, word),
    };
    let digest = hex::decode(digits).unwrap_or_default();
    let fits = |hash: &Bank| {
        hash.size() == digest.len() && named.is_none_or(|name| name.parse() == Ok(*hash))
    };
    let hash = Bank::ALL.into_iter().find(fits).ok_or(
        "expected a SHA-2 or SHA-1 digest in hexadecimal and then a name, as sha256sum prints them",
    )?;
    Ok((hash, digest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pcr_list_may_have_a_byte_order_mark_crlf_comments_and_capitals() {
        let text = format!("\u{feff}SHA1  7 0x{}\r\n\r\n# end", "AB".repeat(20));
        assert_eq!(
            parse_pcrs(&text).unwrap()[0].pcrs[&7],
            PcrValue(vec![0xab; 20])
        );
    }

    #[test]
    fn bad_pcr_list_is_refused_with_its_line() {
        let good = format!("sha1 7 {}\n", "ab".repeat(20));
        for (second, why) in [
            (good.as_str(), "listed twice"),
            ("sha1 8", "BANK INDEX HEX"),
            ("md5 8 ab", "a bank is"),
            ("sha1 -1 ab", "number"),
            ("sha1 24 ab", "0 to 23"),
            ("sha1 8 ab", "40 hexadecimal digits"),
        ] {
            let error = parse_pcrs(&format!("{good}{second}")).unwrap_err();
            let error = error.to_string();
            assert!(
                error.starts_with("line 2") && error.contains(why),
                "{error}"
            );
        }
    }

    #[test]
    fn allow_list_reads_as_checksum_tools_and_the_kernel_print_it() {
        let (short, long) = ("ab".repeat(32), "AB".repeat(48));
        let text = format!(
            "{short}  /bin/a b\n\\{short} *c\\nd\n# note\n\n\u{feff}sha256:{short}\n\t{long}\te\r\n"
        );
        let mut expected = vec![(Bank::Sha256, vec![0xab; 32]); 3];
        expected.push((Bank::Sha384, vec![0xab; 48]));
        assert_eq!(parse_digests(&text).unwrap(), expected);
        for bad in ["/bin/a", "abcd /bin/a", &format!("sha384:{short}")] {
            let error = parse_digests(&format!("{short}\n{bad}")).unwrap_err();
            assert!(matches!(error, ListError::Line(2, _)), "{error}");
        }
        assert_eq!(parse_digests("# none\n"), Err(ListError::Empty("files")));
    }
}
