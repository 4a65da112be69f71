//! `VAULT:PATH` on the command line.

use std::{ffi::OsString, os::unix::ffi::OsStrExt};

use clap::builder::{OsStringValueParser, TypedValueParser, ValueParserFactory};
use shardkeep::catalogue::VaultPath;

#[derive(Clone)]
pub struct Location {
    pub vault: String,
    pub path: VaultPath,
    /// It ends in `/`, so what is put or moved there goes inside it.
    pub inside: bool,
}

impl Location {
    /// The vault's name, for a command that takes no path.
    pub fn whole(&self) -> anyhow::Result<&str> {
        anyhow::ensure!(
            self.path.is_root(),
            "this command takes a whole vault, not a path in it"
        );
        Ok(&self.vault)
    }

    /// A name without a colon is the root of that vault.
    fn parse(typed: &OsString) -> Result<Self, String> {
        let mut parts = typed.as_bytes().splitn(2, |byte| *byte == b':');
        let (vault, path) = (
            parts.next().unwrap_or_default(),
            parts.next().unwrap_or_default(),
        );
        let vault = str::from_utf8(vault)
            .ok()
            .filter(|name| !name.is_empty() && !name.contains('/'));
        Ok(Self {
            vault: vault
                .ok_or("expected VAULT:PATH, such as photos:2026/beach.jpg")?
                .to_owned(),
            path: VaultPath::parse(path).map_err(|why| why.to_string())?,
            inside: path.ends_with(b"/"),
        })
    }
}

impl ValueParserFactory for Location {
    type Parser = clap::builder::ValueParser;

    fn value_parser() -> Self::Parser {
        OsStringValueParser::new()
            .try_map(|typed| Self::parse(&typed))
            .into()
    }
}
